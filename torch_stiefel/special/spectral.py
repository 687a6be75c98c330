"""The log normaliser as a function of the whole matrix F, with derivatives that survive ties.

Autograd through an SVD divides by sᵢ² − sⱼ², and F = κ · frame has every singular value tied. So
the singular vectors are constants here, and what they contribute is written out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.autograd import is_transformed
from torch_stiefel._upstream.gradients import tracks_gradient
from torch_stiefel.geometry import batched
from torch_stiefel.geometry.frames import determinant_sign, scale_last_column

# A symmetric function from singular values (..., p) to (...).
OfSingularValues = Callable[[Tensor], Tensor]
# A function of eigenvalues (..., n) and weights (..., p), through their products alone.
OfEigenvalues = Callable[[Tensor, Tensor], Tensor]

_NUDGE = 1e-6


def decompose(matrix: Tensor, special: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Constant U, s and V with F = U diag(s) Vᵀ. If `special`, U and V are rotations.

    Entries that are not finite count as zero, because the SVD would raise for the whole batch.
    """
    finite = matrix.detach().nan_to_num(0.0, 0.0, 0.0)
    left, values, right = batched.svd(finite)
    if not special:
        return left, values, right.mT
    left_sign, right_sign = determinant_sign(left), determinant_sign(right)
    values = scale_last_column(values.unsqueeze(-2), left_sign * right_sign).squeeze(-2)
    return scale_last_column(left, left_sign), values, scale_last_column(right.mT, right_sign)


def singular_values(matrix: Tensor, special: bool) -> Tensor:
    """The s of `decompose`, with a first derivative, and NaN where F is not finite."""
    left, _, right = decompose(matrix, special)
    return torch.linalg.vecdot(left, matrix @ right, dim=-2)


def spectral_value(matrix: Tensor, function: OfSingularValues, special: bool) -> Tensor:
    """function(s(F)) for float64 F (..., n, p), with two derivatives."""
    value = function(singular_values(matrix, special))
    if not _may_need_curvature(matrix):
        return value
    return _WithCurvature.apply(matrix, value, function, special)


def symmetric_value(matrix: Tensor, weights: Tensor, function: OfEigenvalues) -> Tensor:
    """function(eigenvalues, weights) for symmetric float64 (..., n, n), with two derivatives."""
    axes = batched.eigh(matrix.detach().nan_to_num(0.0, 0.0, 0.0))[1]
    core = axes.mT @ matrix @ axes
    value = function(core.diagonal(dim1=-2, dim2=-1), weights)
    if not _may_need_curvature(matrix):
        return value
    return value + _Turning.apply(core.expand(*value.shape, -1, -1), weights.detach(), function)


def _may_need_curvature(matrix: Tensor) -> bool:
    """Compiled code has no second derivative, and the compiler refuses a custom `jvp`."""
    return tracks_gradient(matrix) and not torch.compiler.is_compiling()


def gradient_of(function: OfSingularValues, values: Tensor) -> Tensor:
    """The gradient of a function of each row. In inference mode, torch 2.8's would be zero."""
    if torch.compiler.is_compiling():
        function(values)  # The compiler cannot guard a NumPy table that it first meets in `grad`.
    elif torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            return gradient_of(function, values.clone())
    if is_transformed(values):
        return torch.func.grad(lambda x: function(x).sum())(values)
    # The first call of `torch.func.grad` spends seconds on importing the compiler.
    is_recorded = torch.is_grad_enabled() and values.requires_grad
    with torch.enable_grad():
        x = values if is_recorded else values.detach().requires_grad_()
        return torch.autograd.grad(function(x).sum(), x, create_graph=is_recorded)[0]


def spectral_gradient(matrix: Tensor, function: OfSingularValues, special: bool) -> Tensor:
    """The gradient of `spectral_value`, U diag(∇function) Vᵀ, itself differentiable once."""
    gradient = partial(gradient_of, function)
    left, values, right = decompose(matrix, special)
    # Zero in value, and F in its derivative.
    change = (matrix - matrix.detach()) @ right
    core = left.mT @ change
    gradients = gradient(values + core.diagonal(dim1=-2, dim2=-1))
    result = left * gradients.unsqueeze(-2)
    if torch.is_grad_enabled():
        stretch, spin = _divided_differences(values, gradients.detach(), gradient)
        turn = (stretch * (core + core.mT) + spin * (core - core.mT)) / 2
        tilt = spin.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
        result = result + left @ turn + (change - left @ core) * tilt
    return result @ right.mT


def _divided_differences(
    values: Tensor, gradients: Tensor, gradient: OfSingularValues
) -> tuple[Tensor, Tensor]:
    """(gᵢ ∓ gⱼ) / (sᵢ ∓ sⱼ). Where that is nearly 0/0, it is taken at values pulled apart."""
    p = values.shape[-1]
    nudge = _NUDGE * (values.abs() + 1)
    apart = values + nudge * torch.arange(p, 0, -1, device=values.device)
    gradients_apart = gradient(apart)

    def quotient(sign: int) -> Tensor:
        def pair(x: Tensor) -> Tensor:
            return x.unsqueeze(-1) + sign * x.unsqueeze(-2)

        tied = pair(values).abs() < nudge.unsqueeze(-1)
        return torch.where(
            tied, pair(gradients_apart) / pair(apart), pair(gradients) / pair(values)
        )

    diagonal = torch.eye(p, dtype=torch.bool, device=values.device)
    return quotient(-1).masked_fill(diagonal, 0.0), quotient(1)


class _WithCurvature(torch.autograd.Function):
    """Passes `value` through. Only a gradient that may be differentiated takes the longer way."""

    @staticmethod
    def forward(matrix: Tensor, value: Tensor, function: OfSingularValues, special: bool) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.options = inputs[2:]

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple:
        if not torch.is_grad_enabled():
            return None, incoming, None, None
        gradient = spectral_gradient(ctx.saved_tensors[0], *ctx.options)
        return incoming[..., None, None] * gradient, None, None, None

    @staticmethod
    def jvp(ctx: Any, _: Tensor, of_value: Tensor, *__: None) -> Tensor:
        return of_value

    @staticmethod
    def vmap(info: Any, dims: tuple, matrix: Tensor, value: Tensor, *options: Any) -> tuple:
        moved = matrix.movedim(dims[0], 0), value.movedim(dims[1], 0)
        return _WithCurvature.apply(*moved, *options), 0


class _Turning(torch.autograd.Function):
    """Zero, with the second derivative that the eigenvectors of a diagonal `core` contribute."""

    generate_vmap_rule = True

    @staticmethod
    def forward(core: Tensor, weights: Tensor, function: OfEigenvalues) -> Tensor:
        return core.new_zeros(core.shape[:-2])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.save_for_forward(*inputs[:2])
        ctx.function = inputs[2]

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple:
        if not torch.is_grad_enabled():
            return None, None, None
        core, weights = ctx.saved_tensors
        # In these units the nudge is small whatever the weights' size.
        unit = weights.abs().amax(-1, keepdim=True).clamp(min=1e-100)
        gradient = partial(gradient_of, lambda values: ctx.function(values, weights / unit))
        values = core.detach().diagonal(dim1=-2, dim2=-1) * unit
        stretch = _divided_differences(values, gradient(values), gradient)[0]
        scale = (incoming.unsqueeze(-1) * unit.square()).unsqueeze(-1)
        return scale * stretch * (core - core.detach()), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return tangent.new_zeros(tangent.shape[:-2])
