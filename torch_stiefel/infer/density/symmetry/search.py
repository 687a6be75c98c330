"""Which flips, swaps and rotations of columns leave a model's density unchanged, by test."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, reduce
from operator import xor

import numpy as np
import torch
from torch.distributions import identity_transform

from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.symmetry.candidates import Bundle, Candidates, Family, candidates
from torch_stiefel.infer.density.symmetry.columns import (
    Axis,
    Block,
    Change,
    Column,
    Exchange,
    Flip,
    Rotation,
    Values,
)
from torch_stiefel.infer.density.symmetry.group import Symmetry
from torch_stiefel.infer.density.symmetry.probe import Probe

_PROBED_DRAWS = 4
_MOST_TRIALS = 8192  # Of flips, and again of swaps.
_MOST_TURNS = 256  # Every run of the sampler may pay for these.
_MOST_FOR_PAIRS = 48
_ANGLE = 1.0  # No multiple of it is a whole turn, so its powers come near every rotation.


def search(joint: PyroJoint, draws: Values) -> Symmetry:
    """The symmetry that shows at some of `draws`, each (draws, ...). `joint` takes values."""
    tried = candidates(joint.space, draws)
    if not tried.families:
        return Symmetry()
    probe = Probe(joint, draws, _PROBED_DRAWS)
    rotations = _rotations(probe, _turnable(joint.space, tried))
    flips, exchanges = _flips(probe, tried, rotations), _exchanges(probe, tried, rotations)
    return Symmetry(tuple(flips), tuple(exchanges), tuple(rotations))


def free_rotations(joint: PyroJoint, draws: Values) -> tuple[Rotation, ...]:
    """The rotations alone, which take few runs of the model to find."""
    families = _turnable(joint.space, candidates(joint.space, draws))
    return tuple(_rotations(Probe(joint, draws, 2), families)) if families else ()


def _turnable(space: Space, tried: Candidates) -> list[Family]:
    """Without the sites whose supports rule a rotation out. A covariance's does not."""
    names = {
        site.name
        for site in space.sites
        if site.frames
        or site.transform == identity_transform
        or (site.transform and len(site.shape) > 1 and site.shape[-1] == site.shape[-2])
    }
    families = (
        [one for one in family if len(one[0].columns) > 1 and {x.axis.site for x in one} <= names]
        for family in tried.families
    )
    return [family for family in families if family]


def _rotations(probe: Probe, families: list[Family]) -> list[Rotation]:
    def changes(pairs: Bundle) -> list[Change]:
        return [Change(pairs=pairs, angle=_ANGLE)]

    # Turns of neighbouring columns generate all the rotations of a run of them.
    found = _linked(probe, families, changes, [], _MOST_TURNS, reach=1)
    return [Rotation(one.blocks) for one in found]


def _exchanges(probe: Probe, tried: Candidates, rotations: list[Rotation]) -> list[Exchange]:
    def changes(pairs: Bundle) -> list[Change]:
        """A swap on SO(n) must also negate a column, and so perhaps must those that go with it."""
        special = [x for x in pairs if x.axis.is_special]
        signings = [special, [x for x in pairs if not x.axis.is_vector], pairs] if special else [[]]
        flips = (frozenset((x.axis, x.columns[0]) for x in signed) for signed in signings)
        return [Change(flip, pairs) for flip in dict.fromkeys(flips)]

    known = [block for rotation in rotations for block in rotation.blocks]
    return _linked(probe, tried.families, changes, known, _MOST_TRIALS, max(tried.widths))


def _linked(
    probe: Probe,
    families: list[Family],
    changes: Callable[[Bundle], list[Change]],
    known: list[Block],
    budget: int,
    reach: int,
) -> list[Exchange]:
    """The largest sets of columns that changes of two at a time link, each over the fewest axes.

    Two columns are at most `reach` apart, and not both in one of the `known` blocks.
    """
    found: list[Exchange] = []

    def is_open(pairs: Sequence[Block]) -> bool:
        closed = [*known, *(block for one in found for block in one.blocks)]
        return not any(
            x.axis == pair.axis and set(pair.columns) <= set(x.columns)
            for x in closed
            for pair in pairs
        )

    for gap in range(1, reach + 1):
        trials = (
            change
            for family in families
            for bundle in family
            for j in range(len(bundle[0].columns) - gap)
            if is_open(pairs := tuple(Block(x.axis, x.columns[j::gap][:2]) for x in bundle))
            for change in changes(pairs)
        )
        some = list(itertools.islice(trials, budget))
        budget -= len(some)
        for change in probe.unseen(some):
            if is_open(change.pairs) and probe.confirms(change):
                signed = frozenset(axis for axis, _ in change.flipped)
                found = _joined(found, Exchange(tuple(change.pairs), signed))
    return found


def _joined(found: list[Exchange], new: Exchange) -> list[Exchange]:
    """With `new` among them, as one with those that share a column of every block with it."""

    def links(one: Exchange) -> set[frozenset[Column]]:
        places = range(len(one.blocks[0].columns))
        return {frozenset((x.axis, x.columns[j]) for x in one.blocks) for j in places}

    same = [one for one in found if one.signed == new.signed and links(one) & links(new)]
    merged = [dict(link) for link in links(new).union(*map(links, same))]
    merged.sort(key=lambda link: link[new.blocks[0].axis])
    blocks = tuple(Block(x.axis, tuple(link[x.axis] for link in merged)) for x in new.blocks)
    return [*(one for one in found if one not in same), Exchange(blocks, new.signed)]


def _flips(probe: Probe, tried: Candidates, rotations: list[Rotation]) -> list[Flip]:
    """Independent flips whose compositions are all the invisible ones that were found.

    Two flips that give the same density compose to one that is invisible. So trying all pairs of
    columns finds every such flip of up to four, whichever columns of whichever sites they are.
    """
    flips = list(itertools.islice(_distinct(_flips_to_try(probe, tried)), _MOST_TRIALS))
    terms, tolerance = probe.at_first_draw([Change(flip) for flip in flips])
    inside = terms.isfinite().all(1).nonzero()[:, 0]
    order = inside[(terms[inside] / probe.tolerance[0].clamp(min=1e-30)).sum(1).argsort()]
    is_apart = (terms[order].diff(dim=0).abs() > 2 * tolerance[order[1:]]).any(1)
    composed: set[Flip] = set()
    for tied in np.split(order.cpu().numpy(), is_apart.cpu().numpy().nonzero()[0] + 1):
        composed |= {flips[tied.min()] ^ flips[index] for index in tied}
    span, found = _Span(probe.joint.space), []
    for rotation in rotations:
        for place in range(1, len(rotation.blocks[0].columns)):
            span.add(rotation.flip([0, place]))
    for flip in sorted(composed, key=lambda flip: (len(flip), sorted(map(repr, flip)))):
        if span.remainder(flip) and probe.confirms(Change(flip)):
            span.add(flip)
            if any(axis.size in tried.widths for axis, _ in flip):
                found.append(flip)
    return found


class _Span:
    """The compositions of some flips, told apart by the entries that they negate.

    Columns would not do: to negate all the rows and all the columns of a matrix is to do nothing.
    """

    def __init__(self, space: Space) -> None:
        self._shapes = {site.name: site.shape for site in space.sites}
        self._basis: list[int] = []
        self._bits = cache(self._entries)

    def add(self, flip: Flip) -> None:
        self._basis.append(self.remainder(flip))

    def remainder(self, flip: Flip) -> int:
        """Zero for a composition."""
        bits = reduce(xor, map(self._bits, flip), 0)
        for known in self._basis:
            bits = min(bits, bits ^ known)
        return bits

    def _entries(self, column: Column) -> int:
        marks = {
            name: torch.zeros(1, *shape, dtype=torch.bool, device="cpu")
            for name, shape in self._shapes.items()
        }
        column[0].of(marks)[:, column[1]] = True
        flat = torch.cat([mark.flatten() for mark in marks.values()])
        return int.from_bytes(np.packbits(flat.numpy()).tobytes())


def _flips_to_try(probe: Probe, tried: Candidates) -> Iterator[Flip]:
    def whole(axis: Axis) -> Flip:
        return frozenset((axis, j) for j in range(axis.size))

    vectors = [axis for axis in tried.axes if axis.is_vector]
    is_inside = probe.stays_inside([Change(whole(axis)) for axis in vectors])
    positive = {axis for axis, inside in zip(vectors, is_inside, strict=True) if not inside}
    axes = [axis for axis in tried.axes if axis not in positive]
    wide = [
        frozenset([x]) for axis in axes if axis.size in tried.widths for x in sorted(whole(axis))
    ]
    # All of a site may go with one column of a frame.
    units = list(_distinct([*wide, *(whole(x) for x in axes if x.size not in tried.widths)]))
    yield from [frozenset(), *units]
    for some in (wide, units):
        if len(some) <= _MOST_FOR_PAIRS:
            yield from itertools.starmap(xor, itertools.combinations(some, 2))
    for family in sorted(tried.families, key=lambda family: -len(family[-1])):  # Whole sites first.
        every = range(len(family[0][0].columns))
        for bundle in (one for one in family if not positive & {x.axis for x in one}):
            count = 2 if any(block.axis.is_special for block in bundle) else 1
            for places in (*itertools.combinations(every, count), every):
                yield Rotation(bundle).flip(places)
            # On SO(n), a column from outside the block may make up the pair.
            for block in (x for x in bundle if x.axis.is_special):
                for other in set(range(block.axis.size)) - set(block.columns):
                    yield from (Rotation(bundle).flip([j]) | {(block.axis, other)} for j in every)


def _distinct(flips: Iterable[Flip]) -> Iterator[Flip]:
    seen: set[Flip] = set()
    for flip in flips:
        if flip not in seen:
            seen.add(flip)
            yield flip
