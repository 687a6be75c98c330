"""Sums, extremes, scans and sorts along dimensions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_stiefel.infer.speed.native.statements import UnsupportedError, Writer, flag

Given = dict[str, Any]

_NORMS = {
    0: ("plus", flag("a != 0")),
    math.inf: ("larger", "fabs(a)"),
    -math.inf: ("smaller", "fabs(a)"),
}
_NORMS |= {1: ("plus", "fabs(a)")}
_LOG_ADD = "s == x ? s + 0.6931471805599453 : larger(s, x) + softplus(-fabs(s - x))"


def _kept_shape(source: Tensor, dim: int | list[int] | None) -> tuple[int, ...]:
    dims = [dim] if isinstance(dim, int) else dim or range(source.dim())
    reduced = {one % max(1, source.dim()) for one in dims}
    return tuple(1 if index in reduced else size for index, size in enumerate(source.shape))


def _kept(out: Tensor, given: Given) -> Tensor:
    """The result with its reduced dimensions put back."""
    return out.view(_kept_shape(given["self"], given.get("dim")))


def _fold(kind: str, writer: Writer, given: Given, out: Tensor) -> None:
    if out.dtype == torch.bool or (kind in ("larger", "smaller") and not out.is_floating_point()):
        raise UnsupportedError
    writer.fold(kind, _kept(out, given), "a", a=given["self"])


def _all_or_any(is_all: bool, writer: Writer, given: Given, out: Tensor) -> None:
    found = writer.temporary(_kept(out, given).shape, torch.float64)
    writer.fold("plus", found, flag("a == 0" if is_all else "a != 0"), a=given["self"])
    writer.map(_kept(out, given), flag("a == 0" if is_all else "a != 0"), a=found)


def _mean(writer: Writer, given: Given, out: Tensor) -> None:
    _fold("plus", writer, given, out)
    writer.map(out, f"a / T({given['self'].numel() // max(1, out.numel())})", a=out)


def _norm(writer: Writer, given: Given, out: Tensor) -> None:
    source, order, kept = given["self"], given["ord"], _kept(out, given)
    if order in _NORMS:
        return writer.fold(_NORMS[order][0], kept, _NORMS[order][1], a=source)
    total = writer.temporary(kept.shape, torch.float64)
    if order == 2:
        writer.fold("plus", total, "a * a", a=source)
        return writer.compute([(kept, "sqrt(a)")], total.dtype, {"a": total})
    power = total.new_tensor(order)
    writer.fold("plus", total, "pow(fabs(a), p)", a=source, p=power)
    return writer.compute([(kept, "pow(a, 1 / p)")], total.dtype, {"a": total, "p": power})


def _peak_and_sum(writer: Writer, given: Given, out: Tensor) -> dict[str, Tensor]:
    """The peak, the exponentials relative to it, and their sum."""
    source = given["self"]
    if source.dtype != out.dtype:
        raise UnsupportedError
    peak, total = (writer.temporary(_kept_shape(source, given["dim"]), out.dtype) for _ in range(2))
    terms = writer.temporary(source.shape, out.dtype)
    writer.fold("larger", peak, "a", a=source)
    writer.map(peak, "fabs(a) == T(INFINITY) ? V{} : a", a=peak)
    writer.map(terms, "exp(a - peak)", a=source, peak=peak)
    writer.fold("plus", total, "a", a=terms)
    return {"peak": peak, "terms": terms, "total": total}


def _logsumexp(writer: Writer, given: Given, out: Tensor) -> None:
    parts = _peak_and_sum(writer, given, out)
    writer.map(_kept(out, given), "peak + log(total)", peak=parts["peak"], total=parts["total"])


def _softmax(writer: Writer, given: Given, out: Tensor) -> None:
    parts = _peak_and_sum(writer, given, out)
    writer.map(out, "a / total", a=parts["terms"], total=parts["total"])


def _log_softmax(writer: Writer, given: Given, out: Tensor) -> None:
    parts = _peak_and_sum(writer, given, out)
    writer.map(parts["total"], "log(a)", a=parts["total"])
    writer.map(out, "a - peak - rest", a=given["self"], peak=parts["peak"], rest=parts["total"])


def _softmax_backward(term: str, result: str, writer: Writer, given: Given, out: Tensor) -> None:
    operands = {"g": given["grad_output"], "y": given["output"]}
    inner = writer.temporary(_kept_shape(out, given["dim"]), out.dtype)
    writer.fold("plus", inner, term, **operands)
    writer.map(out, result, inner=inner, **operands)


def _lines(dim: int, **tensors: Tensor) -> tuple[dict[str, tuple[Tensor, int]], str]:
    """Operands that are lines along `dim`, and the declarations of `n` and each `name_step`."""
    moved = {name: torch.atleast_1d(one).movedim(dim, -1) for name, one in tensors.items()}
    steps = "".join(f", {name}_step = {one.stride(-1)}" for name, one in moved.items())
    lines = {name: (one, 1) for name, one in moved.items()}
    return lines, f"const long n = {moved['a'].shape[-1]}{steps};"


def _scan(first: str, following: str, writer: Writer, given: Given, out: Tensor) -> None:
    kind = "double" if out.is_floating_point() else "int64_t"
    lines, sizes = _lines(given["dim"], out=out, a=given["self"])
    turn = f"const {kind} x = a[k * a_step]; out[k * out_step] = s = {following};"
    writer.each(f"{sizes} {kind} s = {first}; for (long k = 0; k < n; ++k) {{ {turn} }}", **lines)


def _sort(writer: Writer, given: Given, values: Tensor, indices: Tensor) -> None:
    source, dim = given["self"], given["dim"]
    if not source.dim():
        raise UnsupportedError
    lines, sizes = _lines(dim, out=values, outk=indices, a=source)
    order = f"sort<{int(given['descending'])}>(n, a, a_step, outk, outk_step);"
    pick = "for (long k = 0; k < n; ++k) out[k * out_step] = a[outk[k * outk_step] * a_step];"
    writer.each(f"{sizes} {order} {pick}", **lines)


def _extreme(fold: str, writer: Writer, given: Given, *outs: Tensor) -> None:
    """max, min, argmax and argmin."""
    if given.get("dim") is None:
        return _fold(fold, writer, given, outs[0])
    source = given["self"]
    if len(outs) == 1:
        outs = (writer.temporary(outs[0].shape, source.dtype), *outs)
    lines, sizes = _lines(
        given["dim"], out=_kept(outs[0], given), outk=_kept(outs[1], given), a=source
    )
    search = f"*outk = first<{int(fold == 'larger')}>(n, a, a_step); *out = a[*outk * a_step];"
    return writer.each(f"{sizes} {search}", **lines)


REDUCTIONS: dict[str, Callable[..., None]] = {
    **dict.fromkeys(["max", "argmax"], partial(_extreme, "larger")),
    **dict.fromkeys(["min", "argmin"], partial(_extreme, "smaller")),
    "sum": partial(_fold, "plus"),
    "prod": partial(_fold, "times"),
    "amax": partial(_fold, "larger"),
    "amin": partial(_fold, "smaller"),
    "all": partial(_all_or_any, True),
    "any": partial(_all_or_any, False),
    "mean": _mean,
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "_softmax_backward_data": partial(_softmax_backward, "g * y", "y * (g - inner)"),
    "_log_softmax_backward_data": partial(_softmax_backward, "g", "g - exp(y) * inner"),
    "cumsum": partial(_scan, "0", "s + x"),
    "cumprod": partial(_scan, "1", "s * x"),
    **dict.fromkeys(["logcumsumexp", "_logcumsumexp"], partial(_scan, "-INFINITY", _LOG_ADD)),
    "sort": _sort,
}
