"""Dropping the calls of a program that repeat another, change nothing, or feed no output."""

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import Call, memory_of, tensors_in
from torch_stiefel.infer.speed.program import Program, distinct, placed

# For each operator, the constant with which it returns its other argument.
_NEUTRAL = {"mul": 1, "div": 1, "pow": 1, "add": 0, "sub": 0}


def pruned(program: Program, keep_checks: bool) -> Program:
    """A shorter program with the same outputs. Checks are the calls that can only raise."""
    program = _without_unused(program, keep_checks)
    if program.has_repeats:
        program = _without_unused(_without_repeats(program), keep_checks)
    return program


def _without_unused(program: Program, keep_checks: bool) -> Program:
    # Which bytes are still to be read. Memory that is written only once needs no such detail.
    unread = {
        memory_of(one): np.zeros(one.untyped_storage().nbytes(), bool)
        for call in program.calls
        for one in call.overwritten
    }
    needed: set[int] = set()

    def bytes_of(tensor: Tensor) -> np.ndarray:
        size = tensor.itemsize
        start = unread[memory_of(tensor)][int(tensor.storage_offset()) * size :]
        strides = [stride * size for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(start, (*tensor.shape, size), (*strides, 1))

    def read(tensors: list[Tensor]) -> None:
        for tensor in filter(_is_dense, tensors):
            needed.add(key := memory_of(tensor))
            if key in unread:
                bytes_of(tensor)[...] = True

    def is_wanted(tensor: Tensor) -> bool:
        key = memory_of(tensor)
        return key in needed and (key not in unread or bool(bytes_of(tensor).any()))

    read(program.outputs)
    kept = []
    for call in reversed(program.calls):
        written = [*call.results, *call.overwritten]
        if any(map(is_wanted, written)) or (keep_checks and not written):
            for tensor in written:
                if memory_of(tensor) in unread:
                    bytes_of(tensor)[...] = False
            read(call.inputs)
            kept.append(call)
    return program._replace(calls=kept[::-1])


def _without_repeats(program: Program) -> Program:
    variables = program.variables
    changing = {memory_of(one) for call in program.calls for one in call.overwritten}
    moved: dict[int, tuple[Tensor, int]] = {}
    seen: dict[object, Call] = {}

    def current(tensor: Tensor) -> Tensor:
        is_moved = _is_dense(tensor) and memory_of(tensor) in moved
        return placed(tensor, *moved[memory_of(tensor)]) if is_moved else tensor

    kept = []
    for call in program.calls:
        tensors = tensors_in([call.args, [*call.kwargs.values()], call.results])
        keys = {memory_of(one) if _is_dense(one) else None for one in tensors}
        call = call if moved.keys().isdisjoint(keys) else call.with_tensors(current)
        if None not in keys and changing.isdisjoint(keys):
            source = _passed_through(call, variables)
            earlier = seen.setdefault(_fingerprint(call), call)
            if source is not None or earlier is not call:
                sources = earlier.results if source is None else [source]
                for result, same in zip(call.results, sources, strict=True):
                    shift = (same.storage_offset() - result.storage_offset()) * same.itemsize
                    moved[memory_of(result)] = same, int(shift)
                continue
        kept.append(call)
    return Program(program.input, kept, [current(output) for output in program.outputs], False)


def _passed_through(call: Call, variables: set[int]) -> Tensor | None:
    """The input that the call's result merely copies, entry for entry in memory."""

    def is_neutral(value: object) -> bool:
        if not isinstance(value, Tensor):
            return value == _NEUTRAL[call.name]
        is_constant = memory_of(value) not in variables
        return is_constant and bool((distinct(value) == _NEUTRAL[call.name]).all())

    source = None
    if call.name in ("clone", "_to_copy", "sum"):
        source = call.args[0]
    elif call.name in _NEUTRAL and not call.kwargs and len(call.args) == 2:
        if is_neutral(call.args[1]):
            source = call.args[0]
        elif call.name in ("mul", "add") and is_neutral(call.args[0]):
            source = call.args[1]
    if not isinstance(source, Tensor) or _layout(source) != _layout(call.results[0]):
        return None
    return source


def _layout(tensor: Tensor) -> object:
    steps = [pair for pair in zip(tensor.shape, tensor.stride(), strict=True) if pair[0] != 1]
    return *steps, tensor.dtype, tensor.device, tensor.is_conj(), tensor.is_neg()


def _fingerprint(call: Call) -> object:
    def identity(tensor: Tensor) -> object:
        return memory_of(tensor), tensor.storage_offset(), *tensor.shape, _layout(tensor)

    _, args, kwargs, _ = call._replace(results=()).with_tensors(identity)  # type: ignore[arg-type]
    return repr((args, kwargs)), call.operator, *map(_layout, call.results)


def _is_dense(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided
