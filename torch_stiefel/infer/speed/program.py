"""A function of one tensor, written down as the list of the operators that depend on it.

A program keeps no state. What does not depend on the input is worked out once and copied, and
every piece of memory that a call reads is such a copy or was written earlier in the same run.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import (
    Call,
    memory_of,
    tensors_in,
    watching,
    without_primitives,
)
from torch_stiefel._utils.modes import TURN
from torch_stiefel._utils.warnings import users_line

Function = Callable[[Tensor], Sequence[Tensor]]

_MOST_BYTES = 2**27  # Past this the time goes on arithmetic, which a recording does not save.
_MOST_CALLS = 2**18  # Each takes some kilobytes and a quarter of a millisecond to record.
_COMPARED_BY_VALUE = 64  # Equal constants of up to this many entries become one.
_ALWAYS_VIEWS = {"view", "expand", "select", "slice", "squeeze", "unsqueeze", "detach", "alias"}
_ALWAYS_VIEWS |= {"t", "transpose", "permute"}
USE_STACK = "build tensors from latent values with torch.stack, and keep to torch's operators"


class UnrecordableError(Exception):
    """The operations might differ for another input."""


class TooLargeError(UnrecordableError):
    """The operations hold too much memory."""


class CopiedLatentError(UnrecordableError):
    """A latent value is copied behind autograd's back, so the model itself loses a gradient."""


class Program(NamedTuple):
    """Write to `input` and make the `calls` in order, and `outputs` hold the function's value."""

    input: Tensor
    calls: list[Call]
    outputs: list[Tensor]
    has_repeats: bool = True  # False once `pruned` has merged equal calls.

    @property
    def variables(self) -> set[int]:
        """The memory that a run writes. All other tensors are constants."""
        written = (one for call in self.calls for one in (*call.results, *call.overwritten))
        return {memory_of(self.input), *map(memory_of, written)}


def record(function: Function, example: Tensor) -> Program:
    """The program of `function` for inputs of the shape of `example`."""
    x = example.clone(memory_format=torch.contiguous_format)
    function(x.clone())  # Caches and workspaces are filled outside the recording.
    recorder = _Recorder(x)
    with TURN, watching(recorder.run, recorder.note_export):
        outputs = function(x)
    if recorder.failure:
        raise recorder.failure
    return Program(x, recorder.calls, [recorder.own(output) for output in outputs])


def record_parts(
    function: Callable[[], Any], varying: Sequence[Tensor]
) -> tuple[list[Call], list[Tensor]]:
    """The calls of a function that depend on the `varying` tensors, and its results."""
    recorder = _Recorder(*varying)
    with TURN, watching(partial(without_primitives, recorder.run), recorder.note_export):
        results = tensors_in(function())
    if recorder.failure:
        raise recorder.failure
    return recorder.calls, [recorder.own(result) for result in results]


def depends_on_input(call: Call, varies: Callable[[Tensor], bool]) -> bool:
    """Whether a call reads or writes what `varies`. It raises for one that cannot be repeated."""
    if call.is_random:
        raise UnrecordableError(f"it draws random numbers, in {call.name}")
    if not any(map(varies, call.inputs + call.overwritten)):
        return False
    if call.reads_to_host:
        raise _reading_error()
    if any(map(varies, call.sizing)):
        raise UnrecordableError(
            f"a shape depends on a latent site's value{users_line()}; for x[mask] use torch.where"
        )
    return True


def export_error(method: str) -> UnrecordableError:
    """For a varying tensor whose values have just left torch by this method."""
    if method in ("tolist", "numpy"):
        return _reading_error()
    return CopiedLatentError(
        f"it copies a latent value{users_line()}, as torch.tensor([x]) and DLPack do, which cuts "
        f"its gradient; {USE_STACK}"
    )


def _reading_error() -> UnrecordableError:
    return UnrecordableError(
        f"it reads a value that depends on a latent site into Python{users_line()}; replace `if` "
        "and `.item()` by torch.where and tensor code"
    )


def placed(tensor: Tensor, home: Tensor, shift: int = 0) -> Tensor:
    """A view laid out as `tensor` in the memory of `home`, and `shift` bytes further on."""
    if tensor.is_neg():
        raise UnrecordableError("it writes to a lazily negated tensor")
    if home.dtype != tensor.dtype:
        home = _all_memory(home).view(torch.uint8)
        home = home[: len(home) - len(home) % tensor.itemsize].view(tensor.dtype)
    offset = int(tensor.storage_offset()) + shift // tensor.itemsize
    view = home.as_strided(tensor.shape, tensor.stride(), offset)
    return view.conj() if tensor.is_conj() else view


def distinct(tensor: Tensor) -> Tensor:
    """The tensor without the repeats that `expand` made."""
    if 0 not in tensor.stride():
        return tensor
    return tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]


def _all_memory(tensor: Tensor) -> Tensor:
    return tensor.as_strided((tensor.untyped_storage().nbytes() // tensor.itemsize,), (1,), 0)


class _Recorder:
    def __init__(self, *inputs: Tensor) -> None:
        self.calls: list[Call] = []
        self.failure: UnrecordableError | None = None
        # For memory that depends on the input: a tensor that keeps it alive, and our own copy.
        self._varying: dict[int, tuple[Tensor, Tensor | None]]
        self._varying = {memory_of(x): (x, None) for x in inputs}
        self._constants: dict[object, Tensor] = {}
        self._bytes = 0

    def run(self, call: Call) -> Any:
        if call.name in _ALWAYS_VIEWS:  # Most calls are, and none need be kept.
            return call.operator(*call.args, **call.kwargs)
        kept = None
        try:
            kept = None if self.failure else self._prepare(call)
        except UnrecordableError as error:  # Raised here, the function itself might catch it.
            self.failure = error
        if kept is None:
            return call.operator(*call.args, **call.kwargs)
        try:
            result = call.operator(*call.args, **call.kwargs)
        except Exception:  # What follows would hold only where the call fails.
            self.failure = UnrecordableError(f"{call.name} failed at the starting point")
            raise
        self._keep(kept, call, tensors_in(result))
        return result

    def note_export(self, tensor: Tensor, method: str) -> None:
        if not self.failure and self._varies(tensor):
            self.failure = export_error(method)

    def own(self, tensor: Tensor) -> Tensor:
        """What stands for this tensor in the program."""
        if not self._varies(tensor):
            return self._constant(tensor.detach())
        private = self._varying[memory_of(tensor)][1]
        return tensor.detach() if private is None else placed(tensor, private)

    def _varies(self, tensor: Tensor) -> bool:
        return tensor.layout == torch.strided and memory_of(tensor) in self._varying

    def _prepare(self, call: Call) -> Call | None:
        if not depends_on_input(call, self._varies):
            return None
        for tensor in call.overwritten:
            if not self._varies(tensor):
                self._adopt(tensor)
        if len(self.calls) >= _MOST_CALLS:
            raise UnrecordableError(
                f"it makes over {_MOST_CALLS} operations; batch the work of its Python loops"
            )
        return call.with_tensors(self.own)

    def _keep(self, kept: Call, call: Call, results: list[Tensor]) -> None:
        if any(one.layout != torch.strided for one in results):
            self.failure = UnrecordableError("it makes a sparse tensor from a latent site")
            return
        fresh = [one.detach() for one in results if not self._varies(one)]
        if results and not fresh and not call.overwritten:
            return  # A view.
        for tensor in fresh:
            self._varying[memory_of(tensor)] = tensor, None
            self._hold(tensor)
        self.calls.append(kept._replace(results=[self.own(one) for one in results]))

    def _adopt(self, tensor: Tensor) -> None:
        """Constant memory is about to vary, so each run starts from a copy of what it holds."""
        if not tensor.untyped_storage().nbytes() and tensor.dim() == 1:
            raise UnrecordableError("it resizes a tensor")
        before = _all_memory(tensor.detach()).clone()
        private = before.clone()
        self._hold(before)
        self._varying[memory_of(tensor)] = tensor.detach(), private
        self.calls.append(Call(torch.ops.aten.clone.default, (before,), {}, [private]))

    def _constant(self, tensor: Tensor) -> Tensor:
        """A copy, because the function may go on to change the original, also through NumPy."""
        if tensor.layout != torch.strided:
            return tensor.clone()
        values = distinct(tensor)
        is_small = values.numel() <= _COMPARED_BY_VALUE
        place = repr(values.tolist()) if is_small else (memory_of(values), values.storage_offset())
        key = place, values.dtype, values.device, values.shape, values.stride()
        known = self._constants.get(key)
        if known is None or not (is_small or torch.equal(known, values)):
            self._hold(values)
            known = self._constants[key] = values if self.failure else values.clone()
        return known.expand(tensor.shape)

    def _hold(self, tensor: Tensor) -> None:
        self._bytes += tensor.nbytes
        if self._bytes > _MOST_BYTES:
            self.failure = TooLargeError(f"its tensors hold over {_MOST_BYTES >> 20} MB")
