"""Bringing all draws to one choice of the signs and order that the model cannot see."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import normalize

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.random import seeded
from torch_stiefel._utils.warnings import ConvergenceWarning, warn
from torch_stiefel.geometry.alignment import column_signs
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.symmetry.axes import Column, families
from torch_stiefel.infer.density.symmetry.probe import Probe
from torch_stiefel.infer.density.symmetry.search import Exchange, Flip, find_exchanges, find_flips
from torch_stiefel.infer.density.tuned import Values

_PROBED_DRAWS, _CHECKED_DRAWS = 4, 15
_MATCHING_ROUNDS = 3
# Matching columns that turn freely in a plane leaves 0.36 of their spread, and means nothing.
_CLEARLY_TIGHTER = 0.25


def undo_symmetries(density: ModelDensity, samples: Values) -> Values:
    """Draws (chains, draws, ...) with the same densities, and comparable columns.

    Deterministic and discrete sites follow from the aligned ones. The result is `samples` itself
    if the model has no such symmetry, or if a latent site is absent.
    """
    names = [site.name for site in density.space.sites]
    if not samples.keys() >= set(names) or not (batch := samples[names[0]].shape[:2]).numel():
        return samples
    flat = {name: x.reshape(batch.numel(), *x.shape[2:]) for name, x in samples.items()}
    draws = {name: flat[name] for name in names}
    with seeded(0), torch.no_grad(), validation_off():
        if not (candidates := families(density.space, flat)):
            return samples
        joint = density.joint_in_values()
        probe = Probe(joint, _spread_out(draws, _PROBED_DRAWS))
        flips, exchanges = find_flips(probe, candidates), find_exchanges(probe, candidates)
        if not flips and not exchanges:
            return samples
        aligned = {name: x.clone() for name, x in draws.items()}
        for exchange in exchanges:
            _reorder_(aligned, exchange, frozenset().union(*flips))
        _turn_(aligned, flips)
        before, after = (_spread_out(values, _CHECKED_DRAWS) for values in (draws, aligned))
        if not Probe(joint, before).matches(after):
            warn(
                "Some column flips or swaps leave the density unchanged at some draws but not at "
                "others, so the draws were not aligned.",
                ConvergenceWarning,
            )
            return samples
        if samples.keys() - set(names) or density.space.imputed:
            aligned = joint.site_values(aligned, samples.keys())
    return {name: aligned[name].unflatten(0, batch) for name in samples}


def _spread_out(draws: Values, count: int) -> Values:
    return {name: x[:: -(-len(x) // count)] for name, x in draws.items()}


def _reorder_(draws: Values, exchange: Exchange, flippable: Flip) -> None:
    """Sort by a vector, largest first, unless directions tell the columns apart far better."""
    columns = sorted(exchange.columns)
    parts = {axis: axis.matrix(draws)[:, columns] for axis in exchange.axes}
    directions = [
        normalize(part, dim=-1) for x, part in parts.items() if not (x.is_vector or x.is_crossed)
    ]
    keys = [
        part[..., 0].abs() if (axis, columns[0]) in flippable else part[..., 0]
        for axis, part in parts.items()
        if axis.is_vector
    ] or ([] if directions else [part.norm(dim=-1) for part in parts.values()])
    if keys:
        key = max(keys, key=_separation)
        order = key.argsort(1, descending=True)
    if directions:
        matched = _matching(directions)
        if not keys:
            order = matched
        elif _spread(directions, matched) < _CLEARLY_TIGHTER * _spread(directions, order) - 1e-4:
            order = matched[:, key.gather(1, matched).mean(0).argsort(descending=True)]
    is_odd = (order[:, :, None] > order[:, None]).triu().sum((1, 2)) % 2 == 1
    for axis in exchange.axes:
        view = axis.of(draws)
        view[:, columns] = _in_order(view[:, columns], order)
        if axis in exchange.signed:
            _negate_(draws, (axis, columns[0]), is_odd)


def _separation(key: Tensor) -> float:
    """How much of the variance in (draws, columns) lies between the sorted columns."""
    return float(key.sort(1).values.mean(0).var(correction=0) / key.var(correction=0))


def _in_order(columns: Tensor, order: Tensor) -> Tensor:
    return columns[torch.arange(len(order), device=order.device)[:, None], order]


def _mean_directions(columns: Tensor) -> Tensor:
    """(draws, columns, entries) to (columns, entries), whatever the signs."""
    return normalize((columns * column_signs(columns.mT).mT).mean(0), dim=-1)


def _matching(directions: list[Tensor]) -> Tensor:
    """For each draw, the order (draws, columns) that is nearest to the mean of them all."""
    references = [part[-1] for part in directions]
    for _ in range(_MATCHING_ROUNDS):
        overlaps = [(a @ b.mT).square() for a, b in zip(references, directions, strict=True)]
        scores = torch.stack(overlaps).sum(0).cpu().numpy()
        best = np.stack([linear_sum_assignment(score, maximize=True)[1] for score in scores])
        order = torch.as_tensor(best, device=directions[0].device)
        references = [_mean_directions(_in_order(part, order)) for part in directions]
    return order


def _spread(directions: list[Tensor], order: Tensor) -> float:
    """The mean squared sine of the angle between a column and its mean."""
    ordered = [_in_order(part, order) for part in directions]
    return sum(1 - float((x * _mean_directions(x)).sum(-1).square().mean()) for x in ordered)


def _turn_(draws: Values, flips: list[Flip]) -> None:
    """Use each flip to put one column, the best determined that is left, on its usual side."""
    is_away, firmness = {}, {}
    for axis, j in sorted(frozenset().union(*flips), key=repr):
        entries = axis.matrix(draws)[:, j, :, None]
        signs = column_signs(entries)
        is_away[axis, j] = signs[:, 0, 0] < 0
        share = (signs * entries).mean(0).square().sum() / entries.square().mean(0).sum()
        # Other things being equal, it is the entries of a vector that should come out positive.
        firmness[axis, j] = float(share.nan_to_num()) + 0.1 * axis.is_vector - axis.is_crossed
    for pivot in sorted(firmness, key=lambda column: -firmness[column]):
        flip = next((flip for flip in flips if pivot in flip), None)
        if flip is None:
            continue
        flips = [other ^ flip if pivot in other else other for other in flips]
        where = is_away[pivot]
        for column in flip:
            _negate_(draws, column, where)
            is_away[column] = is_away[column] ^ where


def _negate_(draws: Values, column: Column, where: Tensor) -> None:
    view = column[0].of(draws)[:, column[1]]
    view.copy_(torch.where(where.view(-1, *[1] * (view.dim() - 1)), -view, view))
