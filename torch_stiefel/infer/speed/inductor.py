"""Compiling with Inductor, which fuses kernels: for accelerators, Windows and very large models."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Interpreter, Node

from torch_stiefel._upstream.inductor import LINALG_CHECK, compile_graph, trace
from torch_stiefel.infer.speed.replay import CompiledDensity, Density


class InductorDensity(CompiledDensity):
    """The density and the surrogate gradient, for positions of the shape of `example`."""

    def __init__(self, plain: Density, example: Tensor) -> None:
        super().__init__(plain)
        self._shape = example.shape
        self._both = _compiled(plain, example)
        self._gradient = _compiled(lambda x: (plain.gradient(x),), example)

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        if position.shape == self._shape:
            density, gradient, *statuses = self._both(position)
            if not any(status.any() for status in statuses):
                return density, gradient
        return self.plain(position)

    def gradient(self, position: Tensor) -> Tensor:
        if position.shape != self._shape:
            return self.plain.gradient(position)
        return self._gradient(position)[0]  # Looking at the statuses would synchronise.


def _compiled(
    function: Callable[[Tensor], Sequence[Tensor]], position: Tensor
) -> Callable[[Tensor], Any]:
    graph = _with_statuses_as_outputs(trace(function, position))
    graph, constants = _fold_constants(trace(torch.func.functionalize(graph), position), position)
    compiled = compile_graph(graph, [position, *constants])
    return lambda x: compiled(x.contiguous(), *constants)


def _with_statuses_as_outputs(module: GraphModule) -> GraphModule:
    """A failed factorisation must be seen, and a compiler may drop the check that raises."""
    graph = module.graph
    checks = [node for node in graph.nodes if node.target is LINALG_CHECK]
    output = graph.output_node()
    output.args = ((*output.all_input_nodes, *(check.args[0] for check in checks)),)
    for check in checks:
        graph.erase_node(check)
    module.recompile()
    return module


def _fold_constants(module: GraphModule, position: Tensor) -> tuple[GraphModule, list[Tensor]]:
    """Do once all that does not depend on the position, and pass the results as further inputs.

    With the data out of the graph, new data of the same shape hit the compiler's cache.
    """
    module.graph.eliminate_dead_code()
    varying: dict[Node, None] = {}
    for node in module.graph.nodes:
        if node.op in ("placeholder", "output") or varying.keys() & set(node.all_input_nodes):
            varying[node] = None
    fixed = {n: None for node in varying for n in node.all_input_nodes if n not in varying}
    interpreter = Interpreter(module, garbage_collect_values=False)
    interpreter.run(position)
    graph = Graph()
    first, *rest = varying
    copies = {first: graph.placeholder("position")}
    copies |= {node: graph.placeholder(f"constant_{index}") for index, node in enumerate(fixed)}
    for node in rest:
        copies[node] = graph.node_copy(node, copies.__getitem__)
        copies[node].meta = {}
    return GraphModule({}, graph), [interpreter.env[node].detach() for node in fixed]
