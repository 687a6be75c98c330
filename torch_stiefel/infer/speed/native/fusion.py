"""Joining statements that can share a loop nest, so that values pass between them in registers."""

import heapq
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import torch

from torch_stiefel.infer.speed.native.statements import Access, Buffer, Statement

_MOST_STATEMENTS = 96
_MOST_VISITS = 200  # In a search for a cycle, after which there is taken to be one.
_LEAST_SHARED_READ = 256

# For each new dimension: the old one that it is part of, its size, and its step along that one.
Split = list[tuple[int, int, int]]


@dataclass(eq=False)
class Group:
    """Statements of equal sizes, in the order in which they run for each index."""

    statements: list[Statement]
    number: int
    before: dict["Group", None] = field(default_factory=dict)  # Ordered, unlike a set.
    after: dict["Group", None] = field(default_factory=dict)
    joined_to: "Group | None" = None

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.statements[0].sizes

    @property
    def is_fusible(self) -> bool:
        return self.statements[0].dtype not in (None, torch.int64, torch.int32)

    def current(self) -> "Group":
        group = self
        while group.joined_to:
            group = group.joined_to
        return group

    def uses(self) -> dict[Buffer, tuple[Access | None, bool]]:
        """For each buffer: the one plain access to it, if it has just one, and if it is written."""
        found: dict[Buffer, tuple[Access | None, bool]] = {}
        for statement in self.statements:
            for access, writes, is_plain in statement.accesses:
                known, is_written = found.get(access.buffer, (access, False))
                only = access if is_plain and known == access else None
                found[access.buffer] = only, is_written or writes
        return found

    def reshape(self, split: Split) -> None:
        """Cut and reorder the loops."""
        if split != [(dim, size, 1) for dim, size in enumerate(self.sizes)]:
            for statement in self.statements:
                statement.sizes = tuple(size for _, size, _ in split)
                change_accesses(statement, lambda access: _reshaped(access, split))


def change_accesses(statement: Statement, change: Callable[[Access], Access]) -> None:
    statement.reads = {name: change(one) for name, one in statement.reads.items()}
    statement.pointers = {name: change(one) for name, one in statement.pointers.items()}
    statement.writes = [(change(one), text) for one, text in statement.writes]


def fuse(statements: list[Statement]) -> list[Group]:
    """The groups, in an order in which they can run."""
    groups = []
    writers: dict[Buffer, Group] = {}
    readers: dict[Buffer, list[Group]] = {}
    for number, statement in enumerate(statements):
        groups.append(group := Group([statement], number))
        partners = []
        for access, writes, _ in statement.accesses:
            buffer = access.buffer
            earlier = [writers[buffer]] if buffer in writers else []
            _link([*earlier, *(readers.get(buffer, ()) if writes else ())], group)
            if math.prod(statement.sizes) >= _LEAST_SHARED_READ:
                earlier += readers.get(buffer, [])[-1:]
            partners += [(one, buffer) for one in earlier]
        for access, writes, _ in statement.accesses:
            if writes:
                writers[access.buffer], readers[access.buffer] = group, []
            elif access.buffer.constant is None:
                readers.setdefault(access.buffer, []).append(group)
        for partner, buffer in partners:
            _try_to_join(partner.current(), group.current(), buffer)
    return _in_order([group for group in groups if not group.joined_to])


def split_at(sizes: tuple[int, ...], access: Access, cuts: Iterable[int]) -> Split | None:
    """Loops that begin at each of these strides of the buffer, if the sizes divide so."""
    split: Split = []
    for dim, (size, stride) in enumerate(zip(sizes, access.strides, strict=True)):
        for cut in sorted(set(cuts), reverse=True):
            if stride < cut < stride * size and cut % stride == 0:
                if size % (step := cut // stride):
                    return None
                split.append((dim, size // step, step))
                size = step
        split.append((dim, size, 1))
    return split


def _reshaped(access: Access, split: Split) -> Access:
    return access._replace(strides=tuple(access.strides[dim] * step for dim, _, step in split))


def _link(earlier: Iterable[Group], group: Group) -> None:
    for one in earlier:
        if (one := one.current()) is not group:
            group.before[one] = one.after[group] = None


def _try_to_join(one: Group, other: Group, shared: Buffer) -> None:
    """Join them if they run through the `shared` buffer alike, and nothing else forbids it."""
    if one is other or not (one.is_fusible and other.is_fusible):
        return
    too_long = len(one.statements) + len(other.statements) > _MOST_STATEMENTS
    if too_long or math.prod(one.sizes) != math.prod(other.sizes):
        return
    first, second = (other, one) if other in one.before else (one, other)
    uses = first.uses(), second.uses()
    splits = _common_loops(first, second, uses[0][shared][0], uses[1][shared][0])
    if splits is None:
        return
    for buffer in uses[0].keys() & uses[1].keys():
        (a, writes_a), (b, writes_b) = uses[0][buffer], uses[1][buffer]
        if (writes_a or writes_b) and not (
            a and b and _reshaped(a, splits[0]) == _reshaped(b, splits[1])
        ):
            return
    if _has_detour(first, second) or _has_detour(second, first):
        return
    first.reshape(splits[0])
    second.reshape(splits[1])
    first.statements += second.statements
    second.joined_to = first
    for neighbour in second.before:
        del neighbour.after[second]
    _link(second.before, first)
    for neighbour in second.after:
        del neighbour.before[second]
        _link([first], neighbour)


def _common_loops(
    first: Group, second: Group, a: Access | None, b: Access | None
) -> tuple[Split, Split] | None:
    """Loops for each, in which the two accesses are the same."""
    if not a or not b or a.offset != b.offset or 0 in a.strides or 0 in b.strides:
        return None
    mine, theirs = split_at(first.sizes, a, b.strides), split_at(second.sizes, b, a.strides)
    if mine is None or theirs is None:
        return None
    by_loop = {(size, b.strides[dim] * step): (dim, size, step) for dim, size, step in theirs}
    loops = [(size, a.strides[dim] * step) for dim, size, step in mine]
    if len(by_loop) < len(theirs) or sorted(loops) != sorted(by_loop):
        return None
    return mine, [by_loop[loop] for loop in loops]


def _has_detour(start: Group, end: Group) -> bool:
    """Whether some other group must run after `start` and before `end`."""
    pending = [one for one in start.after if one is not end]
    seen = set(pending)
    while pending:
        following = pending.pop().after
        if end in following or len(seen) > _MOST_VISITS:
            return True
        pending += [one for one in following if one not in seen]
        seen.update(following)
    return False


def _in_order(groups: list[Group]) -> list[Group]:
    """As near to the program's own order as may be, which keeps memory in use briefly."""
    waiting = {group: len(group.before) for group in groups}
    ready = [(group.number, group) for group in groups if not group.before]
    ordered = []
    while ready:
        ordered.append(group := heapq.heappop(ready)[1])
        for one in group.after:
            waiting[one] -= 1
            if not waiting[one]:
                heapq.heappush(ready, (one.number, one))
    assert len(ordered) == len(groups)
    return ordered
