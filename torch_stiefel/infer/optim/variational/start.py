"""The first state of a fit, from a start that may be random or far in its standard deviations."""

import math
from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.optim.centre import Centre, column_spread
from torch_stiefel.infer.optim.lbfgs import Point, iterates
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.scales import first_scales, refined_scales
from torch_stiefel.infer.optim.starts import WarmStart
from torch_stiefel.infer.optim.variational.ascent import Limits
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.run import FIRST_CEILING, HOLD, State

_FAR, _FLAT = 10.0, 0.01  # Root mean square gradients, in nats per standard deviation.
_NOISE_MARGIN = 3.0
_MAX_ROUNDS, _LAST_ROUNDS, _ROUND_STEPS = 10, 5, 30
_JITTER = 0.5  # In units of the scale.
_FIRM_SPREAD = 0.25


class Start(NamedTuple):
    """A centre near the posterior, and the scales there."""

    centre: Centre
    scale: Tensor
    needs_hold: bool
    is_at_top: bool = False  # Whether L-BFGS has reached an optimum.
    is_warm: bool = False

    @classmethod
    def near(cls, objective: Objective, centre: Centre, init: Mapping[str, Tensor]) -> "Start":
        """From one of `objective.starts(init)`.

        L-BFGS gets there in far fewer steps than noisy ascent, and no column spreads on the way.
        It maximises the mean over a fixed pair of draws, not the density itself, whose top may be
        down the funnel of a hierarchical scale.
        """
        if isinstance(init, WarmStart) and init.stds:
            return cls(centre, first_scales(objective, centre, init.stds), False, is_warm=True)
        is_random = len(init) < len(objective.density.space.sites)
        start = place = centre, first_scales(objective, centre, {})
        for _ in range(_MAX_ROUNDS):
            if (moved := _round(objective, *place, _FAR)) is None:
                break
            place = moved[:2]
        is_at_top = False
        # A small gradient may still lead far. One batch is no guide to that.
        if (is_random or place is not start) and not objective.is_sampled:
            for _ in range(_LAST_ROUNDS):
                moved = _round(objective, *place, _FLAT) or (*place, True)
                place, is_at_top = moved[:2], moved[2]
                if is_at_top:
                    break
        # A start that has already found the data, and is firmly held there, cannot collapse.
        needs_hold = is_random or place is not start or _widest(*place) > _FIRM_SPREAD
        return cls(*place, needs_hold, is_at_top)

    def state(self) -> State:
        """The state before the first step."""
        centre, scale = self.centre, self.scale
        if not self.is_warm:
            # Mirrored draws would balance for ever on a saddle point.
            jitter = torch.minimum(scale, FIRST_CEILING * Limits.of(centre).uniform)
            centre = centre.moved(_JITTER * jitter * torch.randn_like(scale))
        gaussian = Gaussian(centre, scale, scale.new_empty(len(scale), 0))
        return State.at_rest(gaussian)._replace(hold=HOLD * self.needs_hold)


def _round(
    objective: Objective, centre: Centre, scale: Tensor, goal: float
) -> tuple[Centre, Tensor, bool] | None:
    """An ascent to a gradient of `goal`, and whether it got there; None if it is there now."""
    signs = objective.shared(torch.randn_like(scale).sign()) * objective.weights(centre).sqrt()
    signs = signs * centre.by_site(lambda site: 0.0 if site.frames else 1.0)  # They have no funnel.
    pair = torch.stack([signs, -signs])

    def elbo(white: Tensor, step: int = 0) -> tuple[Tensor, Tensor]:
        target = objective.target(centre, step)._replace(with_jacobians=False)
        densities, gradients = target(centre.position + scale * (white + pair))
        return objective.average(densities.mean()), scale * objective.average(gradients.mean(0))

    origin = torch.zeros_like(scale)
    point = Point(origin, *elbo(origin))
    near = goal * math.sqrt(len(scale))
    if objective.is_sampled:  # A gradient that another batch does not share is no guide.
        near += _NOISE_MARGIN * (point.gradient - elbo(origin, 1)[1]).double().norm().item()
    if not point.gradient.double().norm() > near:
        return None
    for reached in islice(iterates(elbo, point, centre.reach() / scale), _ROUND_STEPS):
        if is_there := bool(reached.gradient.double().norm() < near):
            break
    centre = centre.moved(scale * reached.position)
    later = refined_scales(objective, centre, scale)
    # If the scales were far out, so were the draws and the measure of the gradient.
    return centre, later, is_there and bool((later / scale).log().square().mean() < 0.5)


def _widest(centre: Centre, scale: Tensor) -> float:
    """The largest share of its sphere that any column covers."""
    parts = zip(centre.space.sites, centre.space.split(scale.square()[None]), strict=True)
    spreads = (column_spread(x, site.frames) for site, x in parts if site.frames and x.numel())
    return max((one.max().item() for one in spreads), default=0.0)
