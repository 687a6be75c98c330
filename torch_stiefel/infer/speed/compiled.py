"""A target whose model, maps and gradient are traced once and compiled."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Interpreter, Node

from torch_stiefel._upstream.inductor import (
    LINALG_CHECK,
    compile_graph,
    trace,
    with_faster_products,
)
from torch_stiefel._warnings import PerformanceWarning, warn
from torch_stiefel.infer.density.target import Target, agree, first_line, trial_point


def compile_target(target: Target, position: Tensor) -> Target:
    """The compiled target for positions of this shape, or `target` itself with a notice."""
    if target.density is target.joint and not target.joint.vectorised:
        reason = "it does not run under torch.vmap"
    else:
        try:
            position = trial_point(target, position)
            expected = target(position)
            compiled = _CompiledTarget(target, position)
            if agree([*compiled(position), compiled.gradient(position)], [*expected, expected[1]]):
                return compiled
            reason = "the compiled density differs"
        except Exception as error:  # Tracing and the C++ compiler fail in many ways.
            reason = first_line(error)
    warn(
        f"The model could not be compiled ({reason}), so it runs as it is. Compiling needs a C++ "
        "compiler, and a model that never branches on a tensor's value. Do such work on the data "
        "before the model, and use torch.where inside it.",
        PerformanceWarning,
    )
    return target


class _CompiledTarget(Target):
    def __init__(self, eager: Target, position: Tensor) -> None:
        super().__init__(eager.space, eager.joint, eager.density)
        self._shape = position.shape
        self._both = _compiled(trace(eager, position), position, is_hot=False)
        # Leaving out the density more than halves the cost of a small model's step.
        steering = trace(lambda x: (eager.gradient(x),), position)
        self._gradient = _compiled(steering, position, is_hot=True)

    def _evaluate(self, position: Tensor, with_density: bool) -> tuple[Tensor | None, Tensor]:
        if position.shape == self._shape:
            if with_density:
                density, gradient, *statuses = self._both(position)
            else:
                with torch.inference_mode():
                    density, (gradient, *statuses) = None, self._gradient(position)
            if not any(status.any() for status in statuses):
                return density, gradient
        return super()._evaluate(position, with_density)


def _compiled(graph: GraphModule, position: Tensor, is_hot: bool) -> Callable[[Tensor], Any]:
    graph = _with_statuses_as_outputs(graph)
    graph = with_faster_products(trace(torch.func.functionalize(graph), position), position)
    graph, constants = _fold_constants(graph, position)
    function = compile_graph(graph, [position, *constants], is_hot)
    return lambda x: function(x.contiguous(), *constants)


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
