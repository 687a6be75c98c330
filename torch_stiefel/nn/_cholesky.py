"""The Q of X = QR from the Cholesky factor of XᴴX: two large products, and three for the gradient.

Rounding grows with the square of X's condition number, and a second pass removes it. The CPU takes
that pass only where needed, and Householder's QR where it would not do. An accelerator always
takes two, and so never synchronises with the host.
"""

from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.autograd import has_values, is_intercepted, is_transformed
from torch_stiefel.geometry.frames import identity_like, polish
from torch_stiefel.nn._products import (
    add_product,
    by_columns,
    condition,
    is_narrow,
    ordered_like,
    product,
    product_like,
)

_TWICE_FROM, _HOUSEHOLDER_FROM = 1.1, 30.0  # Of `condition`.


def cholesky_map(x: Tensor, base: Tensor) -> Tensor:
    """The Q (..., n, p) of X = base + x, where R's diagonal is positive, with all derivatives."""
    if is_transformed(x):
        return _by_householder(x + base)
    plain = x.detach() + base
    plain = by_columns(plain) if is_narrow(plain) else plain
    triangle, inverse, failed = _factor(plain)
    is_plain = x.is_cpu and not is_intercepted(x)
    size = condition(triangle, inverse) if is_plain else _TWICE_FROM
    if is_plain and (not size < _HOUSEHOLDER_FROM or failed.any()):
        return _by_householder(x + base)
    frames = product_like(plain, plain, inverse)
    if size >= _TWICE_FROM:
        correction = _factor(frames)[1]
        frames, inverse = product_like(frames, frames, correction), product(inverse, correction)
    return _WithGradient.apply(x, [frames, inverse, base])


def _factor(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """R, R⁻¹, and where the factorisation failed."""
    lower, failed = torch.linalg.cholesky_ex(product(x.mH, x))
    upper, identity = lower.mH, identity_like(x, x.shape[-1])
    return upper, torch.linalg.solve_triangular(upper, identity, upper=True, left=False), failed


def _by_householder(x: Tensor) -> Tensor:
    frames, triangle = torch.linalg.qr(x)
    is_flipped = triangle.diagonal(0, -2, -1).real.unsqueeze(-2) < 0
    return polish(torch.where(is_flipped, -frames, frames))


class _WithGradient(torch.autograd.Function):
    """Attaches the derivative to frames that were found without autograd."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, found: list[Tensor]) -> Tensor:
        ctx.save_for_backward(x, *found)
        return found[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        x, frames, inverse, base = ctx.saved_tensors
        if torch.is_grad_enabled() or not has_values(gradient):
            return torch.func.vjp(_by_householder, x + base)[1](gradient)[0], None
        gradient = ordered_like(gradient, frames)
        overlap = product(frames.mH, gradient)
        hermitian = overlap.triu().add_(overlap.triu(1).mH)
        if hermitian.is_complex():
            hermitian.diagonal(0, -2, -1).imag.zero_()
        tangent = add_product(gradient, frames, hermitian, False, alpha=-1)
        return product_like(frames, tangent, inverse.mH), None
