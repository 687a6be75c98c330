"""Weights that are mapped together, once a forward pass of the model that holds them.

Hooks on the model mark the pass. The first read of a weight in it maps all those of its shape.
Outside a pass, as when a submodule is called alone, each weight is mapped apart as usual.
"""

import functools
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn

from torch_stiefel._upstream.autograd import (
    is_compiled_plainly,
    is_intercepted,
    is_transformed,
    records,
)
from torch_stiefel._upstream.parametrize import is_replica
from torch_stiefel._upstream.passes import callers, in_backward_pass, is_checkpointed, is_under_way
from torch_stiefel._upstream.storage import version
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.nn._together import Batched, together
from torch_stiefel.nn.reads import Reads
from torch_stiefel.nn.weight import Weight

_MOST_ENTRIES = 2**22  # In a batch. Past that the copies cost more than the calls that they save.


@dataclass
class _Pass:
    """`frame` is the call under way: an interrupt or another thread must not be taken for it."""

    frame: FrameType
    module: nn.Module
    batches: dict[bool, dict[Weight, list[Weight]]] = field(default_factory=dict)  # By grad mode.
    values: dict[tuple[Weight, bool], tuple[object, Tensor]] = field(default_factory=dict)


class Group:
    """It holds its weights weakly, and removes its hooks when none is left."""

    def __init__(self, weights: list[Weight], holders: list[nn.Module]) -> None:
        """`holders` are the modules that hold all the weights, outermost first."""
        self.__setstate__({"weights": weights, "hooks": []})
        for module in holders:
            is_first = module is holders[0]
            opening = self._open_outermost if is_first else self._open
            closing = self._close_outermost if is_first else self._close
            self._hooks.append(module.register_forward_pre_hook(opening))
            self._hooks.append(module.register_forward_hook(closing, always_call=True))

    def __getstate__(self) -> dict[str, Any]:
        return {"weights": self._members(), "hooks": self._hooks}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._references, self._hooks = [], state["hooks"]
        for slot, weight in enumerate(state["weights"]):
            vars(weight).update(group=self, slot=slot)
            self._references.append(weakref.ref(weight))
        self._pass: _Pass | None = None
        self._traced: list[Tensor | None] | None = None
        self.forget()

    def _members(self) -> list[Weight]:
        weights = [reference() for reference in self._references]
        return [weight for weight in weights if weight is not None and weight.group is self]

    def forget(self) -> None:
        """Drop what outlasts a pass."""
        self._stored: dict[int, Reads] = {}  # Without gradients, by a batch's first slot.
        self._checkpointed: dict[int, tuple[object, Tensor]] = {}  # For the recomputation.

    def discard(self, weight: Weight) -> None:
        """Stop mapping this weight."""
        weight.group = None
        self.forget()
        self._unhook_if_empty()

    def _unhook_if_empty(self) -> None:
        if not any(getattr(one(), "group", None) is self for one in self._references):
            for hook in self._hooks:
                hook.remove()

    def _open_outermost(self, module: nn.Module, args: Any) -> None:
        """The compiler lets only code outside checkpoints change state, so it maps all here."""
        if not torch.compiler.is_compiling():
            self._open(module, args, depth=2)
        elif is_compiled_plainly() and torch.is_grad_enabled():
            traced: list[Tensor | None] = [None] * len(self._references)
            for batch in _batches(one for one in self._members() if one.parameter().requires_grad):
                stacked = torch.stack([weight.settled_parameter() for weight in batch])
                for weight, value in zip(batch, _batched_map(batch)(stacked).unbind(), strict=True):
                    traced[weight.slot] = value
            self._traced = traced

    def _open(self, module: nn.Module, args: Any, depth: int = 1) -> None:
        if torch.compiler.is_compiling() or is_replica(module) or self._running() is not None:
            return
        self._unhook_if_empty()
        self._pass = _Pass(next(islice(callers(), depth, None)), module)
        if torch.is_grad_enabled():
            self.forget()

    def _close(self, module: nn.Module, args: Any, output: Any) -> None:
        if not torch.compiler.is_compiling() and getattr(self._pass, "module", None) is module:
            self._pass = None

    def _close_outermost(self, module: nn.Module, args: Any, output: Any) -> None:
        self._close(module, args, output)
        if self._traced is not None:
            self._traced = None

    def _running(self) -> _Pass | None:
        current = self._pass
        return current if current is not None and is_under_way(current.frame) else None

    def read(self, weight: Weight) -> Tensor | None:
        """The weight, or None if it is to be mapped the usual way."""
        if torch.compiler.is_compiling():
            return None if self._traced is None else self._traced[weight.slot]
        parameter = weight.parameter()
        moment, is_recorded = (id(parameter), version(parameter)), records(parameter)
        current, is_kept = self._running(), is_recorded and is_checkpointed()
        if current is not None:
            found = current.values.get((weight, is_recorded))
        elif is_kept:
            found = self._checkpointed.get(weight.slot) if in_backward_pass() else None
        else:
            return None
        if found is None or found[0] != moment:
            if not _is_eligible(weight) or is_transformed(parameter):
                return None
            found = moment, self._compute(weight, current if found is None else None)
        if is_kept:
            self._checkpointed[weight.slot] = found
        return found[1]

    def _compute(self, weight: Weight, current: _Pass | None) -> Tensor:
        batch, mode = [weight], torch.is_grad_enabled()
        if current is not None:
            if mode not in current.batches:
                batches = _batches(self._members())
                current.batches[mode] = {member: one for one in batches for member in one}
            batch = current.batches[mode].get(weight, batch)
        for member in batch:
            member.settle()
        parameters = [member.parameter() for member in batch]
        is_recorded = records(weight.parameter())
        if is_recorded:
            values = together(_batched_map(batch), parameters)
        else:
            values = self._without_gradients(batch, parameters).unbind()
        if current is not None:
            for member, parameter, value in zip(batch, parameters, values, strict=True):
                current.values[member, is_recorded] = (id(parameter), version(parameter)), value
        return values[batch.index(weight)]

    def _without_gradients(self, batch: list[Weight], parameters: list[Tensor]) -> Tensor:
        stacked, compute = torch.stack(parameters), _batched_map(batch)
        if is_intercepted(stacked):
            return compute(stacked)
        state = [stacked, *(torch.stack(one) for one in _states(batch) if one[0] is not None)]
        reads = self._stored.setdefault(batch[0].slot, Reads())
        return reads.reuse(lambda: (compute(stacked),), state)[0]


def _is_eligible(weight: Weight) -> bool:
    is_whole = weight._sharded is None and weight.placeholder is None
    return is_whole and len(weight) == 1 and not is_replica(weight)


def _batches(weights: Iterable[Weight]) -> list[list[Weight]]:
    kinds: dict[object, list[Weight]] = {}
    for weight in weights:
        if _is_eligible(weight):
            frame_map: Any = weight.map
            x = weight.parameter()
            reading = type(frame_map), x.shape, frame_map.layout.matrices
            kinds.setdefault((*reading, x.dtype, x.device, records(x)), []).append(weight)
    batches = []
    for alike in kinds.values():
        size = max(1, _MOST_ENTRIES // max(1, alike[0].parameter().numel()))
        batches += [alike[start : start + size] for start in range(0, len(alike), size)]
    return batches


def _states(batch: list[Weight]) -> list[Any]:
    """The bases, and the signs."""
    maps: list[Any] = [weight.map for weight in batch]
    return list(zip(*[one._state() for one in maps], strict=True))


def _batched_map(batch: list[Weight]) -> Batched:
    return functools.partial(_map_stack, batch[0].map, *_states(batch))


@full_precision
def _map_stack(frame_map: Any, bases: Any, signs: Any, stacked: Tensor) -> Tensor:
    state = torch.stack(bases), None if signs[0] is None else torch.stack(signs)
    layout = frame_map.layout.stacked(len(bases))
    return frame_map._weight_from(layout, stacked, *state).to(stacked.dtype)


def map_together(model: nn.Module, weights: list[Weight]) -> None:
    """Put these weights of `model` in a group, with any that an earlier call has grouped in it."""
    grouped = [one for one in model.modules() if isinstance(one, Weight) and one.group is not None]
    members = dict.fromkeys([*grouped, *weights])
    for weight in grouped:
        weight.group.discard(weight)
    # Wrappers may skip the model's hooks: PEFT calls `forward`, and `generate` an inner module.
    holders = [model]
    for holder in holders:
        holders += islice(
            (one for one in holder.children() if members.keys() <= {*one.modules()}), 1
        )
    Group([*members], [one for one in holders if one is model or _is_callable(one)])


def _is_callable(module: nn.Module) -> bool:
    return type(module).forward is not nn.Module.forward and not isinstance(module, Weight)
