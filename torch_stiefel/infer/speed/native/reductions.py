"""Sums, extremes, scans and sorts along dimensions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_stiefel.infer.speed.native.loops import UnsupportedError, Writer

Given = dict[str, Any]

_LONGEST_SORT = 64  # It is by insertion.
_FOLDS = {
    "prod": ("1", "out * a"),
    "amax": ("-INFINITY", "larger<double>(out, a)"),
    "amin": ("INFINITY", "smaller<double>(out, a)"),
    "all": ("1", "out & (a != 0)"),
    "any": ("0", "out | (a != 0)"),
}


def _kept_shape(source: Tensor, dim: int | list[int] | None) -> tuple[int, ...]:
    dims = [dim] if isinstance(dim, int) else dim or range(source.dim())
    reduced = {one % max(1, source.dim()) for one in dims}
    return tuple(1 if index in reduced else size for index, size in enumerate(source.shape))


def _kept(out: Tensor, given: Given) -> Tensor:
    """The result with its reduced dimensions put back."""
    return out.view(_kept_shape(given["self"], given.get("dim")))


def _sum(writer: Writer, given: Given, out: Tensor) -> None:
    if out.dtype == torch.bool:
        raise UnsupportedError
    writer.total(_kept(out, given), "a", a=given["self"])


def _mean(writer: Writer, given: Given, out: Tensor) -> None:
    _sum(writer, given, out)
    writer.each(f"out /= {given['self'].numel() // max(1, out.numel())}.0;", out=out)


def _norm(writer: Writer, given: Given, out: Tensor) -> None:
    if given["ord"] != 2:
        raise UnsupportedError
    writer.total(_kept(out, given), "double(a) * a", a=given["self"])
    writer.each("out = std::sqrt(out);", out=out)


def _fold(name: str, writer: Writer, given: Given, out: Tensor) -> None:
    if name in ("amax", "amin") and not out.is_floating_point():
        raise UnsupportedError
    first, following = _FOLDS[name]
    writer.each(f"out = {first};", out=out)
    writer.each(f"out = {following};", out=_kept(out, given), a=given["self"])


def _peak_and_log_sum(writer: Writer, given: Given, dtype: torch.dtype) -> dict[str, Tensor]:
    source = given["self"]
    if source.dtype != dtype:
        raise UnsupportedError
    peak, rest = (writer.temporary(_kept_shape(source, given["dim"]), dtype) for _ in range(2))
    _fold("amax", writer, given, peak)
    writer.each("out = std::abs(out) == INFINITY ? 0 : out;", out=peak)
    writer.total(rest, "std::exp(a - peak)", a=source, peak=peak)
    writer.each("out = std::log(out);", out=rest)
    return {"peak": peak, "rest": rest}


def _logsumexp(writer: Writer, given: Given, out: Tensor) -> None:
    parts = _peak_and_log_sum(writer, given, out.dtype)
    writer.each("out = peak + rest;", out=_kept(out, given), **parts)


def _softmax(outer: str, writer: Writer, given: Given, out: Tensor) -> None:
    parts = _peak_and_log_sum(writer, given, out.dtype)
    writer.each(f"out = {outer}(a - peak - rest);", out=out, a=given["self"], **parts)


def _softmax_backward(term: str, result: str, writer: Writer, given: Given, out: Tensor) -> None:
    operands = {"g": given["grad_output"], "y": given["output"]}
    inner = writer.temporary(_kept_shape(out, given["dim"]), out.dtype)
    writer.total(inner, term, **operands)
    writer.each(f"out = {result};", out=out, inner=inner, **operands)


def _lines(dim: int, **tensors: Tensor) -> tuple[dict[str, tuple[Tensor, int]], str]:
    """Operands that are lines along `dim`, and the declarations of `n` and each `name_step`."""
    moved = {name: torch.atleast_1d(one).movedim(dim, -1) for name, one in tensors.items()}
    steps = "".join(f", {name}_step = {one.stride(-1)}" for name, one in moved.items())
    lines = {name: (one, 1) for name, one in moved.items()}
    return lines, f"const long n = {moved['a'].shape[-1]}{steps};"


def _scan(first: int, sign: str, writer: Writer, given: Given, out: Tensor) -> None:
    kind = "double" if out.is_floating_point() else "int64_t"
    lines, sizes = _lines(given["dim"], out=out, a=given["self"])
    scan = f"for (long k = 0; k < n; ++k) out[k * out_step] = s {sign}= a[k * a_step];"
    writer.each(f"{sizes} {kind} s = {first}; {scan}", **lines)


def _sort(writer: Writer, given: Given, values: Tensor, indices: Tensor) -> None:
    source, dim = given["self"], given["dim"]
    if not source.dim() or source.shape[dim] > _LONGEST_SORT:
        raise UnsupportedError
    lines, sizes = _lines(dim, out=values, outk=indices, a=source)
    order = f"sort<{int(given['descending'])}>(n, a, a_step, outk, outk_step);"
    pick = "for (long k = 0; k < n; ++k) out[k * out_step] = a[outk[k * outk_step] * a_step];"
    writer.each(f"{sizes} {order} {pick}", **lines)


def _extreme(fold: str, writer: Writer, given: Given, *outs: Tensor) -> None:
    """max, min, argmax and argmin."""
    if given.get("dim") is None:
        if not outs[0].is_floating_point():
            raise UnsupportedError
        return _fold(fold, writer, given, outs[0])
    source = given["self"]
    if len(outs) == 1:
        outs = (writer.temporary(outs[0].shape, source.dtype), *outs)
    lines, sizes = _lines(
        given["dim"], out=_kept(outs[0], given), outk=_kept(outs[1], given), a=source
    )
    search = f"*outk = first<{int(fold == 'amax')}>(n, a, a_step); *out = a[*outk * a_step];"
    return writer.each(f"{sizes} {search}", **lines)


REDUCTIONS: dict[str, Callable[..., None]] = {
    **{name: partial(_fold, name) for name in _FOLDS},
    **dict.fromkeys(["max", "argmax"], partial(_extreme, "amax")),
    **dict.fromkeys(["min", "argmin"], partial(_extreme, "amin")),
    "sum": _sum,
    "mean": _mean,
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "_softmax": partial(_softmax, "std::exp"),
    "_log_softmax": partial(_softmax, ""),
    "_softmax_backward_data": partial(_softmax_backward, "g * y", "y * (g - inner)"),
    "_log_softmax_backward_data": partial(_softmax_backward, "g", "g - std::exp(y) * inner"),
    "cumsum": partial(_scan, 0, "+"),
    "cumprod": partial(_scan, 1, "*"),
    "sort": _sort,
}
