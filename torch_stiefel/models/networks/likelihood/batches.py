"""Batches of pairs whose log likelihood is unbiased for the whole network's.

A sparse network's batch has some of its edges and some blocks of other pairs. The blocks leave out
the edges and missing pairs that their mask holds. Any others they count as zeros, which the lists
of those pairs take back. Each part is sampled by itself, so the edges may be spread over processes.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.optim.minibatches import TensorBatches, share_of, stream_seed
from torch_stiefel.infer.processes import Processes
from torch_stiefel.models.networks.likelihood.blocks import Blocks, BlockSampler
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.reading import MAX_NODES

_WIDTH, _TILE = 16, 2**15
_PAIRS_PER_NODE, _PAIRS_PER_EDGE = 8, 4
_LEAST_PAIRS, _MOST_PAIRS_FOR_EDGES = 2**16, 2**18
_TRIAL_PAIRS = 2**18
# The costs of a listed pair and of one in a block, in units of one of all the pairs.
LISTED_COST, _BLOCK_COST = 12, 2


class Listed(NamedTuple):
    """Pairs whose outcomes count `weight` times, while zeros in their place count `zero_weight`."""

    rows: Tensor
    columns: Tensor
    outcomes: Tensor | None
    weight: Tensor | float
    zero_weight: float = 0.0


class Batch(NamedTuple):
    """What a network model takes as `batch`."""

    listed: tuple[Listed, ...]
    blocks: Blocks | None = None

    def parts(self, network: Network) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor | float]]:
        """Rows, columns, outcomes and weights, which may be negative."""
        zero = torch.zeros((), **network._like)
        for rows, columns, outcomes, weight, zero_weight in self.listed:
            if outcomes is not None:
                yield rows, columns, outcomes, weight
            if zero_weight:
                yield rows, columns, zero, zero_weight
        if self.blocks is not None:
            rows, columns = (x.flatten() for x in torch.broadcast_tensors(*self.blocks.pairs()))
            yield rows, columns, zero, self.blocks.weights(network, network.dtype)


def default_batch_size(network: Network) -> int:
    """How many pairs a variational step samples from a large network."""
    for_edges = min(_PAIRS_PER_EDGE * network._counts[0], _MOST_PAIRS_FOR_EDGES)
    return max(_PAIRS_PER_NODE * max(network.shape), for_edges, _LEAST_PAIRS)


def edge_stride(network: Network, batch_size: int) -> int:
    """A batch has one in so many of the edges."""
    return max(1, -(-network._counts[0] * _PAIRS_PER_EDGE // batch_size))


def is_worth_sampling(network: Network) -> bool:
    """Whether a batch costs under half of all the pairs, or is the only choice."""
    size = default_batch_size(network)
    if network._is_share or (network._zeros is None and not network._nodes.allow_all_pairs):
        return True
    if not _is_sparse(network):
        return 2 * LISTED_COST * size < min(
            LISTED_COST * network.num_dyads, network._nodes.num_pairs
        )
    listed = min(sum(network._counts), size // _PAIRS_PER_EDGE)
    return 2 * (_BLOCK_COST * size + LISTED_COST * listed) < network._nodes.num_pairs


def observed_pairs(network: Network, chosen: Tensor | slice, weight: float) -> Batch:
    """Some of the list of all observed pairs."""
    rows, columns, outcomes = (part[chosen] for part in network._dyads[:3])
    if network._zero_weight == 1:
        return Batch((Listed(rows, columns, outcomes, weight),))
    weights = torch.full_like(outcomes, weight).masked_fill_(
        outcomes == 0, weight * network._zero_weight
    )
    return Batch((Listed(rows, columns, outcomes, weights),))


class PairBatches:
    """The `Minibatches` of a network: about `batch_size` pairs, and a quarter as many edges."""

    def __init__(self, network: Network, batch_size: int) -> None:
        self.network, self.batch_size = network, batch_size
        self.width = max(1, min(_WIDTH, 2 * batch_size // max(network.shape), *network.shape))
        is_whole = batch_size >= network.num_dyads and not network._is_share
        self.uses_blocks = _is_sparse(network) and not is_whole

    def trial(self) -> Batch:
        """A batch small enough for autograd through the Pyro code."""
        size = min(self.batch_size, _TRIAL_PAIRS)
        if not self.uses_blocks:
            return PairBatches(self.network, size).draw(0, 0, Processes(distributed=False))
        return self._sparse_batch(size, 0, 0, Processes(distributed=False))

    def draw(self, seed: int, step: int, processes: Processes) -> Batch:
        if self.uses_blocks:
            return self._sparse_batch(self.batch_size, seed, step, processes)
        sharing = self._sharing(processes)
        chosen, weight = self._observed.draw(seed, step, sharing)
        return observed_pairs(self.network, chosen, weight * processes.count / sharing.count)

    def _sharing(self, processes: Processes) -> Processes:
        """A share of the edges is split no further."""
        return Processes(distributed=False) if self.network._is_share else processes

    def _sparse_batch(self, size: int, seed: int, step: int, processes: Processes) -> Batch:
        network, sharing = self.network, self._sharing(processes)
        listed, stride = [], edge_stride(network, size)
        # Every stride-th of the sorted pairs gives each node its due, and each pair its turn.
        turn = slice((stream_seed(seed) + step) % stride, None, stride)
        weight = stride * processes.count
        for pairs, outcomes, zero_weight in self._lists:
            rows, columns = (share_of(ends[turn], sharing).contiguous() for ends in pairs)
            outcomes = None if outcomes is None else share_of(outcomes[turn], sharing)
            listed.append(Listed(rows, columns, outcomes, weight, weight * zero_weight))
        generator = torch.Generator(network.device).manual_seed(stream_seed(seed, step))
        count = max(1, size // self.width**2)
        start, stop = (count * (processes.rank + k) // processes.count for k in range(2))
        blocks = self._sampler.draw(count, self.width, generator).some(slice(start, stop))
        weights = blocks.left_weights * processes.count
        return Batch(tuple(listed), blocks._replace(left_weights=weights))

    def sweep(self, processes: Processes) -> Iterator[Batch]:
        for chosen, weight in self._observed.sweep(processes):
            yield observed_pairs(self.network, chosen, weight)

    @cached_property
    def _observed(self) -> TensorBatches:
        rows = self.network._dyads.rows
        return TensorBatches(torch.arange(len(rows), device=rows.device), self.batch_size)

    @cached_property
    def _sampler(self) -> BlockSampler:
        return BlockSampler(self.network)

    @cached_property
    def _lists(self) -> list[tuple[Tensor, Tensor | None, float]]:
        """Pairs, their outcomes if they have any, and the weight of zeros in their place."""
        network, (held_edges, held_missing) = self.network, self._sampler.mask.held
        lists: list[tuple[Tensor, Tensor | None, float]] = []
        for chosen, zero_weight in ((held_edges, 0.0), (~held_edges, -network._zero_weight)):
            pairs, order = _tiled(network.edges[:, chosen])
            lists.append((pairs, network._values[chosen][order], zero_weight))
        lists.append((_tiled(network.missing[:, ~held_missing])[0], None, -network._zero_weight))
        return [one for one in lists if one[0].numel()]


class ReciprocalBatches:
    """The same for a directed network, where each pair must be followed by its reverse."""

    def __init__(self, network: Network, batch_size: int) -> None:
        size = -(-batch_size * network._skeleton.num_dyads // network.num_dyads)
        self.network, self.undirected = network, PairBatches(network._skeleton, size)

    def trial(self) -> Batch:
        return in_twos(self.undirected.trial(), self.network)

    def draw(self, seed: int, step: int, processes: Processes) -> Batch:
        return in_twos(self.undirected.draw(seed, step, processes), self.network)

    def sweep(self, processes: Processes) -> Iterator[Batch]:
        return (in_twos(batch, self.network) for batch in self.undirected.sweep(processes))


def in_twos(batch: Batch, network: Network) -> Batch:
    """Both directions of a batch of the network's skeleton. An unobserved one has weight 0."""
    listed = []
    for rows, columns, marks, weight in batch.parts(network._skeleton):
        ends = torch.stack([rows, columns], -1)
        rows, columns = ends.flatten(), ends.flip(-1).flatten()
        # A part with a single outcome stands for zeros, whatever the network has there.
        outcomes = network._outcomes_at(rows, columns) if marks.dim() else marks.expand(len(rows))
        weights = (marks.new_ones(len(ends)) * weight).repeat_interleave(2) * ~outcomes.isnan()
        listed.append(Listed(rows, columns, outcomes.nan_to_num(0), weights))
    return Batch(tuple(listed))


def _tiled(pairs: Tensor) -> tuple[Tensor, Tensor]:
    """Pairs in an order that keeps their nodes in the processor's cache, and that order."""
    rows, columns = pairs // _TILE
    order = (rows * (MAX_NODES // _TILE + 1) + columns).int().argsort(stable=True)
    return pairs[:, order], order


def _is_sparse(network: Network) -> bool:
    """Whether the pairs that are left out are zeros, and too many to list."""
    is_listable = network._nodes.allow_all_pairs and not network._is_share
    has_many = 2 * sum(network._counts) > network._nodes.num_pairs
    return network._zeros is None and not (is_listable and has_many)
