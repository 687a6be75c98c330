"""A model's column symmetry, whether the model states it or a search finds it."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch_stiefel.infer.density.symmetry.columns import Axis, Block, Exchange, Flip, Rotation


@dataclass(frozen=True)
class Symmetry:
    """A group of changes to the columns of some sites, none of which alters the density.

    Attributes:
        flips: Sets of columns that may be negated. None is a composition of the others and of
            `rotations`, so each doubles the group.
        exchanges: Columns that may come in any order.
        rotations: Columns of which only the span is identified.
        leaders: Sites in order of preference, to sort by and to take signs from. By default the
            best determined ones lead.
    """

    flips: tuple[Flip, ...] = ()
    exchanges: tuple[Exchange, ...] = ()
    rotations: tuple[Rotation, ...] = ()
    leaders: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.flips or self.exchanges or self.rotations)

    @property
    def axes(self) -> set[Axis]:
        """All those that the group changes."""
        linked: list[Exchange | Rotation] = [*self.exchanges, *self.rotations]
        blocks = [block for one in linked for block in one.blocks]
        return {axis for flip in self.flips for axis, _ in flip} | {x.axis for x in blocks}

    def within(self, sites: Sequence[str]) -> "Symmetry":
        """What the group does to these sites alone."""

        def kept(blocks: tuple[Block, ...]) -> tuple[Block, ...]:
            return tuple(block for block in blocks if block.axis.site in sites)

        flips = (frozenset(x for x in flip if x[0].site in sites) for flip in self.flips)
        return Symmetry(
            tuple(filter(None, flips)),
            tuple(x._replace(blocks=kept(x.blocks)) for x in self.exchanges if kept(x.blocks)),
            tuple(Rotation(kept(x.blocks)) for x in self.rotations if kept(x.blocks)),
            self.leaders,
        )


def column_symmetry(rank: int, frames: Sequence[str], scales: Sequence[str] = ()) -> Symmetry:
    """The symmetry of U diag(d) Vᵀ and its relatives.

    Column j of all the `frames`, each (..., rank), may be negated. With `scales`, each (rank,), the
    columns of all these sites may also come in any order. Alignment sorts by the first scale,
    largest first, and takes signs from the first frame that is among the draws.
    """
    matrices = [Axis(name, rank) for name in frames]
    vectors = [Axis(name, rank, is_vector=True) for name in scales]
    blocks = tuple(Block(axis, tuple(range(rank))) for axis in (*vectors, *matrices))
    return Symmetry(
        flips=tuple(frozenset((axis, j) for axis in matrices) for j in range(rank) if matrices),
        exchanges=(Exchange(blocks),) if scales and rank > 1 else (),
        leaders=(*scales, *frames),
    )
