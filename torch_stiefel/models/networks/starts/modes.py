"""Finding the dominant mode: there is a local one for each count of negative eigenvalues."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.networks.joint import Joint
from torch_stiefel.models.networks.outcomes import Binary
from torch_stiefel.models.networks.starts.spectrum import Scores

# Heights ignore the modes' volumes, so only a wide margin settles which has more mass.
_DECISIVE_MARGIN = 10.0


def starts_by_sign(joint: Joint) -> Values:
    """Estimates for a binary network with 0, 1, …, rank negative eigenvalues: (rank + 1, ...)."""
    network, link, rank = joint.network, cast(Binary, joint.outcome).link, joint.rank
    values, vectors = Scores(network, joint.outcome).eigenpairs(rank, by_degree=False)
    count = len(values)
    chosen = np.array([[*range(k), *range(count - rank + k, count)] for k in range(rank + 1)])
    density = (network.edges.shape[1] + 0.5) / (network.num_dyads + 1)
    intercept = link.quantile(torch.tensor(density, **network._like))
    slope = link.cdf(intercept + 0.5) - link.cdf(intercept - 0.5)
    starts = {
        x: intercept.new_zeros(rank + 1, *distribution.shape())
        for x, distribution in joint.priors.items()
    }
    return starts | {
        "frame": torch.as_tensor(vectors[:, chosen].transpose(1, 0, 2).copy(), **network._like),
        # The linearised link overshoots where edges are dense, hence the half.
        "eigenvalues": torch.as_tensor(values[chosen], **network._like) / (2 * slope),
        "intercept": intercept.expand(rank + 1),
    }


def remedy_for_close_call(rank: int) -> str:
    return "A lower rank often settles it." if rank > 1 else "Rank 2 has room for both."


def compare_modes(optima: Values, heights: Tensor) -> dict[str, Any]:
    """Entries for `Posterior.info` on optima sorted best first, with a note on a close call."""
    frames, eigenvalues = optima["frame"], optima["eigenvalues"]
    # The squared distance between two matrices Q Λ Qᵀ, without forming either.
    overlap = (frames[:, None].mT @ frames).square()
    inner = (eigenvalues[:, None, :, None] * overlap * eigenvalues[:, None, :]).sum((-2, -1))
    size = inner.diagonal()
    # Weak components differ by more than the optimiser's error only if the data can tell.
    same = (size[:, None] + size - 2 * inner < 0.01 * size.max() + 1).tril(-1).any(-1)
    modes = [
        {"eigenvalues": values.sort(descending=True).values.tolist(), "log_density": height.item()}
        for values, height in zip(eigenvalues[~same], heights[~same], strict=True)
    ]
    info: dict[str, Any] = {"modes": modes}
    if len(modes) > 1 and (margin := float(heights[0] - heights[~same][1])) < _DECISIVE_MARGIN:
        best, second = (
            ", ".join(f"{value:.3g}" for value in row.sort(descending=True).values.tolist())
            for row in eigenvalues[~same][:2]
        )
        note = (
            f"Two modes are too close to call: eigenvalues ({best}) beat ({second}) by only "
            f"{margin:.1f} in log density. The fit started in the first and may miss the second. "
            + remedy_for_close_call(eigenvalues.shape[-1])
        )
        info["notes"] = [note]
    return info
