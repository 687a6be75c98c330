"""Registering a map, and what the module that holds the weight must then do differently."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_stiefel._upstream import huggingface
from torch_stiefel._upstream.parametrize import extends_owners, hook_state, own_tensors, register
from torch_stiefel.nn import ranks
from torch_stiefel.nn.base import FrameMap, WeightMap
from torch_stiefel.nn.checkpoints import translate
from torch_stiefel.nn.pretrained import Awaited
from torch_stiefel.nn.ties import holders_of, share
from torch_stiefel.nn.weight import Placeholder, Weight, weights_of

CONVOLUTIONS = (
    nn.Conv1d,
    nn.Conv2d,
    nn.Conv3d,
    nn.ConvTranspose1d,
    nn.ConvTranspose2d,
    nn.ConvTranspose3d,
)


def check_plain_weight(module: nn.Module, name: str) -> None:
    """Refuse what no map can be registered on."""
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"module must be a torch.nn.Module, not {type(module).__name__}. Pass the layer and "
            "the name of its weight, or use torch_stiefel.geometry.polar on a tensor."
        )
    owner = type(module).__name__
    if parametrize.is_parametrized(module, name):
        raise ValueError(
            f"{owner}.{name} is already parametrised. Call "
            f"torch.nn.utils.parametrize.remove_parametrizations(module, {name!r}) first."
        )
    tensors = {
        **dict(module.named_parameters(recurse=False, remove_duplicate=False)),
        **dict(module.named_buffers(recurse=False, remove_duplicate=False)),
    }
    if name not in tensors:
        raise ValueError(
            f"{owner} has no parameter or buffer {name!r} of its own; it has {list(tensors)}. "
            "Pass one of these as name, or pass the submodule that holds the weight."
        )
    if nn.parameter.is_lazy(tensors[name]):
        raise ValueError(f"{owner}.{name} has no shape yet. Run one forward pass first.")
    if hasattr(tensors[name], "manifold"):
        raise ValueError(f"{owner}.{name} is a geoopt parameter. Convert it with from_geoopt.")
    if ranks.is_sharded(tensors[name]):
        raise ValueError(f"{owner}.{name} is sharded. Register the constraint before fully_shard.")


def register_map(module: nn.Module, name: str, weight_map: WeightMap) -> Weight:
    """Register a map. It takes over the weight's `Parameter`, in every module that holds it."""
    holders = holders_of(next(one for one in own_tensors(module) if name in one), name)
    if any(isinstance(holder, parametrize.ParametrizationList) for holder, _ in holders):
        raise ValueError(
            f"{type(module).__name__}.{name} is also the parameter of another parametrisation, "
            "which would be overwritten. Remove that one, or untie the two, first."
        )
    register(module, name, weight_map)
    weight = weights_of(module)[name]
    weight.original.grad = None
    for holder, holders_name in holders:
        if holder is not module or holders_name != name:
            share(weight, holder, holders_name)
    if weight.original.is_meta and huggingface.is_loading():
        weight.placeholder = Awaited(weight)
    return weight


@extends_owners
def _extend(module: nn.Module) -> None:
    """Called whenever a parametrised module gets a new class, which others may share."""
    cls: Any = type(module)
    weights = weights_of(module)
    for name, weight in weights.items():
        weight.label = f"{cls.__name__.removeprefix('Parametrized')}.{name}"
    if cls.forward is nn.Linear.forward and hasattr(weights.get("weight", [None])[0], "_linear"):
        cls.forward = _forward_by_factors
    if not weights or hasattr(cls, "_holds_maps"):
        return
    cls._holds_maps, register_plain = True, cls.register_parameter
    hook_state(cls, before_saving=_offer_plain_keys, before_loading=_translate_keys)

    def register_parameter(self: nn.Module, name: str, parameter: Any) -> None:
        weight = weights_of(self).get(name)
        if weight is None or weight.placeholder is None:
            register_plain(self, name, parameter)
        else:
            weight.placeholder.put(parameter)

    def reset_parameters(self: nn.Module, *args: Any, **kwargs: Any) -> None:
        _reset(self, super(cls, self).reset_parameters, *args, **kwargs)

    cls.register_parameter = register_parameter
    if hasattr(cls, "reset_parameters"):
        cls.reset_parameters = reset_parameters


def _forward_by_factors(self: Any, input: Tensor) -> Tensor:
    weight = self.parametrizations.weight if parametrize.is_parametrized(self, "weight") else None
    if weight is None or len(weight) > 1 or not hasattr(weight[0], "_linear"):
        return nn.Linear.forward(self, input)
    return weight[0]._linear(input, weight, self.bias)


def _offer_plain_keys(module: nn.Module, state: dict[str, Any], prefix: str) -> None:
    for name, weight in weights_of(module).items():
        weight.settle()
        if isinstance(weight.placeholder, Awaited):
            state[prefix + name] = weight.placeholder.tensor
        elif huggingface.adapter_transfer(prefix):  # PEFT knows only plain keys.
            state[prefix + name] = weight.value()


def _translate_keys(
    module: nn.Module, state: dict[str, Any], prefix: str, assign: bool
) -> list[str]:
    errors = []
    for name, weight in weights_of(module).items():
        try:
            translate(weight, state, prefix, name, assign)
        except ValueError as error:
            errors.append(f"{prefix}{name} was not loaded. {error}")
    return errors


def _reset(module: nn.Module, initialise: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    """Let the module's initialiser fill plain tensors, and take the nearest allowed weights."""
    weights = [one for one in dict.fromkeys(weights_of(module).values()) if one.placeholder is None]
    drawn = [one.map._drawn(next(one.map.buffers()).to(one.trained.dtype)) for one in weights]
    for weight, value in zip(weights, drawn, strict=True):
        weight.placeholder = Placeholder(value.to(weight.trained.dtype, copy=True))
    try:
        initialise(*args, **kwargs)
        written = [weight.placeholder.tensor for weight in weights]  # type: ignore[union-attr]
    finally:
        for weight in weights:
            weight.placeholder = None
    # Torch's own layers write noise, whose nearest frame is not quite uniform.
    is_stock = initialise.__module__.startswith("torch.nn.")
    for weight, uniform, value in zip(weights, drawn, written, strict=True):
        weight.assign(uniform if is_stock and isinstance(weight.map, FrameMap) else value)


def _share_bases(parent: nn.Module, name: str, child: Any) -> None:
    """DistributedDataParallel copies the first rank's parameters, but buffers only if asked."""
    if name == "module" and isinstance(parent, nn.parallel.DistributedDataParallel):
        for prefix, weight in child.named_modules():
            if (
                isinstance(weight, Weight)
                and f"{prefix}.original" not in parent.parameters_to_ignore
            ):
                ranks.agree(weight.map.buffers(), [parent.process_group])


nn.modules.module.register_module_module_registration_hook(_share_bases)
