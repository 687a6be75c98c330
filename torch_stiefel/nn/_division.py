"""NM⁻¹, which is where a large Cayley layer spends its time."""

from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torch_stiefel._upstream.autograd import in_forward_mode, is_tracing

# Below this size the fixed cost of a custom gradient outweighs the product that it saves.
_LARGE = 96


def divide(numerator: Tensor, matrix: Tensor) -> Tensor:
    """`numerator` (..., n, p) times the inverse of `matrix` (..., p, p)."""
    if matrix.shape[-1] < _LARGE or in_forward_mode() or is_tracing():
        return numerator @ torch.linalg.inv_ex(matrix)[0]
    return _Division.apply(numerator, matrix)[0]


class _Division(torch.autograd.Function):
    """The gradient reuses the quotient: two products, fewer than autograd would take."""

    generate_vmap_rule = True

    @staticmethod
    def forward(numerator: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        # With Mᵀ = PLU the inverse is PL⁻ᵀU⁻ᵀ. Solves from the right, which `inv` does not use,
        # measured twice as fast as those from the left.
        factors, pivots, _ = torch.linalg.lu_factor_ex(matrix.mT)
        permutation = torch.lu_unpack(factors, pivots, unpack_data=False)[0]
        part = solve_triangular(factors.mT, permutation, upper=True, left=False, unitriangular=True)
        inverse = solve_triangular(factors.mT, part, upper=False, left=False)
        return numerator @ inverse, inverse

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(inputs[1], *output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
        matrix, quotient, inverse = ctx.saved_tensors
        if not torch.compiler.is_compiling() and torch.is_grad_enabled():
            inverse = torch.linalg.inv_ex(matrix)[0]  # A second derivative needs its graph.
        grad_numerator = gradient @ inverse.mH
        return grad_numerator, -(quotient.mH @ grad_numerator)
