"""The dimensions of latent sites that might run along the columns of a frame."""

import itertools
from collections import defaultdict
from typing import NamedTuple

from torch import Tensor

from torch_stiefel.geometry.frames import orthonormality_residual
from torch_stiefel.infer.density.sites import UNOBSERVED, Site
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.tuned import Values

_MOST_ENTRIES = 64  # The frames of a larger batch are only tried all together.


class Axis(NamedTuple):
    """One dimension of a site, or of one entry of its batch. With no `dim`, all is one column."""

    site: str
    entry: tuple[int, ...]
    dim: int | None
    size: int
    is_vector: bool  # Each column is one number.
    is_rotation: bool  # Its columns can only be negated in pairs.
    is_crossed: bool  # The site has another axis, whose flips and swaps change these columns.

    def of(self, values: Values) -> Tensor:
        """A view (draws, columns, ...) of values (draws, ...)."""
        part = values[self.site]
        for index in self.entry:
            part = part[:, index]
        return part[:, None] if self.dim is None else part.movedim(self.dim, 1)

    def matrix(self, values: Values) -> Tensor:
        """The columns as (draws, columns, entries)."""
        part = self.of(values)
        return part.reshape(*part.shape[:2], -1)


Column = tuple[Axis, int]
Bundle = tuple[Axis, ...]  # Axes that are always tried together.


def families(space: Space, draws: Values) -> list[list[Bundle]]:
    """Sets of bundles with equally many columns, any of which might flip or swap as one.

    There is one for each entry of a batch of frames, and after those one of whole sites.
    """
    frames = [site.shape for site in space.sites if site.frames]
    for name, example in space.derived.items():
        value = draws[name][0] if name in draws else example
        is_tall = (
            value.is_floating_point() and value.dim() > 1 and value.shape[-2] >= value.shape[-1]
        )
        if is_tall and value.numel() and orthonormality_residual(value).max() < 1e-3:
            frames.append(value.shape)
    sizes = {shape[-1] for shape in frames}
    batches = sorted({x[:-2] for x in frames if 1 < x[:-2].numel() <= _MOST_ENTRIES}, key=len)
    single: dict[object, list[Bundle]] = defaultdict(list)
    whole: dict[int, list[Bundle]] = defaultdict(list)
    for site in space.sites:
        if site.name.removesuffix(UNOBSERVED) in space.imputed or not site.shape.numel():
            continue
        fitting = [x for x in batches if _is_batch_of(site, x, 1 in sizes)]
        batch = fitting[-1] if fitting else ()
        for bundle in _bundles(site, batch, sizes):
            whole[bundle[0].size].append(bundle)
            for axis in bundle if batch else ():
                single[batch, axis.entry, axis.size].append((axis,))
    return [*single.values(), *whole.values()]


def _is_batch_of(site: Site, batch: tuple[int, ...], scalars_count: bool) -> bool:
    if site.frames:
        return site.shape[:-2] == batch
    return site.shape[: len(batch)] == batch and (scalars_count or len(site.shape) > len(batch))


def _bundles(site: Site, batch: tuple[int, ...], sizes: set[int]) -> list[Bundle]:
    shape = site.shape[len(batch) :]
    dims: list[int | None] = [-1]
    if not site.frames:
        dims = [dim for dim in range(-len(shape), 0) if shape[dim] in sizes - {1}]
        dims = dims or ([None] if 1 in sizes else [])
    is_rotation = bool(site.frames and site.frames.special)
    bundles = []
    for dim in dims:
        size = 1 if dim is None else shape[dim]
        kind = (dim, size, shape.numel() == size, is_rotation, len(dims) > 1)
        entries = itertools.product(*map(range, batch))
        bundles.append(tuple(Axis(site.name, entry, *kind) for entry in entries))
    return bundles
