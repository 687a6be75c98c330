"""Maximum likelihood in an exponential family, by a batched and damped Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_MAX_STEPS = 100
_MAX_HALVINGS = 40
# The squared Newton decrement: twice the log likelihood per observation still to be gained.
_CONVERGED = 1e-16
_NEAR = 1e-4


class Solution(NamedTuple):
    """Natural parameters (..., k), and the log normaliser's value and derivatives there."""

    parameter: Tensor
    log_normalizer: Tensor
    information: Tensor
    converged: Tensor


def gradient_at(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The value (...) and gradient (..., k) of a function of each row."""
    with torch.inference_mode(False), torch.enable_grad():
        x = x.clone().requires_grad_()
        value = function(x)
        return value.detach(), torch.autograd.grad(value.sum(), x)[0]


def derivatives(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The value (...), gradient (..., k) and Hessian (..., k, k) of a function of each row."""
    with torch.inference_mode(False), torch.enable_grad():
        x = x.clone().requires_grad_()
        value = function(x)
        (gradient,) = torch.autograd.grad(value.sum(), x, create_graph=True)
        rows = [torch.autograd.grad(g.sum(), x, retain_graph=True)[0] for g in gradient.unbind(-1)]
    return value.detach(), gradient.detach(), torch.stack(rows, -2)


def invert_information(information: Tensor) -> Tensor:
    """The pseudo-inverse, after scaling: concentrations can differ by many orders of size."""
    scales = information.diagonal(0, -2, -1).abs().clamp(min=1e-300).rsqrt()
    outer = scales.unsqueeze(-1) * scales.unsqueeze(-2)
    scaled = (information * outer).nan_to_num(0, 0, 0)
    return torch.linalg.pinv(scaled, rtol=1e-14, hermitian=True) * outer


def match_moments(
    log_normalizer: Callable[[Tensor], Tensor], means: Tensor, start: Tensor
) -> Solution:
    """The parameter at which the gradient of a convex `log_normalizer` equals `means`."""
    x = start
    for _ in range(_MAX_STEPS):
        value, gradient, information = derivatives(log_normalizer, x)
        residual = means - gradient
        step = (invert_information(information) @ residual.unsqueeze(-1)).squeeze(-1)
        decrement = (step * residual).sum(-1)
        # A mean near 1 carries a rounding error that a large parameter magnifies.
        converged = decrement < _CONVERGED + (1e-12 * x.abs().sum(-1)).square()
        solution = Solution(x, value, information, converged & (residual.abs().amax(-1) < 1e-6))
        if converged.all():
            break
        objective, length = (x * means).sum(-1) - value, torch.ones_like(value)
        for _ in range(_MAX_HALVINGS):
            trial = x + length.unsqueeze(-1) * step
            gain = (trial * means).sum(-1) - log_normalizer(trial) - objective
            # Near the optimum the full step is safe, and the gain is lost in rounding.
            good = (gain >= 0.1 * length * decrement) | ((decrement < _NEAR) & gain.isfinite())
            if good.all():
                break
            length = torch.where(good, length, length / 2)
        x = torch.where(good.unsqueeze(-1), trial, x)
    return solution
