"""Exact draws that carry an unbiased first derivative in their parameters.

Each is drawn by rejection, without gradients. A term that is zero in value then moves it along with
the parameters, at a velocity that carries the distribution into the changed one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad
from torch.special import i0e

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel._upstream.constants import constant_beside
from torch_stiefel._upstream.gradients import tracks_gradient
from torch_stiefel._utils.random import seeded
from torch_stiefel.distributions.sampling.bingham import draw_fisher_bingham
from torch_stiefel.distributions.sampling.rejection import require_drawable
from torch_stiefel.distributions.sampling.rotations import draw_space_rotations
from torch_stiefel.distributions.sampling.sphere import draw_versines
from torch_stiefel.geometry import batched
from torch_stiefel.geometry.quaternions import (
    quaternion_form,
    quaternion_of,
    quaternion_to_rotation,
)
from torch_stiefel.special.polar_angle import quantile_derivative

Sampler = Callable[[Tensor, int], Tensor]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_RULE = np.stack([(_NODES + 1) / 2, _WEIGHTS / 2])
_NEGLIGIBLE = 45.0  # A fall in log density past which no mass is counted.
_LIBRARY = torch.library.Library("torch_stiefel", "FRAGMENT")


def _traceable(name: str, draw: Sampler, shape: Callable[[Tensor, int], tuple]) -> Sampler:
    """A sampler that a compiler sees as one operator, since rejection loops on random values.

    The operator takes a seed and so is a pure function, which may be merged or run again.
    """

    def checked(parameter: Tensor, size: int) -> Tensor:
        require_drawable(parameter)
        return draw(parameter, size)

    def from_seed(parameter: Tensor, size: int, seed: Tensor) -> Tensor:
        with seeded(int(seed)):
            return checked(parameter, size).contiguous()

    _LIBRARY.define(f"{name}(Tensor parameter, SymInt size, Tensor seed) -> Tensor")
    _LIBRARY.impl(name, from_seed, "CompositeExplicitAutograd")
    torch.library.register_fake(
        f"torch_stiefel::{name}", lambda x, size, _: x.new_empty(shape(x, size)), lib=_LIBRARY
    )
    operator = getattr(torch.ops.torch_stiefel, name)

    def sampler(parameter: Tensor, size: int) -> Tensor:
        if has_values(parameter):
            return checked(parameter.detach(), size)
        return operator(parameter.detach(), size, torch.randint(2**62, (), device=parameter.device))

    return sampler


_versines = _traceable("draw_versines", draw_versines, lambda x, _: x.shape)
_rotations = _traceable("draw_rotations", draw_space_rotations, lambda x, count: (count, *x.shape))
_quaternions = _traceable(
    "draw_quaternions",
    lambda x, count: draw_fisher_bingham(x, None, count),
    lambda x, count: (count, *x.shape[:-1]),
)


class _FirstOrder(torch.autograd.Function):
    """Zero, with the derivative of its input and a refusal to give a second one."""

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        pass

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, incoming: Tensor) -> Tensor:
        return incoming


def _change_of(x: Tensor) -> Tensor:
    return x - x.detach() if torch.compiler.is_compiling() else _FirstOrder.apply(x)


def differentiable_angles(kappa: Tensor, n: int, shape: torch.Size) -> Tensor:
    """Von Mises–Fisher angles to the mode, of a shape to which κ broadcasts."""
    versines = _versines(kappa.clamp(min=1e-150).expand(shape).flatten(), n)
    angles = 2 * (versines / 2).clamp(0, 1).sqrt().asin().view(shape)
    if not tracks_gradient(kappa):
        return angles
    return angles + quantile_derivative(kappa.detach(), n, angles) * _change_of(kappa)


def differentiable_quaternions(quadratic: Tensor, count: int) -> Tensor:
    """Draws (count, rows, 4) ∝ exp(qᵀAq), for symmetric A (rows, 4, 4)."""
    draws = _quaternions(quadratic, count)
    if not tracks_gradient(quadratic):
        return draws
    moved = _follow(draws, quadratic)
    return draws + (moved - moved.detach())


def differentiable_rotations(parameter: Tensor, count: int) -> Tensor:
    """Draws (count, rows, 3, p) ∝ exp(tr(FᵀR)), for F (rows, 3, p) with p = 2 or 3."""
    draws, p = _rotations(parameter, count), parameter.shape[-1]
    if not tracks_gradient(parameter):
        return draws
    normals = torch.linalg.cross(draws[..., 0], draws[..., 1]).unsqueeze(-1)
    quaternions = quaternion_of(torch.cat([draws[..., :2], normals], -1))
    quadratic = quaternion_form(pad(parameter, (0, 3 - p)))
    moved = quaternion_to_rotation(_follow(quaternions, quadratic))[..., :p]
    return draws + (moved - moved.detach())


def _follow(quaternions: Tensor, quadratic: Tensor) -> Tensor:
    """Bingham draws (count, rows, 4), moving with A. No eigenvector is differentiated."""
    values, axes = batched.eigh(quadratic.detach())
    values, axes = values.flip(-1), axes.flip(-1)
    x = (quaternions.unsqueeze(-1) * axes).sum(-2)
    change = axes.mT @ _change_of(quadratic) @ axes
    # An entry off the diagonal turns x in that plane, at a rate that stays finite at a tie.
    gaps = (values.unsqueeze(-1) - values.unsqueeze(-2)).clamp(min=1e-100)
    turn = (change * (-(-gaps * x.unsqueeze(-1).square()).expm1() / gaps)).triu(1)
    moved = _follow_eigenvalues(x, values + change.diagonal(dim1=-2, dim2=-1))
    moved = moved + ((turn.mT - turn) * x.unsqueeze(-2)).sum(-1)
    return (axes * moved.unsqueeze(-2)).sum(-1)


def _follow_eigenvalues(x: Tensor, values: Tensor) -> Tensor:
    """x as two points on circles: the second's squared radius moves first, and then both angles."""
    planes, pairs = x.unflatten(-1, (2, 2)), values.unflatten(-1, (2, 2))
    within, between = pairs[..., 0] - pairs[..., 1], values[..., :1] - values[..., 2:3]

    def log_density(share: Tensor) -> Tensor:
        # At exactly zero, torch gives i0e the derivative 0 instead of −1.
        first = i0e((1 - share).clamp(min=0) * within[..., :1] / 2 + 1e-100)
        second = i0e(share * within[..., 1:] / 2 + 1e-100)
        return (first * second).log() - share * between

    share = planes[..., 1, :].square().sum(-1, keepdim=True).clamp(max=1 - 1e-15)
    share = _as_quantile(share, log_density, _reach(share, between))
    shares = torch.cat([1 - share, share], -1).unsqueeze(-1)
    stiffness = shares * within.unsqueeze(-1)
    angles = torch.atan2(planes[..., 1:].abs(), planes[..., :1].abs())
    end = _reach(angles.sin().square(), stiffness).sqrt().asin()
    angles = _as_quantile(angles, lambda angle: -stiffness * angle.sin().square(), end)
    return (planes.sign() * shares.sqrt() * torch.cat([angles.cos(), angles.sin()], -1)).flatten(-2)


def _reach(start: Tensor, rate: Tensor) -> Tensor:
    """Where in (start, 1] a density that falls at this rate has become negligible."""
    return (start + _NEGLIGIBLE / rate.detach().clamp(min=1e-9)).clamp(max=1)


def _as_quantile(t: Tensor, log_density: Callable[[Tensor], Tensor], end: Tensor) -> Tensor:
    """Draws t (..., 1) from a density on (0, end), moving so that their CDF stays as it is.

    Written in the log odds of the masses below and above t, this cancels in neither tail.
    """
    nodes, weights = constant_beside(t, _RULE).unbind()
    t = t.clamp(min=1e-200)
    span = (end / t).log().clamp(min=1e-15)
    beyond = t * (span * nodes).exp()
    below = log_density(t * nodes.square()) + (2 * t * nodes * weights).log()
    above = log_density(beyond) + (beyond * span * weights).log()
    below, above = below.logsumexp(-1, keepdim=True), above.logsumexp(-1, keepdim=True)
    speed = (below + above - torch.logaddexp(below, above) - log_density(t)).detach().exp()
    odds = below - above
    return t - speed * (odds - odds.detach())
