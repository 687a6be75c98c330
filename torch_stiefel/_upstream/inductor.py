"""Compiling a graph of torch operators with Inductor, which is slow to import."""

import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.fx import GraphModule


def compile_graph(graph: GraphModule, examples: list[Tensor]) -> Callable[..., Any]:
    """Inductor alone, without the guards that `torch.compile` would check in every call."""
    import torch._inductor

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*_prims_common.check", FutureWarning)
        return torch._inductor.compile(graph, [*examples])
