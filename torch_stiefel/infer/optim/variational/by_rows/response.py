"""Linear response with the rows solved for: the covariance is the profile's inverse curvature."""

import torch

from torch_stiefel.infer.optim.lbfgs import History
from torch_stiefel.infer.optim.variational.by_rows.profile import DIFFERENCE, Place, Profile
from torch_stiefel.infer.optim.variational.draws import Approximation, features_of
from torch_stiefel.infer.optim.variational.response import (
    positive_inverse,
    unit_columns,
    with_columns,
)

_SLACK = 1e-3  # Of a difference's length. The curvature along a ridge is about as small.
_NEWTON_STEPS = 12
_MOST_PRODUCTS, _MOST_PER_COLUMN = 100, 5
_SETTLED, _PATIENCE = 0.01, 2  # The share of a variance that each of so many rounds may add.
_RIDGE = 1e-9


def corrected(
    fit: Approximation, subset: Profile, place: Place, history: History, names: list[str]
) -> Approximation | None:
    """The fit with those sites' true covariance, or None if it is at no maximum of the ELBO.

    The columns share one subspace, which grows by their residuals, times the inverse curvature
    that L-BFGS has learnt (Davidson's method).
    """
    assert fit.rows is not None
    place = place._replace(rows=fit.rows.take(subset.indices))
    index, units = unit_columns(place.centre.space, names)
    units = units[: len(place.scale)]
    length = DIFFERENCE[place.scale.dtype]
    options = _SLACK * length, _NEWTON_STEPS
    place = place._replace(rows=subset(place, 0.0, _NEWTON_STEPS).rows)
    first, features = subset(place, *options), features_of(fit.rows)
    features = features[subset.indices].double()
    basis = products = units[:, :0]
    moments, residuals, variances, quiet = [], units, units.new_zeros(len(index)), 0
    most = min(_MOST_PRODUCTS + _MOST_PER_COLUMN * len(index), len(units))
    while quiet < _PATIENCE and (room := most - basis.shape[1]):
        directions = torch.stack([history.direction(x) for x in residuals.mT[:room]], 1)
        known = basis.shape[1]
        basis = torch.cat(
            [basis, torch.linalg.qr(torch.cat([basis, directions], 1))[0][:, known:]], 1
        )
        for direction in basis.mT[known:]:
            there = subset(place._replace(point=place.point + length * direction), *options)
            products = torch.cat([products, (first.gradient - there.gradient)[:, None] / length], 1)
            shifts = (there.rows.mean - first.rows.mean).double() / length
            moments.append(torch.einsum("rgi,rgj->gij", shifts, features))
        if (inverse := positive_inverse(basis.mT @ products)) is None:
            return None
        weights = inverse @ basis[index].mT
        before, variances = variances, (basis[index] @ weights).diagonal()
        is_moving = (variances - before).abs() > _SETTLED * variances
        quiet = 0 if is_moving.any() else quiet + 1
        residuals = units - products @ weights
        residuals = residuals[:, is_moving] if is_moving.any() else residuals
    gaussian, root = with_columns(fit.gaussian, index, basis @ weights, place.scale)
    # The affine part of the subset's response is known for every row.
    gram = torch.einsum("rgi,rgj->gij", features, features)
    gram.diagonal(0, -2, -1).mul_(1 + _RIDGE).add_(torch.finfo(place.scale.dtype).tiny)
    mixing = torch.linalg.solve_triangular(root, weights.mT, upper=False)
    maps = torch.tensordot(mixing, torch.stack(moments), 1) @ torch.linalg.inv_ex(gram)[0]
    return Approximation(gaussian, fit.rows, maps.to(fit.rows.mean.dtype))
