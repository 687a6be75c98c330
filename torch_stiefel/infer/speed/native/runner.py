"""Calling a compiled library on tensors, and making the calls that it leaves to torch."""

import ctypes
import time
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import memory_of
from torch_stiefel.infer.speed.native.source import Callback, Source
from torch_stiefel.infer.speed.program import placed
from torch_stiefel.infer.speed.recording import call_and_copy
from torch_stiefel.infer.speed.shortcuts import Step

_TRIAL_EVERY = 32
_AskTorch = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, ctypes.c_int)


class Thread(ctypes.Structure):
    """As in scalars.hpp."""

    _fields_ = [
        ("memory", ctypes.c_void_p),
        ("constants", ctypes.c_void_p),
        ("ask_torch", _AskTorch),
        ("number", ctypes.c_int),
    ]


class Runner:
    """The working memory of `count` threads, each with `spare` bytes past what the source needs."""

    def __init__(self, source: Source, library: ctypes.CDLL, count: int, spare: int) -> None:
        self._library = library
        self._paces: dict[str, _Pace] = defaultdict(_Pace)
        memory = torch.zeros(source.bytes + spare, dtype=torch.uint8, device="cpu")
        self._torch = _TorchCalls(source, [memory.clone() for _ in range(count)])
        addresses = [one.untyped_storage().data_ptr() for one in source.constants]
        self._table = (ctypes.c_void_p * len(addresses))(*addresses)
        self._ask = _AskTorch(self._torch)
        threads = [
            Thread(memory.data_ptr(), ctypes.addressof(self._table), self._ask, number)
            for number, memory in enumerate(self._torch.memories)
        ]
        self._threads = (Thread * count)(*threads)

    def run(
        self,
        entry: str,
        tensors: Sequence[Tensor | None],
        rows: int,
        num_steps: int = 1,
        rank: int = 0,
        light_kick: float = 1.0,
    ) -> None:
        """One of the entry points in trajectory.hpp, which trust the tensors' types and shapes."""
        addresses = [None if one is None else one.data_ptr() for one in tensors]
        pointers = (ctypes.c_void_p * len(addresses))(*addresses)
        options = rows, num_steps, rank, ctypes.c_double(light_kick)
        pace = self._paces[entry]
        is_shared, start = pace.should_share(), time.perf_counter()
        count = max(1, min(rows, len(self._threads))) if is_shared else 1
        getattr(self._library, entry)(self._threads, count, pointers, *options)
        pace.note(is_shared, (time.perf_counter() - start) / max(1, rows * num_steps))
        if errors := self._torch.errors:
            self._torch.errors = []
            raise errors[0]


class _Pace:
    """Whether threads pay: not on little work or a busy machine. They never change a result."""

    def __init__(self) -> None:
        self._calls, self._seconds = 0, [0.0, 0.0]  # For a unit of work, alone and shared.

    def should_share(self) -> bool:
        self._calls += 1
        is_faster = self._seconds[True] <= self._seconds[False]
        # Sleeping threads are slow to wake, so a trial of them lasts two calls.
        return is_faster != (self._calls % _TRIAL_EVERY >= _TRIAL_EVERY - 2)

    def note(self, is_shared: bool, seconds: float) -> None:
        before = self._seconds[is_shared] or seconds
        self._seconds[is_shared] = (before + min(seconds, 4 * before)) / 2


class _TorchCalls:
    def __init__(self, source: Source, memories: list[Tensor]) -> None:
        self.source, self.memories = source, memories
        self.errors: list[BaseException] = []
        self._steps: dict[tuple[int, int], Step] = {}

    def __call__(self, thread: int, index: int) -> int:
        try:
            with torch.inference_mode():
                if (thread, index) not in self._steps:
                    callback = self.source.callbacks[index]
                    self._steps[thread, index] = _step_on(self.memories[thread], callback)
                self._steps[thread, index]()
        except torch.linalg.LinAlgError:
            return 0
        except BaseException as error:  # It cannot pass through the compiled code.
            self.errors.append(error)
            return 0
        return 1


def _step_on(memory: Tensor, callback: Callback) -> Step:
    def moved(tensor: Tensor) -> Tensor:
        if tensor.layout != torch.strided or memory_of(tensor) not in callback.offsets:
            return tensor
        return placed(tensor, memory, callback.offsets[memory_of(tensor)])

    return call_and_copy(callback.call.with_tensors(moved))
