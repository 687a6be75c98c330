"""How working memory is stored: tall matrices by columns, and in float32 where that is enough."""

import math
from collections import defaultdict

import torch

from torch_stiefel.infer.speed.native.fusion import Group, change_accesses, split_at
from torch_stiefel.infer.speed.native.statements import Access, Buffer, Dims

_SHORT = 8  # A dimension under this size does not fill a vector.
_LEAST_NARROWED = 2048


def transpose_tall(groups: list[Group]) -> None:
    """Where a buffer's innermost dimension is short, put its longest one there instead."""
    users: dict[Buffer, dict[Group, None]] = defaultdict(dict)
    for group in groups:
        for statement in group.statements:
            for access, _, _ in statement.accesses:
                if _is_tall(access.buffer):
                    users[access.buffer][group] = None
    for buffer, touching in users.items():
        if all(_cut_along(group, buffer) for group in touching):
            longest = max(buffer.dims, key=lambda dim: dim[0])
            order = [longest, *(dim for dim in buffer.dims if dim != longest)]
            strides = [math.prod(n for n, _ in order[: order.index(dim)]) for dim in buffer.dims]
            for group in touching:
                _restride(group, buffer, strides)


def narrowed(groups: list[Group]) -> set[Group]:
    """The groups that are worth computing in float32.

    What only they read, or only they write, is stored so too.
    """
    large = {x for x in groups if x.is_fusible and math.prod(x.sizes) >= _LEAST_NARROWED}
    others = (one for group in groups if group not in large for one in group.statements)
    wide = {(access.buffer, writes) for one in others for access, writes, _ in one.accesses}
    for buffer in {buffer for group in large for buffer in group.uses()}:
        is_free = buffer.dtype == torch.float64 and not buffer.is_pinned and buffer.constant is None
        if is_free and not {(buffer, False), (buffer, True)} <= wide:
            buffer.dtype = torch.float32
    return large


def _is_tall(buffer: Buffer) -> bool:
    if buffer.is_pinned or buffer.constant is not None or not buffer.dims:
        return False
    return buffer.dims[0][0] < _SHORT <= max(size for size, _ in buffer.dims)


def _indices(place: int, dims: Dims) -> list[int]:
    return [place // stride % size for size, stride in dims]


def _cut_along(group: Group, buffer: Buffer) -> bool:
    """Cut the loops so that none runs from one row of the buffer into the next, if they allow."""

    def accesses() -> list[Access]:
        found = (access for one in group.statements for access, _, _ in one.accesses)
        return [access for access in found if access.buffer is buffer]

    for k in range(len(accesses())):
        split = split_at(group.sizes, accesses()[k], [stride for _, stride in buffer.dims])
        if split is None:
            return False
        group.reshape(split)
    for access in accesses():
        last = _indices(access.offset, buffer.dims)
        for size, stride in zip(group.sizes, access.strides, strict=True):
            steps = _indices(stride, buffer.dims)
            last = [index + (size - 1) * step for index, step in zip(last, steps, strict=True)]
        if any(index >= size for index, (size, _) in zip(last, buffer.dims, strict=True)):
            return False
    return True


def _restride(group: Group, buffer: Buffer, strides: list[int]) -> None:
    def moved(place: int) -> int:
        return sum(
            i * stride for i, stride in zip(_indices(place, buffer.dims), strides, strict=True)
        )

    def change(access: Access) -> Access:
        if access.buffer is not buffer:
            return access
        return Access(buffer, moved(access.offset), tuple(map(moved, access.strides)))

    for statement in group.statements:
        change_accesses(statement, change)
