"""The co-clustering matrix of a mixture."""

from typing import Any

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from torch_stiefel._extras import require
from torch_stiefel.geometry.observations import as_real_tensor


def co_clustering(probabilities: Any, *, sort: bool = True, ax: Any = None) -> Any:
    """Show how probable it is that each pair of observations shares a cluster.

    Args:
        probabilities: Shape (N, N), from `LangevinMixture.co_clustering`.
        sort: Order the observations by average linkage, so that clusters appear as blocks.
        ax: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    matrix = as_real_tensor(probabilities, "probabilities").double().cpu().numpy()
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not np.all(abs(matrix - 0.5) < 0.501):
        raise ValueError(
            f"probabilities must be an N × N matrix of numbers in [0, 1]; it has {matrix.shape}."
        )
    if sort and len(matrix) > 1:
        distances = squareform((1 - matrix).clip(0), checks=False)
        order = leaves_list(linkage(distances, "average"))
        matrix = matrix[np.ix_(order, order)]
    if ax is None:
        ax = pyplot.figure(figsize=(5.5, 4.6), layout="constrained").add_subplot()
    image = ax.imshow(matrix, vmin=0, vmax=1, cmap="Blues", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster")
    label = "observation, sorted by cluster" if sort else "observation"
    ax.set(xlabel=label, ylabel=label)
    return ax
