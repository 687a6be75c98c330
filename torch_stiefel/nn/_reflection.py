"""The reflection that lets a parameter start on its diagonal.

Optimisers with relative steps need a parameter as large as the weight, so it starts along the one
direction that moves nothing: each column along the base's. But weight decay in Adam shrinks every
entry at the same rate, and would leave that direction unless it is an axis. So a Householder
reflection of column j exchanges the base's column gⱼ and the axis sⱼeⱼ, where sⱼ = −sign(gⱼⱼ).
Lengths, and so Jacobians, are unchanged.

A map stores the scaled signs tⱼ = sⱼ/(1 + |gⱼⱼ|). Zero stands for no reflection. For complex
matrices the inner product is the real one.
"""

from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.autograd import is_transformed, records
from torch_stiefel.nn._products import diagonal, ordered_like


def scaled_signs(frames: Tensor) -> Tensor:
    """The t (..., p) of frames (..., n, p)."""
    entries = diagonal(frames)
    return torch.where(entries < 0, 1, -1) / (1 + entries.abs())


def reflect_and_shift(x: Tensor, shift: Tensor, signs: Tensor, scale: float) -> Tensor:
    """`shift` plus the reflected `x`, where the base is `scale` times `shift`."""
    shift = ordered_like(shift, x)
    if records(x) and not is_transformed(x):
        return _Reflect.apply(x, shift, signs, scale)
    return _reflect(x, shift, signs, scale, 1)


def _reflect(x: Tensor, shift: Tensor, signs: Tensor, scale: float, shifts: int) -> Tensor:
    along = torch.linalg.vecdot(shift, x, dim=-2).real
    change = along.mul(signs).addcmul(signs.abs(), diagonal(x), value=-1 / scale)
    lengths = torch.rsub(change * signs.sign(), shifts, alpha=scale**2)
    reflected = x.addcmul(shift, lengths.unsqueeze(-2))
    diagonal(reflected).add_(change, alpha=scale)
    return reflected


class _Reflect(torch.autograd.Function):
    """A reflection is its own adjoint."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, shift: Tensor, signs: Tensor, scale: float) -> Tensor:
        ctx.save_for_backward(shift, signs)
        ctx.scale = scale
        return _reflect(x, shift, signs, scale, 1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        shift, signs = ctx.saved_tensors
        return _reflect(gradient, shift, signs, ctx.scale, 0), None, None, None
