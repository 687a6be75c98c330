"""One constrained weight in several modules."""

import gc
import sys
from collections import OrderedDict
from typing import TypeVar

from torch import Tensor, nn

from torch_stiefel._upstream.parametrize import chains, own_tensors, register, remove
from torch_stiefel.nn.weight import Weight, weights_of

AnyModule = TypeVar("AnyModule", bound=nn.Module)


def tie(
    module: AnyModule, source: nn.Module, name: str = "weight", *, source_name: str | None = None
) -> AnyModule:
    """Make `module` use the orthogonal or low-rank weight of `source`, in place of its own.

    It stands for `module.weight = source.weight`, which a computed weight does not allow. A tie
    that exists when the constraint is registered is kept without this call.

    Args:
        module: Changed in place.
        source: The module that has the constraint.
        name: The name of the weight in `module`.
        source_name: Its name in `source`, if that differs.

    Returns:
        `module`.
    """
    weight = weights_of(source).get(source_name or name)
    if weight is None:
        raise ValueError(
            f"{type(source).__name__}.{source_name or name} has no constraint. Register one with "
            "torch_stiefel.nn.orthogonal or low_rank, and pass that module second."
        )
    old, shape = getattr(module, name, None), weight.map._on_meta().shape
    if not isinstance(old, Tensor) or old.shape != shape:
        raise ValueError(
            f"{type(module).__name__}.{name} must be a weight of shape {tuple(shape)}."
        )
    if chains(module).get(name) is not weight:
        if name in chains(module):
            remove(module, name)
            module.register_buffer(name, old.detach())
        share(weight, module, name)
    return module


def share(weight: Weight, module: nn.Module, name: str) -> None:
    """Put `weight` in the place of a plain tensor of `module`."""
    register(module, name, nn.Identity(), replacement=weight)
    weight.is_tied = True


def holders_of(table: dict[str, Tensor], key: str) -> list[tuple[nn.Module, str]]:
    """If `table[key]` is shared, every module that has it as a parameter or buffer, and its name.

    A tensor does not know its modules, so this asks the garbage collector, cheapest question first.
    """
    control = {key: object()}
    if sys.getrefcount(table[key]) <= sys.getrefcount(control[key]):
        return []
    tensor = table[key]
    tables = {id(one): one for one in gc.get_referrers(tensor) if type(one) in (dict, OrderedDict)}
    if sum(value is tensor for one in tables.values() for value in list(one.values())) < 2:
        return []
    return [
        (module, name)
        for module in living_modules()
        for own in own_tensors(module)
        if id(own) in tables
        for name, value in own.items()
        if value is tensor
    ]


def living_modules() -> list[nn.Module]:
    """Every module in the process. It avoids `isinstance`, which wakes lazy proxies."""
    return [one for one in gc.get_objects() if issubclass(type(one), nn.Module)]
