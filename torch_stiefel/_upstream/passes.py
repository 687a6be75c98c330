"""Where a computation stands: in which call, in a backward pass, or under checkpointing."""

import contextlib
import sys
from collections.abc import Iterator
from types import FrameType

import torch
from torch import Tensor
from torch.utils import _python_dispatch


def callers() -> Iterator[FrameType]:
    """The calls under way in this thread, innermost first."""
    frame: FrameType | None = sys._getframe(1)
    while frame:
        yield frame
        frame = frame.f_back


def is_under_way(call: FrameType) -> bool:
    """`call in callers()`, at a third of the cost."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame is not call:
        frame = frame.f_back
    return frame is not None


def in_backward_pass() -> bool:
    """Whether autograd's engine is running, as it is when a checkpoint recomputes."""
    return torch._C._current_graph_task_id() != -1


def is_checkpointed() -> bool:
    """Whether hooks take what autograd saves, as those of non-reentrant checkpointing do."""
    return torch._C._autograd._top_saved_tensors_default_hooks(False) is not None


@contextlib.contextmanager
def outside_checkpoints() -> Iterator[None]:
    """Hide work from checkpointing, which expects to see the same again when it recomputes."""
    with contextlib.ExitStack() as stack:
        if is_checkpointed():
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, _same))
        if type(_python_dispatch._get_current_dispatch_mode()).__module__.endswith(".checkpoint"):
            stack.enter_context(_python_dispatch._pop_mode_temporarily())  # The selective kind.
        yield


def _same(tensor: Tensor) -> Tensor:
    return tensor
