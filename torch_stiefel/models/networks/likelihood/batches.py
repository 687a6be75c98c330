"""Batches of pairs whose log likelihood is unbiased for the whole network's.

A sparse network's log likelihood is that of the empty network, plus what each edge adds to it,
less the unobserved pairs' share. Each of the three sums is sampled by itself, so no step asks
whether a pair is an edge, and the edges may be spread over processes. The first sum is sampled in
small complete blocks, whose predictors are matrix products. A node enters them about as often as
it has edges, since that is where its non-edges are improbable.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.geometry.batched import add_at_
from torch_stiefel.infer.optim.minibatches import TensorBatches, share_of, stream_seed
from torch_stiefel.infer.processes import Processes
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


class Blocks(NamedTuple):
    """In each block, the pairs of a `left` node with a `right` one, all taken to be zeros."""

    left: Tensor  # (width, blocks), like the rest. Each row runs through memory in order.
    right: Tensor
    left_weights: Tensor
    right_weights: Tensor

    def pairs(self) -> tuple[Tensor, Tensor]:
        """Rows and columns that broadcast to (blocks, width, width)."""
        return self.left.T.contiguous().unsqueeze(-1), self.right.T.contiguous().unsqueeze(-2)

    def weights(self, network: Network, dtype: torch.dtype) -> Tensor:
        """One for each of those pairs, flat."""
        left, right = (x.T.to(dtype).contiguous() for x in self[2:])
        weights = left.unsqueeze(-1) * right.unsqueeze(-2)
        if network.kind != "bipartite":
            weights.masked_fill_(torch.eq(*self.pairs()), 0)
        return weights.flatten()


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


def degrees(network: Network, pairs: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The sums of the values of these pairs by row and by column, over all shares."""
    rows, columns = (
        network._total(add_at_(values.new_zeros(size), 0, ends, values))
        for size, ends in zip(network.shape, pairs, strict=True)
    )
    return (rows + columns,) * 2 if network.kind == "undirected" else (rows, columns)


class PairBatches:
    """The `Minibatches` of a network: about `batch_size` pairs, and a quarter as many edges."""

    def __init__(self, network: Network, batch_size: int) -> None:
        self.network, self.batch_size = network, batch_size
        self.width = max(1, min(_WIDTH, 2 * batch_size // max(network.shape), *network.shape))
        is_whole = batch_size >= network.num_dyads and not network._is_share
        self.uses_blocks = _is_sparse(network) and not is_whole

    def trial(self) -> Batch:
        """A batch small enough for autograd through the Pyro code."""
        small = copy.copy(self) if self.uses_blocks else PairBatches(self.network, self.batch_size)
        small.batch_size = min(self.batch_size, _TRIAL_PAIRS)
        return small.draw(0, 0, Processes(distributed=False))

    def draw(self, seed: int, step: int, processes: Processes) -> Batch:
        network = self.network
        # A share of the edges is split no further.
        sharing = Processes(distributed=False) if network._is_share else processes
        if not self.uses_blocks:
            chosen, weight = self._observed.draw(seed, step, sharing)
            return observed_pairs(network, chosen, weight * processes.count / sharing.count)
        listed = []
        for pairs, outcomes, count in self._lists:
            # Every stride-th of the sorted pairs gives each node its due, and each pair its turn.
            stride = max(1, -(-count * _PAIRS_PER_EDGE // self.batch_size))
            turn = slice((stream_seed(seed) + step) % stride, None, stride)
            rows, columns = (share_of(ends[turn], sharing).contiguous() for ends in pairs)
            outcomes = None if outcomes is None else share_of(outcomes[turn], sharing)
            weight = stride * processes.count
            listed.append(Listed(rows, columns, outcomes, weight, -weight * network._zero_weight))
        generator = torch.Generator(network.device).manual_seed(stream_seed(seed, step))
        blocks = Blocks(*(share_of(part.T, processes).T for part in self._blocks(generator)))
        weights = blocks.left_weights * (processes.count * network._zero_weight)
        return Batch(tuple(listed), blocks._replace(left_weights=weights))

    def sweep(self, processes: Processes) -> Iterator[Batch]:
        for chosen, weight in self._observed.sweep(processes):
            yield observed_pairs(self.network, chosen, weight)

    @cached_property
    def _observed(self) -> TensorBatches:
        rows = self.network._dyads.rows
        return TensorBatches(torch.arange(len(rows), device=rows.device), self.batch_size)

    @cached_property
    def _lists(self) -> list[tuple[Tensor, Tensor | None, int]]:
        """The edges and the missing pairs, tile by tile, with their outcomes and their counts."""
        network = self.network
        edges, order = _tiled(network.edges)
        outcomes = network._values if network.weights is None else network.weights[order]
        lists = (edges, outcomes), (_tiled(network.missing)[0], None)
        return [(*one, count) for one, count in zip(lists, network._counts, strict=False) if count]

    @cached_property
    def _chances(self) -> list[tuple[Tensor, Tensor]]:
        """For each side, the running sums of the nodes' chances, and the chances' inverses."""
        network, found = self.network, []
        ones = torch.ones((), dtype=torch.float64, device=network.device)
        for counts in degrees(network, network.edges, ones.expand(network.edges.shape[1])):
            chances = counts + counts.mean() / 2 + 0.01
            chances = chances / chances.sum()
            found.append((chances.cumsum(0), chances.reciprocal().to(network.dtype)))
        return found

    def _blocks(self, generator: torch.Generator) -> Blocks:
        """Slots go to the nodes in order. A block takes one from each stretch of slots."""
        count, like = max(1, self.batch_size // self.width**2), {"device": self.network.device}
        slots, nodes, weights = count * self.width, [], []
        for running, inverses in self._chances:
            offset = running.new_empty(()).uniform_(generator=generator)
            # How many nodes' stretches of the running sum end at or before each slot.
            ends = (running[:-1] * slots - offset).ceil_().long().clamp_(0, slots)
            one = ends.new_ones(())
            drawn = add_at_(ends.new_zeros(slots + 1), 0, ends, one.expand(len(ends))).cumsum(0)
            shifts = torch.randint(count, (self.width, 1), generator=generator, **like)
            places = shifts + torch.arange(count, **like)
            places -= count * (places >= count)
            nodes.append(drawn[:-1].view(self.width, count).gather(1, places))
            weights.append(inverses.take(nodes[-1]))
        num_sampled = slots * self.width * (2 if self.network.kind == "undirected" else 1)
        return Blocks(nodes[0], nodes[1], weights[0] / num_sampled, weights[1])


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
