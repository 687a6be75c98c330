"""The Metropolis move between the two components of O(n), which no trajectory can make.

It reflects a site's polar matrix X to X(I − 2vvᵀ). That is its own inverse and keeps volume, so the
ratio of densities decides. The axis v is a coordinate axis, or the direction in which the frame
varied most in warm-up, where a reflection costs least.
"""

from typing import Any

import torch
from torch import Tensor

from torch_stiefel.constraints import is_disconnected
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.hmc import State
from torch_stiefel.transforms import PolarTransform

_MAX_TRIES_PER_SITE = 8


def _disconnected(space: Space) -> list[tuple[int, str, PolarTransform]]:
    return [
        (index, site.name, site.transform)
        for index, site in enumerate(space.sites)
        if site.frames
        and is_disconnected(site.frames)
        and isinstance(site.transform, PolarTransform)
    ]


def loosest_axes(space: Space, positions: Tensor) -> Values:
    """For each O(n) site, axes (chains, frames, n) from positions (draws, chains, size)."""
    axes = {}
    for index, name, transform in _disconnected(space):
        frames = transform(space.split(positions.flatten(0, 1))[index])
        mean = frames.reshape(*positions.shape[:2], -1, transform.n, transform.n).mean(0)
        axes[name] = torch.linalg.svd(mean)[2][..., -1, :].contiguous()
    return axes


def reflect(target: Target, state: State, axes: Values, generator: torch.Generator) -> State:
    """Try a reflection of a few frames of each O(n) site."""
    space, chains = target.space, len(state.position)
    for index, name, transform in _disconnected(space):
        loosest = axes[name]
        count, n = loosest.shape[1:]
        like: dict[str, Any] = {"dtype": loosest.dtype, "device": loosest.device}
        for _ in range(min(count, _MAX_TRIES_PER_SITE)):
            which, kind, column, luck = torch.rand(4, chains, 1, 1, generator=generator, **like)
            coordinate_axis = torch.arange(n, **like) == (column * n).floor()
            axis = torch.where(kind < 0.6, loosest, coordinate_axis.to(loosest.dtype))
            # Sitting out now and then keeps a chain from alternating in lockstep.
            chosen = (torch.arange(count, **like)[:, None] == (which * count).floor()) & (
                kind > 0.2
            )
            axis = (axis * chosen).unsqueeze(-1)
            parts = space.split(state.position)
            x = parts[index].reshape(chains, count, n, n)
            parts[index] = x - 2 * transform._expanded(x) @ axis @ axis.mT
            other = State.at(target, space.join(parts))
            state = state.where(luck.flatten().log() < other.log_density - state.log_density, other)
    return state
