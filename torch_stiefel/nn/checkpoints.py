"""Reading a weight from the keys of any parametrisation, and writing it under its plain key."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations

from torch_stiefel._upstream.parametrize import chains
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.nn import old_releases, ranks
from torch_stiefel.nn._nearest import working_dtype
from torch_stiefel.nn.maps import METHODS
from torch_stiefel.nn.rotations import rotated_tensors
from torch_stiefel.nn.weight import Weight, weights_of


def plain_state_dict(module: nn.Module) -> dict[str, Any]:
    """`module.state_dict()`, with each constrained or rotated weight under its plain key.

    It loads into the same model with or without the constraints, so pass it to Hugging Face's
    `save_pretrained(path, state_dict=...)`. To resume training exactly, save `state_dict()`.

    Args:
        module: A layer or a whole model, which is left as it is.

    Returns:
        The state, in which tied weights are one tensor.
    """
    values: dict[Weight, Tensor] = {}
    plain: dict[nn.Module, dict[str, Tensor]] = {}
    with torch.no_grad():
        for places in rotated_tensors(module):
            value = ranks.whole(getattr(*places[0]))
            for owner, name in places:
                plain.setdefault(owner, {})[name] = value
    for owner in module.modules():
        for name, weight in weights_of(owner).items():
            if weight not in values:
                values[weight] = weight.value()
            plain.setdefault(owner, {})[name] = values[weight]

    def replace_keys(owner: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
        for name, value in plain[owner].items():
            _take(state, f"{prefix}parametrizations.{name}.")
            state[prefix + name] = value

    hooks = [owner.register_state_dict_post_hook(replace_keys) for owner in plain]
    try:
        return module.state_dict()
    finally:
        for hook in hooks:
            hook.remove()


@full_precision
@torch.no_grad()
def translate(weight: Weight, state: dict[str, Any], prefix: str, name: str, assign: bool) -> None:
    """Put the weight's own keys in place of any others that describe it.

    A `ValueError` says why that cannot be done, and leaves keys that change nothing.
    """
    inner = f"{prefix}parametrizations.{name}."
    stored, plain = _take(state, inner + "0."), state.pop(prefix + name, None)
    if inner + "original" in state:
        stored["original"] = state.pop(inner + "original")
    if not stored and plain is None:
        return
    present = {**dict(weight.map.named_buffers()), "original": weight.trained}
    old_releases.update_keys(weight.map, stored)
    try:
        if _is_exact(stored, present, assign):
            present = stored
        else:
            present = _own_state(weight, _stored_weight(weight, stored, plain), assign)
        weight._reads.forget()
    finally:
        state |= {
            inner + ("" if key == "original" else "0.") + key: one for key, one in present.items()
        }


@full_precision
@torch.no_grad()
def weight_in(weight: Weight, state: dict[str, Tensor], prefix: str) -> Tensor:
    """The value that the keys of some parametrisation of `weight` describe."""
    stored = {key.removeprefix(prefix).removeprefix("0."): one for key, one in state.items()}
    return _stored_weight(weight, stored, None).to(weight.trained.dtype)


def _take(state: dict[str, Any], prefix: str) -> dict[str, Any]:
    keys = [key for key in state if key.startswith(prefix)]
    return {key.removeprefix(prefix): state.pop(key) for key in keys}


def _shapes(tensors: dict[str, Tensor]) -> dict[str, tuple[int, ...]]:
    return {key: tuple(one.shape) for key, one in tensors.items()}


def _is_exact(stored: dict[str, Tensor], present: dict[str, Tensor], assign: bool) -> bool:
    """Whether these are the weight's own keys, and can be copied without rounding them to half."""
    if _shapes(stored) != _shapes(present):
        return False
    given, dtype = stored["original"].dtype, present["original"].dtype
    fits = dtype == working_dtype(dtype) and torch.can_cast(given, dtype)
    return assign or given == dtype or fits


def _own_state(weight: Weight, value: Tensor, assign: bool) -> dict[str, Tensor]:
    try:
        twin, parameter = weight.map._fitted(value, value.dtype if assign else weight.trained.dtype)
    except ValueError as error:
        raise ValueError(
            f"{error} To take the nearest allowed weight, load before you register the constraint, "
            "or assign `layer.weight = value`. If it is a convolution from torch's "
            "parametrisation, register it with stack=True."
        ) from error
    return {
        **dict(twin.named_buffers()),
        "original": ranks.laid_out_like(weight.trained, parameter),
    }


def _stored_weight(weight: Weight, stored: dict[str, Tensor], plain: Tensor | None) -> Tensor:
    if len(weight) > 1 and not stored:
        raise ValueError("It has further parametrisations, so it loads only from its own keys.")
    if not stored:
        return ranks.whole(plain)
    orthogonal_map, has_base = weight.torch_options
    stored = {key: ranks.whole(one) for key, one in stored.items()}
    if set(stored) == {"original", "base"} or (set(stored) == {"original"} and not has_base):
        return _torch_weight(stored["original"], stored.get("base"), orthogonal_map)
    if set(stored) == {"original"}:
        raise ValueError(
            "The checkpoint has a parameter without its base. If torch wrote it, register with "
            "use_trivialization=False. If it belongs to this layer's present base, load "
            "`model.state_dict() | checkpoint`."
        )
    for kind in METHODS.values():
        other = weight.map._like(kind)
        parameter = other._anchor(weight.map._on_meta(), torch.float32)
        old_releases.update_keys(other, stored)
        if _shapes(stored) == _shapes({**dict(other.named_buffers()), "original": parameter}):
            parameter = stored.pop("original")
            other.load_state_dict(stored, assign=True)
            return other._weight(parameter)
    raise ValueError(
        f"The checkpoint's {_shapes(stored)} fit no method for this weight. Register it with the "
        "shape and options that it was saved with."
    )


def _torch_weight(original: Tensor, base: Tensor | None, orthogonal_map: str | None) -> Tensor:
    rows, columns = original.shape[-2:]
    if orthogonal_map is None:
        orthogonal_map = "matrix_exp" if rows == columns or original.is_complex() else "householder"
    # Its map works for any shape, and one of the true shape would draw and factorise n × n.
    holder = nn.ParameterDict({"one": torch.ones(1, 1, dtype=torch.float32, device="cpu")})
    parametrizations.orthogonal(holder, "one", orthogonal_map, use_trivialization=False)
    frames = chains(holder)["one"][0](original.to(working_dtype(original.dtype)))
    if base is not None:
        if base.shape[-2:] != (max(rows, columns),) * 2:
            raise ValueError(f"Its base of shape {tuple(base.shape)} is not torch's.")
        frames = frames @ base.to(frames).mT if rows < columns else base.to(frames) @ frames
    return frames.to(original.dtype)
