"""A target whose density, gradient and whole trajectories run in compiled code."""

import ctypes
import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import memory_of
from torch_stiefel.infer.speed.native.library import load
from torch_stiefel.infer.speed.native.loops import TYPES
from torch_stiefel.infer.speed.native.source import Callback, Source, header
from torch_stiefel.infer.speed.program import UnrecordableError, placed, record
from torch_stiefel.infer.speed.pruning import pruned
from torch_stiefel.infer.speed.recording import Step, call_and_copy
from torch_stiefel.infer.speed.replay import Density, StandIn

_SECONDS_FOR_A_THREAD = 1e-4  # Less work than this does not pay for starting one.
_AskTorch = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, ctypes.c_int)


class _Thread(ctypes.Structure):
    """As in scalars.hpp."""

    _fields_ = [
        ("memory", ctypes.c_void_p),
        ("constants", ctypes.c_void_p),
        ("ask_torch", _AskTorch),
        ("number", ctypes.c_int),
    ]


class Native(StandIn):
    """It is recorded for one chain, so any number can run, and threads do not change the result."""

    def __init__(self, plain: Density, example: Tensor) -> None:
        super().__init__(plain)
        rows, example = len(example), example[:1]
        self._dtype, self._size = example.dtype, example.shape[1]
        steering = pruned(record(lambda x: [plain.gradient(x)], example), keep_checks=True)
        exact = pruned(record(plain, example), keep_checks=True)
        if [one.dtype for one in exact.outputs + steering.outputs] != [
            torch.float64,
            *[self._dtype] * 2,
        ]:
            raise UnrecordableError("its density is not float64, or its gradient changes type")
        self._source = source = Source({"steer": steering, "evaluate": exact})
        regular = [one.call.name for one in source.callbacks if not one.is_rare]
        # Torch is called for each chain, where a replay calls it once for all.
        if rows * len(regular) > len(steering.calls + exact.calls):
            raise UnrecordableError(
                f"too many of its operators have no C++ form, such as {regular[0]}"
            )
        sizes = f"using Real = {TYPES[self._dtype]}; constexpr long SIZE = {self._size}"
        sizes += f", PROGRAM_BYTES = {source.bytes};"
        self._library = load("\n".join([source.text, sizes, header("trajectory")]))
        self._errors: list[BaseException] = []
        # Threads would fight over Python's lock, and torch brings its own.
        self._make_threads(1 if regular else torch.get_num_threads())
        self._seconds = 0.0
        self._seconds = min(_time(lambda: self.gradient(example)) for _ in range(3))

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        density, gradient = self._scalars(position), self._rows(position)
        self._run(self._library.evaluate_rows, [self._ready(position), density, gradient])
        return density, gradient

    def gradient(self, position: Tensor) -> Tensor:
        gradient = self._rows(position)
        self._run(self._library.steer_rows, [self._ready(position), gradient])
        return gradient

    def trajectory(
        self,
        position: Tensor,
        log_density: Tensor,
        gradient: Tensor,
        noise: Tensor,
        step_size: Tensor,
        scale: Tensor,
        directions: Tensor,
        stretch: Tensor,
        num_steps: int,
        light_kick: float,
        keep_path: bool,
    ) -> tuple[Tensor | None, ...]:
        """`hmc.propose` in one call: the end's state, the energy, its error, and the path."""
        rows, rank = len(position), len(stretch)
        if not position.shape == gradient.shape == noise.shape or log_density.shape != (rows,):
            raise ValueError("The state and the noise must have one row for each chain.")
        given = [position, gradient, noise, scale, directions.expand(rank, -1)]
        inputs = [
            *map(self._ready, given),
            stretch.to(self._dtype).contiguous(),
            step_size.to(self._dtype).expand(rows, 1).contiguous(),
            log_density.double().contiguous(),
        ]
        end, slope = self._rows(position), self._rows(position)
        density, energy, error = (self._scalars(position) for _ in range(3))
        path = end.new_empty(num_steps, rows, self._size) if keep_path else None
        outputs = end, density, slope, energy, error, path
        self._run(self._library.integrate_rows, [*inputs, *outputs], num_steps, rank, light_kick)
        return outputs

    def _ready(self, tensor: Tensor) -> Tensor:
        """The compiled code trusts its pointers."""
        if tensor.shape[-1] != self._size or not tensor.is_cpu:
            raise ValueError(
                f"Expected rows of {self._size} numbers on the CPU, not {tensor.shape}."
            )
        return (tensor if tensor.dtype == self._dtype else tensor.to(self._dtype)).contiguous()

    def _rows(self, position: Tensor) -> Tensor:
        return position.new_empty(position.shape, dtype=self._dtype)

    def _scalars(self, position: Tensor) -> Tensor:
        return position.new_empty(position.shape[0], dtype=torch.float64)

    def _run(
        self,
        function: Callable[..., None],
        tensors: list,
        num_steps: int = 1,
        rank: int = 0,
        light_kick: float = 1.0,
    ) -> None:
        rows = tensors[0].shape[0]
        worthwhile = math.ceil(rows * num_steps * self._seconds / _SECONDS_FOR_A_THREAD)
        count = max(1, min(len(self._threads), rows, worthwhile))
        addresses = [None if one is None else one.data_ptr() for one in tensors]
        pointers = (ctypes.c_void_p * len(addresses))(*addresses)
        function(self._threads, count, pointers, rows, num_steps, rank, ctypes.c_double(light_kick))
        if self._errors:
            error, self._errors[:] = self._errors[0], []
            raise error

    def _make_threads(self, count: int) -> None:
        source, errors = self._source, self._errors
        size = source.bytes + 2 * self._size * self._dtype.itemsize
        memories = [torch.zeros(size, dtype=torch.uint8, device="cpu") for _ in range(count)]
        steps: dict[tuple[int, int], Step] = {}

        def ask_torch(thread: int, index: int) -> int:
            try:
                with torch.inference_mode():
                    if (thread, index) not in steps:
                        steps[thread, index] = _step_on(memories[thread], source.callbacks[index])
                    steps[thread, index]()
            except torch.linalg.LinAlgError:
                return 0
            except BaseException as error:  # It cannot pass through the compiled code.
                errors.append(error)
                return 0
            return 1

        addresses = [one.untyped_storage().data_ptr() for one in source.constants]
        self._table, self._ask = (
            (ctypes.c_void_p * len(addresses))(*addresses),
            _AskTorch(ask_torch),
        )
        threads = [
            _Thread(memory.data_ptr(), ctypes.addressof(self._table), self._ask, number)
            for number, memory in enumerate(memories)
        ]
        self._threads = (_Thread * count)(*threads)


def _step_on(memory: Tensor, callback: Callback) -> Step:
    def moved(tensor: Tensor) -> Tensor:
        is_variable = tensor.layout == torch.strided and memory_of(tensor) in callback.offsets
        return (
            placed(tensor, memory, callback.offsets[memory_of(tensor)]) if is_variable else tensor
        )

    return call_and_copy(callback.call.with_tensors(moved))


def _time(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start
