"""Orthogonal weights as geoopt parameters, and back."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_stiefel._upstream.parametrize import chains, register, remove
from torch_stiefel._utils.checks import check_choice
from torch_stiefel._utils.extras import require
from torch_stiefel.nn._nearest import nearest_frames
from torch_stiefel.nn.base import FrameMap
from torch_stiefel.nn.layers import orthogonal
from torch_stiefel.nn.layout import Layout
from torch_stiefel.nn.maps import METHODS
from torch_stiefel.nn.ties import AnyModule
from torch_stiefel.nn.training import all_weights, replace


class FramesAsWeight(nn.Module):
    """Reshapes the tall frames that geoopt needs into a wide, blocked or convolutional weight."""

    def __init__(self, layout: Layout, blocks: int, stack: bool) -> None:
        super().__init__()
        self.layout, self.blocks, self.stack = layout, blocks, stack

    def forward(self, frames: Tensor) -> Tensor:
        return self.layout.to_weight(frames)

    def right_inverse(self, weight: Tensor) -> Tensor:
        return nearest_frames(self.layout.to_frames(weight), weight.dtype).contiguous()


def to_geoopt(module: AnyModule, manifold: Any = None) -> AnyModule:
    """Hold each orthogonal weight as a `geoopt.ManifoldParameter`, with the same value.

    A tall weight becomes the parameter itself. Any other is a reshaping of the parameter
    `parametrizations[name].original`, of shape (..., n, p). From here on only geoopt's optimisers
    keep the weights orthonormal. Build the optimiser afterwards: the parameters are new.

    Args:
        module: A layer or a whole model, changed in place.
        manifold: One of geoopt's Stiefel manifolds. The default is `geoopt.EuclideanStiefel()`,
            since the steps of the canonical one build n × n matrices.

    Returns:
        `module`.
    """
    geoopt = require("geoopt")
    manifold = geoopt.EuclideanStiefel() if manifold is None else manifold
    if not isinstance(manifold, geoopt.Stiefel):
        raise TypeError(f"manifold must be an instance of geoopt.Stiefel, but is {manifold!r}.")
    weights = {one: at for one, at in all_weights(module).items() if isinstance(one.map, FrameMap)}
    for weight, places in weights.items():
        _check_alone(*places[0])
        weight.check_simple("geoopt's Stiefel manifold")
    for weight, ((owner, name),) in weights.items():
        layout, value = weight.map.layout, weight.value()
        assert layout is not None
        frames = layout.to_frames(value).clone(memory_format=torch.contiguous_format)
        point = geoopt.ManifoldParameter(frames, manifold, weight.original.requires_grad)
        if layout.frame_shape == layout.matrices == layout.shape:
            replace([(owner, name)], point)
        else:
            replace([(owner, name)], nn.Parameter(value))
            register(owner, name, FramesAsWeight(layout, weight.map.blocks, weight.map.stack))
            chains(owner)[name].original = point
    return module


def from_geoopt(module: AnyModule, *, method: str = "cayley") -> AnyModule:
    """Turn each geoopt parameter on a Stiefel manifold into an orthogonal weight of equal value.

    It undoes `to_geoopt`, and also takes models written for geoopt. Parameters on other manifolds
    are left alone. Build the optimiser afterwards: the parameters are new.

    Args:
        module: A layer or a whole model, changed in place.
        method: `"cayley"`, `"cholesky"`, `"givens"` or `"polar"`.

    Returns:
        `module`.
    """
    geoopt = require("geoopt")
    check_choice("method", method, tuple(METHODS))
    found = []
    for owner in module.modules():
        for name, chain in chains(owner).items():
            if isinstance(chain[0], FramesAsWeight):
                _check_alone(owner, name)
                found.append((owner, name, chain.original, chain[0].blocks, chain[0].stack))
        if not isinstance(owner, nn.utils.parametrize.ParametrizationList):
            for name, point in owner.named_parameters(recurse=False):
                if isinstance(getattr(point, "manifold", None), geoopt.Stiefel):
                    found.append((owner, name, point, 1, True))
    if not found:
        raise ValueError(
            f"{type(module).__name__} has no geoopt parameter on a Stiefel manifold. For a plain "
            "weight call torch_stiefel.nn.orthogonal."
        )
    for owner, name, point, blocks, stack in found:
        value = getattr(owner, name).detach().clone()
        if name in chains(owner):
            remove(owner, name)
        setattr(owner, name, nn.Parameter(value.as_subclass(Tensor), point.requires_grad))
        orthogonal(owner, name, method=method, blocks=blocks, stack=stack)
    return module


def _check_alone(owner: nn.Module, name: str) -> None:
    if len(chains(owner)[name]) > 1:
        raise ValueError(
            f"{type(owner).__name__}.{name} has further parametrisations, which converting it "
            "would lose. Register them after the conversion."
        )
