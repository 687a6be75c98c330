"""What operators are translated to: statements that run over the entries of strided memory.

Shapes and strides go in the C++ text, and values never do.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import Call, memory_of, tensors_in

TYPES = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "int64_t",
    torch.int32: "int32_t",
    torch.bool: "uint8_t",
}
# How terms are combined, as vectors.hpp names it, and the result for no terms.
FOLDS = {"plus": "0", "times": "1", "larger": "-INFINITY", "smaller": "INFINITY"}
_LEAST_APART = 64
_LEAST_SEARCHED = 32  # Larger constants are searched for dimensions along which they repeat.

Dims = list[tuple[int, int]]  # Sizes and strides.
Operand = Tensor | tuple[Tensor, int]


class UnsupportedError(Exception):
    """This call has no C++ form, so torch must make it."""


@dataclass(eq=False, slots=True)
class Buffer:
    """A piece of memory. Each time that it is wholly overwritten, it becomes a new one."""

    dtype: torch.dtype
    count: int
    dims: Dims = field(default_factory=list)  # Of the tensor that fills it, if they may change.
    constant: Tensor | None = None
    is_pinned: bool = False  # Something other than a kernel relies on its type and layout.


class Access(NamedTuple):
    """The entry of a buffer for each turn of a loop nest."""

    buffer: Buffer
    offset: int
    strides: tuple[int, ...]


@dataclass(eq=False, slots=True)
class Statement:
    """Expressions in the operands' names, computed in `dtype` for each index of `sizes`.

    In them, T is that type, and V is T or a vector of it. `pointers` name addresses instead of
    values, and one whose name starts with "out" is written to.
    """

    sizes: tuple[int, ...]
    dtype: torch.dtype | None  # None for a statement that is only its `code`, and is never fused.
    reads: dict[str, Access]
    writes: list[tuple[Access, str]]
    pointers: dict[str, Access]
    code: str = ""  # It runs first, and may declare `made` for the expressions.
    fold: str | None = None  # The writes combine terms where their strides are zero.
    call: "Callback | None" = None

    @property
    def accesses(self) -> Iterator[tuple[Access, bool, bool]]:
        """Each access, whether it writes, and whether it touches just the entry that it names."""
        for access in self.reads.values():
            yield access, False, True
        for access, _ in self.writes:
            yield access, True, not self.fold
        for name, access in self.pointers.items():
            yield access, name.startswith("out"), False


class Callback(NamedTuple):
    """A call that torch makes, always or when the statement's code declines."""

    call: Call
    buffers: dict[int, Buffer]


class _Memory(NamedTuple):
    """Stretches that were last written as a whole live apart, until something reads across them.

    So work in place on part of a tensor is as free to fuse as any other.
    """

    whole: Buffer
    apart: dict[tuple[int, int], Buffer]  # By first and last entry.


class Writer:
    """Collects the statements of a program. `variables` is the memory that a run writes."""

    def __init__(self, variables: set[int]) -> None:
        self.variables = variables
        self.statements: list[Statement] = []
        self._memories: dict[int, _Memory] = {}
        self._replaced: list[tuple[int, _Memory]] = []
        self._alive: list[Tensor] = []  # So that no other tensor takes the key of one.

    def is_constant(self, tensor: Tensor) -> bool:
        return memory_of(tensor) not in self.variables

    def temporary(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        return self.adopt(torch.empty(tuple(shape), dtype=dtype, device="cpu"))

    def adopt(self, tensor: Tensor) -> Tensor:
        """Count the tensor's memory among the variables."""
        self.variables.add(memory_of(tensor))
        self._memory(tensor)
        return tensor

    def declare(self, result: Tensor) -> None:
        """Note the layout of new memory, before any view of it is met."""
        self._memory(result)

    def buffer(self, tensor: Tensor) -> Buffer:
        """What stands for the tensor's memory at this point of the program."""
        return self._rejoined(tensor, (0, math.inf))

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """An error inside it takes back what was written."""
        written, replaced = len(self.statements), len(self._replaced)
        try:
            yield
        except Exception:
            self._memories |= reversed(self._replaced[replaced:])
            del self.statements[written:], self._replaced[replaced:]
            raise

    def map(self, out: Tensor, expression: str, **reads: Tensor) -> None:
        """Give each entry of `out` the expression's value, for the broadcast operands."""
        self.compute([(out, expression)], out.dtype, reads)

    def copy(self, out: Tensor, source: Tensor) -> None:
        if out.dtype == torch.bool:
            return self.compute([(out, flag("a != 0"))], source.dtype, {"a": source})
        return self.map(out, "a", a=source)

    def fold(self, kind: str, out: Tensor, term: str, **reads: Tensor) -> None:
        """Combine the terms over the dimensions in which `out` has size 1."""
        if kind != "plus" or out.dtype != torch.float32:
            return self.compute([(out, term)], out.dtype, reads, fold=kind)
        # The terms are computed in their own type, and added up in a wider one.
        if term == "a":
            terms = reads["a"]
        else:
            terms = self.temporary(torch.broadcast_tensors(*reads.values())[0].shape, out.dtype)
            self.map(terms, term, **reads)
        return self.compute([(out, "a")], torch.float64, {"a": terms}, fold=kind)

    def compute(
        self,
        writes: list[tuple[Tensor, str]],
        dtype: torch.dtype,
        reads: dict[str, Tensor],
        *,
        pointers: dict[str, Operand] | None = None,
        code: str = "",
        fold: str | None = None,
    ) -> None:
        """A `Statement` that may be fused with others. Its pointers must not alias its writes."""
        addressed = {name: _layout(one) for name, one in (pointers or {}).items()}
        layouts = [_layout(one) for one in (*reads.values(), *(out for out, _ in writes))]
        shape = _broadcast([dims for _, dims in (*layouts, *addressed.values())])
        if 0 in shape:
            for out, _ in writes if fold else ():
                self.map(out, f"splat<V>({FOLDS[str(fold)]})") if out.numel() else None
            return
        read = {name: self._access(x, shape, may_shrink=True) for name, x in reads.items()}
        tables = {name: self._access(one, shape) for name, one in (pointers or {}).items()}
        for access in tables.values():
            access.buffer.dims = []
        if len(writes) == 1:
            self._renew(writes[0][0])
        written = [(self._access(out, shape), expression) for out, expression in writes]
        sizes = tuple(size for size in shape if size != 1)
        self.statements.append(Statement(sizes, dtype, read, written, tables, code, fold))

    def each(self, code: str, fallback: Call | None = None, /, **pointers: Operand) -> None:
        """Run C++ for each entry of the broadcast operands, whose addresses it knows by name.

        For `name=(tensor, k)` the last k dimensions are left to the code. It may set `status` to 1
        where torch would raise, or to 2 for torch to make the `fallback` call instead.
        """
        shape = _broadcast([_layout(one)[1] for one in pointers.values()])
        pointers = {name: x if isinstance(x, tuple) else (x, 0) for name, x in pointers.items()}
        if 0 not in shape:
            tables = {name: self._access(one, shape) for name, one in pointers.items()}
            sizes = tuple(size for size in shape if size != 1)
            self._append_pinned(Statement(sizes, None, {}, [], tables, code), fallback)

    def leave_to_torch(self, call: Call) -> None:
        pointers = {f"a{k}": self._whole(one) for k, one in enumerate(self._varying(call.inputs))}
        written = self._varying([*call.results, *call.overwritten])
        pointers |= {f"out{k}": self._whole(one) for k, one in enumerate(written)}
        self._append_pinned(Statement((), None, {}, [], pointers), call)

    def _append_pinned(self, statement: Statement, call: Call | None) -> None:
        if call:
            tensors = self._varying(tensors_in([call.args, [*call.kwargs.values()], call.results]))
            statement.call = Callback(call, {memory_of(x): self.buffer(x) for x in tensors})
        for access in statement.pointers.values():
            access.buffer.is_pinned = True
        self.statements.append(statement)

    def _varying(self, tensors: list[Tensor]) -> list[Tensor]:
        return [x for x in tensors if x.layout == torch.strided and not self.is_constant(x)]

    def _whole(self, tensor: Tensor) -> Access:
        return Access(self.buffer(tensor), 0, ())

    def _memory(self, tensor: Tensor) -> _Memory:
        key = memory_of(tensor)
        if key not in self._memories:
            count = tensor.untyped_storage().nbytes() // tensor.itemsize
            dims = _dense_dims(tensor) if tensor.numel() == count else []
            constant = None if key in self.variables else tensor
            self._memories[key] = _Memory(Buffer(tensor.dtype, count, dims, constant), {})
            self._alive.append(tensor)
        return self._memories[key]

    def _replace(self, tensor: Tensor, memory: _Memory) -> None:
        self._replaced.append((memory_of(tensor), self._memory(tensor)))
        self._memories[memory_of(tensor)] = memory

    def _rejoined(self, tensor: Tensor, extent: tuple[int, float]) -> Buffer:
        """The whole buffer, with what lived apart within this extent copied back."""
        whole, apart = self._memory(tensor)
        if met := [
            (first, last) for first, last in apart if first <= extent[1] and extent[0] <= last
        ]:
            for first, last in met:
                source, place = Access(apart[first, last], 0, (1,)), Access(whole, first, (1,))
                copy = Statement(
                    (last + 1 - first,), whole.dtype, {"a": source}, [(place, "a")], {}
                )
                self.statements.append(copy)
            self._replace(tensor, _Memory(whole, {k: x for k, x in apart.items() if k not in met}))
        return whole

    def _renew(self, out: Tensor) -> None:
        """Give a new buffer to what is about to be overwritten, unless it is small or has gaps."""
        (whole, apart), dims = self._memory(out), _dense_dims(out)
        if dims and out.numel() == whole.count:
            self._replace(out, _Memory(Buffer(out.dtype, whole.count, dims), {}))
        elif dims and out.numel() >= _LEAST_APART and out.dtype == whole.dtype:
            if (extent := _extent(out)) not in apart:
                self._rejoined(out, extent)
            new = {extent: Buffer(out.dtype, out.numel(), dims)}
            self._replace(out, _Memory(whole, self._memory(out).apart | new))

    def _access(self, operand: Operand, shape: list[int], may_shrink: bool = False) -> Access:
        tensor, dims = _layout(operand)
        offset, apart = int(tensor.storage_offset()), self._memory(tensor).apart
        if not apart or isinstance(operand, tuple):
            buffer = self.buffer(tensor)
        elif (extent := _extent(tensor)) in apart:
            buffer, offset = apart[extent], 0
        else:
            buffer = self._rejoined(tensor, extent)
        if tensor.dtype not in TYPES or tensor.dtype != buffer.dtype or tensor.is_neg():
            raise UnsupportedError
        if may_shrink and buffer.constant is not None and tensor.numel() >= _LEAST_SEARCHED:
            dims = _without_repeats(tensor)
        dims = [(1, 0)] * (len(shape) - len(dims)) + dims
        pairs = zip(dims, shape, strict=True)
        strides = tuple(stride * (own != 1) for (own, stride), size in pairs if size != 1)
        return Access(buffer, offset, strides)


def flag(condition: str) -> str:
    """Inside a kernel, a boolean is the number 0 or 1."""
    return f"(({condition}) ? splat<V>(1) : V{{}})"


def _layout(operand: Operand) -> tuple[Tensor, Dims]:
    tensor, left_out = operand if isinstance(operand, tuple) else (operand, 0)
    dims = list(zip(tensor.shape, tensor.stride(), strict=True))
    return tensor, dims[: len(dims) - left_out]


def _broadcast(layouts: list[Dims]) -> list[int]:
    shape = [1] * max(map(len, layouts))
    for dims in layouts:
        for dim, (size, _) in enumerate(dims, len(shape) - len(dims)):
            if size != 1 and shape[dim] not in (1, size):
                raise UnsupportedError
            shape[dim] = shape[dim] if size == 1 else size
    return shape


def _dense_dims(tensor: Tensor) -> Dims:
    """The tensor's dimensions from the innermost, if its entries leave no gap."""
    dims = sorted((one for one in _layout(tensor)[1] if one[0] != 1), key=lambda dim: dim[1])
    strides = [math.prod(size for size, _ in dims[:k]) for k in range(len(dims))]
    return (dims or [(1, 1)]) if strides == [stride for _, stride in dims] else []


def _extent(tensor: Tensor) -> tuple[int, int]:
    first = int(tensor.storage_offset())
    return first, first + sum((size - 1) * stride for size, stride in _layout(tensor)[1])


def _without_repeats(constant: Tensor) -> Dims:
    """Autograd writes out gradients that are the same everywhere, which a loop need not read."""
    for dim, (size, stride) in enumerate(_layout(constant)[1]):
        if size > 1:
            head = constant.narrow(dim, 0, 1)
            if not stride or (
                torch.equal(head, constant.narrow(dim, size - 1, 1))
                and torch.equal(head.expand_as(constant), constant)
            ):
                constant = head
    return _layout(constant)[1]
