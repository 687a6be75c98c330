"""Tracing a function to a graph of torch operators, and compiling that graph with Inductor."""

import contextlib
import copy
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch._inductor
from torch import Tensor
from torch._inductor.inductor_prims import force_stride_order
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import make_fx

# The operator by which `cholesky`, `solve` and the like raise; its first argument is their status.
LINALG_CHECK = torch.ops.aten._linalg_check_errors.default
_TINY_PRODUCT = 4000  # Multiplications, over the whole batch.


def trace(function: Callable[[Tensor], Any], example: Tensor) -> GraphModule:
    """Record a function on tensors that hold no values, so any look at a value raises."""
    table = {torch.ops.aten.special_log_ndtr.default: _log_ndtr}
    return make_fx(function, table, "fake", _allow_non_fake_inputs=True)(example)


def with_faster_products(graph: GraphModule, example: Tensor) -> GraphModule:
    """The same graph, which must not mutate its tensors, with batched products rewritten."""
    table = {torch.ops.aten.bmm.default: _bmm}
    return make_fx(graph, table, "fake", _allow_non_fake_inputs=True)(example)


def _bmm(left: Tensor, right: Tensor) -> Any:
    if left.is_cpu and left.numel() * right.shape[2] <= _TINY_PRODUCT:
        # A loop beats a call to BLAS, if it is not inlined into every reader of its result.
        if left.shape[2] > 8:
            return _stored((_stored(left).unsqueeze(2) * _stored(right.mT).unsqueeze(1)).sum(3))
        return _stored((_stored(left).unsqueeze(3) * _stored(right).unsqueeze(1)).sum(2))
    if left.stride(0) or len(left) == 1:
        return NotImplemented
    # `vmap` repeats the data for each chain, where one product serves them all.
    return (right.mT.flatten(0, 1) @ left[0].mT).unflatten(0, (len(left), -1)).mT.contiguous()


def _stored(tensor: Tensor) -> Tensor:
    tensor = tensor.contiguous()
    return force_stride_order(tensor, tensor.stride())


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


def compile_graph(graph: GraphModule, examples: list[Tensor], is_hot: bool) -> Callable[..., Any]:
    """Inductor alone, without the guards that `torch.compile` would check in every call.

    For a hot graph the calls between kernels are compiled too. That takes some seconds more, and
    saves a third of a small model's time.
    """
    options = {"size_asserts": False, "alignment_asserts": False}
    with _without_lowering_notes():
        if is_hot and examples[0].is_cpu:
            # Not every operator can be called from C++, and the Python route serves for all.
            with contextlib.suppress(Exception):
                native = options | {"cpp_wrapper": True}
                function = torch._inductor.compile(copy.deepcopy(graph), [*examples], native)
                function(*examples)
                return function
        return torch._inductor.compile(graph, [*examples], options)


@contextlib.contextmanager
def _without_lowering_notes() -> Iterator[None]:
    """Hide Inductor's notes on its own workings, about which a user can do nothing."""

    def is_news(record: logging.LogRecord) -> bool:
        return "missing a c-shim" not in record.getMessage()

    logger = logging.getLogger("torch._inductor.ir")
    logger.addFilter(is_news)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*_prims_common.check", FutureWarning)
            yield
    finally:
        logger.removeFilter(is_news)
