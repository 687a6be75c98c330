"""A model's symmetry, stated or found, and its draws with that symmetry undone."""

import torch

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.random import seeded
from torch_stiefel._utils.warnings import ConvergenceWarning, warn
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.symmetry.alignment import Alignment, align
from torch_stiefel.infer.density.symmetry.columns import Change, Values
from torch_stiefel.infer.density.symmetry.probe import TURNING_SLACK, Probe, spread_out
from torch_stiefel.infer.density.symmetry.search import search

_CHECKED_DRAWS = 15


def undo_symmetries(density: ModelDensity, samples: Values, find: bool = True) -> Values:
    """Draws (chains, draws, ...) with the same densities, and comparable columns.

    A model that states its symmetry is taken at its word. That of any other is searched for, if
    `find`, and its deterministic and discrete sites then follow from the aligned ones. The result
    is `samples` itself if there is nothing to undo, or if a search lacks a latent site.
    """
    if density.aligns_itself:
        samples = samples if density.symmetry is None else align(density.symmetry, samples)
        return density.tuned._align(samples)
    names = [site.name for site in density.space.sites]
    if not (find and samples.keys() >= set(names) and samples[names[0]].shape[:2].numel()):
        return samples
    flat = {name: x.flatten(0, 1) for name, x in samples.items()}
    try:
        alignment = find_alignment(density, flat)
    except InconsistentSymmetryError as error:
        warn(f"{error}, so the draws were not aligned.", ConvergenceWarning)
        return samples
    if not alignment.symmetry:
        return samples
    aligned = alignment.draws
    if samples.keys() - set(names) or density.space.imputed:
        with seeded(0), torch.no_grad(), validation_off():
            aligned = density.joint_in_values().site_values(aligned, samples.keys())
    return {name: aligned[name].unflatten(0, samples[name].shape[:2]) for name in samples}


class InconsistentSymmetryError(ValueError):
    """A symmetry was found that cannot be undone."""


def find_alignment(density: ModelDensity, draws: Values) -> Alignment:
    """The alignment of the latent sites among `draws`, each (draws, ...), found by test."""
    with seeded(0), torch.no_grad(), validation_off():
        joint = density.joint_in_values()
        symmetry = search(joint, draws)
        alignment = Alignment(symmetry, {x.name: draws[x.name] for x in density.space.sites})
        after = spread_out(alignment.draws, _CHECKED_DRAWS)
        slack = TURNING_SLACK if symmetry.rotations else 1
        if symmetry and not Probe(joint, draws, _CHECKED_DRAWS).matches(after, slack):
            raise InconsistentSymmetryError(
                "Some flips, swaps or rotations of columns leave the density unchanged at some "
                "draws but not at others"
            )
    return alignment


def find_folding(density: ModelDensity, draws: Values) -> Alignment:
    """An alignment under which equivalent draws all become the same one, as folding needs."""
    alignment = find_alignment(density, draws)
    symmetry, some = alignment.symmetry, spread_out(alignment.draws, _CHECKED_DRAWS)
    changes = [Change(flip) for flip in symmetry.flips]
    for one in symmetry.exchanges:
        pairs = [block._replace(columns=block.columns[:2]) for block in one.blocks]
        changes.append(Change(one.parity_flip, pairs))
    for change in changes:
        values = {name: x.clone() for name, x in some.items()}
        change.apply_(values)
        for name, value in alignment(values).items():
            if (value - some[name]).norm() > 1e-2 * some[name].norm():
                raise InconsistentSymmetryError(
                    f"The flips and swaps of {name!r} along its two dimensions cannot be undone "
                    "one after the other"
                )
    return alignment
