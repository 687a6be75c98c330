"""Applying a function to every draw, in batches of bounded memory."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.memory import check_draws_fit

_BATCH_BYTES = 2**27  # Of all the tensors that a batch makes, few of which are alive at once.
_MOST_DRAWS_AT_ONCE = 2048


def over_draws(function: Callable[[Values], Values], samples: Values, remedy: str) -> Values:
    """Results (chains, draws, ...) of a function from batches (count, ...) to batches.

    The first draw runs alone and sets the size of the batches. Results that would not fit in
    memory are refused then, with the `remedy`.
    """
    shape = next(iter(samples.values())).shape[:2]
    draws, count = {name: x.flatten(0, 1) for name, x in samples.items()}, shape.numel()
    with _Meter() as meter:
        first = function({name: x[:1] for name, x in draws.items()})
    sizes = {name: count * x.numel() * x.itemsize for name, x in first.items()}
    check_draws_fit(sizes, next(iter(first.values())).device, remedy)
    stores = {name: x.expand(count, *x.shape[1:]).clone() for name, x in first.items()}
    size = min(max(1, _BATCH_BYTES // meter.bytes), _MOST_DRAWS_AT_ONCE)
    for start in range(1, count, size):
        results = function({name: x[start : start + size] for name, x in draws.items()})
        if _shapes(results) != _shapes(first):
            raise ValueError(
                f"The sites change from draw to draw, from {_shapes(first)} to {_shapes(results)}. "
                "Give every site in every run, in one shape."
            )
        for name, store in stores.items():
            store[start : start + size] = results[name]
    return {name: store.unflatten(0, shape) for name, store in stores.items()}


def vectorised(
    function: Callable[[Values], Values], in_loop: Callable[[Values], Values] | None = None
) -> Callable[[Values], Values]:
    """A function of one draw as one of batches: under `vmap` where that works, else in a loop.

    Either way it sees no dimension for the draws, so it cannot mistake that for a plate. The loop
    calls `in_loop` instead, if that is given.
    """
    can_vectorise, single = True, in_loop or function

    def of_batch(batch: Values) -> Values:
        nonlocal can_vectorise
        count = len(next(iter(batch.values())))
        if can_vectorise and count > 1:
            with contextlib.suppress(Exception), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                return torch.func.vmap(function, randomness="different")(batch)
            can_vectorise = False  # An error that is the model's own comes back in the loop.
        rows = [single({name: x[row] for name, x in batch.items()}) for row in range(count)]
        if count == 1:  # No copy, since it may be too large to keep.
            return {name: x[None] for name, x in rows[0].items()}
        return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}

    return of_batch


class _Meter(TorchFunctionMode):
    """Adds up the sizes of the tensors that a block makes."""

    bytes = 1

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        for one in result if isinstance(result, tuple) else (result,):
            if isinstance(one, Tensor) and one.layout == torch.strided:
                self.bytes += one.numel() * one.itemsize
        return result


def _shapes(batch: Values) -> dict[str, tuple[int, ...]]:
    return {name: tuple(x.shape[1:]) for name, x in batch.items()}
