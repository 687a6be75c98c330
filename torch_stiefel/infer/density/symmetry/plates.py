"""Flips and swaps of columns in some frames of a plate, as changes of the sampler's position.

Sites that a Python loop made, with names like frame_0 and frame_1, count as a plate too.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import identity_transform

from torch_stiefel.infer.density.sites import Site
from torch_stiefel.infer.density.space import Space
from torch_stiefel.transforms import PolarTransform

_MOST_COMPANIONS = 4
_PLACES_PER_FRAME, _MOST_PLACES = 32, 512  # In a sweep of one kind.
_CACHED_ENTRIES = 2**22


class Kind(NamedTuple):
    """Proposals of one sort. Each has a place: its columns, and the frames that it changes."""

    members: tuple[int, ...]  # The frames, and the sites that change with them.
    frames: int  # In the plate.
    columns: tuple[tuple[int, ...], ...]
    swaps: bool
    reach: str  # "one" frame, all to the "end", or "any" run.

    @property
    def places(self) -> int:
        return self.frames * len(self.columns)

    def sweep(self) -> list[int]:
        """All its places in random order, or as many as are affordable."""
        most = min(_PLACES_PER_FRAME * self.frames, _MOST_PLACES)
        return torch.randperm(self.places, device="cpu")[:most].tolist()


class _Member(NamedTuple):
    name: str
    coordinates: Tensor  # Their indices in a position, as (frames, columns, entries).
    is_signed: bool


class Plates:
    """The kinds of proposal that a model's frames allow. They need the polar map."""

    def __init__(self, space: Space) -> None:
        self._members: list[_Member] = []
        self.kinds: list[Kind] = []
        self._shift = polar_shift(space)
        stacks = list(_stacks(space))
        for site, index in stacks:
            if site.frames:
                self._add_kinds(site, index, stacks)
        self._change = lru_cache(_CACHED_ENTRIES // space.size)(self._new_change)

    def proposal(self, position: Tensor, kind: Kind, place: int | None = None) -> Tensor:
        """Positions (chains, size) changed at the place, by default a random one."""
        chosen, end, signs = torch.randint(2**30, (3,), device="cpu").tolist()
        first, which = divmod(chosen % kind.places if place is None else place, len(kind.columns))
        last = {"one": first, "end": kind.frames - 1, "any": end % kind.frames}[kind.reach]
        run = min(first, last), max(first, last) + 1
        index, source, sign, offset = self._change(
            kind.members, kind.columns[which], run, signs % 4 if kind.swaps else None
        )
        return position.index_copy(1, index, offset.addcmul(position.index_select(1, source), sign))

    def _new_change(
        self,
        members: tuple[int, ...],
        columns: tuple[int, ...],
        run: tuple[int, int],
        signs: int | None,
    ) -> tuple[Tensor, ...]:
        """With `signs`, a swap that negates the columns marked by its two bits. Else a flip."""
        sources = columns if signs is None else columns[::-1]
        parts = []
        for member, bit in itertools.product(members, range(len(columns))):
            _, index, is_signed = self._members[member]
            target, source = (index[slice(*run), x[bit]].flatten() for x in (columns, sources))
            is_negated = is_signed and (signs is None or signs >> bit & 1)
            parts.append((target, source, self._shift.new_full(target.shape, 1 - 2 * is_negated)))
        target, source, sign = map(torch.cat, zip(*parts, strict=True))
        return target, source, sign, sign * self._shift[source] - self._shift[target]

    def _add_kinds(self, site: Site, index: Tensor, stacks: list[tuple[Site, Tensor]]) -> None:
        assert site.frames
        batch, p = index.shape[:-2], site.frames.p
        count = batch.numel()
        own = _Member(site.name, index.mT.reshape(count, p, -1), True)
        others = [x for one in stacks if one[0] is not site for x in _companions(*one, batch, p)]
        others += [] if batch else _halves(stacks, p)
        first = len(self._members)
        self._members += [own, *others[:_MOST_COMPANIONS]]
        pairs = tuple(itertools.combinations(range(p), 2))
        flips = pairs if site.frames.special else tuple((j,) for j in range(p))
        for swaps, columns in ((False, flips), (True, pairs)):
            usable = [
                k
                for k in range(first + 1, len(self._members))
                if swaps or self._members[k].is_signed
            ]
            every = {self._members[k].name: k for k in usable}.values()  # One axis of each.
            for some in dict.fromkeys([(), *((k,) for k in usable), tuple(every)]):
                for reach in ("one", "end", "any")[: min(count, 3)] if columns else ():
                    self.kinds.append(Kind((first, *some), count, columns, swaps, reach))


def polar_shift(space: Space) -> Tensor:
    """Shape (size,). Added to a position, it gives the matrix X of each site in the polar map."""
    zeros = space.split(torch.zeros(1, space.size, dtype=space.dtype, device=space.device))
    parts = [
        site.transform._expanded(x) if isinstance(site.transform, PolarTransform) else x
        for site, x in zip(space.sites, zeros, strict=True)
    ]
    return space.join(parts)[0]


def _stacks(space: Space) -> Iterator[tuple[Site, Tensor]]:
    """Each site, or the first of a numbered series, with the indices of all their coordinates."""
    series = defaultdict(list)
    indices = torch.arange(space.size, device=space.device).split(space.sizes)
    for site, index in zip(space.sites, indices, strict=True):
        is_usable = isinstance(site.transform, PolarTransform) if site.frames else site.rows is None
        if is_usable and site.coordinate_shape == site.shape and len(index):
            stem = re.sub(r"\d+|(?<=.)_[^_]*$", "", site.name)
            series[stem, site.shape, bool(site.frames)].append((site, index.view(site.shape)))
    for (site, index), *rest in series.values():
        yield site, torch.stack([index, *(x for _, x in rest)]) if rest else index


def _companions(site: Site, index: Tensor, batch: torch.Size, p: int) -> Iterator[_Member]:
    """The ways in which a site could have p columns for each frame of the batch."""
    if index.shape[: len(batch)] != batch or (site.frames and index.dim() < len(batch) + 2):
        return
    is_signed = bool(site.frames) or site.transform == identity_transform
    index = index.reshape(batch.numel(), *index.shape[len(batch) :])
    if p == 1:
        yield _Member(site.name, index.reshape(len(index), 1, -1), is_signed)
    for dim in [index.dim() - 1] if site.frames else range(1, index.dim()):
        if index.shape[dim] == p > 1:
            yield _Member(site.name, index.movedim(dim, 1).reshape(len(index), p, -1), is_signed)


def _halves(stacks: list[tuple[Site, Tensor]], p: int) -> Iterator[_Member]:
    """Two vectors that together have an entry for each column, like an envelope model's scales."""
    vectors = [(site, index) for site, index in stacks if index.dim() == 1]
    for (site, first), (other, second) in itertools.combinations(vectors, 2):
        if len(first) + len(second) == p and type(site.transform) is type(other.transform):
            yield _Member(site.name, torch.cat([first, second]).view(1, p, 1), False)
