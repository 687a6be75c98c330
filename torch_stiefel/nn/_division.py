"""GM⁻¹ for large square matrices, which is where a square Cayley layer spends its time."""

from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular


def divide(numerator: Tensor, matrix: Tensor) -> Tensor:
    """`numerator` times the inverse of `matrix`, both (..., n, n). It has no forward mode."""
    return _Division.apply(numerator, matrix)[0]


class _Division(torch.autograd.Function):
    """The gradient reuses the quotient: two products, where autograd would take three."""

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
        in_numerator = gradient @ inverse.mT
        return in_numerator, -(quotient.mT @ in_numerator)
