"""Running a function's tensor operations again on the same memory, as a CUDA graph does.

That skips Python, Pyro and autograd. Views, work on constants and unused results drop out too.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import Call, Watcher, memory_of

Function = Callable[[Tensor], Sequence[Tensor]]
Step = Callable[[], object]

_MOST_BYTES = 2**27  # Past this the time goes on arithmetic, which a recording does not save.
_ERFC_IS_NORMAL = -12.0  # Down to here Φ does not underflow, even in float32.
_ARITHMETIC = ("add", "sub", "mul", "div", "add_", "sub_", "mul_", "div_")


class UnrecordableError(Exception):
    """The operations might differ for another input, or they hold too much memory."""


class Recording:
    """`function` for inputs of the shape of `example`."""

    def __init__(self, function: Function, example: Tensor) -> None:
        function(example)  # Caches and workspaces are filled outside the recording.
        self.input = example.clone(memory_format=torch.contiguous_format)
        calls, self._outputs = _record(function, self.input)
        calls = _needed(_varying(calls, self.input), self._outputs)
        written = {memory_of(one) for call in calls for one in call.results + call.overwritten}
        written.add(memory_of(self.input))
        self._steps = [_indexing_step(call, written) or _step(call) for call in calls]

    def __call__(self, x: Tensor) -> list[Tensor]:
        with torch.inference_mode():
            self.input.copy_(x)
            for step in self._steps:
                step()
        return [output.detach().clone() for output in self._outputs]


def _record(function: Function, x: Tensor) -> tuple[list[Call], Sequence[Tensor]]:
    """The calls that write to memory, and the results."""
    calls: list[Call] = []
    held = 0

    def keep(call: Call) -> None:
        nonlocal held
        inputs = set(map(memory_of, call.inputs))
        fresh = [one for one in call.results if memory_of(one) not in inputs]
        held += sum(one.nbytes for one in fresh)
        if held > _MOST_BYTES or call.is_random:
            raise UnrecordableError
        if (fresh and "empty" not in call.name) or call.overwritten or call.reads_to_host:
            calls.append(call)

    with Watcher(keep):
        return calls, function(x)


def _varying(calls: list[Call], x: Tensor) -> list[Call]:
    """The calls that depend on `x`, or on memory that some call overwrites."""
    varying = {memory_of(one) for call in calls for one in call.overwritten} | {memory_of(x)}
    kept = []
    for call in calls:
        if not varying.isdisjoint(map(memory_of, call.inputs + call.results)):
            if call.reads_to_host:
                raise UnrecordableError
            varying.update(map(memory_of, call.results))
            kept.append(call)
    return kept


def _needed(calls: list[Call], outputs: Sequence[Tensor]) -> list[Call]:
    """The calls on which `outputs` depend."""
    needed, kept = set(map(memory_of, outputs)), []
    for call in reversed(calls):
        if not needed.isdisjoint(map(memory_of, call.results + call.overwritten)):
            needed.update(map(memory_of, call.inputs))
            kept.append(call)
    return kept[::-1]


def _step(call: Call) -> Step:
    """The cheapest way to repeat a call. `torch.mul` costs half as much as `torch.ops.aten.mul`."""
    args, kwargs, results = _with_tensor_scalars(call), call.kwargs, call.results
    if call.name in ("clone", "_to_copy"):
        return partial(results[0].copy_, args[0])
    if call.name == "special_log_ndtr" and results[0].is_cpu:
        return partial(_log_ndtr, args[0], results[0])
    if call.overwritten:
        owner = Tensor if call.name.endswith("_") else torch
        direct = partial(getattr(owner, call.name, call.operator), *args, **kwargs)
        return direct if _runs(direct) else partial(call.operator, *call.args, **kwargs)
    if len(results) == 1 and hasattr(torch, call.name):
        direct = partial(getattr(torch, call.name), *args, **kwargs, out=results[0])
        if _runs(direct):
            return direct

    def call_and_copy() -> None:
        fresh = call.operator(*call.args, **kwargs)
        values = [fresh] if isinstance(fresh, Tensor) else [x for x in fresh if x is not None]
        for result, value in zip(results, values, strict=True):
            result.copy_(value)

    return call_and_copy


def _indexing_step(call: Call, written: set[int]) -> Step | None:
    """Indexing by constants, or its gradient, with the places in memory worked out once."""
    is_gradient = call.name == "index_put" and call.args[3:] == (True,)
    if call.name != "index" and not is_gradient:
        return None
    source, indices, out = *call.args[:2], call.results[0]
    if any(index is not None and memory_of(index) in written for index in indices):
        return None
    numbered = torch.arange(source.numel(), device=source.device).view(source.shape)
    places = torch.ops.aten.index(numbered, indices)
    spread = call.args[2] if is_gradient else source
    if not (out.is_contiguous() and spread.is_contiguous()):
        return None
    flat_places, flat, flat_out = places.flatten(), spread.view(-1), out.view(-1)
    if not is_gradient:
        return partial(torch.index_select, flat, 0, flat_places, out=flat_out)
    if spread.shape != places.shape or not out.is_cpu:  # On CUDA the order of the sums would vary.
        return None
    return lambda: (out.copy_(source), flat_out.scatter_add_(0, flat_places, flat))


def _with_tensor_scalars(call: Call) -> tuple[Any, ...]:
    """Torch would wrap and cast a Python number anew in every call."""
    if call.name not in _ARITHMETIC or not call.results[0].is_floating_point():
        return call.args
    like = call.results[0]
    first, second = (x if isinstance(x, Tensor) else like.new_full((), x) for x in call.args[:2])
    return (first, second, *call.args[2:]) if len(call.args) == 2 else call.args


def _log_ndtr(z: Tensor, out: Tensor) -> None:
    """Torch's own is not vectorised, and is most of the cost of a probit model."""
    if z.min() > _ERFC_IS_NORMAL:
        torch.mul(z, -math.sqrt(0.5), out=out).erfc_().mul_(0.5).log_()
    else:
        torch.special.log_ndtr(z, out=out)


def _runs(step: Step) -> bool:
    try:
        step()
    except (TypeError, RuntimeError):  # It has another signature than the operator, or no `out`.
        return False
    return True
