"""The C++ function for a group of statements.

Each value is computed in the outermost loop that it can be. A loop that runs in vectors ends with
one that overlaps its predecessor, and sums leave out the lanes that they have already counted.
"""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import memory_of
from torch_stiefel.infer.speed.native.fusion import Group
from torch_stiefel.infer.speed.native.schedule import (
    LEAST_VECTORISED,
    Loop,
    Work,
    choose_loops,
    level_of,
    mask_of,
)
from torch_stiefel.infer.speed.native.statements import FOLDS, TYPES, Access, Buffer, Statement

_HOT = 256  # With this many entries, a kernel has the functions that it calls inlined.
_FUNCTION_COST = 16
_WORD, _CALL, _SIGN = re.compile(r"\w+"), re.compile(r"\w\("), re.compile(r"[-+*/?]")


class Kernel(NamedTuple):
    """A function's text, less its name, and the addresses that it takes."""

    text: str
    operands: list[tuple[Buffer, int]]


@dataclass(eq=False)
class _Value:
    """A load, or an expression of a statement."""

    mask: int
    access: Access | None = None
    name: str = ""
    dtype: torch.dtype = torch.float64
    converted: dict[torch.dtype, str] = field(default_factory=dict)


class _Step(NamedTuple):
    statement: Statement
    operands: dict[str, _Value]
    results: list[_Value]
    mask: int


def write_kernel(
    group: Group,
    is_wanted: Callable[[Buffer], bool],
    vector_bytes: int,
    is_narrow: bool,
    packed: dict[object, Buffer],
) -> Kernel | None:
    """None if it would do nothing. `packed` keeps the copies of constants, for others to share."""
    if group.statements[0].dtype is None:
        return _scalar_kernel(group.statements[0])
    nest = _Nest(group, is_wanted, is_narrow, packed)
    return nest.kernel(vector_bytes) if nest.stores or nest.folds or nest.scatters else None


def _scalar_kernel(statement: Statement) -> Kernel:
    pointers, heads, names = statement.pointers, "", ""
    # The loops follow the memory of the operand that is repeated least.
    lead = min(pointers.values(), key=lambda access: access.strides.count(0))
    for dim in sorted(range(len(statement.sizes)), key=lambda dim: -lead.strides[dim]):
        heads += f"for (long i{dim} = 0; i{dim} < {statement.sizes[dim]}; ++i{dim}) "
    starts = "int status = 0; "
    for k, (name, access) in enumerate(pointers.items()):
        place = "".join(f" + i{dim} * {step}" for dim, step in enumerate(access.strides) if step)
        starts += f"auto* const b{k} = ({TYPES[access.buffer.dtype]}*)p[{k}]; "
        names += f"auto* {name} = b{k}{place}; "
    text = f"(char* const* p) {{ {starts}{heads}{{ {names}{statement.code} }} return status; }}"
    return Kernel(text, [(access.buffer, access.offset) for access in pointers.values()])


class _Nest:
    def __init__(
        self,
        group: Group,
        is_wanted: Callable[[Buffer], bool],
        is_narrow: bool,
        packed: dict[object, Buffer],
    ) -> None:
        self._sizes, self._is_narrow, self._packed = group.sizes, is_narrow, packed
        self._steps: list[_Step] = []
        self._loads: list[Access] = []
        self.stores: dict[Access, _Value] = {}
        self.folds: list[tuple[Access, _Value, str]] = []
        self.scatters = any("out" in statement.pointers for statement in group.statements)
        known: dict[Access, _Value] = {}
        for statement in group.statements:
            for access in statement.reads.values():
                if access not in known:
                    known[access] = _Value(mask_of(access), access)
                    self._loads.append(access)
            operands = {name: known[access] for name, access in statement.reads.items()}
            mask = -1 if statement.pointers else 0
            for value in operands.values():
                mask |= value.mask
            results = [_Value(mask) for _ in statement.writes]
            self._steps.append(_Step(statement, operands, results, mask))
            for (access, _), value in zip(statement.writes, results, strict=True):
                known[access] = value
                if is_wanted(access.buffer) and statement.fold:
                    self.folds.append((access, value, statement.fold))
                elif is_wanted(access.buffer):
                    self.stores[access] = value
        dtypes = {statement.dtype for statement in group.statements}
        is_single = is_narrow or (torch.float32 in dtypes and torch.float64 not in dtypes)
        self._real = torch.float32 if is_single else torch.float64
        self._has_vectors = group.is_fusible
        loaded = {access.buffer for access in self._loads}
        self._is_in_place = any(access.buffer in loaded for access in self.stores)

    def kernel(self, vector_bytes: int) -> Kernel:
        most_lanes = vector_bytes // self._real.itemsize if self._has_vectors else 1
        self._loops = loops = choose_loops(self._sizes, self._work(), most_lanes)
        self._vector = next((loop for loop in loops if loop.lanes > 1), Loop((), 1))
        self._lanes = self._vector.lanes
        self._operands: list[tuple[Buffer, int]] = []
        self._bases: dict[Buffer, int] = {}
        self._count = 0
        # What stands before and after the next loop, at each depth.
        self._heads: list[list[str]] = [[] for _ in range(len(loops) + 1)]
        self._tails: list[list[str]] = [[] for _ in range(len(loops) + 1)]
        self._fresh: dict[torch.dtype, str] = {}
        for step in self._steps:
            self._write_step(step)
        for access, value in self.stores.items():
            self._heads[-1].append(self._store(access, value.name, value.dtype))
        for fold in self.folds:
            self._write_fold(*fold)
        body = ""
        for depth in reversed(range(len(loops) + 1)):
            inner = self._looped(depth, body) if depth < len(loops) else ""
            body = " ".join([*self._heads[depth], inner, *self._tails[depth]])
        starts = "".join(
            f"auto* const b{k} = ({TYPES[buffer.dtype]}*)p[{k}]; "
            for k, (buffer, _) in enumerate(self._operands)
        )
        attribute = " __attribute__((flatten))" * (math.prod(self._sizes) >= _HOT)
        return Kernel(f"{attribute}(char* const* p) {{ {starts}{body} return 0; }}", self._operands)

    def _work(self) -> Work:
        arithmetic: Counter[int] = Counter()
        transfers = [*self._loads, *self.stores]
        for statement, _, _, mask in self._steps:
            text = statement.code + "".join(expression for _, expression in statement.writes)
            calls = len(_CALL.findall(text)) + 8 * len(statement.writes) * bool(statement.code)
            arithmetic[mask] += len(_SIGN.findall(text)) + _FUNCTION_COST * calls
            transfers += statement.pointers.values()
        return Work(transfers, [fold[0] for fold in self.folds], arithmetic)

    def _write_step(self, step: _Step) -> None:
        statement, operands, results, mask = step
        dtype, level = self._computed_in(statement.dtype), level_of(mask, self._loops)
        names = {name: self._named(value, dtype) for name, value in operands.items()}
        for name, access in statement.pointers.items():
            is_table = not any(access.strides) and name != "places"
            names[name] = self._base(access) if is_table else self._address(access, torch.int32)
        names |= {"V": self._type(dtype), "T": TYPES[dtype], "made": self._new_name()}
        if "FRESH" in statement.code:
            names["FRESH"] = self._fresh_lanes(dtype) or "true"

        def filled(text: str) -> str:
            return _WORD.sub(lambda word: names.get(word[0], word[0]), text)

        if statement.code:
            self._heads[level].append(filled(statement.code))
        for (_, expression), result in zip(statement.writes, results, strict=True):
            divisor = operands.get("other") if expression == "self / other" else None
            if (
                self._is_narrow
                and divisor
                and (outer := level_of(divisor.mask, self._loops)) < level
            ):
                names["other"] = self._declare(outer, dtype, f"1 / {names['other']}")
                expression = "self * other"
            result.dtype, text = dtype, filled(expression)
            result.name = text if _WORD.fullmatch(text) else self._declare(level, dtype, text)

    def _write_fold(self, access: Access, value: _Value, combine: str) -> None:
        loops, kind, name = self._loops, self._type(value.dtype), self._new_name()
        depth = next((k for k, loop in enumerate(loops) if not loop.stride(access)), len(loops))
        inner = [k for k in range(depth, len(loops)) if loops[k].stride(access)]
        start = f"splat<{kind}>({FOLDS[combine]})"
        if inner:  # The partial results are too many for registers.
            count, index = 1, "0"
            for k in inner:
                count, index = count * loops[k].turns, f"({index}) * {loops[k].turns} + k{k}"
            base = self._base(Access(Buffer(value.dtype, count * self._lanes), 0, ()))
            self._heads[depth].append(
                f"auto* {name} = ({kind}*){base}; for (long k = 0; k < {count}; ++k) "
                f"{name}[k] = {start};"
            )
            name += f"[{index}]"
        else:
            self._heads[depth].append(f"{kind} {name} = {start};")
        is_across = self._lanes > 1 and not self._vector.stride(access)
        combined = (
            f"{name} + {value.name}" if combine == "plus" else f"{combine}({name}, {value.name})"
        )
        if is_across and (fresh := self._fresh_lanes(value.dtype)):
            combined = f"{fresh} ? {combined} : {name}"
        self._heads[-1].append(f"{name} = {combined};")
        if is_across:
            last = f"*({self._address(access)}) = across_{combine}({name});"
        else:
            last = self._store(access, name, value.dtype)
        for k in reversed(inner):
            last = self._looped(k, last)
        self._tails[depth].append(last)

    def _looped(self, depth: int, body: str) -> str:
        (_, size, lanes), k = self._loops[depth], f"k{depth}"
        index = k if lanes == 1 else f"{k} * {lanes}"
        if size % lanes:
            index = f"{index} < {size - lanes} ? {index} : {size - lanes}"
        head = f"for (long {k} = 0; {k} < {self._loops[depth].turns}; ++{k})"
        return f"{head} {{ const long i{depth} = {index}; {body} }}"

    def _overlap_mask(self, dtype: torch.dtype) -> str:
        """The lanes that no earlier turn has had."""
        depth = self._loops.index(self._vector)
        numbers = f"{self._type(dtype)}{{{', '.join(map(str, range(self._lanes)))}}}"
        return f"({numbers} >= {TYPES[dtype]}(k{depth} * {self._lanes} - i{depth}))"

    def _fresh_lanes(self, dtype: torch.dtype) -> str | None:
        """A name for that mask, or None if no vector overlaps."""
        if self._vector.size % self._lanes and dtype not in self._fresh:
            self._fresh[dtype] = name = self._new_name()
            head = self._heads[self._loops.index(self._vector) + 1]
            head.append(f"const auto {name} = {self._overlap_mask(dtype)};")
        return self._fresh.get(dtype)

    def _named(self, value: _Value, dtype: torch.dtype) -> str:
        """The value in this type, which is loaded or converted at its first use."""
        if value.access is None and value.dtype == dtype:
            return value.name
        if dtype not in value.converted:
            if value.access is None:
                text = self._converted(value.name, value.dtype, dtype)
            else:
                text = self._load(value.access, dtype)
            value.converted[dtype] = self._declare(level_of(value.mask, self._loops), dtype, text)
        return value.converted[dtype]

    def _load(self, access: Access, dtype: torch.dtype) -> str:
        place, kind = self._address(access, dtype), TYPES[dtype]
        stride = self._vector.stride(access) if self._lanes > 1 else 0
        if not stride:
            return f"{kind}(*({place}))" + f" - {self._type(dtype)}{{}}" * (self._lanes > 1)
        stored = dtype if access.buffer.constant is not None else access.buffer.dtype
        if access.buffer.constant is not None or (stride == 1 and stored.is_floating_point):
            return self._converted(f"*(loose_{self._type(stored)}*)({place})", stored, dtype)
        lanes = ", ".join(f"{kind}(({place})[{k * stride}])" for k in range(self._lanes))
        return f"{self._type(dtype)}{{{lanes}}}"

    def _store(self, access: Access, name: str, dtype: torch.dtype) -> str:
        if self._lanes == 1:
            return f"*({self._address(access)}) = {name};"
        if self._is_in_place and self._vector.size % self._lanes:  # A second pass would differ.
            old = self._load(access, dtype)
            new, name = f"{self._overlap_mask(dtype)} ? {name} : {old}", self._new_name()
            return f"const auto {name} = {new}; {self._stored(access, name, dtype)}"
        return self._stored(access, name, dtype)

    def _stored(self, access: Access, name: str, dtype: torch.dtype) -> str:
        place, stored = self._address(access), access.buffer.dtype
        if (stride := self._vector.stride(access)) == 1 and stored.is_floating_point:
            vector = self._converted(name, dtype, stored)
            return f"*(loose_{self._type(stored)}*)({place}) = {vector};"
        return " ".join(f"({place})[{k * stride}] = {name}[{k}];" for k in range(self._lanes))

    def _converted(self, text: str, old: torch.dtype, new: torch.dtype) -> str:
        if old == new or self._lanes == 1:
            return text
        return f"__builtin_convertvector({text}, {self._type(new)})"

    def _address(self, access: Access, dtype: torch.dtype | None = None) -> str:
        """A constant is read as `dtype`."""
        moving = [(k, loop) for k, loop in enumerate(self._loops) if loop.stride(access)]
        is_tiny = math.prod(self._sizes) < LEAST_VECTORISED
        if access.buffer.constant is None or dtype is None or is_tiny or not moving:
            terms = [f"i{k} * {loop.stride(access)}" for k, loop in moving]
            return " + ".join([self._base(access), *terms])
        loops = [loop for _, loop in moving]
        source = access.buffer.constant
        key = memory_of(source), *access[1:], self._sizes, tuple(loops), dtype
        if key not in self._packed:
            copy = _in_loop_order(access, self._sizes, loops).to(dtype, copy=True)
            self._packed[key] = Buffer(dtype, copy.numel(), constant=copy.contiguous())
            self._packed[key, "source"] = access.buffer  # Alive, so that its key is its own.
        step, terms = max(loop.lanes for loop in loops), []
        for k, loop in reversed(moving):
            terms.append(f"k{k} * {step}")
            step *= loop.turns
        return " + ".join([self._base(Access(self._packed[key], 0, ())), *terms])

    def _base(self, access: Access) -> str:
        """Accesses to one buffer share a pointer, which saves registers."""
        if access.buffer not in self._bases:
            self._bases[access.buffer] = len(self._operands)
            self._operands.append((access.buffer, access.offset))
        number = self._bases[access.buffer]
        shift = access.offset - self._operands[number][1]
        return f"b{number} + {shift}" if shift else f"b{number}"

    def _computed_in(self, dtype: torch.dtype | None) -> torch.dtype:
        if dtype is None or dtype == torch.bool or (self._is_narrow and dtype.is_floating_point):
            return self._real
        return dtype

    def _type(self, dtype: torch.dtype) -> str:
        return TYPES[dtype] + (str(self._lanes) if self._lanes > 1 else "")

    def _declare(self, level: int, dtype: torch.dtype, text: str) -> str:
        name = self._new_name()
        self._heads[level].append(f"const {self._type(dtype)} {name} = {text};")
        return name

    def _new_name(self) -> str:
        self._count += 1
        return f"v{self._count}"


def _in_loop_order(access: Access, sizes: tuple[int, ...], loops: list[Loop]) -> Tensor:
    """A constant's entries as these loops meet them, with a vector's lanes last."""
    assert access.buffer.constant is not None
    dims = [dim for loop in loops for dim in loop.dims]
    layout = [sizes[dim] for dim in dims], [access.strides[dim] for dim in dims]
    values = access.buffer.constant.as_strided(*layout, access.offset)
    values = values.reshape([loop.size for loop in loops])
    for k, (_, size, lanes) in enumerate(loops):
        if lanes > 1:
            vectors = values.unfold(k, lanes, lanes)
            last = values.narrow(k, size - lanes, lanes).unfold(k, lanes, lanes)
            return torch.cat([vectors, last], k) if size % lanes else vectors
    return values
