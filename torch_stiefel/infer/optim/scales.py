"""The posterior's width along each coordinate, from a few differences of gradients.

Both engines take their steps in these units, so the units of the data do not matter to them.
"""

import math

import torch
from torch import Tensor

from torch_stiefel.infer.optim.centre import Centre, reach_of
from torch_stiefel.infer.optim.objective import Objective

_MAX_ROUNDS = 12
_LARGEST_CHANGE = 100.0


def site_scales(objective: Objective, centre: Centre) -> Tensor:
    """Scales of shape (size,), one value for each site, found by moving that site alone."""
    scales, start = torch.zeros_like(centre.position), 0
    for site, size in zip(centre.space.sites, centre.space.sizes, strict=True):
        block, start = slice(start, start + size), start + size
        if not size:
            continue
        reach = reach_of(site)
        unit = reach if reach < math.inf else centre.position[block].abs().mean().item()
        scale = 0.01 * (unit or 1.0)
        for _ in range(_MAX_ROUNDS):
            probe = torch.zeros_like(scales)
            probe[block] = scale
            response = _response(objective, centre, probe, step=0)[block].square().mean().sqrt()
            previous, scale = scale, min(reach, scale * _correction(response).item())
            if 0.5 < scale / previous < 2:
                break
        scales[block] = scale
    return scales


def refined_scales(objective: Objective, centre: Centre, scales: Tensor, rounds: int) -> Tensor:
    """Scales for single coordinates, nearer to giving each row of the Hessian unit length."""
    reach = centre.reach()
    for _ in range(rounds):
        responses = torch.stack([_response(objective, centre, scales, step) for step in range(3)])
        scales = torch.minimum(scales * _correction(responses.square().mean(0).sqrt()), reach)
    return scales


def _response(objective: Objective, centre: Centre, scales: Tensor, step: int) -> Tensor:
    """The Hessian, in units of `scales`, times a vector of random signs."""
    offset = scales * (2 * torch.empty_like(scales).bernoulli_() - 1)
    positions = centre.position + torch.stack([offset, -offset])
    ahead, behind = objective.average(objective.target(centre, step).gradient(positions))
    return scales * (ahead - behind) / 2


def _correction(response: Tensor) -> Tensor:
    """Where the density is not defined, the probe went too far."""
    return response.rsqrt().nan_to_num(0.0).clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
