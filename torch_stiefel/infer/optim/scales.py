"""The posterior's standard deviation along each coordinate, from a few differences of gradients.

Both engines take their steps in these units, so the units of the data do not matter to them.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torch_stiefel.geometry import cayley
from torch_stiefel.infer.density.sites import Site
from torch_stiefel.infer.optim.centre import Centre, reach_of
from torch_stiefel.infer.optim.objective import Objective

_MAX_ROUNDS, _REFINEMENTS = 12, 2
_LARGEST_CHANGE = 100.0
_MOST_TOGETHER = 2**12  # Coordinates, for which several probes share one evaluation.


def first_scales(objective: Objective, centre: Centre, stds: Mapping[str, Tensor]) -> Tensor:
    """Scales of shape (size,), from the `stds` of a `WarmStart` or else from the curvature."""
    parts = [
        _scales_of(site, stds[site.name]).to(centre.position)
        if site.name in stds
        else _site_scale(objective, centre, site)
        for site in centre.space.sites
    ]
    scales = objective.shared(torch.cat([part.flatten() for part in parts]))
    return scales if stds else refined_scales(objective, centre, scales)


def refined_scales(objective: Objective, centre: Centre, scales: Tensor) -> Tensor:
    """Scales for single coordinates, nearer to giving each row of the Hessian unit length."""
    reach = centre.reach() / objective.weights(centre).sqrt()
    for _ in range(_REFINEMENTS):
        if objective.is_sampled or len(scales) > _MOST_TOGETHER:
            responses = torch.cat([_response(objective, centre, scales[None], k) for k in range(3)])
        else:
            responses = _response(objective, centre, scales.expand(3, -1), 0)
        scales = torch.minimum(scales * _correction(responses.square().mean(0).sqrt()), reach)
    return scales


def _scales_of(site: Site, stds: Tensor) -> Tensor:
    """From the standard deviations of a frame's entries to those of its chart's coordinates."""
    if not site.frames:
        return stds.expand(site.coordinate_shape)
    stds = stds.expand(site.shape)
    signal = (1 - stds.square().sum(-2, keepdim=True)).clamp(min=0).sqrt()
    tilts = stds / (1 + signal)
    precisions = 1 / tilts.square().mean(-2, keepdim=True)
    return cayley.pack((precisions + precisions.mT).rsqrt(), tilts[..., site.frames.p :, :])


def _site_scale(objective: Objective, centre: Centre, site: Site) -> Tensor:
    """One value for all the site's coordinates, found by moving that site alone."""
    size, reach = site.coordinate_shape.numel(), reach_of(site)
    inside = centre.by_site(lambda other: float(other is site))
    unit = reach if reach < math.inf else (centre.position.abs() @ inside).item() / max(size, 1)
    scale = 0.01 * (unit or 1.0)
    for _ in range(_MAX_ROUNDS if size else 0):
        response = _response(objective, centre, scale * inside[None], 0).norm() / math.sqrt(size)
        previous, scale = scale, min(reach, scale * _correction(response).item())
        if 0.5 < scale / previous < 2:
            break
    return inside.new_full((size,), scale)


def _response(objective: Objective, centre: Centre, scales: Tensor, step: int) -> Tensor:
    """The Hessian, in units of each row of `scales`, times a vector of random signs."""
    offset = scales * (2 * scales.new_empty(scales.shape).bernoulli_() - 1)
    positions = centre.position + torch.cat([offset, -offset])
    ahead, behind = objective.average(objective.target(centre, step).gradient(positions)).chunk(2)
    return scales * (ahead - behind) / 2


def _correction(response: Tensor) -> Tensor:
    """Where the density is not defined, the probe went too far."""
    return response.rsqrt().nan_to_num(0.0).clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
