"""Whether a gradient can flow to a tensor, which `requires_grad` does not tell under `vmap`."""

import torch
from torch import Tensor


def tracks_gradient(tensor: Tensor) -> bool:
    """Whether autograd or `torch.func.grad` is recording what is done with this tensor."""
    if not torch.is_grad_enabled():
        return False
    if torch.compiler.is_compiling():
        return tensor.requires_grad
    functorch = torch._C._functorch
    while not tensor.requires_grad and functorch.is_functorch_wrapped_tensor(tensor):
        tensor = functorch.get_unwrapped(tensor)
    return tensor.requires_grad
