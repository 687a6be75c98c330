"""Closing in on a posterior from a start that is random, or far in its standard deviations."""

import math
from itertools import islice

import torch
from torch import Tensor

from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.lbfgs import Point, iterates
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.scales import first_scales

_FAR, _FLAT = 10.0, 0.01  # Root mean square slopes, in nats per standard deviation.
_NOISE_MARGIN = 3.0
_MAX_ROUNDS, _LAST_ROUNDS, _ROUND_STEPS = 10, 3, 30


def approached(objective: Objective, centre: Centre, is_random: bool) -> tuple[Centre, Tensor]:
    """A centre near the posterior, and the scales there.

    L-BFGS gets there in far fewer steps than noisy ascent, and no column spreads on the way. It
    maximises the mean over a fixed pair of draws, not the density itself, whose top may be down the
    funnel of a hierarchical scale.
    """
    start = place = centre, first_scales(objective, centre, {})
    for _ in range(_MAX_ROUNDS):
        if (moved := _round(objective, *place, _FAR)) is None:
            break
        place = moved
    # A gentle slope may still be long. One batch is no guide to that.
    if (is_random or place is not start) and not objective.is_sampled:
        for _ in range(_LAST_ROUNDS):
            place = _round(objective, *place, _FLAT) or place
    return place


def _round(
    objective: Objective, centre: Centre, scale: Tensor, slope: float
) -> tuple[Centre, Tensor] | None:
    """An ascent towards where the slope is `slope`, or None if it is no more than that now."""
    signs = objective.shared(torch.randn_like(scale).sign())
    signs = signs * centre.by_site(lambda site: 0.0 if site.frames else 1.0)  # They have no funnel.
    pair = torch.stack([signs, -signs])

    def elbo(white: Tensor, step: int = 0) -> tuple[Tensor, Tensor]:
        target = objective.target(centre, step)
        densities, gradients = target(centre.position + scale * (white + pair))
        return objective.average(densities.mean()), scale * objective.average(gradients.mean(0))

    origin = torch.zeros_like(scale)
    point = Point(origin, *elbo(origin))
    near = slope * math.sqrt(len(scale))
    if objective.is_sampled:  # A slope that another batch does not share is no guide.
        near += _NOISE_MARGIN * (point.gradient - elbo(origin, 1)[1]).double().norm().item()
    if not point.gradient.double().norm() > near:
        return None
    for reached in islice(iterates(elbo, point, centre.reach() / scale), _ROUND_STEPS):
        if reached.gradient.double().norm() < near:
            break
    centre = centre.moved(scale * reached.position)
    return centre, first_scales(objective, centre, {})
