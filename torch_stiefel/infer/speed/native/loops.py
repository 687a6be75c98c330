"""C++ loop nests over strided tensors. Shapes and strides go in the text, and values never do."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import memory_of

TYPES = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "int64_t",
    torch.int32: "int32_t",
    torch.bool: "uint8_t",
}
_LONG_SUM = 8  # From here on a sum is split among the lanes of a vector.


class UnsupportedError(Exception):
    """This call has no C++ form, so torch must make it."""


class Loop(NamedTuple):
    """The body of a function with one pointer for each operand. Names in `out…` are written."""

    body: str
    operands: dict[str, Tensor]


class Writer:
    """Collects the loops for one call. `variables` is the memory that a run writes."""

    def __init__(self, variables: set[int]) -> None:
        self.variables = variables
        self.loops: list[Loop] = []
        self.may_decline = False  # The last loop may set `declined`, and leave the call to torch.
        self._temporaries: list[Tensor] = []  # Alive, so that no constant takes the key of one.

    def is_constant(self, tensor: Tensor) -> bool:
        return memory_of(tensor) not in self.variables

    def temporary(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        tensor = torch.empty(shape, dtype=dtype, device="cpu")
        self.variables.add(memory_of(tensor))
        self._temporaries.append(tensor)
        return tensor

    def each(self, statement: str, **operands: Tensor | tuple[Tensor, int]) -> None:
        """Run a statement for each entry of the broadcast operands, which it knows by name.

        For `name=(tensor, k)` the last k dimensions are left to the statement, and the name stands
        for a pointer to their first entry.
        """
        self._nest(statement, operands, is_sum=False)

    def copy(self, out: Tensor, source: Tensor) -> None:
        self.each("out = a != 0;" if out.dtype == torch.bool else "out = a;", out=out, a=source)

    def total(self, out: Tensor, term: str, **operands: Tensor) -> None:
        """Sum `term` over the dimensions in which `out` has size 1."""
        precise = self.temporary(out.shape, torch.float64) if out.dtype == torch.float32 else out
        self.each("out = 0;", out=precise)
        self._nest(term, {"out": precise, **operands}, is_sum=True)
        if precise is not out:
            self.copy(out, precise)

    def _nest(
        self, statement: str, given: dict[str, Tensor | tuple[Tensor, int]], is_sum: bool
    ) -> None:
        pairs = {name: one if isinstance(one, tuple) else (one, 0) for name, one in given.items()}
        tensors = {name: tensor for name, (tensor, _) in pairs.items()}
        if any(one.dtype not in TYPES or one.is_neg() for one in tensors.values()):
            raise UnsupportedError
        dims = _dimensions(list(pairs.values()))
        if any(size == 0 for size, _ in dims):
            return
        places, loads = {}, ""
        for k, name in enumerate(pairs):
            terms = [f"i{i} * {steps[k]}" for i, (_, steps) in enumerate(dims) if steps[k]]
            places[name] = f"{name}_[{' + '.join(terms) or 0}]"
            if isinstance(given[name], tuple):
                loads += f"auto* {name} = &{places[name]}; "
            elif not (is_sum and name == "out"):
                loads += f"auto{'&' * name.startswith('out')} {name} = {places[name]}; "
        heads = [f"for (long i{i} = 0; i{i} < {size}; ++i{i}) " for i, (size, _) in enumerate(dims)]
        if is_sum and dims and dims[-1][1][0] == 0 and dims[-1][0] >= _LONG_SUM:
            inner = f"{heads.pop()}{{ {loads}sum += {statement}; }}"
            kind, pragma = TYPES[tensors["out"].dtype], '_Pragma("omp simd reduction(+:sum)")'
            body = f"{kind} sum = 0; {pragma} {inner} {places['out']} += sum;"
        else:
            body = loads + (f"{places['out']} += {statement};" if is_sum else statement)
        self.loops.append(Loop(f"{''.join(heads)}{{ {body} }}", tensors))


def _dimensions(operands: list[tuple[Tensor, int]]) -> list[tuple[int, list[int]]]:
    """Each loop's length and every operand's stride in it, from the outermost loop inwards."""
    layouts = [list(zip(x.shape, x.stride(), strict=True))[: x.dim() - k] for x, k in operands]
    rank = max(map(len, layouts))
    dims = []
    for column in zip(*([(1, 0)] * (rank - len(one)) + one for one in layouts), strict=True):
        sizes = {size for size, _ in column} - {1}
        if len(sizes) > 1:
            raise UnsupportedError
        if sizes:
            dims.append((sizes.pop(), [stride * (size != 1) for size, stride in column]))
    # Follow the memory of the operand that is repeated least.
    lead = min(range(len(operands)), key=lambda k: sum(steps[k] == 0 for _, steps in dims))
    merged: list[tuple[int, list[int]]] = []
    for size, steps in sorted(dims, key=lambda dim: -dim[1][lead]):
        if merged and merged[-1][1] == [size * step for step in steps]:
            size *= merged.pop()[0]
        merged.append((size, steps))
    return merged
