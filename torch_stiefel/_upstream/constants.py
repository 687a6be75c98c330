"""Tables of numbers that are copied to an accelerator only once."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake


def constant_beside(like: Tensor, values: np.ndarray) -> Tensor:
    """Float64 `values` on the device of `like`. The result may be shared, so never write to it.

    A copy from the host synchronises with the device, which a likelihood must not do at every call.
    """
    if torch.compiler.is_compiling():  # The compiler has already made the array a tensor.
        return torch.as_tensor(values, device=like.device)
    if like.device.type == "cpu" or is_fake(like):
        return torch.tensor(values, device=like.device)
    return _uploaded(values.tobytes(), values.shape, like.device)


@lru_cache(maxsize=512)
def _uploaded(content: bytes, shape: tuple[int, ...], device: torch.device) -> Tensor:
    # The tensor outlives whichever mode or function transform its first caller is in.
    with torch.inference_mode(False), torch._C._DisableFuncTorch():
        return torch.tensor(np.frombuffer(content).reshape(shape), device=device)
