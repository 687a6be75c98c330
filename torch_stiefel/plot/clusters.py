"""The co-clustering matrix of a mixture."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from torch_stiefel._utils.dataframes import labels_of
from torch_stiefel._utils.extras import require
from torch_stiefel._utils.labels import matching_order
from torch_stiefel.geometry.observations import as_real_tensor
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models import LangevinMixture
from torch_stiefel.plot._text import literal

_MOST_NAMES = 40


def co_clustering(probabilities: Any, *, sort: bool = True, ax: Any = None) -> Any:
    """Show how probable it is that each pair of observations shares a cluster.

    Args:
        probabilities: A `LangevinMixture`'s posterior, or what its `co_clustering` gives, (N, N).
            Up to 40 observations are named, if they have labels.
        sort: Order the observations by average linkage, so that clusters appear as blocks.
        ax: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    names: Sequence[Hashable] | None = labels_of(probabilities, 0)
    columns = labels_of(probabilities, 1)
    if isinstance(probabilities, Posterior):
        names = probabilities.labels("observation")
        probabilities = LangevinMixture().co_clustering(probabilities)
    matrix = as_real_tensor(probabilities, "probabilities").double().cpu().numpy()
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not np.all(abs(matrix - 0.5) < 0.501):
        raise ValueError(
            f"probabilities must be an N × N matrix of numbers in [0, 1]; it has {matrix.shape}."
        )
    if names and columns and set(names) == set(columns):
        matrix = matrix[:, matching_order(columns, "the columns", names, "the rows")]
    order = np.arange(len(matrix))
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
    if names and len(names) <= _MOST_NAMES:
        texts = [literal(names[row]) for row in order.tolist()]
        ax.set_xticks(range(len(texts)), texts, rotation=90, fontsize="x-small")
        ax.set_yticks(range(len(texts)), texts, fontsize="x-small")
    return ax
