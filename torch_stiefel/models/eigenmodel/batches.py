"""Batches of dyads: every edge, and an unbiased sample of the far more numerous non-edges.

The sample is a set of small complete bipartite blocks cut from a shuffle of the nodes. Every pair
is equally likely to be in it, every node is in it about equally often, and its predictors are
matrix products, so that a sampled pair costs a fraction of a listed one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.optim.minibatches import TensorBatches, share_of, stream_seed
from torch_stiefel.infer.processes import Processes
from torch_stiefel.models.eigenmodel.network import MAX_DENSE_NODES, Dyads, Network

# Up to here, all pairs at once cost little more than a sample of them.
_FEW_PAIRS = 500_000
_PAIRS_PER_EDGE, _PAIRS_PER_NODE = 4, 16


class Blocks(NamedTuple):
    """Sampled non-edges: in each block, the pairs of a `left` node with a `right` one."""

    left: Tensor  # (blocks, width)
    right: Tensor  # (blocks, width)
    weights: Tensor  # (blocks, width, width); 0 where the pair is an edge or unobserved.


class DyadBatch(NamedTuple):
    """Listed pairs whose log likelihood counts `weight` times, and perhaps sampled non-edges."""

    rows: Tensor
    columns: Tensor
    labels: Tensor
    weight: float
    blocks: Blocks | None = None

    def as_dyads(self, network: Network) -> tuple[Dyads, Tensor]:
        """Every pair in one list, and their weights."""
        parts = [self.rows, self.columns, self.labels, torch.full_like(self.labels, self.weight)]
        if self.blocks is not None:
            left, right, weights = self.blocks
            # Pyro takes no scale of zero, and the least one above it adds nothing.
            least = torch.finfo(weights.dtype).tiny
            sampled = left[..., None], right[:, None], weights.new_zeros(()), weights.clamp(least)
            parts = [
                torch.cat([listed, extra.expand_as(weights).flatten()])
                for listed, extra in zip(parts, sampled, strict=True)
            ]
        rows, columns, labels, weights = parts
        covariates = None if network.covariates is None else network.covariates[rows, columns]
        return Dyads(rows, columns, labels, covariates), weights


def default_batch_size(network: Network) -> int:
    """How many pairs a variational step samples from a large network."""
    size = max(_PAIRS_PER_EDGE * network.edges.shape[1], _PAIRS_PER_NODE * network.n)
    return min(size, (network.num_dyads + 1) // 2)


def is_large(network: Network) -> bool:
    """Whether a sample of the pairs is much cheaper than all of them, or the only choice."""
    is_sparse = network.num_dyads > max(_FEW_PAIRS, 4 * default_batch_size(network))
    return is_sparse or network.n > MAX_DENSE_NODES


class DyadBatches:
    """The `Minibatches` of a network. About `batch_size` pairs are sampled for their non-edges."""

    def __init__(self, network: Network, batch_size: int) -> None:
        self.network, self.batch_size = network, batch_size
        n = network.n
        self.width = min(max(1, round(2 * batch_size / n)), n // 2)
        self.count = min(n // (2 * self.width), batch_size)
        self._skipped = torch.cat([network.edges, network.missing], 1)

    def draw(self, seed: int, step: int, processes: Processes) -> DyadBatch:
        network = self.network
        if self.batch_size >= network.num_dyads:
            return next(self.sweep(processes))
        generator = torch.Generator(network.device).manual_seed(stream_seed(seed, step))
        order = torch.randperm(network.n, generator=generator, device=network.device)
        left, right, weights = (share_of(part, processes) for part in self._blocks(order))
        rows, columns = (share_of(part, processes) for part in network.edges)
        blocks = Blocks(left, right, weights * processes.count)
        return DyadBatch(rows, columns, weights.new_ones(len(rows)), processes.count, blocks)

    def sweep(self, processes: Processes) -> Iterator[DyadBatch]:
        dyads = self.network._dyads
        parts = (
            TensorBatches(part, self.batch_size).sweep(processes)
            for part in (dyads.rows, dyads.columns, dyads.labels)
        )
        for rows, columns, labels in zip(*parts, strict=True):
            yield DyadBatch(rows.rows, columns.rows, labels.rows, labels.weight)

    def _blocks(self, order: Tensor) -> Blocks:
        network, width, count = self.network, self.width, self.count
        left, right = order[: 2 * count * width].view(2, count, width)
        # Number the blocks' entries so that a pair's number is the sum of its two nodes' keys.
        # Keys of different blocks, or of one side, add up to something outside [0, size).
        size = count * width * width
        block = torch.arange(count, device=order.device).unsqueeze(-1)
        place = torch.arange(width, device=order.device)
        guard = 2 * size * (block + count)
        keys = torch.full_like(order, 8 * size * count)
        keys[left] = guard + (block * width + place) * width
        keys[right] = place - guard
        entries = keys.take(self._skipped).sum(0).clamp_(-1, size).add_(1)
        chance = size / (network.n * (network.n - 1) // 2)
        weights = order.new_full((size + 2,), 1 / chance, dtype=network.dtype)
        return Blocks(left, right, weights.index_fill_(0, entries, 0)[1:-1].view(-1, width, width))
