"""The Cayley map of a layer, Q = (2G + T)M⁻¹ − G, and its derivative.

G is the base, X the reflected parameter, T = (I − GGᴴ)X and M = I + (TᴴT − GᴴX + XᴴG)/4. So a tall
weight takes four products with n rows, and five for its gradient. A square one has T = 0 and
M = I − (X − Xᴴ)/4, and takes an inverse and three products in all. The gradient needs no tall
matrix but the weight and the base, which are in memory anyway.

Multiples of a column of G have no effect in that column of X. So of the reflection only its change
to the diagonal is needed.
"""

from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.autograd import is_intercepted, is_transformed, records
from torch_stiefel.geometry.frames import identity_like, polish
from torch_stiefel.nn._products import (
    add_product,
    by_columns,
    condition,
    diagonal,
    inverse_of,
    is_narrow,
    ordered_like,
    product,
    product_like,
    twice_skew,
)

_POLISH_FROM = 1.5  # Of M's `condition`, which is about the factor by which rounding grows.


def cayley_map(x: Tensor, base: Tensor, signs: Tensor | None) -> Tensor:
    """The frames (..., n, p) for parameters of that shape, with derivatives of every order."""
    if is_transformed(x):
        return _forward(x, base, signs, in_place=False)[0]
    if is_narrow(x):
        x, base = by_columns(x), by_columns(base)
    if records(x):
        return _Cayley.apply(x, base, signs)
    return _forward(x, base, signs, in_place=True)[0]


def cayley_terms(
    x: Tensor, base: Tensor, signs: Tensor | None, in_place: bool = False
) -> tuple[Tensor | None, Tensor]:
    """T, unless the weight is square, and M. Work `in_place` is for nobody to differentiate."""
    if x.shape[-2] == x.shape[-1]:
        tilt, matrix = None, twice_skew(x).mul_(-0.25)
    else:
        x, adjoint = x.clone(), base.mH
        overlap = product(adjoint, x)
        if signs is not None:
            entries = diagonal(x)
            change = signs * diagonal(overlap) - signs.abs() * entries
            entries.add_(change)
            overlap = overlap.addcmul(adjoint[..., : x.shape[-1]], change.unsqueeze(-2))
        tilt = add_product(x, base, overlap, in_place, alpha=-1)
        matrix = add_product(overlap.mH - overlap, tilt.mH, tilt, in_place, 0.25, 0.25)
    diagonal(matrix).add_(1)
    return tilt, matrix


def _forward(x: Tensor, base: Tensor, signs: Tensor | None, in_place: bool) -> tuple[Tensor, ...]:
    """Q, M⁻¹ and M."""
    base = ordered_like(base, x)
    tilt, matrix = cayley_terms(x, base, signs, in_place)
    is_plain = in_place and x.is_cpu and not is_intercepted(x)
    inverse = inverse_of(matrix, is_plain)
    if tilt is None:
        frames = product(base, 2 * inverse) - base
    else:
        # Not torch.add(..., alpha=2): Inductor fuses that with the product and drops alpha.
        numerator = tilt.add_(base, alpha=2) if in_place else tilt + 2 * base
        frames = add_product(base, numerator, inverse, False, beta=-1)
    if not is_plain or condition(matrix, inverse) > _POLISH_FROM:
        frames = polish(frames)
    return frames, inverse, matrix


class _Cayley(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, base: Tensor, signs: Tensor | None) -> Tensor:
        frames, inverse, matrix = _forward(x, base, signs, in_place=True)
        is_tall = x.shape[-2] > x.shape[-1]
        ctx.save_for_backward(frames, inverse, matrix if is_tall else None, base, signs)
        return frames

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        frames, inverse, matrix, base, signs = ctx.saved_tensors
        p, in_place = frames.shape[-1], not (torch.is_grad_enabled() or is_transformed(gradient))
        if torch.is_grad_enabled():  # A second derivative goes through Q alone.
            inverse = (base.mH @ frames + identity_like(frames, p)) / 2
            matrix = None if matrix is None else inverse_of(inverse)
        adjoint = inverse.mH
        if matrix is None:
            descent = product(product((frames + base).mH, gradient), adjoint)
            return twice_skew(descent).mul_(0.25), None, None
        grad_x = product_like(frames, gradient, adjoint)
        along_base = product(base.mH, grad_x)
        descent = add_product(along_base, frames.mH, grad_x, False)  # Minus the gradient in M.
        # QM stands for T, which is its part off the base, and GᴴQM = 2I − M.
        symmetric = descent + descent.mH
        of_frames = product(matrix, symmetric)
        grad_x = add_product(grad_x, frames, of_frames, in_place, alpha=-0.25)
        of_base = (symmetric - of_frames).add_(descent, alpha=2).sub_(along_base, alpha=4)
        if signs is not None:
            entries = diagonal(grad_x)
            whole = entries.add((base[..., :p, :] * of_base.mT).sum(-1).real, alpha=0.25)
            diagonal(of_base).add_(signs * whole, alpha=4)
            entries.sub_(signs.abs() * whole)
        return add_product(grad_x, base, of_base, in_place, alpha=0.25), None, None
