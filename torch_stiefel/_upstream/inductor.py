"""Tracing a function to a graph of torch operators, and compiling that graph with Inductor.

Import it only where it is used, and guarded: it is slow to import, and serves only speed.
"""

import warnings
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
    return make_fx(function, tracing_mode="fake", _allow_non_fake_inputs=True)(example)


def compile_graph(graph: GraphModule, examples: list[Tensor]) -> Callable[..., Any]:
    """Inductor alone, without the guards that `torch.compile` would check in every call."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*_prims_common.check", FutureWarning)
        return torch._inductor.compile(graph, [*examples])
