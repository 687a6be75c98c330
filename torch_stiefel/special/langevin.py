"""The normalisers of the matrix Langevin distribution, and of the matrix Fisher one on SO(n)."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._upstream.constants import constant_beside
from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_choice, check_dimensions, check_real
from torch_stiefel.special._approximate import asymptotic, saddlepoint, saddlepoint_special
from torch_stiefel.special._exact import canonical, exact_reach, warn_approximate
from torch_stiefel.special._operator import exact_normalizer, hand_over
from torch_stiefel.special.bessel import log_sphere_normalizer
from torch_stiefel.special.bingham import log_bingham_normalizer

METHODS = ("auto", "saddlepoint", "asymptotic")
# On SO(3), Σ κᵢQᵢᵢ = Σκ + Σₜ λₜqₜ² in the quaternion q, where λ = κ @ this.
_TO_BINGHAM = -2.0 * np.array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 0]])


@takes_arrays
def log_langevin_normalizer(concentration: Tensor, n: int, *, method: str = "auto") -> Tensor:
    """log E exp(Σ κᵢQᵢᵢ) for a uniform n × p frame Q, which is log ₀F₁(n/2; κ²/4).

    The gradient is the diagonal of the distribution's mean, and the Hessian that diagonal's
    covariance.

    Args:
        concentration: Shape (..., p), in any order. Zeros and ties need no care.
        n: The number of rows of a frame, at least p.
        method: `"auto"` is exact at every κ for p ≤ 8, and while Σκ is at most 20000 for p ≤ 12,
            4000 for p ≤ 14 and 600 for p ≤ 16. Past that it moves smoothly to the next, with an
            `ApproximationWarning`. `"saddlepoint"` costs O(p²), is exact at κ = 0 and as all κ
            grow, and errs most for square frames: by up to 0.1 at 9 × 9, and 1 at 32 × 32.
            `"asymptotic"` is that limit itself (Rao, Lin and Dunson, eq. 25), which is poor unless
            every κ is well above n.

    Returns:
        Shape (...), computed in float64. It has two derivatives and works under `torch.func`.
        Where a concentration is not finite, neither is the result.
    """
    _check(concentration, method)
    p = concentration.shape[-1]
    check_dimensions(n, p)
    precise = concentration.double()
    # Z is even in each κ. Unlike abs, this keeps the second derivative at zero.
    kappa = torch.where(precise < 0, -precise, precise)
    if method != "auto":
        value = saddlepoint(kappa, n) if method == "saddlepoint" else asymptotic(kappa, n)
    elif p == 1:
        value = log_sphere_normalizer(kappa[..., 0], n)
    elif (n, p) == (3, 2):
        value = kappa.sum(-1) + _deficit_on_rotations(kappa, n)
    elif n <= 3:
        value = _on_small_orthogonal_group(kappa.sort(descending=True).values, n)
    else:
        value = _by_recurrence(kappa, int(n), special=False)
    return value.to(concentration.dtype)


@takes_arrays
def log_fisher_normalizer(concentration: Tensor, *, method: str = "auto") -> Tensor:
    """log E exp(Σ κᵢQᵢᵢ) for a uniform rotation Q in SO(n).

    Args:
        concentration: Shape (..., n): signed singular values, in any order.
        method: As for `log_langevin_normalizer`, whose limits apply with p = n − 1. Here
            `"saddlepoint"` can be off by 2 or more if the least κ is negative and nearly tied.

    Returns:
        Shape (...), computed in float64. It has two derivatives and works under `torch.func`.
    """
    _check(concentration, method)
    n = concentration.shape[-1]
    kappa = canonical(concentration.double())
    if n == 1:
        value = kappa[..., 0]
    elif method == "asymptotic":
        value = asymptotic(kappa, n) + math.log(2)
    elif method == "saddlepoint":
        value = saddlepoint_special(kappa)
    elif n <= 3:
        value = kappa.sum(-1) + _deficit_on_rotations(kappa, n)
    else:
        value = _by_recurrence(kappa, n, special=True)
    return value.to(concentration.dtype)


def log_normalizer(concentration: Tensor, n: int, special: bool, method: str = "auto") -> Tensor:
    """On SO(n) if `special`, and otherwise on the frames with n rows."""
    if special:
        return log_fisher_normalizer(concentration, method=method)
    return log_langevin_normalizer(concentration, n, method=method)


def _check(concentration: Tensor, method: str) -> None:
    check_real("concentration", concentration)
    check_choice("method", method, METHODS)
    if concentration.dim() == 0 or concentration.shape[-1] == 0:
        raise ValueError(
            "concentration must have shape (..., p), one entry for each column, but has "
            f"{tuple(concentration.shape)}. For p = 1 use concentration.unsqueeze(-1)."
        )


def _deficit_on_rotations(kappa: Tensor, n: int) -> Tensor:
    """log Z − Σκ on SO(2), a circle, or SO(3), which like its first two columns is a sphere."""
    if n == 2:
        return log_sphere_normalizer(kappa.sum(-1), 2, scaled=True)
    return log_bingham_normalizer(kappa @ constant_beside(kappa, _TO_BINGHAM[: kappa.shape[-1]]))


def _on_small_orthogonal_group(kappa: Tensor, n: int) -> Tensor:
    """The mean over both components, weighed before Σκ is added and rounds their difference."""
    mirrored = torch.cat([kappa[..., :-1], -kappa[..., -1:]], -1)
    rotations, reflections = _deficit_on_rotations(torch.stack([kappa, mirrored]), n)
    both = torch.stack([rotations, reflections - 2 * kappa[..., -1]])
    return kappa.sum(-1) + (both.logsumexp(0) - math.log(2))


def _by_recurrence(kappa: Tensor, n: int, special: bool) -> Tensor:
    p = kappa.shape[-1]
    reach = exact_reach(p, special)
    if reach == math.inf:
        return exact_normalizer("langevin", kappa, n, special)
    approximate = saddlepoint_special(kappa) if special else saddlepoint(kappa, n)
    if reach == 0:
        warn_approximate(p, special)
        return approximate
    exact = exact_normalizer("langevin", kappa, n, special)
    return hand_over(exact, approximate, kappa.abs().sum(-1) / reach)
