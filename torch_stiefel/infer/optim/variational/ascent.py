"""One step up the ELBO, taken in units of the current standard deviations.

In those units the gradient is the natural gradient of a diagonal Gaussian, so a posterior of any
scale is reached at the same rate. A step is a function of tensors alone: it draws no random
numbers and does not synchronise with the host, so it can be compiled whole.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.variational.coupling import Coupling
from torch_stiefel.infer.optim.variational.gaussian import Gaussian

_MOMENTUM = 0.8
_NOISE_MEMORY = 0.95
_OUTLIER = 5.0  # A jump in the gradient counts as at most this many standard deviations.
_SCALE_RATE, _FACTOR_RATE = 0.25, 0.5  # Shares of the learning rate.
_LARGEST_LOG_STEP = 0.2
_TALL = 100  # Rows for each column.


class OptimiserState(NamedTuple):
    """Rows are for the mean, the log scale and the factor's columns."""

    velocity: Tensor  # (2 + rank, size), like the rest.
    gradient: Tensor
    noise: Tensor

    def after(self, gradient: Tensor) -> "OptimiserState":
        """Add a gradient, damped by its noise but not by its size, so that far starts move fast.

        Overshooting also reads as noise, which steadies the steps under strong correlation. The
        damping comes from earlier steps, since one that knew this gradient would bias it.
        """
        jump = (gradient - self.gradient).square() / 2
        damped = gradient * (1 + torch.maximum(self.noise, jump / _OUTLIER**2)).rsqrt()
        velocity = torch.lerp(damped, self.velocity, _MOMENTUM)
        return OptimiserState(velocity, gradient, torch.lerp(jump, self.noise, _NOISE_MEMORY))


class Averages(NamedTuple):
    """Running means over a window's steps, and a count of those without a gradient."""

    shift: Tensor  # Not a mean but a sum, over the steps since the charts last moved.
    variance: Tensor
    factor: Tensor
    slope: Tensor  # The optimiser's gradient in the mean and the log scale. Files have this name.
    failures: Tensor

    @classmethod
    def empty(cls, gaussian: Gaussian) -> "Averages":
        zeros = gaussian.scale.new_zeros(2, len(gaussian.scale))
        return cls(zeros[0].clone(), gaussian.variance, gaussian.factor, zeros, zeros.new_zeros(()))


class Iterate(NamedTuple):
    """All that a step changes. The mean is `shift` away from the centre of the charts."""

    shift: Tensor
    scale: Tensor
    factor: Tensor
    optimiser: OptimiserState
    averages: Averages

    @classmethod
    def at_rest(cls, gaussian: Gaussian) -> "Iterate":
        _, scale, factor = gaussian
        optimiser = OptimiserState(*scale.new_zeros(3, 2 + gaussian.rank, len(scale)))
        return cls(torch.zeros_like(scale), scale, factor, optimiser, Averages.empty(gaussian))


class Inputs(NamedTuple):
    """What else differs from one step to the next."""

    own: Tensor  # The noise for the diagonal, and for the factor.
    shared: Tensor
    rate: Tensor | float
    weight: Tensor | float  # Of this step in the window's means.
    ceiling: Tensor | float | None  # For the draws of frames, as a share of uniform frames' spread.
    coupling: Coupling | None


class Limits(NamedTuple):
    """Constants of a fit."""

    longest_shift: Tensor  # In one step.
    uniform: Tensor  # For a frame's coordinates, the scale that covers the sphere.

    @classmethod
    def of(cls, centre: Centre) -> "Limits":
        uniform = centre.by_site(lambda site: site.frames.n**-0.5 if site.frames else math.inf)
        return cls(centre.reach() / 2, uniform)


def take_step(
    gradient_at: Callable[[Tensor], Tensor],
    centre: Centre,
    iterate: Iterate,
    inputs: Inputs,
    limits: Limits,
) -> Iterate:
    """The next iterate. `gradient_at` takes positions in the charts at `centre`.

    Each draw is used with its mirror image, on the same batch. Their sum then bears only on the
    mean and their difference only on the covariance.
    """
    shift, scale, factor, optimiser, averages = iterate
    narrowing, coupling = None, inputs.coupling
    if inputs.ceiling is not None:
        widest = inputs.ceiling * limits.uniform
        scale = scale.minimum(limits.uniform.maximum(widest))
        narrowing = (widest / scale).clamp(max=1)
    gaussian = Gaussian(centre, scale, factor)
    offsets = gaussian.offsets(inputs.own, inputs.shared)
    drawn = offsets if narrowing is None else narrowing * offsets
    positions = centre.position + (shift + torch.cat([drawn, -drawn]))
    gradients = gradient_at(positions)
    gradient, is_defined = _elbo_gradient(gaussian, gradients, offsets, inputs, narrowing)
    optimiser = optimiser.after(coupling.gradient(gradient, inputs.own) if coupling else gradient)
    remove_radial_drift(optimiser, gaussian)
    steps = inputs.rate * (coupling.step(optimiser.velocity) if coupling else optimiser.velocity)
    shift = shift + (scale * steps[0]).clamp(-limits.longest_shift, limits.longest_shift)
    mean_factor = averages.factor
    if gaussian.rank:
        factor = factor + (_FACTOR_RATE * scale * steps[2:]).mT
        mean_factor = mean_factor.lerp(factor, inputs.weight)
    scale = scale * (_SCALE_RATE * steps[1]).clamp(-_LARGEST_LOG_STEP, _LARGEST_LOG_STEP).exp()
    averages = Averages(
        averages.shift + shift,
        averages.variance.lerp(Gaussian(centre, scale, factor).variance, inputs.weight),
        mean_factor,
        averages.slope.lerp(optimiser.velocity[:2], inputs.weight),
        averages.failures + ~is_defined,
    )
    return Iterate(shift, scale, factor, optimiser, averages)


def _elbo_gradient(
    gaussian: Gaussian, gradients: Tensor, offsets: Tensor, inputs: Inputs, narrowing: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The gradient in the optimiser's layout, and whether the model's was defined.

    The entropy is differentiated along the draws, so for a Gaussian posterior the noise vanishes
    at the optimum (Roeder et al., 2017). Narrowed draws still teach the scales their curvature.
    """
    own, count = inputs.own, len(inputs.own)
    ahead, behind = (gradients * (gaussian.scale / 2)).chunk(2)
    difference = ahead - behind if narrowing is None else (ahead - behind) / narrowing
    residual = difference + (gaussian.solve(offsets) if gaussian.rank else own)
    rows = [ahead + behind, residual * own]
    if count > 1:
        rows = [row.mean(0, True) for row in rows]
    gradient = torch.cat([*rows, inputs.shared.mT @ residual / count] if gaussian.rank else rows)
    # Its square must be finite too. Without a gradient, the best guess is that the draw was wide.
    is_defined = gradient.square().sum() < math.inf
    retreat = -(torch.arange(len(gradient), device=own.device) == 1).to(own.dtype)
    return gradient.where(is_defined, retreat.unsqueeze(-1)), is_defined


def remove_radial_drift(optimiser: OptimiserState, gaussian: Gaussian) -> None:
    """Keep a tall frame's first rows from paying for the steps of all the others, in place.

    The chart keeps Q orthonormal by moving its first p rows by Q₂ᵀ(step). Damping leaves the other
    rows a slight common drift along Q₂, which adds up to √n standard deviations there and throws
    those rows far out. So that part of the step is replaced by one from its own gradient.
    """
    centre, start = gaussian.centre, 0
    for site, size in zip(centre.space.sites, centre.space.sizes, strict=True):
        start += size
        if site.frames and len(site.shape) == 2 and site.frames.n >= _TALL * site.frames.p:
            rest = centre.values[site.name][site.frames.p :]
            block = slice(start - rest.numel(), start)
            vectors = gaussian.scale, optimiser.gradient[0], optimiser.velocity[0]
            scale, gradient, step = (x[block].view(rest.shape) for x in vectors)
            typical = (rest * scale).square().sum(0).sqrt()
            own = typical * (typical * (rest.mT @ (gradient / scale)) / 4).clamp(-0.5, 0.5)
            step.addcdiv_(rest @ (own - rest.mT @ (step * scale)), scale)
