"""The exact normaliser as one operator, with its first and second derivatives.

How long the series or the flow runs depends on the values of κ. Behind an operator, that is hidden
from `vmap` and from tracing, and autograd records one node instead of thousands.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.warnings import ApproximationWarning, warn
from torch_stiefel.special._flow import by_flow, rows_at_once
from torch_stiefel.special._series import by_series, count_bits, count_terms

# By count of bits: the number of terms past which the flow is faster than the series.
_FLOW_FROM = {1: 150, 2: 150, 3: 250, 4: 800, 5: 2000, 6: 8000, 7: 30000, 8: 60000}
# By count of bits: the Σκ up to which the series is used alone, where the flow is too large.
_SERIES_REACH = {9: 2e4, 10: 2e4, 11: 2e4, 12: 2e4, 13: 4e3, 14: 4e3, 15: 600.0, 16: 600.0}
# The series hands over to the approximation between its reach and this multiple of it.
HANDOVER = 1.5
# Past this, what log Z gains beyond κ itself is lost to rounding.
_SATURATED = 1e17
_SERIES_ENTRIES = 2**16
_COMPLEX_STEP = 1e-40


def exact_reach(p: int, special: bool) -> float:
    """The largest Σ|κ| for which the normaliser is exact."""
    bits = count_bits(p, special)
    return torch.inf if bits in _FLOW_FROM else _SERIES_REACH.get(bits, 0.0)


def warn_approximate(p: int, special: bool) -> None:
    """Say that the saddlepoint approximation stands in."""
    reach = exact_reach(p, special)
    cause = f"and concentrations that sum to over {reach:g}" if reach else "at any concentration"
    warn(
        f"The normaliser for {p} columns {cause} is a saddlepoint approximation, whose error "
        'the manual tabulates. Ask for "saddlepoint" by name to use it without this warning.',
        ApproximationWarning,
    )


def canonical(kappa: Tensor) -> Tensor:
    """The κ with the same normaliser on SO(n) that descends in size, with only its last signed."""
    ordered = kappa.gather(-1, kappa.detach().abs().argsort(dim=-1, descending=True))
    signs = 1 - 2 * (ordered < 0).to(kappa.dtype)
    return ordered * torch.cat([signs[..., :-1], signs[..., :-1].prod(-1, keepdim=True)], -1)


def _solve(kappa: Tensor, n: int, special: bool) -> tuple[Tensor, Tensor]:
    """Give each row of κ, non-negative or canonical, to the method that suits it.

    Rows that are not finite give NaN. Rows past the handover give zero, for the caller to replace.
    """
    p = kappa.shape[-1]
    bits, reach = count_bits(p, special), exact_reach(p, special)
    flat = kappa.reshape(-1, p)
    clipped = flat.real.clamp(-_SATURATED, _SATURATED)
    terms, total = count_terms(clipped, n), flat.real.abs().sum(-1)
    series_rows = max(1, _SERIES_ENTRIES >> bits)
    if bits in _FLOW_FROM:
        use_series = terms <= _FLOW_FROM[bits]
    else:
        use_series = total < HANDOVER * reach
        if ((total > reach) & total.isfinite()).any():
            warn_approximate(p, special)
    if 0 < len(flat) <= series_rows and use_series.all():
        value, gradient = by_series(flat, n, special)
        return value.view(kappa.shape[:-1]), gradient.reshape(kappa.shape)

    value = (total * 0).to(kappa.dtype)
    gradient = value.unsqueeze(-1).repeat(1, p)
    bounded = torch.where(clipped == flat.real, flat, clipped)

    def fill(method: Callable[..., tuple[Tensor, Tensor]], chosen: Tensor, at_once: int) -> None:
        index = chosen.nonzero().squeeze(-1)
        # A chunk runs as long as its slowest row, so like goes with like.
        for rows in index[terms[index].argsort()].split(at_once) if len(index) else ():
            value[rows], gradient[rows] = method(bounded[rows], n, special)
            value[rows] += (flat[rows] - bounded[rows]).sum(-1)

    fill(by_series, use_series, series_rows)
    if bits in _FLOW_FROM:
        fill(by_flow, ~use_series & total.isfinite(), rows_at_once(bits))
    return value.view(kappa.shape[:-1]), gradient.view(kappa.shape)


def _hessian_product(kappa: Tensor, vector: Tensor, n: int, special: bool) -> Tensor:
    """By a complex step, which subtracts nothing and so is as accurate as the gradient."""
    step = _COMPLEX_STEP / vector.abs().amax(-1, keepdim=True).clamp(min=1e-200)
    return _solve(torch.complex(kappa, step * vector), n, special)[1].imag / step


_LIBRARY = torch.library.Library("torch_stiefel", "FRAGMENT")
_LIBRARY.define("langevin_normalizer(Tensor kappa, int n, bool special) -> (Tensor, Tensor)")
_LIBRARY.define("langevin_hessian(Tensor kappa, Tensor vector, int n, bool special) -> Tensor")
_LIBRARY.impl("langevin_normalizer", _solve, "CompositeExplicitAutograd")
_LIBRARY.impl("langevin_hessian", _hessian_product, "CompositeExplicitAutograd")
torch.library.register_fake(
    "torch_stiefel::langevin_normalizer",
    lambda kappa, n, special: (kappa.new_empty(kappa.shape[:-1]), kappa.new_empty(kappa.shape)),
    lib=_LIBRARY,
)
torch.library.register_fake(
    "torch_stiefel::langevin_hessian",
    lambda kappa, vector, n, special: kappa.new_empty(kappa.shape),
    lib=_LIBRARY,
)


class ExactNormalizer(torch.autograd.Function):
    """(κ, n, special) ↦ (log Z, ∇log Z). The gradient is an output so that it has a derivative."""

    @staticmethod
    def forward(kappa: Tensor, n: int, special: bool) -> tuple[Tensor, Tensor]:
        return torch.ops.torch_stiefel.langevin_normalizer(kappa, n, special)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        ctx.options = inputs[1:]
        ctx.save_for_backward(inputs[0], output[1])
        ctx.save_for_forward(inputs[0], output[1])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, of_value: Tensor | None, of_gradient: Tensor | None) -> tuple:
        kappa, gradient = ctx.saved_tensors
        result = None if of_value is None else of_value.unsqueeze(-1) * gradient
        if of_gradient is not None:
            curvature = _HessianProduct.apply(kappa, of_gradient, *ctx.options)
            result = curvature if result is None else result + curvature
        return result, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> tuple[Tensor, Tensor]:
        kappa, gradient = ctx.saved_tensors
        return (gradient * tangent).sum(-1), _HessianProduct.apply(kappa, tangent, *ctx.options)

    @staticmethod
    def vmap(info: Any, dims: tuple, kappa: Tensor, n: int, special: bool) -> tuple:
        return ExactNormalizer.apply(kappa.movedim(dims[0], 0), n, special), (0, 0)


class _HessianProduct(torch.autograd.Function):
    @staticmethod
    def forward(kappa: Tensor, vector: Tensor, n: int, special: bool) -> Tensor:
        return torch.ops.torch_stiefel.langevin_hessian(kappa, vector, n, special).contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> tuple:
        raise NotImplementedError("The matrix Langevin normaliser has two derivatives, not three.")

    @staticmethod
    def vmap(info: Any, dims: tuple, kappa: Tensor, vector: Tensor, n: int, special: bool) -> tuple:
        kappa, vector = (
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip((kappa, vector), dims, strict=False)
        )
        return _HessianProduct.apply(kappa, vector, n, special), 0
