"""Torch's dispatcher: watching the operators that a function runs, and batching one of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only


class Call(NamedTuple):
    """One operator, with aliases of its tensors in the shapes that they then had."""

    operator: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: list[Tensor]

    @property
    def name(self) -> str:
        return self.operator._opname

    @property
    def inputs(self) -> list[Tensor]:
        """The tensors whose values it may read."""
        is_factory = self.name.startswith("new_") or self.name.endswith("_like")
        return [] if is_factory else _tensors((self.args, self.kwargs))

    @property
    def overwritten(self) -> list[Tensor]:
        """The inputs whose values it changes."""
        if torch.Tag.inplace_view in self.operator.tags:
            return []
        formals = self.operator._schema.arguments
        given = dict(zip((formal.name for formal in formals), self.args, strict=False))
        given |= self.kwargs
        return _tensors([given.get(formal.name) for formal in formals if formal.is_write])

    @property
    def reads_to_host(self) -> bool:
        return torch.Tag.data_dependent_output in self.operator.tags

    @property
    def is_random(self) -> bool:
        return torch.Tag.nondeterministic_seeded in self.operator.tags


def memory_of(tensor: Tensor) -> int:
    """A key that a tensor shares with its views, for as long as one of them lives."""
    return tensor.untyped_storage()._cdata


class Watcher(TorchDispatchMode):
    """Inside it, `report` is told of every operator."""

    def __init__(self, report: Callable[[Call], None]) -> None:
        super().__init__()
        self.report = report

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first use imports the compiler, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        before = tree_map_only(Tensor, Tensor.detach, (args, kwargs or {}))
        result = func(*args, **kwargs or {})
        self.report(Call(func, before[0], before[1], [one.detach() for one in _tensors(result)]))
        return result


def add_missing_batching_rules() -> None:
    """`vmap` would loop over the chains for log_ndtr, which is most of a probit model's work."""
    name = "aten::special_log_ndtr"
    if not torch._C._dispatch_has_kernel_for_dispatch_key(name, "FuncTorchBatched"):
        torch.library.register_vmap(name, lambda _, dims, z: (torch.special.log_ndtr(z), dims[0]))


def _tensors(nested: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(nested) if isinstance(leaf, Tensor)]
