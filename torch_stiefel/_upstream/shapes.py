"""`torch.broadcast_shapes` imports SymPy at its first call, which is a third of a small fit."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch


@contextlib.contextmanager
def plain_broadcasting() -> Iterator[None]:
    """Inside it NumPy does that job, also for torch's own distributions, with the same results."""
    original = torch.broadcast_shapes
    if original.__module__ == __name__:
        yield
        return

    def broadcast_shapes(*shapes: Any) -> torch.Size:
        if all(isinstance(one, tuple) and set(map(type, one)) <= {int} for one in shapes):
            with contextlib.suppress(ValueError, RuntimeError):  # Torch words its own errors.
                return torch.Size(np.broadcast_shapes(*shapes))
        return original(*shapes)

    torch.broadcast_shapes = broadcast_shapes
    try:
        yield
    finally:
        torch.broadcast_shapes = original
