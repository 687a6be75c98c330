"""Closing in on a posterior that is thousands of its own standard deviations away."""

import math
from itertools import islice

import torch
from torch import Tensor

from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.lbfgs import Point, iterates
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.scales import first_scales

_FAR, _FLAT = 10.0, 0.003  # Root mean square slopes, in nats per standard deviation.
_NOISE_MARGIN = 3.0
_MAX_ROUNDS, _ROUND_STEPS, _LAST_STEPS = 10, 20, 150


def approached(objective: Objective, centre: Centre) -> tuple[Centre, Tensor]:
    """A centre at which the slope is moderate, and the scales there.

    L-BFGS gets there in far fewer steps than noisy ascent. It climbs the mean over a fixed pair of
    draws, not the density itself, whose top may be down the funnel of a hierarchical scale.
    """
    scale = first_scales(objective, centre, {})
    for done in range(_MAX_ROUNDS):
        white = _round(objective, centre, scale, _FAR, _ROUND_STEPS)
        if white is None and done and not objective.is_sampled:
            # The way here may have ended far along a narrow valley, where the slope is gentle.
            white = _round(objective, centre, scale, _FLAT, _LAST_STEPS)
            return centre if white is None else centre.moved(scale * white), scale
        if white is None:
            break
        centre = centre.moved(scale * white)
        scale = first_scales(objective, centre, {})
    return centre, scale


def _round(
    objective: Objective, centre: Centre, scale: Tensor, slope: float, max_steps: int
) -> Tensor | None:
    """A move in units of `scale` to where the slope is `slope`, or None if it is no more now."""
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
    for reached in islice(iterates(elbo, point, centre.reach() / scale), max_steps):
        if reached.gradient.double().norm() < near:
            break
    return reached.position if reached.position.any() else None
