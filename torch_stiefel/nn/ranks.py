"""Parameters that FSDP2 has sharded, and tensors on which ranks must agree."""

import sys
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, distributed

_SHARDING = "torch.distributed.tensor"  # Slow to import, and loaded if any tensor is sharded.


def is_sharded(tensor: object) -> bool:
    """Whether this is a `DTensor`."""
    return isinstance(tensor, getattr(sys.modules.get(_SHARDING), "DTensor", ()))


def whole(tensor: Any) -> Tensor:
    """The tensor, gathered if it is sharded. Then every rank must call this."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def laid_out_like(target: Any, value: Tensor) -> Tensor:
    """`value`, which every rank holds whole, sharded as `target` is."""
    if not is_sharded(target):
        return value
    distribute = sys.modules[_SHARDING].distribute_tensor
    return distribute(value, target.device_mesh, target.placements, src_data_rank=None)


def groups_of(tensor: Any) -> list[Any]:
    """The process groups across which a tensor is sharded."""
    return tensor.device_mesh.get_all_groups() if is_sharded(tensor) else []


def all_have_values(sharded: Any) -> bool:
    """Whether no rank has this tensor on the meta device."""
    found = torch.tensor(int(not sharded.is_meta), device=sharded.device_mesh.device_type)
    for group in groups_of(sharded):
        distributed.all_reduce(found, distributed.ReduceOp.MIN, group)
    return bool(found)


def agree(tensors: Iterable[Tensor], groups: list[Any]) -> None:
    """Give these tensors the values that they have on the first rank."""
    for tensor in tensors:
        for group in groups:
            real = torch.view_as_real(tensor) if tensor.is_complex() else tensor
            distributed.broadcast(real, group=group, group_src=0)
