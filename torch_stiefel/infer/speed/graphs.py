"""A function of tensors as a graph with no writes and no constant work, for Inductor.

It is traced on real tensors. Torch's own tracer uses fake ones, which would stay behind in any
buffer that the function keeps, and cannot follow a branch on the data.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node

from torch_stiefel._upstream.dispatch import Call, memory_of, tensors_in, watching
from torch_stiefel._utils.modes import TURN
from torch_stiefel.infer.speed.program import UnrecordableError, depends_on_input, export_error

Function = Callable[..., Sequence[Tensor]]


def functional_graph(function: Function, inputs: list[Tensor]) -> tuple[GraphModule, list[Tensor]]:
    """The graph, and the constants that it takes after the inputs.

    Its outputs are the function's, and then the status of each factorisation, since the check that
    raises would synchronise. With the data out of it, new data can hit the compiler's cache.
    """
    graph, kept = _Tracer(inputs, folds=False).trace(function)

    @torch.func.functionalize
    def functional(arguments: Sequence[Tensor], kept: list[Tensor]) -> Sequence[Tensor]:
        # Copies, since it may write to what it keeps, and no call may see another's writes.
        return graph(*arguments, *(one.clone() for one in kept))

    return _Tracer(inputs, folds=True).trace(lambda *arguments: functional(arguments, kept))


class _Tracer:
    """If it `folds`, work that does not depend on the inputs is left out. That allows no writes."""

    def __init__(self, inputs: list[Tensor], folds: bool) -> None:
        self._inputs, self._folds, self._graph = inputs, folds, Graph()
        self._nodes: dict[int, tuple[Tensor, Node]] = {}  # Holding a tensor keeps its id unique.
        self._varying = set(map(memory_of, inputs))
        self._constants: dict[Node, Tensor] = {}
        self._statuses: list[Node] = []
        self._failure: UnrecordableError | None = None
        for index, tensor in enumerate(inputs):
            self._last_argument = self._graph.placeholder(f"input_{index}")
            self._nodes[id(tensor)] = tensor, self._last_argument

    def trace(self, function: Function) -> tuple[GraphModule, list[Tensor]]:
        with TURN, watching(self._run, self._note_export):
            outputs = function(*self._inputs)
        if self._failure:
            raise self._failure
        self._graph.output((*map(self._node, outputs), *self._statuses))
        if self._folds:
            self._graph.eliminate_dead_code()
        for node in [node for node in self._constants if not node.users]:
            self._graph.erase_node(node)
            del self._constants[node]
        return GraphModule({}, self._graph), list(self._constants.values())

    def _run(self, call: Call) -> Any:
        node, varies = None, False
        try:
            varies = depends_on_input(call, self._varies)
            if call.name == "_linalg_check_errors":
                self._statuses.append(self._node(call.args[0]))
            elif varies or not self._folds:
                traced = call.with_tensors(self._node)  # type: ignore[arg-type]
                node = self._graph.call_function(call.operator, traced.args, traced.kwargs)
        except UnrecordableError as error:  # Raised here, the function itself might catch it.
            self._failure = self._failure or error
        result = call.operator(*call.args, **call.kwargs)
        if node:
            self._bind(result, node)
        if varies:
            self._varying.update(map(memory_of, tensors_in([result, call.overwritten])))
        return result

    def _bind(self, result: object, node: Node) -> None:
        if isinstance(result, Tensor):
            self._nodes[id(result)] = result, node
        elif isinstance(result, list | tuple):
            for index, part in enumerate(result):
                self._bind(part, self._graph.call_function(operator.getitem, (node, index)))

    def _node(self, tensor: Tensor) -> Node:
        if id(tensor) not in self._nodes:
            self._nodes[id(tensor)] = tensor, self._alias(tensor) or self._constant(tensor)
        return self._nodes[id(tensor)][1]

    def _alias(self, tensor: Tensor) -> Node | None:
        """Autograd and `.data` make new tensors for the same entries without any operator."""
        if not self._varies(tensor):
            return None
        for known, node in reversed(self._nodes.values()):
            if self._varies(known) and _entries(known) == _entries(tensor):
                return node
        raise UnrecordableError("it makes a view of a latent value without any operator")

    def _constant(self, tensor: Tensor) -> Node:
        with self._graph.inserting_after(self._last_argument):
            self._last_argument = self._graph.placeholder(f"constant_{len(self._constants)}")
        value = tensor.detach()
        self._constants[self._last_argument] = value if self._folds else value.clone()
        return self._last_argument

    def _varies(self, tensor: Tensor) -> bool:
        return tensor.layout == torch.strided and memory_of(tensor) in self._varying

    def _note_export(self, tensor: Tensor, method: str) -> None:
        if not self._failure and self._varies(tensor):
            self._failure = export_error(method)


def _entries(tensor: Tensor) -> object:
    return memory_of(tensor), tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype
