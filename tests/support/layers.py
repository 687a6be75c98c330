"""Plain checks and a plain training loop for the tests of `torch_stiefel.nn`."""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode


def residual(matrices):
    """max |QᵀQ − I| over a batch, on whichever side is the smaller."""
    matrices = matrices.detach().to(torch.promote_types(matrices.dtype, torch.float64))
    if matrices.shape[-2] < matrices.shape[-1]:
        matrices = matrices.mT
    return (matrices.mH @ matrices - torch.eye(matrices.shape[-1])).abs().max().item()


def parameter_of(module, name="weight"):
    return module.parametrizations[name].original


def moved(module, name="weight", scale=0.3):
    """The module, with its parameter away from zero."""
    with torch.no_grad():
        parameter_of(module, name).normal_(std=scale)
    return module


def train(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


class Census(TorchDispatchMode):
    """Counts operators by name, and notes the largest result."""

    def __init__(self):
        super().__init__()
        self.operations, self.largest = Counter(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.operations[func.overloadpacket.__name__] += 1
        for one in result if isinstance(result, tuple | list) else [result]:
            if isinstance(one, torch.Tensor):
                self.largest = max(self.largest, one.numel())
        return result
