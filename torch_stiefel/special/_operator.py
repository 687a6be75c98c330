"""A log normaliser as one torch operator, with its first and second derivatives.

How long a series or a flow runs depends on the parameters' values. Behind an operator, that is
hidden from `vmap` and from tracing, and autograd records one node instead of thousands.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# The exact value hands over to an approximation between its reach and this multiple of it.
HANDOVER = 1.5
_COMPLEX_STEP = 1e-40
_LIBRARY = torch.library.Library("torch_stiefel", "FRAGMENT")


def define_normalizer(
    family: str, argument: str, options: str, solve: Callable[..., tuple[Tensor, Tensor]]
) -> None:
    """Register the operators `family_normalizer` and `family_hessian`.

    Args:
        family: The name by which `exact_normalizer` calls them.
        argument: The name of the parameters, shaped (..., k), in the schema.
        options: The schema of the remaining arguments.
        solve: Gives log Z (...) and its gradient (..., k). It must be analytic, and accept complex
            parameters.
    """

    def hessian_product(x: Tensor, vector: Tensor, *rest: Any) -> Tensor:
        # A complex step subtracts nothing, and so is as accurate as the gradient.
        step = _COMPLEX_STEP / vector.abs().amax(-1, keepdim=True).clamp(min=1e-200)
        return (solve(torch.complex(x, step * vector), *rest)[1].imag / step).contiguous()

    _LIBRARY.define(f"{family}_normalizer(Tensor {argument}, {options}) -> (Tensor, Tensor)")
    _LIBRARY.define(f"{family}_hessian(Tensor {argument}, Tensor vector, {options}) -> Tensor")
    _LIBRARY.impl(f"{family}_normalizer", solve, "CompositeExplicitAutograd")
    _LIBRARY.impl(f"{family}_hessian", hessian_product, "CompositeExplicitAutograd")
    torch.library.register_fake(
        f"torch_stiefel::{family}_normalizer",
        lambda x, *_: (x.new_empty(x.shape[:-1]), x.new_empty(x.shape)),
        lib=_LIBRARY,
    )
    torch.library.register_fake(
        f"torch_stiefel::{family}_hessian", lambda x, *_: x.new_empty(x.shape), lib=_LIBRARY
    )


def exact_normalizer(family: str, x: Tensor, *options: Any) -> Tensor:
    """log Z (...) for float64 parameters (..., k)."""
    # The compiler refuses a custom `jvp`.
    function = _Normalizer if torch.compiler.is_compiling() else _WithForwardMode
    return function.apply(x, family, options)[0]


def hand_over(exact: Tensor, approximate: Tensor, share_of_reach: Tensor) -> Tensor:
    """The exact value within its reach, then a quintic step, with two continuous derivatives."""
    past = ((share_of_reach - 1) / (HANDOVER - 1)).clamp(0, 1)
    return torch.lerp(exact, approximate, past**3 * (10 - 15 * past + 6 * past**2))


class _Normalizer(torch.autograd.Function):
    """x ↦ (log Z, ∇log Z). The gradient is an output so that it has a derivative."""

    @staticmethod
    def forward(x: Tensor, family: str, options: tuple) -> tuple[Tensor, Tensor]:
        return getattr(torch.ops.torch_stiefel, f"{family}_normalizer")(x, *options)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        ctx.options = inputs[1:]
        ctx.save_for_backward(inputs[0], output[1])
        ctx.save_for_forward(inputs[0], output[1])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, of_value: Tensor | None, of_gradient: Tensor | None) -> tuple:
        x, gradient = ctx.saved_tensors
        result = None if of_value is None else of_value.unsqueeze(-1) * gradient
        if of_gradient is not None:
            curvature = _HessianProduct.apply(x, of_gradient, *ctx.options)
            result = curvature if result is None else result + curvature
        return result, None, None


class _WithForwardMode(_Normalizer):
    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> tuple[Tensor, Tensor]:
        x, gradient = ctx.saved_tensors
        return (gradient * tangent).sum(-1), _HessianProduct.apply(x, tangent, *ctx.options)

    @staticmethod
    def vmap(info: Any, dims: tuple, x: Tensor, family: str, options: tuple) -> tuple:
        return _WithForwardMode.apply(x.movedim(dims[0], 0), family, options), (0, 0)


class _HessianProduct(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, vector: Tensor, family: str, options: tuple) -> Tensor:
        return getattr(torch.ops.torch_stiefel, f"{family}_hessian")(x, vector, *options)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> tuple:
        raise NotImplementedError("This normaliser has two derivatives, not three.")

    @staticmethod
    def vmap(info: Any, dims: tuple, x: Tensor, vector: Tensor, *options: Any) -> tuple:
        x, vector = (
            one.expand(info.batch_size, *one.shape) if dim is None else one.movedim(dim, 0)
            for one, dim in zip((x, vector), dims, strict=False)
        )
        return _HessianProduct.apply(x, vector, *options), 0
