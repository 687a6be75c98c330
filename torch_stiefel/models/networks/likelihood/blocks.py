"""A sample of the non-edges in small complete blocks, whose predictors are matrix products.

A node enters the blocks about as often as it has edges, since that is where its non-edges are
improbable. The weights undo that choice.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.geometry.batched import add_at_
from torch_stiefel.models.networks.network import Network

_PLACES_PER_PAIR, _MOST_PLACES = 16, 2**21


class Mask:
    """A hash table of listed pairs, which the blocks then leave out.

    A place holds one pair. Where several claim it, that with the highest degrees has it, since a
    likely edge is what an estimate can least afford to count as a non-edge and correct later.

    Attributes:
        held: For the edges and for the missing pairs, which of them the table holds.
    """

    def __init__(self, network: Network, degrees: tuple[Tensor, Tensor]) -> None:
        generator = torch.Generator(network.device).manual_seed(0)
        marks = [
            network.edges.new_empty(n).random_(2**61, generator=generator) for n in network.shape
        ]
        self.marks = marks[0], marks[0 if network.kind == "undirected" else 1]
        # Only one rank knows of an edge in a share, so it takes it out for all.
        self.strength = torch.distributed.get_world_size() if network._is_share else 1
        rows, columns = torch.cat([network.edges, network.missing], 1)
        keys = self.marks[0][rows] + self.marks[1][columns]
        self.size = min(_MOST_PLACES, 2 ** (_PLACES_PER_PAIR * len(keys)).bit_length())
        places = keys & (self.size - 1)
        claims = ((1 + degrees[0][rows]) * (1 + degrees[1][columns])).log2_().mul_(64).long()
        claims = claims * len(keys) + torch.arange(len(keys), device=keys.device)
        best = claims.new_zeros(self.size).scatter_reduce_(0, places, claims, "amax")
        held = best[places] == claims
        self.table = keys.new_full((self.size,), -1).index_put_((places[held],), keys[held])
        self.held = held.split([network.edges.shape[1], network.missing.shape[1]])

    def holds(self, rows: Tensor, columns: Tensor) -> Tensor:
        """For rows and columns that broadcast. A pair is mistaken for another once in 2⁴⁰."""
        keys = self.marks[0].take(rows) + self.marks[1].take(columns)
        places = (keys & (self.size - 1)).flatten()
        return self.table.index_select(0, places).view_as(keys) == keys


class Blocks(NamedTuple):
    """In each block, the pairs of a `left` node with a `right` one, all taken to be zeros."""

    left: Tensor  # (width, blocks), like the next three. Each row runs through memory in order.
    right: Tensor
    left_weights: Tensor
    right_weights: Tensor
    mask: Mask

    def some(self, chosen: slice) -> "Blocks":
        left, right, left_weights, right_weights = (part[:, chosen] for part in self[:4])
        return Blocks(left, right, left_weights, right_weights, self.mask)

    def pairs(self) -> tuple[Tensor, Tensor]:
        """Rows and columns that broadcast to (blocks, width, width)."""
        return self.left.T.contiguous().unsqueeze(-1), self.right.T.contiguous().unsqueeze(-2)

    def weights(self, network: Network, dtype: torch.dtype) -> Tensor:
        """One for each of those pairs, flat."""
        left, right = (x.T.to(dtype).contiguous() for x in (self.left_weights, self.right_weights))
        weights, pairs = left.unsqueeze(-1) * right.unsqueeze(-2), self.pairs()
        weights.addcmul_(weights, self.mask.holds(*pairs).to(dtype), value=-self.mask.strength)
        if network.kind != "bipartite":
            weights.masked_fill_(torch.eq(*pairs), 0)
        return weights.flatten()


class BlockSampler:
    def __init__(self, network: Network) -> None:
        ones = torch.ones((), dtype=torch.float64, device=network.device)
        degrees = network._sums_by_node(network.edges, ones.expand(network.edges.shape[1]))
        chances = [counts + counts.mean() / 2 + 0.01 for counts in degrees]
        self.running = [x.cumsum(0)[:-1] / x.sum() for x in chances]
        self.inverses = [(x.sum() / x).to(network.dtype) for x in chances]
        self.mask = Mask(network, degrees)
        self.scale = network._zero_weight / (2 if network.kind == "undirected" else 1)

    def draw(self, count: int, width: int, generator: torch.Generator) -> Blocks:
        """Slots go to the nodes in order. A block takes one from each stretch of slots."""
        slots, nodes, weights, device = count * width, [], [], self.running[0].device
        for running, inverses in zip(self.running, self.inverses, strict=True):
            offset = running.new_empty(()).uniform_(generator=generator)
            # A slot's node is the count of nodes whose stretch of the running sum ends before it.
            ends = (running * slots - offset).ceil_().long().clamp_(0, slots)
            ones = ends.new_ones(()).expand(len(ends))
            drawn = add_at_(ends.new_zeros(slots + 1), 0, ends, ones).cumsum(0)[:-1]
            shifts = torch.randint(count, (width, 1), generator=generator, device=device)
            places = shifts + torch.arange(count, device=device)
            places -= count * (places >= count)
            nodes.append(drawn.view(width, count).gather(1, places))
            weights.append(inverses.take(nodes[-1]))
        left_weights = weights[0] * (self.scale / (slots * width))
        return Blocks(nodes[0], nodes[1], left_weights, weights[1], self.mask)
