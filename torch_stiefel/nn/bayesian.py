"""Orthogonal weights as Pyro sample sites."""

import weakref
from dataclasses import dataclass
from typing import Any

from torch import nn
from torch.distributions import Distribution

from torch_stiefel._upstream.parametrize import chains, children_of, remove
from torch_stiefel._utils.extras import require
from torch_stiefel.constraints import frame_support
from torch_stiefel.nn.base import FrameMap
from torch_stiefel.nn.layout import Layout
from torch_stiefel.nn.ties import AnyModule, living_modules
from torch_stiefel.nn.weight import Weight

_RANDOM_LAYERS: "weakref.WeakSet[nn.Module]" = weakref.WeakSet()
_MODELS: "weakref.WeakSet[nn.Module]" = weakref.WeakSet()  # Those found to hold several.


def set_prior(module: AnyModule, prior: Distribution, name: str = "weight") -> AnyModule:
    """Make an orthogonal weight of any shape random, with a prior on its tall frames.

    The module becomes a `PyroModule` in place. Its map gives way to the `PyroSample` site
    `{name}_frame`, of shape (..., n, p), and the weight is a deterministic site computed from
    that. Under a parent that is a `PyroModule`, sites are named by their path, as usual. So are
    they in any other model, once it holds two such layers.

    Args:
        module: A layer on which `orthogonal(module, name)` has been called.
        prior: A distribution on n × p frames, such as `StiefelUniform(n, p)`, with the weight's
            dtype and device. Blocks and stacked matrices get independent draws.
        name: The name of the weight.

    Returns:
        `module`.
    """
    pyro = require("pyro.nn.module")
    chain = chains(module).get(name)
    if chain is None or len(chain) > 1 or not isinstance(chain[0], FrameMap):
        raise ValueError(
            f"{type(module).__name__}.{name} must have one parametrisation, an orthogonal one. "
            f"Call torch_stiefel.nn.orthogonal(module, {name!r}) first."
        )
    weight = Weight.of(chain)
    weight.check_simple("a prior")
    layout = chain[0].layout
    assert layout is not None
    prior = _over_all_frames(prior, layout.frame_shape)
    if weight.group is not None:
        weight.group.discard(weight)
    remove(module, name)
    module.register_buffer(name, chain.original.detach())  # An RNN converts only when complete.
    pyro.to_pyro_module_(module, recurse=False)
    setattr(module, f"{name}_frame", pyro.PyroSample(prior))
    setattr(module, name, pyro.PyroSample(_WeightFromSite(f"{name}_frame", layout)))
    _name_apart(module)
    return module


def _name_apart(layer: Any) -> None:
    """Name the sites of a plain model's random layers by their paths, if it has more than one."""
    if layer._pyro_name:
        return
    if _RANDOM_LAYERS and (model := _shared_model(layer)) is not None:
        for path, module in model.named_modules():
            if module is layer or module in _RANDOM_LAYERS:
                module._pyro_name = module._pyro_name or path
        _MODELS.add(model)
    _RANDOM_LAYERS.add(layer)


def _shared_model(layer: nn.Module) -> nn.Module | None:
    """The outermost module that holds this layer and another random one."""
    for model in _MODELS:
        if layer in model.modules():
            return model
    parents = {id(child): parent for parent in living_modules() for child in children_of(parent)}
    model = layer
    while id(model) in parents:
        model = parents.pop(id(model))
    others = (one for one in model.modules() if one is not layer)
    return model if any(one in _RANDOM_LAYERS for one in others) else None


def _over_all_frames(prior: Distribution, shape: tuple[int, ...]) -> Distribution:
    n, p = shape[-2:]
    support = frame_support(prior.support) if isinstance(prior, Distribution) else None  # type: ignore[arg-type]
    if support is None or tuple(prior.event_shape) not in (shape, (n, p)):
        raise ValueError(
            f"prior must be a distribution on {n} × {p} frames, such as StiefelUniform({n}, {p}), "
            f"but is {prior}. A wide weight is the transpose of its frame."
        )
    batch = shape[: -len(prior.event_shape)]
    return prior.expand(batch).to_event(len(batch))


@dataclass(frozen=True)
class _WeightFromSite:
    site: str
    layout: Layout

    def __call__(self, module: nn.Module) -> Any:
        from torch_stiefel._upstream.computed_samples import computed  # It imports Pyro.

        return computed(module, self.layout.to_weight(getattr(module, self.site)))
