"""Closed-form approximations to the matrix Langevin normaliser. Each costs O(p²)."""

import math
from functools import lru_cache

import torch
from torch import Tensor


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


def _limit_error(n: int, p: int) -> float:
    """What the plain Laplace form lacks when p concentrations are infinite and the rest zero."""
    plain = (n * p / 2 - p * (p + 1) / 4) * math.log(n) - n * p / 2 - p / 2 * math.log(2)
    return _asymptotic_constant(n, p) - plain


POWER = 4


def laplace(kappa: Tensor, n: int) -> Tensor:
    """Butler and Wood's (2003) Laplace approximation, with a term that makes its limit exact."""
    p = kappa.shape[-1]
    denominator = n / 2 + torch.hypot(kappa, kappa.new_full((), n / 2))
    # The mode y of each diagonal entry, and 1 − y² without cancellation.
    mode, slack = kappa / denominator, n / denominator
    pairs = slack.unsqueeze(-1) + mode.square().unsqueeze(-1) * slack.unsqueeze(-2)
    plain = (kappa * mode + n / 2 * slack.log()).sum(-1) - pairs.log().triu().sum((-2, -1)) / 2
    limit = _limit_error(n, p)
    growth = math.log(limit / _limit_error(n, p // 2)) / math.log(p / (p // 2)) if p > 1 else 1.0
    return plain + limit * (mode.abs().pow(POWER).mean(-1)).pow(growth)


def laplace_special(kappa: Tensor) -> Tensor:
    """The form on O(n) plus the log odds of a positive determinant, for canonical κ."""
    n = kappa.shape[-1]
    half = torch.arange(n - 1, 0, -1, dtype=kappa.dtype, device=kappa.device) / 2
    means = kappa[..., :-1] / (half + torch.hypot(kappa[..., :-1], half))
    odds = 2 * kappa[..., -1] * means.prod(-1)
    return laplace(kappa, n) + torch.nn.functional.logsigmoid(odds) + math.log(2)
