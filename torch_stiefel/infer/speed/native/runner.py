"""Running an executable on tensors, and making the calls that it leaves to torch."""

import ctypes
import sys
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import memory_of
from torch_stiefel.infer.speed.native.executable import Executable, Function, header, source
from torch_stiefel.infer.speed.native.library import Compiler, load
from torch_stiefel.infer.speed.native.statements import TYPES, Buffer
from torch_stiefel.infer.speed.program import placed
from torch_stiefel.infer.speed.recording import call_and_copy
from torch_stiefel.infer.speed.shortcuts import Step

_TRIAL_EVERY = 32
_DONE, _FAILED = 1, 2
_Long = ctypes.c_long
_AskTorch = ctypes.CFUNCTYPE(None, _Long, _Long, _Long, ctypes.POINTER(_Long))


class _Job(ctypes.Structure):
    """As in runtime.hpp, whose other structures are rows of integers here."""

    _fields_ = [
        ("tensors", ctypes.c_void_p),
        *((name, _Long) for name in ("rows", "size", "function", "num_steps", "rank", "metrics")),
        ("light_kick", ctypes.c_double),
        ("next_row", _Long),
        ("is_abandoned", _Long),
    ]


class Runner:
    """An executable, built, with working memory for `count` threads.

    Every function takes rows like `example`, of shape (1, size).
    """

    def __init__(
        self,
        executable: Executable,
        example: Tensor,
        count: int,
        compiler: Compiler,
        timeout: float,
    ) -> None:
        real = TYPES[example.dtype]
        text = f"using Real = {real}; using Reals = {real.capitalize()}s;\n"
        runtime = source("vectors") + "using namespace stiefel;\n" + text + header("runtime")
        *self._libraries, shared = load([*executable.sources(), runtime], compiler, timeout)
        self._run, self._example = shared.run, example
        self._names = {name: number for number, name in enumerate(executable.functions)}
        self._functions = functions = list(executable.functions.values())
        self._sharing: dict[object, _Sharing] = defaultdict(_Sharing)
        size = executable.bytes + 2 * example.nbytes
        self._torch = _TorchCalls(functions, [_blank(size) for _ in range(count)])
        self._ask = _AskTorch(self._torch)
        self._asks_torch = any(step.call for one in functions for step in one.steps)
        self._tables: list[np.ndarray] = []
        threads = []
        for number, memory in enumerate(self._torch.memories):
            start = memory.data_ptr()
            described = self._table([self._described(one, start) for one in functions])
            threads.append([described, start + executable.bytes, _address(self._ask), number])
        self._threads, self._count = ctypes.c_void_p(self._table(threads)), count

    def __call__(self, name: str, rows: Tensor) -> list[Tensor]:
        """The function's outputs for each row, joined along their first dimension."""
        number, count = self._names[name], len(rows)
        examples = self._functions[number].examples
        outputs = [one.new_empty(count, *one.shape[1:]) for one in examples]
        tensors = [ready(rows, self._example.dtype, count, *self._example.shape[1:]), *outputs]
        self.run(tensors, _Job(rows=count, function=number), integrates=False)
        return outputs

    def integrate(self, tensors: Sequence[Tensor | None], function: str, **settings: float) -> None:
        """`integrate_row` of runtime.hpp, which trusts the tensors' types and shapes."""
        job = _Job(function=self._names[function], size=self._example.numel(), **settings)
        self.run(tensors, job, integrates=True)

    def run(self, tensors: Sequence[Tensor | None], job: _Job, integrates: bool) -> None:
        addresses = [None if one is None else one.data_ptr() for one in tensors]
        pointers = (ctypes.c_void_p * len(addresses))(*addresses)
        job.tensors = ctypes.addressof(pointers)
        sharing = self._sharing[job.function, integrates]
        is_shared, start = self._count > 1 and sharing.is_due(), time.perf_counter()
        arguments = self._threads, max(1, min(job.rows, self._count)) if is_shared else 1
        if self._asks_torch:
            with self._torch:
                self._run(*arguments, ctypes.byref(job), integrates)
        else:
            self._run(*arguments, ctypes.byref(job), integrates)
        sharing.note(
            is_shared, (time.perf_counter() - start) / max(1, job.rows, job.rows * job.num_steps)
        )

    def _described(self, function: Function, memory: int) -> list[int]:
        def address(buffer: Buffer, offset: int = 0) -> int:
            if buffer.constant is None:
                start = memory + function.offsets[buffer]
            else:
                start = buffer.constant.untyped_storage().data_ptr()
            return start + offset * buffer.dtype.itemsize

        place = self._table([address(*one) for step in function.steps for one in step.operands])
        steps = []
        kernels: dict[int | None, int] = {None: 0}
        for kernel, operands, _ in function.steps:
            if kernel not in kernels:
                found = (getattr(one, f"kernel{kernel}", None) for one in self._libraries)
                kernels[kernel] = _address(next(filter(None, found)))
            steps.append([kernels[kernel], place])
            place += 8 * len(operands)
        ends = [
            [address(one), one.count * one.dtype.itemsize, one.dtype.is_floating_point]
            for one in function.ends
        ]
        return [self._table(steps), self._table(ends), len(steps), len(ends)]

    def _table(self, rows: list[Any]) -> int:
        """The address of these integers, which lasts as long as the runner."""
        self._tables.append(table := np.array(rows, dtype=np.uint64))
        return table.ctypes.data


def ready(tensor: Tensor, dtype: torch.dtype, *shape: int) -> Tensor:
    """The compiled code trusts its pointers."""
    if tensor.shape == shape and tensor.dtype is dtype and tensor.is_cpu and tensor.is_contiguous():
        return tensor
    return tensor.to("cpu", dtype).expand(shape).contiguous()


def _blank(size: int) -> Tensor:
    """NaN, should any of it be read before it is written."""
    return torch.full((size,), 255, dtype=torch.uint8, device="cpu")


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class _Sharing:
    """Whether threads pay: not on little work or a busy machine. They never change a result."""

    def __init__(self) -> None:
        self._calls, self._seconds = 0, [0.0, 0.0]  # For a unit of work, alone and shared.

    def is_due(self) -> bool:
        self._calls += 1
        is_faster = self._seconds[True] <= self._seconds[False]
        # Sleeping threads are slow to wake, so a trial of them lasts two calls.
        return is_faster != (self._calls % _TRIAL_EVERY >= _TRIAL_EVERY - 2)

    def note(self, is_shared: bool, seconds: float) -> None:
        before = self._seconds[is_shared] or seconds
        self._seconds[is_shared] = (before + min(seconds, 4 * before)) / 2


class _TorchCalls:
    """No exception can pass through compiled code, so as a context it raises one afterwards.

    Ctrl-C strikes as Python is entered, before any `try`. Like every other exception it then goes
    to the hook for unraisable ones, and is taken from there.
    """

    def __init__(self, functions: list[Function], memories: list[Tensor]) -> None:
        self.functions, self.memories = functions, memories
        self._errors: list[BaseException] = []
        self._steps: dict[tuple[int, int, int], Step] = {}

    def __call__(self, thread: int, function: int, step: int, outcome: Any) -> None:
        key = thread, function, step
        try:  # No mode is entered here, since Ctrl-C could leave it on.
            if key not in self._steps:
                self._steps[key] = _step_on(self.memories[thread], self.functions[function], step)
            self._steps[key]()
        except torch.linalg.LinAlgError:
            outcome[0] = _FAILED
        else:
            outcome[0] = _DONE

    def __enter__(self) -> None:
        self._hook = earlier = sys.unraisablehook

        def take(report: Any) -> None:
            trace = report.exc_traceback
            if trace and trace.tb_frame.f_locals.get("self") is self:
                self._errors.append(report.exc_value)
            else:
                earlier(report)

        sys.unraisablehook = take

    def __exit__(self, *_: object) -> None:
        sys.unraisablehook, errors, self._errors = self._hook, self._errors, []
        if errors:
            raise errors[0]


def _step_on(memory: Tensor, function: Function, step: int) -> Step:
    callback = function.steps[step].call
    assert callback

    def moved(tensor: Tensor) -> Tensor:
        buffer = callback.buffers.get(memory_of(tensor)) if tensor.layout == torch.strided else None
        if buffer is None or buffer not in function.offsets:
            return tensor
        return placed(tensor, memory, function.offsets[buffer])

    return call_and_copy(callback.call.with_tensors(moved))
