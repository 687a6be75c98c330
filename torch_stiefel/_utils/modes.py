"""Shielding results from the caller's autocast, inference mode and threads."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_stiefel._upstream.autograd import without_autocast
from torch_stiefel._upstream.shapes import plain_broadcasting

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")
# Pyro's handler stack, its validation switch and torch's random state belong to the process.
TURN = threading.RLock()


def full_precision(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Run a function with autocast off, so that it computes in its inputs' own dtype."""

    @functools.wraps(function)
    def wrapper(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        for device_type in _DEVICE_TYPES:
            if torch.is_autocast_enabled(device_type):
                return without_autocast(device_type, lambda: wrapper(*args, **kwargs))
        return function(*args, **kwargs)

    return wrapper


def isolated(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Run a function that needs autograd or Pyro as if the caller had set no mode.

    Threads take turns. Whether gradients are recorded stays as the caller has it.
    """

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Result:
        with TURN, _outside_inference_mode(), plain_broadcasting():
            return full_precision(function)(*_ordinary(args), **_ordinary(kwargs))

    return wrapper


@contextlib.contextmanager
def _outside_inference_mode() -> Iterator[None]:
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad(), _OrdinaryTensors():
        yield


class _OrdinaryTensors(TorchFunctionMode):
    """Copies the tensors that a model holds from inference mode, which autograd would refuse."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_attribute = func.__name__ in ("__get__", "is_inference")
        if is_attribute or torch.is_inference_mode_enabled():
            return func(*args, **kwargs or {})
        return func(*_ordinary(args), **_ordinary(kwargs or {}))


def _ordinary(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.clone() if value.is_inference() else value
    if type(value) not in (tuple, list, dict):
        return value
    old = list(value.values()) if isinstance(value, dict) else value
    new = [_ordinary(one) for one in old]
    if all(one is other for one, other in zip(old, new, strict=True)):
        return value  # A model may fill a container that it is passed.
    return dict(zip(value, new, strict=True)) if isinstance(value, dict) else type(value)(new)
