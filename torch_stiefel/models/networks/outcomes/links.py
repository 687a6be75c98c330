"""The probit and logit links: plain for Pyro, and in a fast form with derivatives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_stiefel._upstream.autograd import has_values

# Past these erfc nears underflow, and its continued fraction is exact to rounding.
_ERFC_LIMITS = {torch.float64: 25.0, torch.float32: 8.0}
# Where the fast derivative turns into a straight line, whose slope is the probit's unit `_RISE`.
_LINEAR_TAILS = {torch.float64: 5.0, torch.float32: 2.9}
_RISE = 1.745


class Link(NamedTuple):
    """A symmetric distribution function F, with P(edge) = F(predictor).

    `exact(u, scratch)` takes u = `input_scale` · z, and gives log F(z) and its derivative in z
    divided by `derivative_scale`; the scales spare passes over all dyads. `derivative` gives
    that alone, faster, and up to 2% off where F(z) < 1e-4. That is harmless inside a trajectory,
    which is accepted or not on exact values. Both may overwrite their arguments.
    """

    cdf: Callable[[Tensor], Tensor]
    log_cdf: Callable[[Tensor], Tensor]
    quantile: Callable[[Tensor], Tensor]
    exact: Callable[..., tuple[Tensor, Tensor]]
    derivative: Callable[[Tensor, Tensor], Tensor]
    input_scale: float
    derivative_scale: float
    tail: float  # F(−tail) is below float64's rounding.
    spread: float  # A change in the predictor that matters as much as 1 does to the probit.


# Φ(z) = erfc(u) / 2 with u = −z/√2, and the derivative of its log goes as exp(−u²) / erfc(u).
def _probit_exact(u: Tensor, scratch: Tensor | None = None) -> tuple[Tensor, Tensor]:
    limit = _ERFC_LIMITS[u.dtype]
    # On the CPU a look at the values is free, and nearly always shows that no tail is needed.
    if u.is_cpu and has_values(u) and u.numel() and u.max() < limit:
        tail = torch.erfc(u, out=None if scratch is None else scratch[0])
        derivative = _derivative_(u.clamp_(min=-limit), tail, u.new_zeros(()))
        return tail.mul_(0.5).log_(), derivative
    bounded = u.clamp(-limit, limit)
    tail, far = bounded.erfc(), u.clamp_(min=limit)
    at_limit = _erfc_fraction(u.new_full((), limit))
    tail.div_(_erfc_fraction(far)).mul_(at_limit / 2)
    derivative = _derivative_(bounded, tail, u.new_zeros(()), 0.5)
    excess = torch.addcmul(u.new_full((), -(limit**2)), far, far, out=far)
    return tail.log_().sub_(excess), derivative


def _probit_derivative(u: Tensor, scratch: Tensor) -> Tensor:
    # erf takes half the time of erfc, but 1 − erf runs out of digits sooner.
    bounded, tail = scratch.unbind()
    torch.clamp(u, max=_LINEAR_TAILS[u.dtype], out=bounded)
    torch.sub(u.new_ones(()), torch.erf(bounded, out=tail), out=tail)
    return _derivative_(bounded, tail, u.sub_(bounded))


def _derivative_(u: Tensor, tail: Tensor, excess: Tensor, share: float = 1.0) -> Tensor:
    """excess + share · exp(−u²) / (tail · `_RISE`), written over u; exp2 is faster than exp."""
    torch.addcmul(u.new_zeros(()), u, u, value=-1 / math.log(2), out=u).exp2_()
    return torch.addcdiv(excess, u, tail, value=share / _RISE, out=u)


def _erfc_fraction(t: Tensor) -> Tensor:
    """exp(−t²) / (√π erfc(t)) for large t, by Laplace's continued fraction."""
    one = t.new_ones(())
    fraction = torch.addcdiv(t, one, t, value=2.0)
    for numerator in (1.5, 1.0, 0.5):
        torch.addcdiv(t, one, fraction, value=numerator, out=fraction)
    return fraction


def _normal_cdf(z: Tensor) -> Tensor:
    return torch.erfc(z / -math.sqrt(2)) / 2  # ndtr loses the lower tail.


def _log_normal_cdf(z: Tensor) -> Tensor:
    # log_ndtr's gradient overflows in the far lower tail in float32.
    lower = z.clamp(max=0) / -math.sqrt(2)
    return torch.where(
        z < 0,
        (torch.special.erfcx(lower) / 2).log() - lower.square(),
        torch.log1p(-_normal_cdf(-z.clamp(min=-1))),
    )


LINKS = {
    "probit": Link(
        _normal_cdf,
        _log_normal_cdf,
        torch.special.ndtri,
        _probit_exact,
        _probit_derivative,
        -math.sqrt(0.5),
        math.sqrt(2 / math.pi) * _RISE,
        9.0,
        1.0,
    ),
    "logit": Link(
        torch.sigmoid,
        logsigmoid,
        torch.logit,
        lambda u, _=None: (logsigmoid(-u), u.sigmoid_()),
        lambda u, _: u.sigmoid_(),
        -1.0,
        1.0,
        40.0,
        3.0,
    ),
}
