"""Private corners of torch's autograd and tracing machinery."""

from contextlib import AbstractContextManager

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad


def in_forward_mode() -> bool:
    """Whether forward-mode differentiation is under way."""
    return forward_ad._current_level >= 0


def nested_forward_mode() -> AbstractContextManager[None]:
    """Let an outer `jvp` see the body of a custom one. Otherwise torch silently returns zeros."""
    return forward_ad._set_fwd_grad_enabled(True)


def has_values(tensor: Tensor) -> bool:
    """Whether Python may branch on this tensor: not under `vmap`, tracing or the meta device."""
    if torch.compiler.is_compiling():
        return False
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(tensor):
        if functorch.is_batchedtensor(tensor):
            return False
        tensor = functorch.get_unwrapped(tensor)
    return not (tensor.is_meta or is_fake(tensor))
