"""`x[mask] = value` as `where`, which `vmap` can batch and whose shapes do not depend on the mask.

Torch's own Multinomial and Geometric distributions assign in this way.
"""

from types import EllipsisType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class DenseMaskedWrites(TorchFunctionMode):
    """It rewrites assignments that give every masked place the same value, and leaves the rest."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__setitem__ and _assigned(*args):
            return None
        return func(*args, **kwargs or {})


def _assigned(x: Tensor, index: Any, value: Any) -> bool:
    parts = index if isinstance(index, tuple) else (index,)
    places = [k for k, one in enumerate(parts) if type(one) not in (int, slice, EllipsisType)]
    mask = parts[places[0]] if len(places) == 1 else None
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.device != x.device:
        return False
    before, after = parts[: places[0]], parts[places[0] + 1 :]
    view = x[(*before, *[slice(None)] * mask.dim(), *after)] if before or after else x
    kinds = [[type(one) for one in side] for side in (before, after)]
    if EllipsisType in kinds[0]:
        trailing = kinds[1].count(slice)
    else:
        trailing = view.dim() - mask.dim() - kinds[0].count(slice)
    if view.shape[: view.dim() - trailing][view.dim() - trailing - mask.dim() :] != mask.shape:
        return False
    spread = mask[(..., *[None] * trailing)]
    if isinstance(value, bool | int | float):
        view.masked_fill_(spread, value)
        return True
    if not isinstance(value, Tensor) or (value.dim() and value.dtype != x.dtype):
        return False
    if (split := value.dim() - trailing) > 0:  # It has a dimension for the masked places.
        if value.shape[split - 1] != 1 or value.dim() > view.dim() - mask.dim() + 1:
            return False
        value = value.reshape(*value.shape[: split - 1], *[1] * mask.dim(), *value.shape[split:])
    view.copy_(torch.where(spread, value.to(x.dtype), view))
    return True
