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
from torch_stiefel.infer.mcmc.moves import Move
from torch_stiefel.infer.mcmc.windows import Window
from torch_stiefel.transforms import PolarTransform

_MAX_TRIES_PER_SITE = 8


def disconnected_sites(space: Space) -> list[tuple[int, str, PolarTransform]]:
    """The index, name and map of each site on O(n)."""
    return [
        (index, site.name, site.transform)
        for index, site in enumerate(space.sites)
        if site.frames
        and is_disconnected(site.frames)
        and isinstance(site.transform, PolarTransform)
    ]


class Reflections(Move):
    """Try a reflection of a few frames of each O(n) site, after a `Hamiltonian` move."""

    def __init__(self, target: Target) -> None:
        self.target, self._sites = target, disconnected_sites(target.space)
        self._axes: Values = {}  # For each site, (chains, frames, n).

    def begin(self, state: Values) -> Values:
        self._find_axes(state["position"][None])
        return {}

    def learn(self, window: Window, history: list[Values]) -> None:
        if window.purpose in ("arrive", "learn"):  # The later windows are short.
            self._find_axes(torch.stack([state["position"] for state in history]))

    def tuning(self) -> Values:
        return self._axes

    def restore(self, tuning: Values) -> None:
        self._axes = tuning

    def __call__(self, values: Values, iteration: int) -> Values:
        space, state = self.target.space, State.of(values)
        chains = len(state.position)
        for index, name, transform in self._sites:
            count, n = self._axes[name].shape[1:]
            for _ in range(min(count, _MAX_TRIES_PER_SITE)):
                axis = _random_axis(self._axes[name])
                parts = space.split(state.position)
                x = parts[index].reshape(chains, count, n, n)
                parts[index] = x - 2 * transform._expanded(x) @ axis @ axis.mT
                other = State.at(self.target, space.join(parts))
                luck = torch.rand_like(state.log_density).log()
                state = state.where(luck < other.log_density - state.log_density, other)
        return state._asdict()

    def _find_axes(self, positions: Tensor) -> None:
        parts = self.target.space.split(positions.flatten(0, 1))
        for index, name, transform in self._sites:
            frames = transform(parts[index])
            mean = frames.reshape(*positions.shape[:2], -1, transform.n, transform.n).mean(0)
            self._axes[name] = torch.linalg.svd(mean)[2][..., -1, :].contiguous()


def _random_axis(loosest: Tensor) -> Tensor:
    """Shape (chains, frames, n, 1): a unit vector for at most one frame, and zero for the rest."""
    chains, count, n = loosest.shape
    like: dict[str, Any] = {"dtype": loosest.dtype, "device": loosest.device}
    which, kind, column = torch.rand(3, chains, 1, 1, **like)
    coordinate_axis = torch.arange(n, **like) == (column * n).floor()
    axis = torch.where(kind < 0.6, loosest, coordinate_axis.to(loosest.dtype))
    # Sitting out now and then keeps a chain from alternating in lockstep.
    chosen = (torch.arange(count, **like)[:, None] == (which * count).floor()) & (kind > 0.2)
    return (axis * chosen).unsqueeze(-1)
