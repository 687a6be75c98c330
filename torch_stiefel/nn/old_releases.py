"""Layers that were stored by 0.1.0 and 0.2.0, whose Cayley and polar maps reflected no column.

Zero signs stand for that. Such a layer goes on as it was until it is re-anchored.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel._upstream.huggingface import is_loaded, mark_loaded
from torch_stiefel.nn._products import diagonal


def register_signs(frame_map: Any) -> None:
    """Complete a map that was unpickled."""
    if not hasattr(frame_map, "signs"):
        base = getattr(frame_map, frame_map._base_name)
        has_none = base is None or (frame_map.method == "cayley" and base.size(-2) == base.size(-1))
        frame_map.register_buffer("signs", None if has_none else _no_signs(base))


def add_signs(frame_map: Any, state: dict[str, Any], prefix: str) -> None:
    """Complete one map's keys in a checkpoint."""
    base, signs = state.get(prefix + frame_map._base_name), state.get(prefix + "signs")
    if base is not None and _has_signs(frame_map):
        own_base, own_signs = frame_map._state()
        # The second is an old checkpoint that was laid over `state_dict()`.
        if signs is None or (_is_alias(signs, own_signs) and not _is_alias(base, own_base)):
            state[prefix + "signs"] = _no_signs(base)


def update_keys(weight_map: Any, stored: dict[str, Tensor]) -> None:
    """Complete a weight's keys in a checkpoint: its map's buffers and `original`."""
    for name, part in weight_map.named_modules():
        if _has_signs(part):
            prefix = name and name + "."
            add_signs(part, stored, prefix)
            if _is_old_parameter(weight_map, part, stored.get(prefix + "signs"), stored):
                stored[prefix + "signs"] = torch.zeros_like(part.signs)


def fill_missing_signs(weight_map: nn.Module) -> None:
    """Complete a map that Hugging Face's `from_pretrained` has loaded."""
    parts: Any = filter(_has_signs, weight_map.modules())
    for part in parts:
        if not is_loaded(part.signs):
            part.signs = _no_signs(part._state()[0])
            mark_loaded(part.signs)


def _is_old_parameter(weight_map: Any, part: Any, signs: Any, stored: dict[str, Tensor]) -> bool:
    """Whether a parameter that was laid over `state_dict()` started along the base's columns."""
    x = stored.get("original")
    if x is None or not _is_alias(signs, part.signs) or not _is_plain(x):
        return False
    if part is not weight_map:  # One of the two frames of a low-rank weight.
        if x.shape[-2:] != (sum(weight_map.layout.matrices[-2:]) + 1, weight_map.rank):
            return False
        x = weight_map._parts(x)[part is weight_map.right]
    if x.shape != part.layout.shape:
        return False
    base = nn.functional.normalize(part._state()[0], dim=-2)
    x = part.layout.to_frames(x).to(base)
    along_base, along_axes = (base.conj() * x).sum(-2).real, diagonal(x) * signs.real
    return bool(along_base.mean() > 0.5 and along_axes.mean() < 0.1)


def _has_signs(module: Any) -> bool:
    return getattr(module, "reflects", False) and module.signs is not None


def _no_signs(base: Tensor) -> Tensor:
    return base.real.new_zeros(*base.shape[:-2], base.shape[-1])


def _is_plain(tensor: Any) -> bool:
    return type(tensor) in (Tensor, nn.Parameter) and has_values(tensor)


def _is_alias(given: Any, own: Tensor) -> bool:
    """Whether a checkpoint's tensor is the module's own, as `state_dict` gives it."""
    return _is_plain(given) and given.device == own.device and given.is_set_to(own)
