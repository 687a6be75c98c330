"""Tracing a function to a graph of torch operators, and compiling that graph with Inductor."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch._inductor
from torch import Tensor
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import make_fx

# The operator by which `cholesky`, `solve` and the like raise; its first argument is their status.
LINALG_CHECK = torch.ops.aten._linalg_check_errors.default


def trace(function: Callable[[Tensor], Any], example: Tensor) -> GraphModule:
    """Record a function on tensors that hold no values, so any look at a value raises."""
    aten = torch.ops.aten
    table: dict[Any, Any] = {aten.special_log_ndtr.default: _log_ndtr, aten.bmm.default: _bmm}
    return make_fx(function, table, "fake", _allow_non_fake_inputs=True)(example)


def _bmm(left: Tensor, right: Tensor) -> Any:
    """`vmap` repeats the data for each chain, where one product would serve them all."""
    if left.stride(0) or len(left) == 1:
        return NotImplemented
    return (right.mT.flatten(0, 1) @ left[0].mT).unflatten(0, (len(left), -1)).mT.contiguous()


def _log_ndtr(z: Tensor) -> Tensor:
    """Inductor cannot fuse or vectorise log_ndtr, which is most of the cost of a probit model.

    This form is exact to rounding in absolute terms, which is what a log density needs.
    """
    limit = -35.0 if z.dtype == torch.float64 else -11.0
    tail = torch.erfc(z.abs() * math.sqrt(0.5)) / 2
    w = z.square().reciprocal()
    series = (1 + w * (-1 + w * (3 + w * (-15 + w * 105)))) / (-z * math.sqrt(2 * math.pi))
    body = torch.where(z < limit, series, torch.where(z < 0, tail, 1 - tail)).log()
    return torch.where(z < limit, body - z.square() / 2, body)


def compile_graph(graph: GraphModule, examples: list[Tensor]) -> Callable[..., Any]:
    """Inductor alone, without the guards that `torch.compile` would check in every call."""
    options = {"size_asserts": False, "alignment_asserts": False}
    return torch._inductor.compile(graph, [*examples], options)
