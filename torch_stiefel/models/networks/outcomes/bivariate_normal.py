"""log P(X < h, Y < k) for standard normals of correlation r, accurate in every tail.

The probability grows with r by the density at (h, k). Integrating that up from r = 0, or for a
negative r from −1, adds only positive terms, so nothing cancels.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel.models.networks.outcomes.links import LINKS

_PIECE = 2**17  # So many nodes at a time, for each chain, stay in the processor's cache.
_PROBIT = LINKS["probit"]


class Rule(NamedTuple):
    """Gauss–Legendre nodes and weights (2, count), and the fall in log integrand that they span."""

    table: Tensor
    fall: float


def rules(device: torch.device) -> tuple[Rule, Rule]:
    """A rough rule and an exact one, which are within 1e-3 and 1e-8 in the logarithm.

    That is up to |r| = 0.999. Where |h| and |k| are nearly equal, they are within 2e-2 and 1e-5.
    """
    rough, exact = (
        torch.as_tensor(np.stack(np.polynomial.legendre.leggauss(count)), device=device)
        for count in (8, 32)
    )
    return Rule(rough, 7.0), Rule(exact, 20.0)


def log_bivariate_cdf(h: Tensor, k: Tensor, r: Tensor, rule: Rule) -> Tensor:
    """For arguments of one shape (..., pairs)."""
    return _LogCdf.apply(h, k, r, rule.table.to(h.dtype), rule.fall)


class _LogCdf(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(h: Tensor, k: Tensor, r: Tensor, table: Tensor, fall: float) -> Tensor:
        lesser, greater = torch.minimum(h, k), torch.maximum(h, k)
        first, second = _log_cdf(lesser), _log_cdf(torch.where(r < 0, -greater, greater))
        overlap = (-(second - first).clamp(max=0).expm1()).log()
        start = first + torch.where(r < 0, overlap, second)
        size = (_PIECE if h.is_cpu else 32 * _PIECE) // table.shape[1]
        pieces = zip(*(x.split(size, -1) for x in (h, k, r)), strict=True)
        growth = [_log_growth(h, k, r, table, fall) for h, k, r in pieces]
        return torch.logaddexp(start, torch.cat(growth, -1))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:3], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        h, k, r, log_joint = ctx.saved_tensors
        scale = ((1 - r) * (1 + r)).rsqrt()
        k_given_h, h_given_k = (k - r * h) * scale, (h - r * k) * scale
        at_h, at_k = (_log_density(x) - log_joint for x in (h, k))
        return (
            grad * (at_h + _log_cdf(k_given_h)).exp(),
            grad * (at_k + _log_cdf(h_given_k)).exp(),
            grad * scale * (at_h + _log_density(k_given_h)).exp(),
            None,
            None,
        )


def _log_density(z: Tensor) -> Tensor:
    return -(z.square() + math.log(math.tau)) / 2


def _log_cdf(z: Tensor) -> Tensor:
    """The fast form works in place, so a second derivative takes the plain one."""
    is_plain = torch.is_grad_enabled() or not has_values(z)
    return _PROBIT.log_cdf(z) if is_plain else _PROBIT.exact(_PROBIT.input_scale * z)[0]


def _log_growth(h: Tensor, k: Tensor, r: Tensor, table: Tensor, fall: float) -> Tensor:
    """The log of that integral of the density over the correlation, which is written as tanh w.

    It is exp(−a − b)/2π · ∫ exp(−a e⁻²ʷ − b e²ʷ) sech w dw, for a = (h + k)²/8 and b = (h − k)²/8.
    The nodes span the part of the range in which the exponent is within `fall` of its top.
    """
    a, b = (h + k).square() / 8 + 1e-18, (h - k).square() / 8 + 1e-18
    upper = ((1 + r) / (1 - r)).log() / 2
    lower = torch.where(r < 0, upper - fall, 0)
    top = ((a / b).log() / 4).maximum(lower).minimum(upper)
    stretch = (2 * top).exp()
    least = a / stretch + b * stretch
    level = least + fall
    root = (level + (level.square() - 4 * a * b).clamp(min=0).sqrt()) / 2
    lower = lower.maximum((a / root).log() / 2).minimum(top)
    upper = upper.minimum((root / b).log() / 2).maximum(top)
    half = (upper - lower) / 2
    # The nodes come first, so that every pass runs along the pairs.
    nodes, weights = table.view(2, -1, *[1] * h.dim())
    x = torch.addcmul(lower + half, half, nodes).exp_()
    square = x * x
    exponent = torch.addcdiv(least, a, square, value=-1).sub_(b * square).clamp_max_(0)
    integral = half * exponent.exp_().mul_(x.mul_(weights)).div_(square.add_(1)).sum(0) / math.pi
    return integral.clamp(min=torch.finfo(h.dtype).tiny).log() - least - a - b
