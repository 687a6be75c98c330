"""Torch's dispatcher: watching the operators that a function runs, and batching one of them.

All this serves only speed, so no private name is touched at import. If one vanishes, recording
raises and its callers take the plain route.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

_BLIND_WRITES = ("copy_", "fill_", "zero_")
# Ways out of torch that may run no operator. `torch.tensor` reads a list by the last five.
_EXPORTS = ["tolist", "numpy", "__dlpack__"]
_EXPORTS += ["__float__", "__int__", "__index__", "__bool__", "__complex__"]
is_watched = contextvars.ContextVar("is_watched", default=False)


class Call(NamedTuple):
    """One operator, with aliases of its tensors in the shapes that they then had."""

    operator: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: Sequence[Tensor] = ()

    @property
    def name(self) -> str:
        """Other libraries' operators keep their prefix, so that none is taken for torch's."""
        return _signature(self.operator).name

    @property
    def named(self) -> dict[str, Any]:
        """Every argument by its name in the operator's schema, with the defaults filled in."""
        defaults = _signature(self.operator).defaults
        return defaults | dict(zip(defaults, self.args, strict=False)) | self.kwargs

    @property
    def readable(self) -> dict[str, Any]:
        """`named`, less the tensors that it only writes or takes a shape from."""
        named = self.named
        return {name: named[name] for name in _signature(self.operator).read}

    @property
    def inputs(self) -> list[Tensor]:
        """The tensors whose values it may read."""
        signature = _signature(self.operator)
        if not self.kwargs and len(signature.read) == len(signature.defaults):
            return tensors_in(self.args)
        return tensors_in(list(self.readable.values()))

    @property
    def overwritten(self) -> list[Tensor]:
        """The arguments whose values it changes."""
        written = _signature(self.operator).written
        return tensors_in([self.named[name] for name in written]) if written else []

    @property
    def reads_to_host(self) -> bool:
        return torch.Tag.data_dependent_output in self.operator.tags

    @property
    def sizing(self) -> list[Tensor]:
        """The inputs whose values decide the shape of its result."""
        if torch.Tag.dynamic_output_shape not in self.operator.tags:
            return []
        if self.name in ("index", "masked_select"):
            masks = (torch.bool, torch.uint8)
            return [one for one in tensors_in(self.args[1]) if one.dtype in masks]
        return self.inputs

    @property
    def is_view(self) -> bool:
        return self.operator.is_view

    @property
    def is_random(self) -> bool:
        return torch.Tag.nondeterministic_seeded in self.operator.tags

    def with_tensors(self, change: Callable[[Tensor], Tensor]) -> "Call":
        """The same call with `change` applied to each of its tensors."""
        args, results = _changed(self.args, change), _changed(self.results, change)
        values = _changed(self.kwargs.values(), change)
        return Call(self.operator, (*args,), dict(zip(self.kwargs, values, strict=True)), results)


def _changed(values: Iterable[Any], change: Callable[[Tensor], Tensor]) -> list[Any]:
    found = []
    for value in values:
        if isinstance(value, (list, tuple)):
            value = _changed(value, change)
        elif isinstance(value, Tensor):
            value = change(value)
        found.append(value)
    return found


class _Signature(NamedTuple):
    name: str
    defaults: dict[str, Any]
    read: list[str]
    written: list[str]


@functools.cache
def _signature(operator: Any) -> _Signature:
    name, formals = operator._opname, operator._schema.arguments
    full_name = name if operator.namespace == "aten" else f"{operator.namespace}::{name}"
    defaults = {formal.name: formal.default_value for formal in formals}
    is_factory = name.startswith("new_") or name.endswith("_like")
    if torch.Tag.inplace_view in operator.tags:
        return _Signature(full_name, defaults, [], [])
    written = [one for one in formals if one.alias_info and one.alias_info.is_write]
    unread = {one.name for one in written if one.kwarg_only or name in _BLIND_WRITES}
    read = [] if is_factory else [one for one in defaults if one not in unread]
    return _Signature(full_name, defaults, read, [one.name for one in written])


def tensors_in(nested: object) -> list[Tensor]:
    """The tensors in a value that may be a list or tuple, at any depth."""
    found = []
    for one in nested if isinstance(nested, (list, tuple)) else [nested]:
        if isinstance(one, (list, tuple)):
            found += tensors_in(one)
        elif isinstance(one, Tensor):
            found.append(one)
    return found


def memory_of(tensor: Tensor) -> int:
    """A key that a tensor shares with its views, for as long as one of them lives."""
    return tensor.untyped_storage()._cdata


@contextlib.contextmanager
def watching(
    run: Callable[[Call], Any], on_export: Callable[[Tensor, str], None]
) -> Iterator[None]:
    """Inside it, `run` is handed every operator, and must call it and return its result.

    `on_export` is told of the tensors whose values leave torch, and by which method.
    """
    from torch.utils._python_dispatch import TorchDispatchMode

    class Watcher(TorchDispatchMode):
        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return False  # Otherwise the first use imports the compiler, which takes seconds.

        def __torch_dispatch__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            return run(Call(func, args, kwargs or {}))

    def reported(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def export(self: Tensor, *args: Any, **options: Any) -> Any:
            result = method(self, *args, **options)
            while torch._C._functorch.is_functorch_wrapped_tensor(self):
                self = torch._C._functorch.get_unwrapped(self)
            on_export(self, name)
            return result

        return export

    with contextlib.ExitStack() as stack:
        stack.callback(is_watched.reset, is_watched.set(True))
        # A function mode would not see these inside an autograd.Function under vmap.
        for name in _EXPORTS:
            own = vars(Tensor).get(name)
            setattr(Tensor, name, reported(name, getattr(Tensor, name)))
            stack.callback(*(setattr, Tensor, name, own) if own else (delattr, Tensor, name))
        with Watcher():
            yield


def is_batching() -> bool:
    """Whether this is inside `vmap`, or another transform of `torch.func`."""
    return torch._C._are_functorch_transforms_active()


def decomposition_of(call: Call) -> Callable[..., Any] | None:
    """Torch's own account of the operator in terms of others, if it has one."""
    table = getattr(getattr(torch, "_decomp", None), "decomposition_table", {})
    return table.get(call.operator)


def without_primitives(run: Callable[[Call], Any], call: Call) -> Any:
    """`run(call)`, but for the primitives that decompositions use, the operators behind them."""
    if call.operator.namespace != "prims":
        return run(call)
    with watching(run, lambda *_: None):
        key = torch._C.DispatchKey.CompositeExplicitAutograd
        return call.operator._op_dk(key, *call.args, **call.kwargs)


def add_missing_batching_rules() -> None:
    """`vmap` would loop over the chains for log_ndtr, which is most of a probit model's work."""
    name = "aten::special_log_ndtr"
    with contextlib.suppress(AttributeError, ImportError, RuntimeError, TypeError):
        if not torch._C._dispatch_has_kernel_for_dispatch_key(name, "FuncTorchBatched"):
            torch.library.register_vmap(
                name, lambda _, dims, z: (torch.special.log_ndtr(z), dims[0])
            )
