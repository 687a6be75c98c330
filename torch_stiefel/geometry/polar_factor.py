"""The polar factor, with derivatives of every order that exist at equal singular values.

Autograd through an SVD divides by sᵢ² − sⱼ². The polar factor's own derivative divides only by
sᵢ + sⱼ, so it is written out here in terms of one Sylvester equation.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_stiefel._upstream.autograd import in_forward_mode, is_tracing, nested_forward_mode
from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_tall
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.geometry import batched
from torch_stiefel.geometry.frames import determinant_sign, scale_last_column, warn_if_rounded


@takes_arrays
@full_precision
def polar(x: Tensor, special: bool = False) -> Tensor:
    """The frame nearest to `x`: Q = X(XᵀX)^(−1/2).

    It comes from a thin SVD, so it is orthonormal to rounding however ill conditioned `x` is.
    A rank-deficient `x` has many nearest frames: one is returned, and it has no gradient.
    A matrix with a NaN or infinite entry gives NaN and leaves the rest of the batch alone.

    Args:
        x: Shape (..., n, p) with p ≤ n, float32 or float64.
        special: Give the nearest rotation, of determinant +1, to a square `x`. It is unique, and
            has finite derivatives, unless the rank is below n − 1, or det X < 0 and the two least
            singular values are equal.

    Returns:
        Shape (..., n, p).
    """
    check_tall("x", x)
    if special and x.shape[-2] != x.shape[-1]:
        raise ValueError(
            f"special=True is for n × n matrices, but x has shape {tuple(x.shape)}. A frame with "
            "fewer columns has no determinant, so leave it out."
        )
    warn_if_rounded(x)
    return polar_by_svd(x, special)


def polar_by_svd(x: Tensor, special: bool = False) -> Tensor:
    """`polar` without checks, also for complex matrices unless `special`."""
    if is_tracing():  # A saved trace holds no Python function. This has the first derivative.
        factors = decompose(x.detach(), special)
        return factors[0] + _first_derivative(x - x.detach(), *factors, special=special)
    # torch.compile refuses a function that defines forward mode.
    function = _Polar if torch.compiler.is_compiling() else _PolarWithForwardMode
    return function.apply(x, special)[0]


def decompose(x: Tensor, special: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """Q, V and s of X = Q V diag(s) Vᵀ, for callers that differentiate by hand.

    If `special`, Q is a rotation and the last of s has the sign of det X.
    """
    finite = x.nan_to_num(0.0, 0.0, 0.0)  # The SVD would raise for the whole batch.
    left, values, right = batched.svd(finite)
    if special:
        sign = determinant_sign(left @ right)
        left = scale_last_column(left, sign)
        values = scale_last_column(values.unsqueeze(-2), sign).squeeze(-2)
    nan_if_not_finite = (x - finite).sum((-2, -1), keepdim=True) * 0
    return left @ (right + nan_if_not_finite), right.mH, values


def polar_vjp(
    gradient: Tensor, frame: Tensor, vectors: Tensor, values: Tensor, log_det_weight: float = 0.0
) -> Tensor:
    """A gradient in Q carried to X, from the output of `decompose`. First order only.

    `log_det_weight` adds the gradient of that multiple of ½ log det(XᵀX), at almost no cost.
    """
    product = torch.bmm if frame.dim() == gradient.dim() == 3 else torch.matmul  # bmm is leaner.
    root, inside = polar_vjp_factors(product(frame.mH, gradient), vectors, values, log_det_weight)
    return product(gradient, root) + product(frame, inside)


def polar_vjp_factors(
    overlap: Tensor, vectors: Tensor, values: Tensor, log_det_weight: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The p × p matrices that multiply the gradient Γ and Q in `polar_vjp`, from QᴴΓ."""
    product = torch.bmm if overlap.dim() == vectors.dim() == 3 else torch.matmul
    transposed, row = vectors.mH, values.unsqueeze(-2)
    overlap = product(transposed, product(overlap, vectors))
    if log_det_weight:
        overlap.diagonal(0, -2, -1).sub_(log_det_weight)
    spin = (overlap - overlap.mH) / (row + row.mT) - overlap / row
    return product(vectors / row, transposed), product(product(vectors, spin), transposed)


def _solve_in_eigenbasis(rhs: Tensor, vectors: Tensor, values: Tensor) -> Tensor:
    sums = values.unsqueeze(-1) + values.unsqueeze(-2)
    if not rhs.is_complex():  # A real skew matrix has no diagonal, so one of s may be zero.
        sums = sums + torch.diag_embed(torch.full_like(values, torch.inf))
    return vectors @ (vectors.mH @ rhs @ vectors / sums) @ vectors.mH


def _first_derivative(
    direction: Tensor, frame: Tensor, vectors: Tensor, values: Tensor, *, special: bool
) -> Tensor:
    if not special:
        return polar_vjp(direction, frame, vectors, values)
    overlap = frame.mT @ direction
    return frame @ _solve_in_eigenbasis(overlap - overlap.mT, vectors, values)


def _derivative(
    direction: Tensor, x: Tensor, frame: Tensor, vectors: Tensor, values: Tensor
) -> Tensor:
    """`polar_vjp` in differentiable steps. It is self-adjoint, so it serves both modes."""
    stretch = frame.mH @ x
    overlap = frame.mH @ direction
    turn = frame @ _Sylvester.apply(stretch, overlap - overlap.mH, vectors, values)
    if x.shape[-2] == x.shape[-1]:
        return turn
    return (direction - frame @ overlap) @ torch.linalg.inv_ex(stretch)[0] + turn


class _Polar(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, special: bool) -> tuple[Tensor, Tensor, Tensor]:
        return decompose(x, special)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, bool], output: tuple[Tensor, ...]) -> None:
        x, ctx.special = inputs
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(x, *output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, *_: Tensor) -> tuple[Tensor, None]:
        x, *factors = ctx.saved_tensors
        if torch.compiler.is_compiling() or not (torch.is_grad_enabled() or in_forward_mode()):
            return _first_derivative(gradient, *factors, special=ctx.special), None
        return _derivative(gradient, x, *factors), None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int, None], x: Tensor, special: bool) -> tuple[Any, Any]:
        return _PolarWithForwardMode.apply(x.movedim(in_dims[0], 0), special), (0, 0, 0)


class _PolarWithForwardMode(_Polar):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, bool], output: tuple[Tensor, ...]) -> None:
        _Polar.setup_context(ctx, inputs, output)
        ctx.save_for_forward(inputs[0], *output)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> tuple[Tensor, None, None]:
        with nested_forward_mode():
            return _derivative(tangent, *map(_primal, ctx.saved_tensors)), None, None


class _Sylvester(torch.autograd.Function):
    """The skew Ω with PΩ + ΩP = C, given the eigenvectors and eigenvalues of P as constants."""

    @staticmethod
    def forward(stretch: Tensor, rhs: Tensor, vectors: Tensor, values: Tensor) -> Tensor:
        return _solve_in_eigenbasis(rhs, vectors, values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        stretch, _, vectors, values = inputs
        ctx.save_for_backward(stretch, output, vectors, values)
        ctx.save_for_forward(stretch, output, vectors, values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        stretch, solution, vectors, values = ctx.saved_tensors
        adjoint = _Sylvester.apply(stretch, gradient, vectors, values)
        return -(adjoint @ solution.mH + solution.mH @ adjoint), adjoint, None, None

    @staticmethod
    def jvp(ctx: Any, d_stretch: Tensor, d_rhs: Tensor, *_: Tensor) -> Tensor:
        with nested_forward_mode():
            stretch, solution, vectors, values = map(_primal, ctx.saved_tensors)
            rhs = d_rhs - d_stretch @ solution - solution @ d_stretch
            return _Sylvester.apply(stretch, rhs, vectors, values)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:
        batched = (
            part.expand(info.batch_size, *part.shape) if dim is None else part.movedim(dim, 0)
            for part, dim in zip(inputs, in_dims, strict=True)
        )
        return _Sylvester.apply(*batched), 0


def _primal(tensor: Tensor) -> Tensor:
    return unpack_dual(tensor).primal
