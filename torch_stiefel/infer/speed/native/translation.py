"""From a program's calls to statements. A call with no C++ form is taken apart or left to torch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import Call, decomposition_of, memory_of
from torch_stiefel.infer.speed.native.algebra import ALGEBRA
from torch_stiefel.infer.speed.native.composites import COMPOSITES
from torch_stiefel.infer.speed.native.indexing import INDEXING
from torch_stiefel.infer.speed.native.pointwise import EXPRESSIONS, write_pointwise
from torch_stiefel.infer.speed.native.products import PRODUCTS
from torch_stiefel.infer.speed.native.reductions import REDUCTIONS
from torch_stiefel.infer.speed.native.statements import (
    TYPES,
    Buffer,
    Statement,
    UnsupportedError,
    Writer,
)
from torch_stiefel.infer.speed.program import Program, UnrecordableError, record_parts

_WRITERS = REDUCTIONS | INDEXING | PRODUCTS | ALGEBRA
_MOST_DEPTH = 4  # Of parts within parts.
# The others come from an overload that a writer does not know.
_REFUSALS = UnsupportedError, UnrecordableError, LookupError, RuntimeError, TypeError


class Translation(NamedTuple):
    """The statements read the first of `ends`, and fill the others with the `outputs`."""

    statements: list[Statement]
    ends: list[Buffer]
    outputs: list[Tensor]

    @property
    def left_to_torch(self) -> list[str]:
        """The operators for which torch is called in every run."""
        return [one.call.call.name for one in self.statements if one.call and not one.code]


def translate(
    program: Program, needs_torch: Callable[[Call], bool] = lambda _: False
) -> Translation:
    """The program's statements. Torch makes the calls that `needs_torch`, whatever they are."""
    writer = Writer(program.variables)
    ends = [writer.buffer(program.input)]
    outputs = [writer.temporary(one.shape, one.dtype) for one in program.outputs]
    pairs = zip(outputs, program.outputs, strict=True)
    copies = [Call(torch.ops.aten.copy_.default, pair, {}, pair[:1]) for pair in pairs]
    for call in program.calls + copies:
        if not all(one.is_cpu for one in [*call.inputs, *call.results]):
            raise UnrecordableError("it works on more than one device")
        try:
            with writer.all_or_nothing():
                if needs_torch(call):
                    raise UnsupportedError
                _write(writer, call, _MOST_DEPTH)
        except _REFUSALS:
            writer.leave_to_torch(call)
    ends += map(writer.buffer, outputs)
    for buffer in ends:
        buffer.is_pinned = True
    return Translation(writer.statements, ends, outputs)


def _write(writer: Writer, call: Call, depth: int) -> None:
    name, given, results = call.name.removesuffix("_"), call.readable, list(call.results)
    if any(one.layout != torch.strided or one.dtype not in TYPES for one in call.inputs + results):
        raise UnsupportedError
    for result in results:
        writer.declare(result)
    if name in ("max", "min") and "other" in given:
        name += "imum"
    if name in EXPRESSIONS:
        return write_pointwise(writer, name, given, results[0])
    if name not in _WRITERS:
        return _write_parts(writer, call, COMPOSITES.get(name) or decomposition_of(call), depth)
    if set(map(memory_of, results)).isdisjoint(map(memory_of, call.inputs)):
        return _WRITERS[name](writer, given, *results)
    apart = [writer.temporary(one.shape, one.dtype) for one in results]
    _WRITERS[name](writer, given, *apart)
    for result, value in zip(results, apart, strict=True):
        writer.copy(result, value)
    return None


def _write_parts(
    writer: Writer, call: Call, function: Callable[..., Any] | None, depth: int
) -> None:
    if function is None or not depth:
        raise UnsupportedError
    varying = [one for one in call.inputs if not writer.is_constant(one)]
    parts, values = record_parts(lambda: function(*call.args, **call.kwargs), varying)
    for part in parts:
        for result in part.results:
            writer.adopt(result)
        _write(writer, part, depth - 1)
    if len(values) != len(call.results):
        raise UnsupportedError
    for result, value in zip(call.results, values, strict=True):
        writer.copy(result, value)
