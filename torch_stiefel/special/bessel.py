"""The modified Bessel function of the first kind, in logarithms and with no data-dependent loop.

A power series serves where order and argument are both small, and Debye's expansion in
1 / √(order² + x²) everywhere else. Each is a polynomial whose coefficients depend on the order.
"""

import math
from functools import lru_cache
from numbers import Real

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from torch_stiefel._upstream.autograd import runs_while_tracing
from torch_stiefel._upstream.constants import constant_beside
from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_real

# With these counts both polynomials are good to about 1e-14 where they meet.
_SWITCH = 25.0
_SERIES_TERMS = 42
_DEBYE_TERMS = 13
_HORNER_FROM = 256


@takes_arrays
def log_bessel_i(order: float, x: Tensor) -> Tensor:
    """log I_order(x), finite where the function itself overflows or underflows.

    Args:
        order: A number of at least −1/2.
        x: Positive arguments of any shape.

    Returns:
        A tensor like `x`, computed in float64 and differentiable in `x`.
    """
    check_real("x", x)
    if not isinstance(order, Real) or not -0.5 <= float(order) < math.inf:
        raise ValueError(f"order must be a finite number of at least -0.5, but is {order!r}.")
    precise = x.double()
    power = torch.xlogy(order, precise / 2) if order else 0.0
    return (log_sphere_normalizer(precise, 2 * order + 2) + power - math.lgamma(order + 1)).to(x)


def log_sphere_normalizer(concentration: Tensor, n: float, *, scaled: bool = False) -> Tensor:
    """log E exp(κ x₁) for x uniform on the unit sphere of ℝⁿ, elementwise in float64 κ.

    With `scaled`, |κ| is subtracted in a way that loses no digits at any concentration.
    """
    order = n / 2 - 1
    # Unlike abs, this keeps the second derivative at zero.
    x = torch.where(concentration < 0, -concentration, concentration)
    if order >= _SWITCH:
        return _debye_from_zero(x, order, scaled)
    small, large = x.clamp(max=2 * _SWITCH), x.clamp(min=_SWITCH / 2)
    series = _polynomial((small / _SWITCH).square(), _coefficients(order)[0]).log1p()
    debye = _scaled_debye(large, order)
    if scaled:
        return torch.where(x < _SWITCH, series - x, debye)
    return torch.where(x < _SWITCH, series, debye + x)


def _scaled_debye(x: Tensor, order: float) -> Tensor:
    radius = torch.hypot(x, x.new_full((), order))
    correction = _polynomial(_SWITCH / radius, _coefficients(order)[1]).log1p()
    constant = math.lgamma(order + 1) + order * math.log(2) - math.log(2 * math.pi) / 2
    leading = order**2 / (radius + x) - order * (radius + order).log() - radius.log() / 2
    return leading + correction + constant


def _debye_from_zero(x: Tensor, order: float, scaled: bool) -> Tensor:
    """The expansion less its own value at zero, so that no large log Γ cancels."""
    radius = torch.hypot(x, x.new_full((), order))
    excess = x * (x / (radius + order))
    coefficients = _coefficients(order)[1]
    correction = _polynomial(order / radius, coefficients).log1p() - math.log1p(sum(coefficients))
    exponent = -order * (x + excess) / (radius + x) if scaled else excess
    relative = excess / order
    return exponent - order * (relative / 2).log1p() - relative.log1p() / 2 + correction


def _polynomial(x: Tensor, coefficients: tuple[float, ...]) -> Tensor:
    """Σ coefficients[k] xᵏ⁺¹: in two operations for few x, with least arithmetic for many."""
    weights = constant_beside(x, np.array(coefficients))
    if torch.compiler.is_compiling() or x.numel() < _HORNER_FROM:
        powers = torch.arange(1, len(weights) + 1, dtype=x.dtype, device=x.device)
        return x.unsqueeze(-1).pow(powers) @ weights
    total, *rest = weights.flip(0)
    for weight in rest:
        total = torch.addcmul(weight, total, x)
    return total * x


@runs_while_tracing
def _coefficients(order: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Of both polynomials, as plain numbers, which `torch.compile` takes for constants."""
    return _series_coefficients(order), _debye_coefficients(order)


@lru_cache(maxsize=256)
def _series_coefficients(order: float) -> tuple[float, ...]:
    """Of the powers of (x / _SWITCH)²."""
    k = np.arange(1, _SERIES_TERMS + 1)
    return tuple(np.cumprod(_SWITCH**2 / 4 / (k * (k + order))).tolist())


@lru_cache(maxsize=1)
def _debye_polynomials() -> list[np.ndarray]:
    t, polynomials = Polynomial([0, 1]), [Polynomial([1])]
    for _ in range(_DEBYE_TERMS):
        last = polynomials[-1]
        polynomials.append(
            t**2 * (1 - t**2) * last.deriv() / 2 + ((1 - 5 * t**2) * last).integ() / 8
        )
    return [polynomial.coef for polynomial in polynomials]


@lru_cache(maxsize=256)
def _debye_coefficients(order: float) -> tuple[float, ...]:
    """Σₖ uₖ(order / r) / orderᵏ in powers of max(order, _SWITCH) / r, without its constant 1."""
    unit = max(order, _SWITCH)
    total = np.zeros(3 * _DEBYE_TERMS + 1)
    for k, polynomial in enumerate(_debye_polynomials()):
        total[k : 3 * k + 1] += polynomial[k:] * (order / unit) ** np.arange(2 * k + 1) * unit**-k
    return tuple(total[1:].tolist())
