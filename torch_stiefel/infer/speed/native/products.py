"""Matrix products, as statements that fuse with the work on either side of them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_stiefel.infer.speed.native.statements import UnsupportedError, Writer

Given = dict[str, Any]

_SHORT = 8  # A dimension up to this size is written out, with a register for each term or sum.
_MOST_SUMS = 16
_LARGEST_SQUARE = 96  # Past this size torch's libraries are faster.


def _product(writer: Writer, left: Tensor, right: Tensor, out: Tensor) -> None:
    (m, k), n = left.shape[-2:], right.shape[-1]
    if not out.is_floating_point() or min(m, k, n) > _LARGEST_SQUARE:
        raise UnsupportedError
    if 0 in (m, k, n):
        return writer.map(out, "V{}")
    if k <= min(m, n, _SHORT) or max(m, n, k) <= _SHORT:
        reads = {f"a{j}": left.narrow(-1, j, 1) for j in range(k)}
        reads |= {f"b{j}": right.narrow(-2, j, 1) for j in range(k)}
        return writer.map(out, " + ".join(f"a{j} * b{j}" for j in range(k)), **reads)
    if m * n <= _MOST_SUMS and min(m, n) > 1:
        reads = {f"a{i}": left.select(-2, i) for i in range(m)}
        reads |= {f"b{j}": right.select(-1, j) for j in range(n)}
        sums = [(out[..., i, j, None], f"a{i} * b{j}") for i in range(m) for j in range(n)]
        return writer.compute(sums, out.dtype, reads, fold="plus")
    if _suits_columns(writer, right.mT, m) > _suits_columns(writer, left, n):
        left, right, out, n = right.mT, left.mT, out.mT, m
    whole = n - n % _SHORT
    if whole:
        blocks = [x[..., :whole].unflatten(-1, (-1, _SHORT)).movedim(-2, -3) for x in (right, out)]
        _columns(writer, left.unsqueeze(-3), *blocks)
    return _columns(writer, left, right[..., whole:], out[..., whole:]) if whole < n else None


def _suits_columns(writer: Writer, left: Tensor, columns: int) -> tuple[int, bool, int]:
    """It is best that they be few, and that vectors can run down the columns of `left`."""
    runs_down = writer.is_constant(left) or left.stride(-2) == 1
    return -min(columns, _SHORT + 1), runs_down, left.shape[-2]


def _columns(writer: Writer, left: Tensor, right: Tensor, out: Tensor) -> None:
    """A few columns of the product, in one pass over `left`."""
    count = out.shape[-1]
    reads = {"a": left} | {f"b{j}": right.select(-1, j).unsqueeze(-2) for j in range(count)}
    sums = [(out.narrow(-1, j, 1), f"a * b{j}") for j in range(count)]
    writer.compute(sums, out.dtype, reads, fold="plus")


def _any_product(writer: Writer, given: Given, out: Tensor) -> None:
    """mm, bmm, mv and dot, and the forms that add to a first argument."""
    *added, left, right = (one for one in given.values() if isinstance(one, Tensor))
    result = writer.temporary(out.shape, out.dtype) if added else out
    matrix = result.unsqueeze(-1) if right.dim() == 1 else result
    right = right.unsqueeze(-1) if right.dim() == 1 else right
    _product(writer, torch.atleast_2d(left), right, torch.atleast_2d(matrix))
    if added:
        reads = {"a": result, "alpha": out.new_tensor(given["alpha"])}
        if given["beta"] != 0:
            reads |= {"b": added[0], "beta": out.new_tensor(given["beta"])}
        writer.map(out, "alpha * a" + " + beta * b" * ("b" in reads), **reads)


def _cross(writer: Writer, given: Given, out: Tensor) -> None:
    outs, a, b = (one.unbind(given["dim"]) for one in (out, given["self"], given["other"]))
    reads = {f"{name}{i}": parts[i] for name, parts in (("a", a), ("b", b)) for i in range(3)}
    terms = ["a1 * b2 - a2 * b1", "a2 * b0 - a0 * b2", "a0 * b1 - a1 * b0"]
    writer.compute(list(zip(outs, terms, strict=True)), out.dtype, reads)


PRODUCTS: dict[str, Callable[..., None]] = {
    **dict.fromkeys(["mm", "bmm", "mv", "dot", "addmm", "baddbmm", "addmv"], _any_product),
    "linalg_cross": _cross,
}
