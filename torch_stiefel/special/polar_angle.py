"""Integrals over the angle θ to the mode of a von Mises–Fisher distribution in n dimensions.

Its density is ∝ exp(κ cos θ) sinⁿ⁻² θ, with a standard deviation of at most about 1 / √(κ + n), so
one Gauss–Legendre rule on that scale serves every κ and n. Everything is in the versine
1 − cos θ, which keeps its relative accuracy as κ grows.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._upstream.constants import constant_beside

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_RULE = np.stack([(_NODES + 1) / 2, _WEIGHTS / 2])
_REACH = 11.0


def _tail(kappa: Tensor, n: int, angle: Tensor, direction: Tensor | int) -> tuple[Tensor, Tensor]:
    """Versines (..., nodes) on one side of `angle`, and their masses over the density there."""
    nodes, weights = constant_beside(kappa, _RULE)
    reach = _REACH * (kappa.detach() + n).rsqrt() * direction
    span = ((angle + reach).clamp(0, math.pi) - angle).unsqueeze(-1)
    start = angle.unsqueeze(-1)
    angles = start + span * nodes
    rise = 2 * ((angles + start) / 2).sin() * (span * nodes / 2).sin()
    log_ratio = (n - 2) * (angles.sin() / start.sin()).log() - kappa.unsqueeze(-1) * rise
    return 2 * (angles / 2).sin().square(), span.abs() * weights * log_ratio.exp()


def mean_versine(kappa: Tensor, n: int) -> Tensor:
    """E(1 − cos θ), which is 1 − I_{n/2}(κ) / I_{n/2−1}(κ); differentiable in float64 κ ≥ 0."""
    fixed = kappa.detach()
    typical = torch.atan2((n * (n / 2 + (fixed.square() + n**2 / 4).sqrt())).sqrt(), fixed)
    sides = [_tail(kappa, n, typical, direction) for direction in (-1, 1)]
    versines, masses = (torch.cat(parts, -1) for parts in zip(*sides, strict=True))
    return (versines * masses).sum(-1) / masses.sum(-1)


def quantile_derivative(kappa: Tensor, n: int, angle: Tensor) -> Tensor:
    """How fast the angle at a fixed probability moves with κ: −(∂ CDF / ∂κ) / density.

    The derivative of the CDF is an integral of the score over either side. On the side away from
    the mean, the score keeps one sign and nothing cancels.
    """
    mean = mean_versine(kappa, n)
    angle = angle.clamp(1e-150, math.pi - 1e-9)
    direction = torch.where(2 * (angle / 2).sin().square() < mean, -1, 1)
    versines, masses = _tail(kappa, n, angle, direction)
    return -((versines - mean.unsqueeze(-1)).abs() * masses).sum(-1)
