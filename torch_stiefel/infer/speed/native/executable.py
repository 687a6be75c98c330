"""From programs to C++ kernels, and for each program the list of steps that calls them.

The steps are data and not code, so a long program with few different kernels compiles quickly.
"""

from collections import defaultdict
from importlib.resources import files
from typing import NamedTuple

from torch import Tensor

from torch_stiefel.infer.speed.native import layout
from torch_stiefel.infer.speed.native.fusion import Group, fuse
from torch_stiefel.infer.speed.native.kernels import write_kernel
from torch_stiefel.infer.speed.native.statements import Buffer, Callback
from torch_stiefel.infer.speed.native.translation import Translation

_ALIGNMENT = 64
_PART_LENGTH, _MOST_PARTS = 12_000, 2  # Parts are compiled at the same time.


class Step(NamedTuple):
    """A kernel, a call to torch, or a kernel that may decline in favour of the call."""

    kernel: int | None
    operands: list[tuple[Buffer, int]]
    call: Callback | None


class Function(NamedTuple):
    """Fill the first of `ends`, take the steps, and the others hold the outputs."""

    steps: list[Step]
    ends: list[Buffer]
    offsets: dict[Buffer, int]  # In bytes, within a thread's working memory.
    examples: list[Tensor]  # Of the outputs.


class Executable:
    """Functions that share their kernels and their working memory."""

    def __init__(self, vector_bytes: int) -> None:
        self.functions: dict[str, Function] = {}
        self.bytes, self.is_narrow = 0, False
        self._vector_bytes = vector_bytes
        self._kernels: dict[str, int] = {}
        self._packed: dict[object, Buffer] = {}

    def add(self, name: str, translation: Translation, may_narrow: bool = False) -> None:
        """With `may_narrow`, long loops are in float32, and divide by multiplying."""
        groups = fuse(translation.statements)
        layout.transpose_tall(groups)
        narrow = layout.narrowed(groups) if may_narrow else set()
        self.is_narrow |= bool(narrow)
        readers = _readers(groups)
        steps = []
        for group in groups:
            first = group.statements[0]
            if first.call and not first.code:
                operands = [(access.buffer, 0) for access in first.pointers.values()]
                steps.append(Step(None, operands, first.call))
                continue

            def is_wanted(buffer: Buffer, group: Group = group) -> bool:
                return buffer.is_pinned or any(one is not group for one in readers[buffer])

            is_narrow = group in narrow
            if kernel := write_kernel(
                group, is_wanted, self._vector_bytes, is_narrow, self._packed
            ):
                number = self._kernels.setdefault(kernel.text, len(self._kernels))
                steps.append(Step(number, kernel.operands, first.call))
        offsets = self._lay_out(steps, translation.ends)
        self.functions[name] = Function(steps, translation.ends, offsets, translation.outputs)

    def add_last_output(self, name: str, of: str) -> None:
        """A function that takes another's steps, and gives only its last output."""
        steps, ends, offsets, examples = self.functions[of]
        self.functions[name] = Function(steps, [ends[0], ends[-1]], offsets, examples[-1:])

    def sources(self) -> list[str]:
        """The kernels, each of which is `int kernel<number>(char* const* operands)`."""
        length = sum(map(len, self._kernels))
        parts: list[list[str]] = [[] for _ in range(min(_MOST_PARTS, 1 + length // _PART_LENGTH))]
        lengths = [0] * len(parts)
        for text, number in sorted(self._kernels.items(), key=lambda item: -len(item[0])):
            attribute, _, rest = text.partition("(char*")
            shortest = lengths.index(min(lengths))
            parts[shortest].append(f'extern "C"{attribute} int kernel{number}(char*{rest}')
            lengths[shortest] += len(text)
        return [source("vectors", "functions", "algebra", text="\n".join(one)) for one in parts]

    def _lay_out(self, steps: list[Step], ends: list[Buffer]) -> dict[Buffer, int]:
        """Reusing what has just been read keeps it in the cache."""
        uses = [ends[:1], *([buffer for buffer, _ in step.operands] for step in steps), ends[1:]]
        last_use = {buffer: index for index, used in enumerate(uses) for buffer in used}
        offsets: dict[Buffer, int] = {}
        free: dict[int, list[int]] = defaultdict(list)
        end = 0
        for index, used in enumerate(uses):
            sizes = {x: _aligned(x.count * x.dtype.itemsize) for x in used if x.constant is None}
            for buffer, size in sizes.items():
                if buffer not in offsets and free[size]:
                    offsets[buffer] = free[size].pop()
                elif buffer not in offsets:
                    offsets[buffer], end = end, end + size
            for buffer, size in sizes.items():
                if last_use[buffer] == index:
                    free[size].append(offsets[buffer])
        self.bytes = max(self.bytes, end)
        return offsets


def source(*headers: str, text: str = "") -> str:
    """The hand-written C++ files of these names, then `text`."""
    return "\n".join(["namespace stiefel {", *map(header, headers), text, "}\n"])


def header(name: str) -> str:
    return files(__package__).joinpath(f"{name}.hpp").read_text(encoding="utf-8")


def _readers(groups: list[Group]) -> dict[Buffer, set[Group]]:
    readers = defaultdict(set)
    for group in groups:
        for statement in group.statements:
            for access in (*statement.reads.values(), *statement.pointers.values()):
                readers[access.buffer].add(group)
    return readers


def _aligned(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT
