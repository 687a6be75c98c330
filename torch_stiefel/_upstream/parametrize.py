"""Repairs to the class that `torch.nn.utils.parametrize` gives a parametrised module.

Each parametrised tensor is a property of a class made for that one module. Torch's deep copies
share the class, so they share an entry of `parametrize.cached()`, and removing a parametrisation
from one breaks the others. The module cannot be pickled, nor its weight deleted.
"""

import copyreg
import functools
import weakref
from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize


class NoticesCasts(nn.Module):
    """A module that is told when `.to()`, `.double()` and the like change a buffer's dtype."""

    def _after_cast(self) -> None:
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = [buffer.dtype for buffer in self.buffers()]
        super()._apply(fn, recurse)
        if before != [buffer.dtype for buffer in self.buffers()]:
            self._after_cast()
        return self


def chains(module: nn.Module) -> dict[str, Any]:
    """The module's own `ParametrizationList`s, by the name of the tensor that each computes."""
    if not parametrize.is_parametrized(module):
        return {}
    return dict(module.parametrizations.items())  # type: ignore[operator, union-attr]


def register(module: nn.Module, name: str, parametrization: nn.Module) -> None:
    """`register_parametrization`, on a repaired class that no other module shares."""
    if parametrize.is_parametrized(module) and _owns_properties(module):
        _give_class(module, _plain_class(module), chains(module))
    # The safety check would evaluate the map only to compare shapes and dtypes.
    parametrize.register_parametrization(module, name, parametrization, unsafe=True)
    if _owns_properties(module):
        _give_class(module, _plain_class(module), chains(module))


def remove(module: nn.Module, name: str) -> None:
    """Delete a parametrised tensor and its parametrisations, leaving copies of the module alone."""
    owns_properties = _owns_properties(module)
    del module.parametrizations[name]  # type: ignore[operator, union-attr]
    if not chains(module):
        del module.parametrizations
    if owns_properties:
        _give_class(module, _plain_class(module), chains(module))
    else:
        module.__class__ = type(type(module).__name__, (type(module),), {name: _Hidden()})


class _Hidden:
    """Hides an inherited property, so that the module's `__getattr__` is asked instead."""

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        raise AttributeError


def _owns_properties(module: nn.Module) -> bool:
    """False once something such as Pyro's `to_pyro_module_` has subclassed the module's class."""
    names = chains(module)
    return bool(names) and all(name in vars(type(module)) for name in names)


def _plain_class(module: nn.Module) -> type[nn.Module]:
    return type(module).__bases__[0]


def _give_class(module: nn.Module, plain: type[nn.Module], names: Iterable[str]) -> None:
    module.__class__ = plain
    if not names:
        return
    parametrize._inject_new_class(module)
    cls: Any = type(module)
    if "__deepcopy__" in vars(cls):
        del cls.__deepcopy__
    cls.__reduce_ex__ = _reduce
    if hasattr(plain, "reset_parameters"):
        cls.reset_parameters = functools.partialmethod(_reset_parameters, plain)
    if issubclass(plain, nn.RNNBase):
        cls._update_flat_weights = _update_flat_weights
    for name in names:
        parametrize._inject_property(module, name)
        # Pyro deletes an attribute before it puts a `PyroSample` in its place.
        setattr(cls, name, vars(cls)[name].deleter(functools.partial(remove, name=name)))


def _blank(plain: type[nn.Module], names: list[str]) -> nn.Module:
    module = plain.__new__(plain)
    _give_class(module, plain, names)
    return module


def _reduce(module: nn.Module, protocol: int) -> tuple[Any, ...]:
    if not _owns_properties(module):
        return copyreg.__newobj__, (type(module),), vars(module).copy()  # type: ignore[attr-defined]
    plain = _plain_class(module)
    with torch.no_grad():  # An RNN's state holds its computed weights, and only leaves copy.
        return _blank, (plain, list(chains(module))), plain.__getstate__(module)


def _reset_parameters(module: nn.Module, plain: Any, *args: Any, **kwargs: Any) -> None:
    """Redraw the weights that the module's own initialiser does not assign.

    What it writes in place goes into a computed tensor, which is then thrown away.
    """
    ours = [chain for chain in chains(module).values() if hasattr(chain[0], "redraw")]
    before = [chain.original.detach() for chain in ours]
    plain.reset_parameters(module, *args, **kwargs)
    for chain, old in zip(ours, before, strict=True):
        if chain.original.data_ptr() == old.data_ptr():  # Assignment swaps the storage.
            chain[0].redraw(chain.original)


def _update_flat_weights(module: Any) -> None:
    """Evaluate each of an RNN's weights once a forward pass. Torch's own does so four times."""
    weights = [getattr(module, name, None) for name in module._flat_weights_names]
    module._flat_weights = weights
    module._flat_weight_refs = [None if one is None else weakref.ref(one) for one in weights]
    module.flatten_parameters()
