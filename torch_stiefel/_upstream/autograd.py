"""Private corners of torch's autograd and tracing machinery."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad

from torch_stiefel._upstream.dispatch import is_watched

Function = TypeVar("Function", bound=Callable[..., Any])
_PLAIN = (Tensor, torch.nn.Parameter)


def in_forward_mode() -> bool:
    """Whether forward-mode differentiation is under way."""
    return forward_ad._current_level >= 0


def nested_forward_mode() -> AbstractContextManager[None]:
    """Let an outer `jvp` see the body of a custom one. Otherwise torch silently returns zeros."""
    return forward_ad._set_fwd_grad_enabled(True)


def has_values(tensor: Tensor) -> bool:
    """Whether Python may branch on this tensor: not under `vmap`, tracing or the meta device."""
    if torch.compiler.is_compiling() or is_watched.get():
        return False
    functorch = torch._C._functorch
    if functorch.is_legacy_batchedtensor(tensor):
        return False
    while functorch.is_functorch_wrapped_tensor(tensor):
        if functorch.is_batchedtensor(tensor):
            return False
        tensor = functorch.get_unwrapped(tensor)
    is_plain = type(tensor) in _PLAIN and not torch._is_functional_tensor(tensor)  # A quick test.
    return not tensor.is_meta and (is_plain or not is_fake(tensor))


def records(tensor: Tensor) -> bool:
    """Whether autograd records what is done with it."""
    return tensor.requires_grad and torch.is_grad_enabled()


def is_compiled_plainly() -> bool:
    """Whether `torch.compile` is tracing, for this process and under no `torch.func` transform."""
    if not torch.compiler.is_compiling() or torch.compiler.is_exporting() or in_forward_mode():
        return False
    return not torch._C._are_functorch_transforms_active()


def is_tracing() -> bool:
    """Whether `torch.jit.trace` is recording."""
    return not torch.compiler.is_compiling() and torch._C._is_tracing()


def is_pretending() -> bool:
    """Whether operations are being traced or faked, as by `torch.export`, whatever their inputs."""
    return (
        is_tracing() or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None
    )


def is_transformed(tensor: Tensor) -> bool:
    """Whether a tracer, a compiler, `torch.func` or forward mode will see what is done with it."""
    if not has_values(tensor) or is_tracing() or in_forward_mode():
        return True
    return torch._C._are_functorch_transforms_active()


def is_ordinary(tensor: Tensor) -> bool:
    """Whether operations on it simply run: nothing records, replays or intercepts them."""
    return not (is_transformed(tensor) or is_intercepted(tensor))


def is_intercepted(tensor: Tensor) -> bool:
    """Whether a subclass, a dispatch mode or a CUDA graph sees the operations on it."""
    if type(tensor) not in _PLAIN or torch._C._len_torch_dispatch_stack():
        return True
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def unversioned(tensor: Tensor) -> Tensor:
    """A constant that autograd may save though it is then overwritten with the same values."""
    return tensor.clone() if is_transformed(tensor) or tensor.is_inference() else tensor.data


def runs_while_tracing(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, without its seconds of importing the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def without_autocast(device_type: str, call: Callable[[], Any]) -> Any:
    """Make a call with autocast off, and keep it off for the gradient of what it returns.

    A backward pass that starts under autocast would round the products of every step in it.
    """
    with torch.autocast(device_type, enabled=False):
        if torch.compiler.is_compiling():
            return call()
        first = torch._C._autograd._get_sequence_nr()
        result = call()

    def switch_off(gradients: Any) -> None:
        torch.set_autocast_enabled(device_type, False)  # The engine restores it after each step.

    outputs = result if isinstance(result, tuple) else (result,)
    steps, seen = [one.grad_fn for one in outputs if isinstance(one, Tensor)], set()
    while steps:
        step: Any = steps.pop()
        if step and step not in seen and step.next_functions and step._sequence_nr() >= first:
            seen.add(step)
            step.register_prehook(switch_off)
            steps += (earlier for earlier, _ in step.next_functions)
    return result
