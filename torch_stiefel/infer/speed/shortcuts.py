"""Steps that give a call's result on the CPU sooner than its own operator does."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import Call, memory_of

Step = Callable[[], object]

_ERFC_IS_NORMAL = -12.0  # Down to here Φ does not underflow, even in float32.
_TINY = 64  # On this many entries, a call to NumPy costs a third of one to torch.
_UFUNCS = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "reciprocal": np.reciprocal,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "pow": np.power,
}


def shortcut(call: Call, variables: set[int]) -> Step | None:
    """A faster step, if one is known. Run it with NumPy's floating-point warnings off."""
    tensors = [*call.inputs, *call.results]
    if len(call.results) != 1 or call.kwargs or not all(map(_is_ordinary, tensors)):
        return None
    out = call.results[0]
    if call.name == "special_log_ndtr":
        return partial(_log_ndtr, call.args[0], out)
    if call.name == "bmm":
        left, right = call.args
        return _shared_product(left, right, out) or _shared_product(right.mT, left.mT, out.mT)
    if any(one.dtype != out.dtype for one in tensors):
        return None
    if call.name == "sum" and len(call.args) > 1 and call.args[1]:
        return _sum(call.args[0], call.args[1], out)
    ufunc = _UFUNCS.get(call.name.removesuffix("_"))
    if ufunc is None or len(call.args) != ufunc.nin:
        return None
    return _pointwise(ufunc, call.args, out, variables)


def _is_ordinary(tensor: Tensor) -> bool:
    is_real = tensor.dtype in (torch.float32, torch.float64) and not tensor.is_neg()
    return is_real and tensor.is_cpu and tensor.layout == torch.strided


def _pointwise(ufunc: np.ufunc, args: tuple, out: Tensor, variables: set[int]) -> Step | None:
    arrays = []
    for value in args:
        if not isinstance(value, Tensor):
            value = out.new_full((), value)
        elif value.numel() > 1 and memory_of(value) not in variables and out.numel() <= _TINY:
            value = torch.empty_like(out).copy_(value)  # NumPy is slow to broadcast.
        arrays.append(value)
    is_flat = out.is_contiguous() and all(
        one.dim() == 0 or (one.shape == out.shape and one.is_contiguous()) for one in arrays
    )
    is_arithmetic = ufunc in (np.add, np.subtract, np.multiply, np.divide, np.negative)
    if out.numel() > _TINY * (32 if is_flat and is_arithmetic else 1):
        return None
    if ufunc is np.power:
        is_square = not isinstance(args[1], Tensor) and args[1] == 2
        return partial(np.square, arrays[0].numpy(), out.numpy()) if is_square else None
    return partial(ufunc, *(one.numpy() for one in arrays), out.numpy())


def _sum(source: Tensor, dims: list[int], out: Tensor) -> Step | None:
    if not source.dim() or source.numel() > _TINY:
        return None
    axes = tuple(dim % source.dim() for dim in dims)
    kept = out.view([size for dim, size in enumerate(source.shape) if dim not in axes])
    return partial(np.add.reduce, source.numpy(), axes, None, kept.numpy())


def _shared_product(left: Tensor, right: Tensor, out: Tensor) -> Step | None:
    """`vmap` repeats the data for each chain, where one product serves them all."""
    if left.stride(0) or len(left) == 1 or math.prod(left.shape[1:]) < 8 * _TINY:
        return None
    rows, products = (one.mT.clone(memory_format=torch.contiguous_format) for one in (right, out))
    multiply = partial(torch.mm, rows.flatten(0, 1), left[0].mT, out=products.flatten(0, 1))
    columns, result = right.mT, products.mT
    return lambda: (rows.copy_(columns), multiply(), out.copy_(result))


def _log_ndtr(z: Tensor, out: Tensor) -> None:
    """Torch's own is not vectorised, and is most of the cost of a probit model."""
    tail = z.abs().mul_(math.sqrt(0.5)).erfc_().mul_(0.5)
    torch.where(z > 0, tail.neg().log1p_(), tail.log_(), out=out)
    if (is_far := z < _ERFC_IS_NORMAL).any():
        out[is_far] = torch.special.log_ndtr(z[is_far])
