"""Running a function's tensor operations again on the same memory, as a CUDA graph does.

That skips Python, Pyro and autograd. Views, work on constants and unused results drop out too.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import Call, memory_of, tensors_in
from torch_stiefel.infer.speed.program import Program
from torch_stiefel.infer.speed.pruning import pruned
from torch_stiefel.infer.speed.shortcuts import Step, shortcut

_ARITHMETIC = ("add", "sub", "mul", "div", "add_", "sub_", "mul_", "div_")


class Recording:
    """A program as a function, on any device.

    Without `keep_checks`, a failed factorisation may give a meaningless result and not raise.
    """

    def __init__(self, program: Program, keep_checks: bool = True) -> None:
        program = pruned(program, keep_checks)
        self.input, self._outputs, variables = program.input, program.outputs, program.variables
        self._steps = [
            shortcut(call, variables) or _indexing_step(call, variables) or _step(call)
            for call in program.calls
        ]

    def __call__(self, x: Tensor) -> list[Tensor]:
        with torch.inference_mode(), np.errstate(all="ignore"):
            self.input.copy_(x)
            for step in self._steps:
                step()
        return [output.clone() for output in self._outputs]


def _step(call: Call) -> Step:
    """The cheapest way to repeat a call. `torch.mul` costs half as much as `torch.ops.aten.mul`."""
    args, kwargs, results = _with_tensor_scalars(call), call.kwargs, call.results
    if call.name in ("clone", "_to_copy"):
        return partial(results[0].copy_, args[0])
    if call.overwritten and _returns_nothing_new(call):
        owner = Tensor if call.name.endswith("_") else torch
        direct = partial(getattr(owner, call.name, call.operator), *args, **kwargs)
        return direct if _runs(direct) else partial(call.operator, *call.args, **kwargs)
    if len(results) == 1 and not call.overwritten and hasattr(torch, call.name):
        direct = partial(getattr(torch, call.name), *args, **kwargs, out=results[0])
        if _runs(direct):
            return direct
    return call_and_copy(call)


def call_and_copy(call: Call) -> Step:
    """The way to repeat a call that serves for every operator."""

    def step() -> None:
        values = tensors_in(call.operator(*call.args, **call.kwargs))
        for result, value in zip(call.results, values, strict=True):
            result.copy_(value)

    return step


def _returns_nothing_new(call: Call) -> bool:
    return set(map(memory_of, call.results)) <= set(map(memory_of, call.overwritten))


def _indexing_step(call: Call, variables: set[int]) -> Step | None:
    """Indexing by constants, or its gradient, with the places in memory worked out once."""
    is_gradient = call.name == "index_put" and call.args[3:] == (True,)
    if call.name != "index" and not is_gradient:
        return None
    source, indices, out = *call.args[:2], call.results[0]
    if any(index is not None and memory_of(index) in variables for index in indices):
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


def _runs(step: Step) -> bool:
    try:
        step()
    except (TypeError, RuntimeError):  # It has another signature than the operator, or no `out`.
        return False
    return True
