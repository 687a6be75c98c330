"""LoRA adapters with an orthonormal A, in a model of Hugging Face's PEFT, which is not imported.

PEFT saves and loads plain weights. The maps' own state goes into a file beside them, from which
`load_adapter` restores the coordinates that a resumed optimiser's moments refer to.
"""

import functools
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_stiefel._utils.checks import check_choice
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.nn._nearest import check_values, defect, nearest_frames, working_dtype
from torch_stiefel.nn.checkpoints import weight_in
from torch_stiefel.nn.groups import map_together
from torch_stiefel.nn.layers import orthogonal
from torch_stiefel.nn.maps import METHODS
from torch_stiefel.nn.owners import check_plain_weight
from torch_stiefel.nn.ties import AnyModule
from torch_stiefel.nn.weight import Weight, weights_of

_STATE_FILE = "torch_stiefel_state.pt"
_INNER = "parametrizations.weight."


def constrain_adapters(peft_model: AnyModule, method: str = "cayley") -> AnyModule:
    """Keep the rows of every LoRA factor A orthonormal, mapped together as by `constrain`.

    B takes over A's scale, so the model's outputs stay the same, for a trained adapter too.
    `save_pretrained` writes an ordinary adapter, and `load_adapter` reads any. An adapter that is
    added later is constrained by calling this again. Adapters of embeddings are left as they are.

    Args:
        peft_model: A PEFT model with LoRA layers, changed in place.
        method: `"cayley"`, `"cholesky"`, `"givens"` or `"polar"`.

    Returns:
        `peft_model`.
    """
    check_choice("method", method, tuple(METHODS))
    pairs = [
        (path, down, layer.lora_B[adapter])
        for path, layer in _lora_layers(peft_model)
        for adapter, down in layer.lora_A.items()
    ]
    if not pairs:
        raise ValueError(
            f"{type(peft_model).__name__} has no LoRA layer. Pass the result of "
            "peft.get_peft_model(model, peft.LoraConfig(...))."
        )
    plain = [pair for pair in pairs if "weight" not in weights_of(pair[1])]
    for path, down, up in plain:
        check_plain_weight(down, "weight")
        check_plain_weight(up, "weight")
        check_values(down.weight, down.weight.dtype)
        rank, inputs = down.weight.flatten(1).shape
        if rank > inputs:
            raise ValueError(f"{path} has rank {rank} and only {inputs} inputs. Lower its rank.")
    for _, down, up in plain:
        with torch.no_grad():
            frame, scaled = _rescaled(down.weight, up.weight)
            down.weight.copy_(frame)
            up.weight.copy_(scaled)
        orthogonal(down, method=method, stack=False)
    map_together(peft_model, [weights_of(down)["weight"] for _, down, _ in pairs])
    adopt_adapters(peft_model)
    return peft_model


def adopt_adapters(model: nn.Module) -> None:
    """Have PEFT save and load the constrained LoRA factors in `model`, if it has any."""
    for _, layer, *_ in _factors(model):
        if not hasattr(layer, "_rescales_on_load"):
            layer._rescales_on_load = True
            layer.register_load_state_dict_pre_hook(_rescale_incoming)
    for module in model.modules():
        if hasattr(type(module), "get_base_model") and hasattr(type(module), "load_adapter"):
            vars(module)["save_pretrained"] = functools.partial(_save_pretrained, module)
            vars(module)["load_adapter"] = functools.partial(_load_adapter, module)


def _lora_layers(model: nn.Module) -> Iterator[tuple[str, Any]]:
    for path, module in model.named_modules():
        if isinstance(dict(module.named_children()).get("lora_A"), nn.ModuleDict):
            yield path, module


def _factors(model: nn.Module) -> Iterator[tuple[str, Any, str, nn.Module, Weight]]:
    """For each constrained factor: its name, LoRA layer, adapter, module and weight."""
    for path, layer in _lora_layers(model):
        for side in ("lora_A", "lora_B"):
            for adapter, module in getattr(layer, side).items():
                if (weight := weights_of(module).get("weight")) is not None:
                    yield f"{path}.{side}", layer, adapter, module, weight


@full_precision
def _rescaled(down: Tensor, up: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest A with orthonormal rows, and the B that keeps the product BA."""
    dtype = working_dtype(down.dtype)
    rows = down.flatten(1).to(dtype)
    frame = nearest_frames(rows.mT, dtype)
    scaled = up.movedim(1, -1).to(rows) @ (rows @ frame)
    return frame.mT.reshape(down.shape).to(down), scaled.movedim(-1, 1).to(up)


@full_precision
def _rescale_incoming(layer: Any, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Let an adapter that was trained without the constraint load with the same product."""
    for adapter, module in layer.lora_A.items():
        keys = [f"{prefix}lora_{side}.{adapter}.weight" for side in "AB"]
        if weights_of(module) and not weights_of(layer.lora_B[adapter]) and {*keys} <= state.keys():
            down, up = (state[key] for key in keys)
            rounding = max(1e-5, 2 * torch.finfo(down.dtype).eps)
            if defect(down.flatten(1).mT.to(working_dtype(down.dtype))) > rounding:
                state.update(zip(keys, _rescaled(down, up), strict=True))


def _bound(method: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
    return inspect.signature(method).bind(*args, **kwargs).arguments


def _save_pretrained(model: Any, *args: Any, **kwargs: Any) -> Any:
    """As PEFT's. A `state_dict` that is passed may have the maps' keys, as under FSDP2."""
    save, given = type(model).save_pretrained, kwargs.get("state_dict")
    state = model.state_dict() if given is None else dict(given)
    coordinates: dict[str, dict[str, Any]] = {}
    for name, _, adapter, _, weight in _factors(model):
        prefix = f"{name}.{adapter}."
        keys = [prefix + _INNER + key for key in weight.state_dict()]
        if all(key in state for key in keys):
            own = {key.removeprefix(prefix): state.pop(key).cpu().clone() for key in keys}
            coordinates.setdefault(adapter, {})[name] = own
            state[prefix + "weight"] = weight_in(weight, own, _INNER)
    result = save(model, *args, **kwargs | {"state_dict": state})
    options = _bound(save, model, *args, **kwargs)
    for adapter in options.get("selected_adapters") or model.peft_config:
        folder = Path(options["save_directory"], "" if adapter == "default" else adapter)
        if options.get("is_main_process", True) and adapter in coordinates:
            torch.save(coordinates[adapter], folder / _STATE_FILE)
    return result


def _load_adapter(model: Any, *args: Any, **kwargs: Any) -> Any:
    """As PEFT's. Stored coordinates count only if they give the weight that PEFT has loaded."""
    load = type(model).load_adapter
    result, options = load(model, *args, **kwargs), _bound(load, model, *args, **kwargs)
    path = Path(options["model_id"], kwargs.get("subfolder") or "", _STATE_FILE)
    stored = torch.load(path, "cpu", weights_only=True) if path.is_file() else {}
    for name, _, adapter, module, weight in _factors(model):
        if adapter == options["adapter_name"] and name in stored:
            try:
                weight.map._check_equal(weight.value(), weight_in(weight, stored[name], _INNER))
            except (RuntimeError, ValueError):
                continue
            module.load_state_dict(stored[name], strict=False)
    return result
