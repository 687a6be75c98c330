"""Which flips and which swaps of columns leave a model's density unchanged."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch_stiefel.infer.density.symmetry.axes import Axis, Bundle, Column
from torch_stiefel.infer.density.symmetry.probe import Change, Probe

Flip = frozenset[Column]  # Columns that are negated together. Two flips compose by `^`.

_MOST_TRIALS = 8192  # Of flips, and again of swaps.
_MOST_SUBSETS = 256
_MOST_FOR_PAIRS = 48


class Exchange(NamedTuple):
    """Columns that may come in any order, if all of `axes` take it.

    After an odd permutation, one of the columns must be negated in `signed`, to keep rotations so.
    """

    axes: tuple[Axis, ...]
    signed: tuple[Axis, ...]
    columns: frozenset[int]


def find_flips(probe: Probe, families: list[list[Bundle]]) -> list[Flip]:
    """Independent flips whose compositions are all the invisible ones that were found.

    Two flips that give the same density compose to one that is invisible. So trying all pairs of
    columns finds every such flip of up to four, whichever columns of whichever sites they are.
    """
    tried = list(itertools.islice(_distinct(_flips_to_try(families)), _MOST_TRIALS))
    terms, tolerance = probe.at_first_draw([Change(list(flip)) for flip in tried])
    inside = terms.isfinite().all(1).nonzero()[:, 0]
    order = inside[(terms[inside] / probe.tolerance[0].clamp(min=1e-30)).sum(1).argsort()]
    is_close = (terms[order].diff(dim=0).abs() <= 2 * tolerance[order[1:]]).all(1).tolist()
    basis: dict[Column, Flip] = {}
    for first, second in itertools.compress(itertools.pairwise(order.tolist()), is_close):
        flip = tried[first] ^ tried[second]
        for pivot, known in basis.items():
            flip = flip ^ known if pivot in flip else flip
        if flip and probe.confirms(Change(list(flip))):
            basis[min(flip, key=repr)] = flip
    return list(basis.values())


def find_exchanges(probe: Probe, families: list[list[Bundle]]) -> list[Exchange]:
    """The largest sets of columns that can be reordered, each over the fewest axes."""
    found: list[Exchange] = []
    trials = 0

    def is_open(axes: Sequence[Axis], pair: tuple[int, ...]) -> bool:
        return not any(
            known.columns >= set(pair) and set(known.axes) & set(axes) for known in found
        )

    for family in families:
        subsets = list(_subsets(family))
        pairs = itertools.combinations(range(family[0][0].size), 2)
        for pair in sorted(pairs, key=lambda pair: pair[1] - pair[0]):
            changes = [
                Change([(axis, pair[0]) for axis in signed], axes, pair)
                for axes in subsets
                if trials < _MOST_TRIALS and is_open(axes, pair)
                for signed in _signings(axes)
            ]
            trials += len(changes)
            for change in probe.unseen(changes):
                if is_open(change.swapped, pair) and probe.confirms(change):
                    kind = tuple(change.swapped), tuple(axis for axis, _ in change.flipped)
                    linked = [x for x in found if x[:2] == kind and x.columns & set(pair)]
                    columns = frozenset(pair).union(*(one.columns for one in linked))
                    found = [*(x for x in found if x not in linked), Exchange(*kind, columns)]
    return found


def _flips_to_try(families: list[list[Bundle]]) -> Iterator[Flip]:
    yield frozenset()
    axes = dict.fromkeys(axis for family in families for bundle in family for axis in bundle)
    columns = [(axis, j) for axis in axes for j in range(axis.size)]
    yield from (frozenset([column]) for column in columns)
    if len(columns) <= _MOST_FOR_PAIRS:
        yield from map(frozenset, itertools.combinations(columns, 2))
    for family in reversed(families):
        every = range(family[0][0].size)
        for subset in _subsets(family):
            count = 2 if any(axis.is_rotation for axis in subset) else 1
            for chosen in (*itertools.combinations(every, count), every):
                yield frozenset(itertools.product(subset, chosen))


def _distinct(flips: Iterator[Flip]) -> Iterator[Flip]:
    seen: set[Flip] = set()
    for flip in flips:
        if flip not in seen:
            seen.add(flip)
            yield flip


def _subsets(family: list[Bundle]) -> Iterator[tuple[Axis, ...]]:
    """The axes of some bundles, the fewest first. Of many bundles, only a few or nearly all."""
    counts = sorted(range(1, len(family) + 1), key=lambda count: min(count, len(family) - count))
    every = (subset for count in counts for subset in itertools.combinations(family, count))
    for subset in sorted(itertools.islice(every, _MOST_SUBSETS), key=len):
        yield tuple(axis for bundle in subset for axis in bundle)


def _signings(axes: tuple[Axis, ...]) -> list[tuple[Axis, ...]]:
    """The axes in which a swap may also have to negate a column, since a rotation's must."""
    rotations = tuple(axis for axis in axes if axis.is_rotation)
    matrices = tuple(axis for axis in axes if not axis.is_vector)
    return list(dict.fromkeys([rotations, matrices, axes])) if rotations else [()]
