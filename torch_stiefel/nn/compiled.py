"""The stored weight under `torch.compile`, as an operator that the compiler cannot see into."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_stiefel._upstream.autograd import is_compiled_plainly, records
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.nn._nearest import working_dtype
from torch_stiefel.nn.layout import Layout
from torch_stiefel.nn.maps import METHODS
from torch_stiefel.nn.reads import Reads

_KINDS = tuple(METHODS.values())
_READS = WeakIdKeyDictionary()  # By base, so that one graph serves every layer of a shape.


def may_store(frame_map: Any, parameter: Tensor) -> bool:
    """Whether this is compiled inference through one of our maps."""
    return is_compiled_plainly() and not records(parameter) and type(frame_map) in _KINDS


def stored_weight(frame_map: Any, parameter: Tensor) -> Tensor:
    """The weight in at least float32, computed again only when its state has changed."""
    options = frame_map.method, frame_map.blocks, frame_map.stack
    return _stored_weight(parameter.detach(), *frame_map._state(), *options)


@torch.library.custom_op(
    "torch_stiefel::stored_weight", mutates_args=(), tags=torch.Tag.cudagraph_unsafe
)
def _stored_weight(
    parameter: Tensor, base: Tensor, signs: Tensor | None, method: str, blocks: int, stack: bool
) -> Tensor:
    @full_precision
    def compute() -> tuple[Tensor]:
        layout = Layout.of(tuple(parameter.shape), blocks, stack)
        return (METHODS[method]()._weight_from(layout, parameter, base, signs),)

    state = [parameter, base] if signs is None else [parameter, base, signs]
    return _READS.setdefault(base, Reads()).reuse(compute, state)[0]


@_stored_weight.register_fake
def _shaped_like_the_weight(parameter: Tensor, *_: Any) -> Tensor:
    return parameter.new_empty(parameter.shape, dtype=working_dtype(parameter.dtype))
