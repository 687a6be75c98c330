"""The order of a kernel's loops, and which runs in vectors: the cheapest by a rough count."""

import itertools
import math
from collections import Counter
from typing import NamedTuple

from torch_stiefel.infer.speed.native.statements import Access

LEAST_VECTORISED = 8  # Entries in all.
_MOST_PERMUTED = 3
_CACHED = 4096  # Entries of a buffer that may be read in any order.
_ACROSS_LANES = 8


class Loop(NamedTuple):
    """Dimensions that run as one, from the outermost. Strides are those of the last."""

    dims: tuple[int, ...]
    size: int
    lanes: int = 1

    @property
    def turns(self) -> int:
        return -(-self.size // self.lanes)

    def stride(self, access: Access) -> int:
        return access.strides[self.dims[-1]]


class Work(NamedTuple):
    """What a kernel does for each index."""

    transfers: list[Access]  # Loads and stores.
    folds: list[Access]
    arithmetic: Counter[int]  # Operations, by the mask of the dimensions that they depend on.


def mask_of(access: Access) -> int:
    return sum(1 << dim for dim, stride in enumerate(access.strides) if stride)


def level_of(mask: int, loops: list[Loop]) -> int:
    """How many loops must enclose what depends on these dimensions."""
    return max((k for k, loop in enumerate(loops, 1) if mask >> loop.dims[-1] & 1), default=0)


def choose_loops(sizes: tuple[int, ...], work: Work, most_lanes: int) -> list[Loop]:
    """The loops, from the outermost."""
    is_tiny = math.prod(sizes) < LEAST_VECTORISED
    loops = _merged(sizes, work.transfers + work.folds, may_pack=not is_tiny)
    if is_tiny:
        return loops
    loops.sort(key=lambda loop: loop.size)
    outer, permuted = loops[:-_MOST_PERMUTED], loops[-_MOST_PERMUTED:]
    options = [permuted]
    for k, loop in enumerate(permuted):
        lanes = min(most_lanes, 1 << loop.size.bit_length() - 1)
        if lanes >= max(2, min(4, most_lanes)):
            options.append([*permuted[:k], loop._replace(lanes=lanes), *permuted[k + 1 :]])
    orders = ([*outer, *order] for option in options for order in itertools.permutations(option))
    return min(orders, key=lambda order: _cost(order, work))


def _merged(sizes: tuple[int, ...], accesses: list[Access], may_pack: bool) -> list[Loop]:
    def continues(outer: Loop, inner: Loop, access: Access) -> bool:
        if (
            may_pack and access.buffer.constant is not None
        ):  # It is copied in the order of the loops.
            return bool(outer.stride(access)) == bool(inner.stride(access))
        return outer.stride(access) == inner.size * inner.stride(access)

    loops = [Loop((dim,), size) for dim, size in enumerate(sizes)]
    for _ in sizes[1:]:
        for outer, inner in itertools.permutations(loops, 2):
            if all(continues(outer, inner, access) for access in accesses):
                loops.remove(outer)
                loops[loops.index(inner)] = Loop(outer.dims + inner.dims, outer.size * inner.size)
                break
    return loops


def _cost(loops: list[Loop], work: Work) -> float:
    turns = list(itertools.accumulate((x.turns for x in loops), lambda a, b: a * b, initial=1))
    vector = max(loops, key=lambda loop: loop.lanes)

    def transfer(access: Access) -> float:
        is_whole = access.buffer.constant is not None or vector.stride(access) <= 1
        return 1 if is_whole else 1.5 * vector.lanes

    cost = 2.0 * sum(turns[:-1]) + turns[-1]
    cost += sum(count * turns[level_of(mask, loops)] for mask, count in work.arithmetic.items())
    for access in work.transfers:
        level = level_of(mask_of(access), loops)
        is_large = access.buffer.constant is None and access.buffer.count > _CACHED
        jumps = is_large and level and loops[level - 1].stride(access) > 1
        cost += turns[level] * (transfer(access) + 2 * jumps)
    for access in work.folds:
        kept = [loop for loop in loops if loop.stride(access)]
        is_in_memory = kept != loops[: len(kept)]
        last = transfer(access) if vector.lanes == 1 or vector in kept else _ACROSS_LANES
        # In a register, each term waits for the one before it.
        cost += turns[-1] * (3 if is_in_memory else max(1, 4 / len(work.folds)))
        cost += math.prod(loop.turns for loop in kept) * (last + 2 * is_in_memory)
    return cost
