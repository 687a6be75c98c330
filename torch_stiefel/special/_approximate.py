"""Closed-form approximations to the matrix Langevin normaliser. Each costs O(p²)."""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

_NEWTON_STEPS = 4


@lru_cache(maxsize=256)
def _asymptotic_constant(n: int, p: int) -> float:
    power = (p * n / 2 - p * (p + 5) / 4) * math.log(2) - p / 2 * math.log(math.pi)
    return power + sum(math.lgamma((n - j) / 2) for j in range(p))


def asymptotic(kappa: Tensor, n: int) -> Tensor:
    """The limit as every κ grows (Khatri and Mardia 1977; Rao, Lin and Dunson, eq. 25)."""
    p = kappa.shape[-1]
    first, second = torch.triu_indices(p, p, 1, device=kappa.device)
    pairs = (kappa[..., first] + kappa[..., second]).log().sum(-1)
    singles = kappa.log().sum(-1) * (n - p) if n > p else 0.0
    return kappa.sum(-1) - (pairs + singles) / 2 + _asymptotic_constant(n, p)


def _free_energy(kappa: Tensor, gap: Tensor, n: int) -> Tensor:
    p = kappa.shape[-1]
    radius, offset = torch.hypot(kappa, gap), (n - p - 0.5) / 2
    singles = radius - (n - p - 1) / 2 * (gap + radius).log()
    pairs = (radius.unsqueeze(-1) + radius.unsqueeze(-2)).log().triu().sum((-2, -1))
    of_gap = gap * (2 * offset - gap / 2) - offset**2 * gap.log()
    return singles.sum(-1) - pairs / 2 + of_gap.squeeze(-1)


def _free_energy_at_limits(n: int, p: int) -> tuple[float, float]:
    """Its value at κ = 0, and what it exceeds the variable part of `asymptotic` by as κ grows."""
    offset, gaps = (n - p - 0.5) / 2, (n / 2, (n - p + 1) / 2)
    flat, sharp = (gap * (2 * offset - gap / 2) - offset**2 * math.log(gap) for gap in gaps)
    return flat + p * n / 2 - p * (2 * n - p - 1) / 4 * math.log(n), sharp - p / 2 * math.log(2)


def _solve_gap(kappa: Tensor, n: int) -> Tensor:
    """The Δ (..., 1) that stands for the effect of the other columns on each.

    It solves Δ = (n − p + 1)/2 + (p − 1)/2 · mean(Δ / √(Δ² + κ²)), and so falls from n/2 at κ = 0.
    """
    p = kappa.shape[-1]
    least, coupling = (n - p + 1) / 2, (p - 1) / 2
    gap = torch.full_like(kappa[..., :1], n / 2)
    for _ in range(_NEWTON_STEPS):
        radius = torch.hypot(kappa, gap)
        residual = gap - least - coupling * (gap / radius).mean(-1, keepdim=True)
        derivative = 1 - coupling * ((kappa / radius).square() / radius).mean(-1, keepdim=True)
        gap = gap - residual / derivative
    return gap


def saddlepoint(kappa: Tensor, n: int) -> Tensor:
    """The saddle point for large n and p together, adjusted to be exact at κ = 0 and as κ grows."""
    p, gap = kappa.shape[-1], _solve_gap(kappa, n)
    flat, sharp = _free_energy_at_limits(n, p)
    progress = 1 - (gap / torch.hypot(kappa, gap)).mean(-1)
    shortfall = _asymptotic_constant(n, p) - (sharp - flat)
    return _free_energy(kappa, gap, n) - flat + shortfall * progress


def saddlepoint_special(kappa: Tensor) -> Tensor:
    """The form on O(n) plus the log chance of a positive determinant, for canonical κ."""
    n = kappa.shape[-1]
    return saddlepoint(kappa, n) + logsigmoid(determinant_log_odds(kappa)) + math.log(2)


def determinant_log_odds(kappa: Tensor) -> Tensor:
    """Roughly the log odds that a draw on O(n) has determinant +1, for canonical κ (..., n)."""
    others, last = kappa[..., :-1], kappa[..., -1:]
    gap = _solve_gap(others, others.shape[-1])
    radius = torch.hypot(others, gap)
    # A reflection is cheaper where it can spread over columns of nearly the least concentration.
    # The n / 10, which caps that gain at ties, is fitted to exact values.
    closeness = torch.hypot(last, gap) / (radius * (1 + 1e-12) + kappa.shape[-1] / 10)
    alignment = (others / (radius + gap)).clamp(min=1e-300).log() * closeness.atanh() / closeness
    return 2 * last.squeeze(-1) * alignment.sum(-1).exp()
