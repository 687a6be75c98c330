"""The operators that move entries about. Where they go is found by running torch on numbers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import tensors_in
from torch_stiefel.infer.speed.native.loops import UnsupportedError, Writer

Given = dict[str, Any]

# Each entry of the result is blank or an entry of the first argument.
_REARRANGING = (
    "index masked_select take flip roll repeat tril triu diag_embed constant_pad_nd "
    "select_backward slice_backward diagonal_backward"
)


def _places(tensor: Tensor) -> Tensor:
    """How far each entry lies from the first in memory, in the shape of `tensor`."""
    span = 1 + sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    numbers = torch.arange(max(0, span), dtype=torch.int32, device="cpu")
    return numbers.as_strided(tensor.shape, tensor.stride())


def _require_constant(writer: Writer, values: object) -> None:
    if not all(map(writer.is_constant, tensors_in(values))):
        raise UnsupportedError


def _rearrange(name: str, writer: Writer, given: Given, out: Tensor) -> None:
    source, *rest = given.values()
    _require_constant(writer, rest)
    blank = out.new_tensor(rest.pop() if name == "constant_pad_nd" else 0)
    place = (getattr(torch.ops.aten, name)(_places(source) + 1, *rest) - 1).contiguous()
    value = "place < 0 ? blank : a[place]" if (place < 0).any() else "a[place]"
    writer.each(f"out = {value};", out=out, place=place, a=(source, source.dim()), blank=blank)


def _index_put(writer: Writer, given: Given, out: Tensor) -> None:
    _require_constant(writer, given["indices"])
    if out.dtype == torch.bool and given["accumulate"]:
        raise UnsupportedError
    place = torch.ops.aten.index(_places(out), given["indices"]).contiguous()
    writer.copy(out, given["self"])
    statement = f"out[place] {'+' * given['accumulate']}= a;"
    writer.each(statement, place=place, out=(out, out.dim()), a=given["values"])


def _along(tensor: Tensor, dim: int, index: Tensor) -> tuple[tuple[Tensor, int], str]:
    """An operand that points, for each index, to its line along `dim`, and the place on it."""
    tensor = torch.atleast_1d(tensor)
    strides = list(tensor.stride())
    size, step, strides[dim] = tensor.shape[dim], strides[dim], 0
    lines = tensor.as_strided(torch.atleast_1d(index).shape, strides)
    return (lines, 0), f"[inside(index, {size}, failed) * {step}]"


def _spread_index(given: Given, like: Tensor) -> Tensor:
    """The vector of `index_select` or `index_add` as the index of `gather` or `scatter`."""
    like = torch.atleast_1d(like)
    shape = [-1 if dim == given["dim"] % like.dim() else 1 for dim in range(like.dim())]
    return given["index"].view(shape).expand(like.shape)


def _gather(writer: Writer, given: Given, out: Tensor) -> None:
    source, place = _along(given["self"], given["dim"], given["index"])
    writer.each(f"out = a{place};", out=out, index=given["index"], a=source)


def _index_select(writer: Writer, given: Given, out: Tensor) -> None:
    _gather(writer, given | {"index": _spread_index(given, out)}, out)


def _scatter(sign: str, writer: Writer, given: Given, out: Tensor) -> None:
    if given.get("reduce") or (out.dtype == torch.bool and sign != "="):
        raise UnsupportedError
    index = given["index"]
    source = given["src"] if "src" in given else out.new_tensor(given["value"])
    lines, place = _along(out, given["dim"], index)
    writer.copy(out, given["self"])
    source = source[tuple(map(slice, index.shape[: source.dim()]))]
    writer.each(f"out{place} {sign} a;", index=index, out=lines, a=source)


def _index_write(sign: str, writer: Writer, given: Given, out: Tensor) -> None:
    if given.get("alpha", 1) != 1:
        raise UnsupportedError
    source = given["source"]
    _scatter(sign, writer, given | {"index": _spread_index(given, source), "src": source}, out)


def _into_view(view: str, writer: Writer, given: Given, out: Tensor) -> None:
    whole, part, *rest = given.values()
    writer.copy(out, whole)
    writer.copy(getattr(torch.ops.aten, view)(out, *rest), part)


def _cat(writer: Writer, given: Given, out: Tensor) -> None:
    parts, dim = [part for part in given["tensors"] if part.numel()], given["dim"]
    start = 0
    for part in parts:
        writer.copy(out.narrow(dim, start, part.shape[dim]), part)
        start += part.shape[dim]


def _stack(writer: Writer, given: Given, out: Tensor) -> None:
    for place, part in zip(out.unbind(given["dim"]), given["tensors"], strict=True):
        writer.copy(place, part)


INDEXING: dict[str, Callable[..., None]] = {
    **{name: partial(_rearrange, name) for name in _REARRANGING.split()},
    **dict.fromkeys(["index_put", "_index_put_impl"], _index_put),
    **{f"{view}_scatter": partial(_into_view, view) for view in ("diagonal", "select", "slice")},
    "gather": _gather,
    "index_select": _index_select,
    "scatter": partial(_scatter, "="),
    "scatter_add": partial(_scatter, "+="),
    "index_add": partial(_index_write, "+="),
    "index_copy": partial(_index_write, "="),
    "cat": _cat,
    "stack": _stack,
}
