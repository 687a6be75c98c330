"""The dimensions of latent sites that might run along the columns of a frame, or some of them."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from torch_stiefel.geometry.frames import orthonormality_residual
from torch_stiefel.infer.density.sites import UNOBSERVED, Site
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.symmetry.columns import Axis, Block, Values

MOST_ENTRIES = 64  # The frames of a larger batch are only tried all together.
_MOST_SUBSETS = 256

Bundle = tuple[Block, ...]  # Blocks of equal length that are tried together.
Family = list[Bundle]  # Those of one length, the smallest bundles first.


class Candidates(NamedTuple):
    """What a search tries."""

    axes: list[Axis]
    widths: set[int]  # Of the frames. A symmetry counts only if it changes an axis of such a size.
    families: list[Family]  # Single entries of a batch, then whole sites, then parts of frames.


def candidates(space: Space, draws: Values) -> Candidates:
    """The candidates of a model, whose deterministic sites in `draws` may be frames too."""
    frames = [site.shape for site in space.sites if site.frames]
    for name, example in space.derived.items():
        value = draws[name][0] if name in draws else example
        is_tall = (
            value.is_floating_point() and value.dim() > 1 and value.shape[-2] >= value.shape[-1]
        )
        if is_tall and value.numel() and orthonormality_residual(value).max() < 1e-3:
            frames.append(value.shape)
    widths = {shape[-1] for shape in frames}
    if not widths:
        return Candidates([], widths, [])
    batches = sorted({x[:-2] for x in frames if 1 < x[:-2].numel() <= MOST_ENTRIES}, key=len)
    single: dict[object, list[Bundle]] = defaultdict(list)
    whole: list[Bundle] = []
    for site in space.sites:
        if site.name.removesuffix(UNOBSERVED) in space.imputed or not site.shape.numel():
            continue
        fitting = [x for x in batches if _is_batch_of(site, x, 1 in widths)]
        batch = fitting[-1] if fitting else ()
        for bundle in _bundles(site, batch, max(widths)):
            whole.append(bundle)
            for block in bundle if batch else ():
                single[batch, block.axis.entry].append((block,))
    scopes = [*single.values(), whole]
    families = [
        *(_subsets(_of_size(scope, width)) for scope in scopes for width in sorted(widths)),
        *(family for scope in scopes for family in _with_parts(scope, widths)),
    ]
    axes = [block.axis for bundle in whole for block in bundle]
    return Candidates(axes, widths, [family for family in families if family])


def _is_batch_of(site: Site, batch: tuple[int, ...], scalars_count: bool) -> bool:
    if site.frames:
        return site.shape[:-2] == batch
    return site.shape[: len(batch)] == batch and (scalars_count or len(site.shape) > len(batch))


def _bundles(site: Site, batch: tuple[int, ...], widest: int) -> Iterator[Bundle]:
    shape = site.shape[len(batch) :]
    dims: list[int | None] = [-1]
    if not site.frames:
        dims = [dim for dim in range(-len(shape), 0) if 1 < shape[dim] <= widest]
    is_special = bool(site.frames and site.frames.special)
    for dim in dims or [None]:
        size = 1 if dim is None else shape[dim]
        axes = (
            Axis(site.name, size, dim, entry, shape.numel() == size, is_special)
            for entry in itertools.product(*map(range, batch))
        )
        yield tuple(Block(axis, tuple(range(size))) for axis in axes)


def _of_size(bundles: list[Bundle], size: int) -> list[Bundle]:
    return [bundle for bundle in bundles if bundle[0].axis.size == size]


def _with_parts(bundles: list[Bundle], widths: set[int]) -> Iterator[Family]:
    """Shorter axes, with a run of a frame's columns: the first, the last, or after another such."""
    for width in sorted(widths):
        sizes = {bundle[0].axis.size for bundle in bundles if bundle[0].axis.size < width}
        for size in sorted(sizes - {1}):
            for start in sorted(x for x in {0, 1, width - size, *sizes} if x + size <= width):
                run = tuple(range(start, start + size))
                parts = [tuple(Block(x.axis, run) for x in one) for one in _of_size(bundles, width)]
                yield [
                    subset
                    for subset in _subsets(_of_size(bundles, size) + parts)
                    if {block.axis.size for block in subset} == {size, width}
                ]


def _subsets(bundles: list[Bundle]) -> Family:
    """Unions of some bundles, the smallest first. Of many bundles, only a few or nearly all."""
    counts = sorted(range(1, len(bundles) + 1), key=lambda count: min(count, len(bundles) - count))
    every = (subset for count in counts for subset in itertools.combinations(bundles, count))
    return [sum(subset, ()) for subset in sorted(itertools.islice(every, _MOST_SUBSETS), key=len)]
