"""One step up the ELBO, taken in units of the current standard deviations.

In those units the gradient is the natural gradient of a diagonal Gaussian, so a posterior of any
scale is reached at the same rate. No step synchronises with the host.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.variational.gaussian import Gaussian

_MOMENTUM = 0.8
_NOISE_MEMORY = 0.95
_OUTLIER = 5.0  # A jump in the gradient counts as at most this many standard deviations.
_SCALE_RATE, _FACTOR_RATE = 0.25, 0.5  # Shares of the learning rate.
_LARGEST_LOG_STEP = 0.2
_TALL = 100  # Rows for each column.


class OptimiserState(NamedTuple):
    """What the optimiser remembers. Rows are the mean, the log scale and the factor's columns."""

    velocity: Tensor  # (2 + rank, size), like the rest.
    gradient: Tensor
    noise: Tensor

    @classmethod
    def at_rest(cls, gaussian: Gaussian) -> "OptimiserState":
        size, rank = gaussian.factor.shape
        return cls(*gaussian.scale.new_zeros(3, 2 + rank, size))

    def after(self, gradient: Tensor) -> "OptimiserState":
        """Add a gradient, damped by its noise but not by its size, so that far starts move fast.

        Overshooting also reads as noise, which steadies the steps under strong correlation. The
        damping comes from earlier steps, since one that knew this gradient would bias it.
        """
        jump = (gradient - self.gradient).square() / 2
        damped = gradient * (1 + torch.maximum(self.noise, jump / _OUTLIER**2)).rsqrt()
        velocity = torch.lerp(damped, self.velocity, _MOMENTUM)
        return OptimiserState(velocity, gradient, torch.lerp(jump, self.noise, _NOISE_MEMORY))


def elbo_gradient(
    objective: Objective,
    gaussian: Gaussian,
    own: Tensor,
    shared: Tensor,
    step: int,
    narrowing: Tensor | float,
) -> tuple[Tensor, Tensor]:
    """The gradient, laid out as in `OptimiserState`, and whether the model's density was undefined.

    Each draw is used with its mirror image, on the same batch. Their sum then bears only on the
    mean and their difference only on the covariance. The entropy is differentiated along the
    draws, so for a Gaussian posterior the noise vanishes at the optimum (Roeder et al., 2017).
    `narrowing` shrinks the draws, while the scales still learn the curvature that those meet.
    """
    centre, offsets = gaussian.centre, gaussian.offsets(own, shared)
    positions = centre.position + narrowing * torch.cat([offsets, -offsets])
    gradients = objective.average(objective.target(centre, step).gradient(positions))
    ahead, behind = (gradients * (gaussian.scale / 2)).chunk(2)
    residual = ((ahead - behind) / narrowing + gaussian.solve(offsets)) / len(own)
    rows = [(ahead + behind).mean(0, True), (residual * own).sum(0, True), shared.mT @ residual]
    gradient = torch.cat(rows)
    # Its square must be finite too. Without a gradient, the best guess is that the draw was wide.
    failed = ~gradient.square().sum().isfinite()
    retreat = torch.zeros_like(gradient[:, :1])
    retreat[1].fill_(-1)
    return torch.where(failed, retreat, gradient), failed


def without_radial_drift(optimiser: OptimiserState, gaussian: Gaussian) -> OptimiserState:
    """Keep a tall frame's first rows from paying for the steps of all the others.

    The chart keeps Q orthonormal by moving its first p rows by Q₂ᵀ(step). Damping leaves the other
    rows a slight common drift along Q₂, which adds up to √n standard deviations there and throws
    those rows far out. So that part of the step is replaced by one from its own gradient.
    """
    centre, velocity = gaussian.centre, optimiser.velocity
    start = 0
    for site, size in zip(centre.space.sites, centre.space.sizes, strict=True):
        start += size
        if site.frames and len(site.shape) == 2 and site.frames.n >= _TALL * site.frames.p:
            rest = centre.values[site.name][site.frames.p :]
            block = slice(start - rest.numel(), start)
            scale, gradient, step = (
                x[block].view(rest.shape)
                for x in (gaussian.scale, optimiser.gradient[0], velocity[0])
            )
            typical = (rest * scale).square().sum(0).sqrt()
            own = typical * (typical * (rest.mT @ (gradient / scale)) / 4).clamp(-0.5, 0.5)
            step.addcdiv_(rest @ (own - rest.mT @ (step * scale)), scale)
    return optimiser


def advanced(gaussian: Gaussian, velocity: Tensor, rate: float, reach: Tensor) -> Gaussian:
    """The Gaussian one step on, in the charts at its new mean."""
    steps = rate * velocity
    shift = (gaussian.scale * steps[0]).clamp(-reach / 2, reach / 2)
    growth = (_SCALE_RATE * steps[1]).clamp(-_LARGEST_LOG_STEP, _LARGEST_LOG_STEP).exp()
    factor = gaussian.factor + (_FACTOR_RATE * gaussian.scale * steps[2:]).mT
    return Gaussian(gaussian.centre.moved(shift), gaussian.scale * growth, factor)
