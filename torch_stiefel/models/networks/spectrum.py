"""Leading eigenvectors of a network's centred matrix, and the eigenmodel's modes near them.

There is a local mode for each count of negative eigenvalues.
"""

from typing import Any, cast

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.networks.joint import Joint
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes import Binary, Outcome

_DENSE_EIGENSOLVER_NODES = 500
_MAX_RESTARTS = 100
_CAUTION = 0.5  # As many edges at the mean are added to each node's own.
# Heights ignore the modes' volumes, so only a wide margin settles which has more mass.
_DECISIVE_MARGIN = 10.0


class Scores:
    """The outcomes' scores less their mean, with 0 where there is none: sparse plus constant."""

    def __init__(self, network: Network, outcome: Outcome) -> None:
        self.network = network
        scores = outcome._score(network._values).double()
        zero = outcome._score(torch.zeros((), **network._like)).item()
        num_zeros = network.num_dyads - network._counts[0]
        self.mean = (network._total(scores.sum()).item() + zero * num_zeros) / network.num_dyads
        is_complete = network._zeros is None
        self.constant = zero - self.mean if is_complete else 0.0
        others = network.missing if network._zeros is None else network._zeros
        other = scores.new_full((others.shape[1],), (0.0 if is_complete else zero - self.mean))
        self.pairs = torch.cat([network.edges, others], 1)
        self.values = torch.cat([scores - self.mean, other]) - self.constant

    def node_means(self) -> list[Tensor]:
        """The mean score of each row and of each column, drawn a little towards that of all."""
        network, ones = self.network, torch.ones_like(self.values)
        partners = [size - (network.kind != "bipartite") for size in network.shape[::-1]]
        if network._zeros is None:
            absent = network._sums_by_node(network.missing, ones[: network.missing.shape[1]])
            counts = [size - x for size, x in zip(partners, absent, strict=True)]
        else:
            counts = list(network._sums_by_node(self.pairs, ones))
        caution = _CAUTION * network.num_dyads / max(1, network._counts[0])
        sums = network._sums_by_node(self.pairs, self.values)
        return [
            self.mean + (total + self.constant * size) / (count + 2 * caution)
            for total, size, count in zip(sums, partners, counts, strict=True)
        ]

    def eigenpairs(self, count: int, *, by_degree: bool) -> tuple[Any, Any]:
        """Ascending eigenvalues, and eigenvectors: at least `count` from each end.

        Unless it is undirected they are those of [[0, S], [Sᵀ, 0]], and only of the top end. The
        plain ones gather on the hubs. `by_degree` gives a regularised random walk's, which do not.
        """
        network, (n, m) = self.network, self.network.shape
        is_symmetric = network.kind == "undirected"
        size = n if is_symmetric else n + m
        places = tuple(self.pairs.cpu().numpy())
        listed = scipy.sparse.csr_array((self.values.cpu().numpy(), places), shape=(n, m))
        scale = np.ones((size, 1))
        if by_degree:
            ones = self.values.new_ones(()).expand(network.edges.shape[1])
            sides = network._sums_by_node(network.edges, ones)[: 1 if is_symmetric else 2]
            scale = torch.cat([(x + x.mean() + 0.01).rsqrt() for x in sides]).cpu().numpy()[:, None]

        def times(vectors: Any) -> Any:
            vectors = scale * vectors.reshape(size, -1)
            rows, columns = vectors[:n], vectors[-m:]
            halves = np.concatenate([listed @ columns, listed.T @ rows])
            if network._is_share:
                halves = (
                    network._total(torch.as_tensor(halves, device=network.device)).cpu().numpy()
                )
            if is_symmetric:
                return scale * (halves[:n] + halves[n:] + self.constant * (rows.sum(0) - rows))
            halves[:n] += self.constant * columns.sum(0)
            halves[n:] += self.constant * rows.sum(0)
            return scale * halves

        if size <= max(_DENSE_EIGENSOLVER_NODES, 4 * count):
            values, vectors = np.linalg.eigh(times(np.eye(size)))
        else:
            values, vectors = _by_lanczos(times, size, count, is_symmetric)
        return values, scale * vectors


def _by_lanczos(times: Any, size: int, count: int, both_ends: bool) -> tuple[Any, Any]:
    random, wanted = np.random.default_rng(0), 2 * count if both_ends else count
    operator = scipy.sparse.linalg.LinearOperator((size, size), times, dtype=np.float64)
    options = {"which": "BE" if both_ends else "LA", "maxiter": _MAX_RESTARTS, "tol": 0.03}
    try:
        return scipy.sparse.linalg.eigsh(operator, wanted, v0=random.normal(size=size), **options)
    except scipy.sparse.linalg.ArpackError:  # Ties in the spectrum. Any start will have to do.
        return np.linspace(-1, 1, wanted), np.linalg.qr(random.normal(size=(size, wanted)))[0]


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
