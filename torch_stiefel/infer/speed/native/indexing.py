"""The operators that move entries about. Where they go is found by running torch on numbers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import tensors_in
from torch_stiefel.infer.speed.native.statements import Operand, UnsupportedError, Writer

Given = dict[str, Any]

# Each entry of the result is blank or an entry of the first argument.
_REARRANGING = "masked_select take flip roll repeat constant_pad_nd"


def _places(tensor: Tensor) -> Tensor:
    """How far each entry lies from the first in memory, in the shape of `tensor`."""
    span = 1 + sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    numbers = torch.arange(max(0, span), dtype=torch.int32, device="cpu")
    return numbers.as_strided(tensor.shape, tensor.stride())


def _are_constant(writer: Writer, values: object) -> bool:
    return all(map(writer.is_constant, tensors_in(values)))


def _ascends(places: Tensor) -> str:
    return "true" if (places.flatten().diff() > 0).all() else "false"


def _rearrange(name: str, writer: Writer, given: Given, out: Tensor) -> None:
    source, *rest = given.values()
    if not _are_constant(writer, rest) or not source.numel():
        raise UnsupportedError
    blank = out.new_tensor(rest.pop() if name == "constant_pad_nd" else 0)
    places = (getattr(torch.ops.aten, name)(_places(source) + 1, *rest) - 1).contiguous()
    reads = {"blank": blank, "is_blank": places < 0} if (places < 0).any() else {}
    places = places.clamp(min=0)
    value = "is_blank != 0 ? blank : " * bool(reads) + f"gather<V, {_ascends(places)}>(a, places)"
    pointers: dict[str, Operand] = {"a": (source, source.dim()), "places": places}
    writer.compute([(out, value)], out.dtype, reads, pointers=pointers)


def _by_varying_indices(
    tensor: Tensor, indices: list[Tensor | None]
) -> tuple[Tensor, str, dict[str, Tensor]]:
    """The tensor at index 0 in the shape of `tensor[indices]`, the way on, and what that reads."""
    used = {dim: index for dim, index in enumerate(indices) if index is not None}
    if any(index.dtype not in (torch.int64, torch.int32) for index in used.values()):
        raise UnsupportedError
    shape = torch.broadcast_tensors(*used.values())[0].shape
    rest = [
        (tensor.shape[dim], tensor.stride(dim)) for dim in range(tensor.dim()) if dim not in used
    ]
    at = min(used) if max(used) - min(used) < len(used) else 0
    sizes, strides = zip(
        *rest[:at], *((size, 0) for size in shape), *rest[at:], (1, 0), strict=True
    )
    spread = (..., *[None] * (len(rest) - at))
    place = " + ".join(
        f"inside(*index{dim}, {tensor.shape[dim]}, status, true) * {tensor.stride(dim)}"
        for dim in used
    )
    reads = {f"index{dim}": index[spread] for dim, index in used.items()}
    return tensor.as_strided(sizes[:-1], strides[:-1]), place, reads


def _index(writer: Writer, given: Given, out: Tensor) -> None:
    if _are_constant(writer, given["indices"]):
        return _rearrange("index", writer, given, out)
    source, place, reads = _by_varying_indices(given["self"], given["indices"])
    return writer.each(f"*out = a[{place}];", out=out, a=source, **reads)


def _index_put(writer: Writer, given: Given, out: Tensor) -> None:
    indices, values, adds = given["indices"], given["values"], given["accumulate"]
    if out.dtype == torch.bool and adds:
        raise UnsupportedError
    masks = [dim for dim, one in enumerate(indices) if one is not None and one.dtype == torch.bool]
    if len(masks) == len(tensors_in(indices)) == values.numel() == 1:
        mask = indices[masks[0]]
        mask = mask[(..., *[None] * (out.dim() - masks[0] - mask.dim()))]
        reads = {"mask": mask, "a": given["self"], "b": values.view(())}
        return writer.map(out, f"mask != 0 ? {'a + ' * adds}b : a", **reads)
    writer.copy(out, given["self"])
    if not _are_constant(writer, indices):
        whole, place, reads = _by_varying_indices(out, indices)
        return writer.each(f"out[{place}] {'+' * adds}= *a;", a=values, out=whole, **reads)
    places = torch.ops.aten.index(_places(out), indices).contiguous()
    pointers: dict[str, Operand] = {"places": places, "out": (out, out.dim())}
    if not adds:
        return writer.each("out[*places] = *a;", **pointers, a=values)
    code = f"scatter_add<{_ascends(places)}>(out, places, FRESH ? a : V{{}});"
    return writer.compute([], out.dtype, {"a": values}, pointers=pointers, code=code)


def _triangle(name: str, writer: Writer, given: Given, out: Tensor) -> None:
    kept = getattr(torch, name)(out.new_ones(out.shape[-2:]), given["diagonal"])
    writer.map(out, "kept != 0 ? a : V{}", kept=kept, a=given["self"])


def _into_zeros(view: str, writer: Writer, given: Given, out: Tensor) -> None:
    part, *rest = (value for name, value in given.items() if name != "input_sizes")
    writer.map(out, "V{}")
    writer.copy(getattr(torch.ops.aten, view)(out, *rest), part)


def _along(tensor: Tensor, dim: int, index: Tensor) -> tuple[tuple[Tensor, int], str]:
    """An operand that points, for each index, to its line along `dim`, and the place on it."""
    tensor = torch.atleast_1d(tensor)
    strides = list(tensor.stride())
    size, step, strides[dim] = tensor.shape[dim], strides[dim], 0
    lines = tensor.as_strided(torch.atleast_1d(index).shape, strides)
    return (lines, 0), f"[inside(*index, {size}, status) * {step}]"


def _spread_index(given: Given, like: Tensor) -> Tensor:
    """The vector of `index_select` or `index_add` as the index of `gather` or `scatter`."""
    like = torch.atleast_1d(like)
    shape = [-1 if dim == given["dim"] % like.dim() else 1 for dim in range(like.dim())]
    return given["index"].view(shape).expand(like.shape)


def _gather(writer: Writer, given: Given, out: Tensor) -> None:
    source, place = _along(given["self"], given["dim"], given["index"])
    writer.each(f"*out = a{place};", out=out, index=given["index"], a=source)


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
    writer.each(f"out{place} {sign} *a;", index=index, out=lines, a=source)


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
    **{f"{view}_backward": partial(_into_zeros, view) for view in ("diagonal", "select", "slice")},
    **{name: partial(_triangle, name) for name in ("tril", "triu")},
    "diag_embed": partial(_into_zeros, "diagonal"),
    "index": _index,
    "gather": _gather,
    "index_select": _index_select,
    "scatter": partial(_scatter, "="),
    "scatter_add": partial(_scatter, "+="),
    "index_add": partial(_index_write, "+="),
    "index_copy": partial(_index_write, "="),
    "cat": _cat,
    "stack": _stack,
}
