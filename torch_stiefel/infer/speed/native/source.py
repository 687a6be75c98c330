"""From programs to one C++ source, and the table of constants that it is run with."""

from importlib.resources import files
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import Call, memory_of, tensors_in
from torch_stiefel.infer.speed.native.algebra import ALGEBRA
from torch_stiefel.infer.speed.native.indexing import INDEXING
from torch_stiefel.infer.speed.native.loops import TYPES, Loop, UnsupportedError, Writer
from torch_stiefel.infer.speed.native.pointwise import EXPRESSIONS, write_pointwise
from torch_stiefel.infer.speed.native.reductions import REDUCTIONS
from torch_stiefel.infer.speed.program import Program, UnrecordableError

_WRITERS = REDUCTIONS | INDEXING | ALGEBRA
_ALIGNMENT = 64
_FLAGS = ("failed", "declined")


class Callback(NamedTuple):
    """A call that torch makes, on the memory of the thread that asks for it."""

    call: Call
    offsets: dict[int, int]  # In bytes, for each piece of variable memory.
    is_rare: bool


class _Stage(NamedTuple):
    loops: list[Loop]
    fallback: Call | None  # Made in place of the loops, or if they decline.

    @property
    def tensors(self) -> list[Tensor]:
        call = self.fallback
        called = tensors_in([call.args, list(call.kwargs.values()), call.results]) if call else []
        return [one for loop in self.loops for one in loop.operands.values()] + called


class Source:
    """Functions `bool name(const Thread&, input*, outputs*...)`, which say whether they failed."""

    def __init__(self, programs: dict[str, Program]) -> None:
        self.constants: list[Tensor] = []
        self.callbacks: list[Callback] = []
        self.bytes = 0  # Of working memory, for each thread.
        self._kernels: dict[str, str] = {}
        self._numbers: dict[int, int] = {}
        functions = [self._function(name, program) for name, program in programs.items()]
        kernels = [f"KERNEL {name}{text}" for text, name in self._kernels.items()]
        self.text = "\n".join([header("scalars"), header("algebra"), *kernels, *functions])

    @property
    def left_to_torch(self) -> list[str]:
        """The operators for which torch is called in every run."""
        return [one.call.name for one in self.callbacks if not one.is_rare]

    def _function(self, name: str, program: Program) -> str:
        writer = Writer(program.variables)
        outer = [
            writer.temporary(one.shape, one.dtype) for one in (program.input, *program.outputs)
        ]
        writer.copy(program.input, outer[0])
        stages = [_taken(writer, None), *(_translate(writer, call) for call in program.calls)]
        for place, output in zip(outer[1:], program.outputs, strict=True):
            writer.copy(place, output)
        stages.append(_taken(writer, None))
        pointers = {memory_of(one): f"p{k}" for k, one in enumerate(outer)}
        offsets = self._lay_out(stages, writer.variables - pointers.keys())
        pointers |= {key: f"(memory + {offset})" for key, offset in offsets.items()}
        lines = []
        for stage in stages:
            lines += [self._launch(loop, pointers) for loop in stage.loops]
            if stage.fallback:
                ask = f"failed |= thread.ask_torch(thread.number, {len(self.callbacks)}) != 1;"
                lines.append(f"if (declined) {ask} declined = false;" if stage.loops else ask)
                self.callbacks.append(Callback(stage.fallback, offsets, bool(stage.loops)))
        parameters = "".join(f", const void* p{k}" for k in range(len(outer)))
        start = "char* memory = thread.memory; bool failed = false, declined = false;"
        body = "\n  ".join([start, *lines, "return failed;"])
        return f"static bool {name}(const Thread& thread{parameters}) {{\n  {body}\n}}"

    def _lay_out(self, stages: list[_Stage], variables: set[int]) -> dict[int, int]:
        """Offsets in working memory. Reusing what has just been read keeps it in the cache."""
        sizes = [
            {
                memory_of(one): -(-one.untyped_storage().nbytes() // _ALIGNMENT) * _ALIGNMENT
                for one in stage.tensors
                if one.layout == torch.strided and memory_of(one) in variables
            }
            for stage in stages
        ]
        last_use = {key: index for index, used in enumerate(sizes) for key in used}
        offsets: dict[int, int] = {}
        free: dict[int, list[int]] = {}
        end = 0
        for index, used in enumerate(sizes):
            for key, size in used.items():
                if key not in offsets and free.get(size):
                    offsets[key] = free[size].pop()
                elif key not in offsets:
                    offsets[key], end = end, end + size
            for key, size in used.items():
                if last_use[key] == index:
                    free.setdefault(size, []).append(offsets[key])
        self.bytes = max(self.bytes, end)
        return offsets

    def _launch(self, loop: Loop, pointers: dict[int, str]) -> str:
        keys = [memory_of(one) for one in loop.operands.values()]
        named = zip(loop.operands, keys, strict=True)
        may_alias = any(name.startswith("out") and keys.count(key) > 1 for name, key in named)
        parameters, arguments = [], []
        for (name, tensor), key in zip(loop.operands.items(), keys, strict=True):
            kind = f"{'const ' * (not name.startswith('out'))}{TYPES[tensor.dtype]}*"
            if key not in pointers and key not in self._numbers:
                self._numbers[key] = len(self.constants)
                self.constants.append(tensor)
            start = pointers.get(key) or f"thread.constants[{self._numbers[key]}]"
            parameters.append(f"{kind}{' __restrict' * (not may_alias)} {name}_")
            arguments.append(f"({kind}){start} + {tensor.storage_offset()}")
        flags = [flag for flag in _FLAGS if flag in loop.body]
        parameters += [f"bool& __restrict {flag}" for flag in flags]
        text = f"({', '.join(parameters)}) {{ {loop.body} }}"
        kernel = self._kernels.setdefault(text, f"kernel{len(self._kernels)}")
        return f"{kernel}({', '.join(arguments + flags)});"


def header(name: str) -> str:
    """The text of one of the hand-written C++ files beside this one."""
    return files(__package__).joinpath(f"{name}.hpp").read_text(encoding="utf-8")


def _taken(writer: Writer, fallback: Call | None) -> _Stage:
    stage = _Stage(writer.loops, fallback)
    writer.loops, writer.may_decline = [], False
    return stage


def _translate(writer: Writer, call: Call) -> _Stage:
    if not all(one.is_cpu for one in [*call.inputs, *call.results]):
        raise UnrecordableError("it works on more than one device")
    try:
        _write(writer, call)
    except (UnsupportedError, LookupError, RuntimeError, TypeError):  # Or an unknown overload.
        writer.loops = []
        return _taken(writer, call)
    return _taken(writer, call if writer.may_decline else None)


def _write(writer: Writer, call: Call) -> None:
    name, given, results = call.name.removesuffix("_"), call.readable, list(call.results)
    if any(one.layout != torch.strided or one.dtype not in TYPES for one in call.inputs + results):
        raise UnsupportedError
    if name in ("max", "min") and "other" in given:
        name += "imum"
    if name in EXPRESSIONS:
        return write_pointwise(writer, name, given, results[0])
    if name not in _WRITERS:
        raise UnsupportedError
    if set(map(memory_of, results)).isdisjoint(map(memory_of, call.inputs)):
        return _WRITERS[name](writer, given, *results)
    apart = [writer.temporary(one.shape, one.dtype) for one in results]
    _WRITERS[name](writer, given, *apart)
    for result, value in zip(results, apart, strict=True):
        writer.copy(result, value)
    return None
