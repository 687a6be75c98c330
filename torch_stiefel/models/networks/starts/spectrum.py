"""Leading eigenvectors of a network's centred matrix, from its lists of pairs alone."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes import Outcome

_DENSE_EIGENSOLVER_NODES = 500
_MAX_RESTARTS = 100
_CAUTION = 0.5  # As many edges at the mean are added to each node's own.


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
