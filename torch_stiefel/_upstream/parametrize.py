"""Repairs to the class that `torch.nn.utils.parametrize` gives a parametrised module.

Each parametrised tensor is a property of a class made for that one module. Torch's deep copies
share the class, so they share an entry of `parametrize.cached()`, and removing a parametrisation
from one breaks the others. The module cannot be pickled, nor its weight deleted.

Here all modules of one kind share a class, as `stack_module_state` demands. A module leaves that
class when its own parametrisations change.
"""

import copyreg
import functools
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

_EXTENSIONS: list[Callable[[nn.Module], None]] = []
_SHARED: "weakref.WeakValueDictionary[object, type[nn.Module]]" = weakref.WeakValueDictionary()


class NoticesCasts(nn.Module):
    """A module that takes part in loading, and in `.to()`, `.to_empty()` and the like."""

    def _converting(self, convert: Callable[[Tensor], Tensor]) -> AbstractContextManager[Any]:
        """Surrounds the conversion, and gives the function to apply in place of `convert`."""
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._converting(fn) as convert:
            return super()._apply(convert, recurse)

    def _before_loading(self, state: dict[str, Any], prefix: str) -> None:
        """May edit a copy of the state dict. Unlike a hook, it serves old pickles too."""

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        self._before_loading(state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)


class QuickChain(parametrize.ParametrizationList):
    """A list of parametrisations whose tensor may be at hand, without the cost of a module call."""

    def read(self) -> Tensor:
        """What reading the tensor gives."""
        raise NotImplementedError

    def parameter(self) -> Tensor:
        """`original`, found sooner."""
        found = self._parameters.get("original") if _has_stock_attributes(self) else None
        return self.original if found is None else found


def _has_stock_attributes(module: nn.Module) -> bool:
    """Torch's `__getattr__` is slow and may be skipped. Pyro's registers parameters."""
    return type(module).__getattr__ is nn.Module.__getattr__


def extends_owners(extend: Callable[[nn.Module], None]) -> Callable[[nn.Module], None]:
    """Have this called on each module that is parametrised here, copied or unpickled."""
    _EXTENSIONS.append(extend)
    return extend


def hook_state(
    cls: Any, before_saving: Callable[..., None], before_loading: Callable[..., list[str]]
) -> None:
    """Let two functions edit the state dict, for as long as a module has this class.

    Both take the module, the state and the prefix. The second also takes `assign`, and returns
    error messages.
    """

    def save(self: nn.Module, state: Any, prefix: str, keep_vars: bool) -> None:
        before_saving(self, state, prefix)
        super(cls, self)._save_to_state_dict(state, prefix, keep_vars)

    def load(self: nn.Module, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        assign = metadata.get("assign_to_params_buffers", False)
        rest[-1].extend(before_loading(self, state, prefix, assign))
        super(cls, self)._load_from_state_dict(state, prefix, metadata, *rest)

    cls._save_to_state_dict, cls._load_from_state_dict = save, load


def own_tensors(module: nn.Module) -> list[dict[str, Any]]:
    """The tables of its own parameters and buffers. A module being built may have none yet."""
    return [vars(module).get(name, {}) for name in ("_parameters", "_buffers")]


def children_of(module: nn.Module) -> Iterable[nn.Module | None]:
    """Its submodules, even while it is being built."""
    return list(vars(module).get("_modules", {}).values())


def is_replica(module: nn.Module) -> bool:
    """Whether it is one of the passing copies that `DataParallel` makes."""
    return "_is_replica" in vars(module)


def chains(module: nn.Module) -> dict[str, Any]:
    """The module's own `ParametrizationList`s, by the name of the tensor that each computes."""
    if not parametrize.is_parametrized(module):
        return {}
    return dict(module.parametrizations.items())  # type: ignore[operator, union-attr]


def register(
    module: nn.Module, name: str, parametrization: nn.Module, replacement: nn.Module | None = None
) -> None:
    """`register_parametrization`, on a repaired class.

    A `replacement` is another tensor's list of parametrisations, to use in place of the new one.
    """
    if _owns_properties(module):  # Torch is about to edit the class.
        module.__class__ = _new_class(_plain_class(module), list(chains(module)))
    # The safety check would evaluate the map only to compare shapes and dtypes.
    parametrize.register_parametrization(module, name, parametrization, unsafe=True)
    if replacement is not None:
        setattr(module.parametrizations, name, replacement)
    if _owns_properties(module):
        _give_class(module, _plain_class(module), chains(module))
    _extend(module)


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
    _extend(module)


def _extend(module: nn.Module) -> None:
    for extend in _EXTENSIONS:
        extend(module)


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
    if not names:
        module.__class__ = plain
        return
    key = plain, frozenset(names)
    module.__class__ = _SHARED[key] = _SHARED.get(key) or _new_class(plain, list(names))


def _new_class(plain: Any, names: list[str]) -> type[nn.Module]:
    def restore(self: nn.Module, state: Any) -> None:
        super(cls, self).__setstate__(state)
        _extend(self)

    def leave(module: nn.Module) -> None:
        module.__class__ = _new_class(plain, list(chains(module)))
        _extend(module)

    def delete(self: nn.Module, name: str) -> None:
        """Torch's `register_parametrization` deletes a tensor, and then edits the class."""
        had_tensor = any(name in table for table in own_tensors(self))
        super(cls, self).__delattr__(name)
        if had_tensor and type(self) is cls:
            leave(self)

    def repairing(method: str) -> Callable[..., None]:
        def register(self: nn.Module, name: str, *args: Any, **kwargs: Any) -> None:
            """Torch's `remove_parametrizations` deletes a property, and then registers a tensor."""
            if name in names and name not in vars(cls):
                setattr(cls, name, _property(name))
                leave(self)
                getattr(self, method)(name, *args, **kwargs)
            else:
                getattr(super(cls, self), method)(name, *args, **kwargs)

        return register

    members: dict[str, Any] = {name: _property(name) for name in names}
    members |= {method: repairing(method) for method in ("register_parameter", "register_buffer")}
    members |= {"__reduce_ex__": _reduce, "__setstate__": restore, "__delattr__": delete}
    members["__module__"] = parametrize.__name__  # torch.fx takes torch's modules as leaves.
    if issubclass(plain, nn.RNNBase):
        members["_update_flat_weights"] = _update_flat_weights
    cls: Any = type(f"Parametrized{plain.__name__}", (plain,), members)
    return cls


def _property(name: str) -> property:
    def read(module: Any) -> Tensor:
        if _has_stock_attributes(module):
            chain = module._modules["parametrizations"]._modules[name]
        else:
            chain = module.parametrizations[name]
        if not parametrize._cache_enabled:
            return chain.read() if isinstance(chain, QuickChain) else chain()
        if parametrize._cache.get((id(module), name)) is None:
            parametrize._cache[id(module), name] = chain()
        return parametrize._cache[id(module), name]  # type: ignore[return-value]

    def assign(module: Any, value: Tensor) -> None:
        module.parametrizations[name].right_inverse(value)

    # Pyro deletes an attribute before it puts a `PyroSample` in its place.
    return property(read, assign, functools.partial(remove, name=name))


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


def _update_flat_weights(module: Any) -> None:
    """Evaluate each of an RNN's weights once a forward pass. Torch's own does so four times."""
    weights = [getattr(module, name, None) for name in module._flat_weights_names]
    module._flat_weights = weights
    module._flat_weight_refs = [None if one is None else weakref.ref(one) for one in weights]
    module.flatten_parameters()
