"""Finding the dominant mode: there is a local one for each count of negative eigenvalues."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from torch_stiefel._warnings import ConvergenceWarning, warn
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.eigenmodel.links import Link
from torch_stiefel.models.eigenmodel.network import Network

# Heights ignore the modes' widths, so only a wide margin settles which has more mass.
_DECISIVE_MARGIN = 10.0
_DENSE_EIGENSOLVER_NODES = 500
_MAX_RESTARTS = 300


def spectral_starts(network: Network, rank: int, link: Link) -> Values:
    """Estimates with 0, 1, …, `rank` negative eigenvalues: each site has shape (rank + 1, ...)."""
    like: dict[str, Any] = {"dtype": network.dtype, "device": network.device}
    density = (network.edges.shape[1] + 0.5) / (network.num_dyads + 1)
    values, vectors = _extreme_eigenpairs(network, density, rank)
    count = len(values)
    chosen = np.array([[*range(k), *range(count - rank + k, count)] for k in range(rank + 1)])
    intercept = link.quantile(torch.tensor(density, **like))
    slope = link.cdf(intercept + 0.5) - link.cdf(intercept - 0.5)
    starts = {
        "frame": torch.as_tensor(vectors[:, chosen].transpose(1, 0, 2).copy(), **like),
        # The linearised link overshoots where edges are dense, hence the half.
        "eigenvalues": torch.as_tensor(values[chosen], **like) / (2 * slope),
        "intercept": intercept.expand(rank + 1),
    }
    if network.covariates is not None:
        starts["coefficients"] = torch.zeros(rank + 1, network.covariates.shape[-1], **like)
    return starts


def _extreme_eigenpairs(network: Network, density: float, rank: int) -> tuple[Any, Any]:
    """Ascending eigenpairs of the centred adjacency matrix, at least `rank` from each end."""
    n = network.n
    pairs = torch.cat([network.edges, network.missing], 1).cpu().numpy()
    entries = np.repeat([1.0, density], [network.edges.shape[1], network.missing.shape[1]])
    lower = scipy.sparse.csr_array((entries, tuple(pairs)), shape=(n, n))
    matrix = lower + lower.T + density * scipy.sparse.eye_array(n)
    if n <= max(_DENSE_EIGENSOLVER_NODES, 4 * rank):
        return np.linalg.eigh(matrix.toarray() - density)
    centred = scipy.sparse.linalg.LinearOperator(
        (n, n), lambda vector: matrix @ vector - density * vector.sum(), dtype=np.float64
    )
    first = np.random.default_rng(0).standard_normal(n)
    return scipy.sparse.linalg.eigsh(
        centred, 2 * rank, which="BE", v0=first, tol=1e-3, maxiter=_MAX_RESTARTS
    )


def compare_modes(optima: Values, heights: Tensor) -> dict[str, Any]:
    """Entries for `Posterior.info` on optima sorted best first; it warns of a close call."""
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
            "A lower rank often settles it."
        )
        warn(note, ConvergenceWarning)
        info["notes"] = [note]
    return info
