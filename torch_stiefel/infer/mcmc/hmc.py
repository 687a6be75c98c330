"""One Hamiltonian transition for all chains, with no host synchronisation."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.density.target import Density
from torch_stiefel.infer.mcmc.metric import Metric

_DIVERGENT_ENERGY_ERROR = 1000.0
# The two-stage integrator of Blanes, Casas and Sanz-Serna (2014) is leapfrog with kicks that are
# alternately lighter and heavier. It errs less for each gradient but is stable over a shorter step,
# so it pays where many coordinates add their errors.
_TWO_STAGE_SIZE = 64
_LIGHT_KICK = 4 * 0.211781
_WATCHED_ENTRIES = 2**22


class Differentiated:
    """The `Density` of a function from positions (chains, size) to log densities, by autograd."""

    has_surrogate = False

    def __init__(self, log_density: Callable[[Tensor], Tensor]) -> None:
        self.log_density = log_density

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = position.detach().requires_grad_()
            value = self.log_density(leaf)
            (gradient,) = torch.autograd.grad(value.sum(), leaf)
        return value.detach().double(), gradient

    def gradient(self, position: Tensor) -> Tensor:
        return self(position)[1]


class State(NamedTuple):
    """Where each chain stands."""

    position: Tensor  # (chains, size)
    log_density: Tensor  # (chains,), float64
    gradient: Tensor  # (chains, size)

    @classmethod
    def at(cls, density: Density, position: Tensor) -> "State":
        return cls(position, *density(position))

    @classmethod
    def of(cls, values: Mapping[str, Tensor]) -> "State":
        return cls(values["position"], values["log_density"], values["gradient"])

    def where(self, take: Tensor, other: "State") -> "State":
        """`other` for the chains in `take`, and this state for the rest."""
        rows = take.unsqueeze(-1)
        return State(
            torch.where(rows, other.position, self.position),
            torch.where(take, other.log_density, self.log_density),
            torch.where(rows, other.gradient, self.gradient),
        )


class Proposal(NamedTuple):
    """The end of a trajectory."""

    state: State
    energy: Tensor  # At the start, (chains,).
    energy_error: Tensor  # (chains,); infinite where the trajectory left the finite numbers.
    watched: Tensor | None = None  # (steps / stages, chains, ...), if asked for.

    @property
    def acceptance(self) -> Tensor:
        return self.energy_error.clamp(min=0).neg().exp()

    @property
    def diverging(self) -> Tensor:
        return self.energy_error > _DIVERGENT_ENERGY_ERROR

    def is_outside(self, metric: Metric, step_size: Tensor) -> Tensor:
        """Whether it ends where the density is zero, with no steep gradient to show an overflow."""
        kick = metric.kinetic_energy(step_size * self.state.gradient)
        return self.state.log_density.isneginf() & (kick < _DIVERGENT_ENERGY_ERROR)


def stages(size: int) -> int:
    """A trajectory over this many coordinates takes a multiple of this many steps."""
    return 2 if size >= _TWO_STAGE_SIZE else 1


def propose(
    density: Density,
    metric: Metric,
    state: State,
    noise: Tensor,
    step_size: Tensor,
    num_steps: int,
    watch: Callable[[Tensor], Tensor] | None = None,
) -> Proposal:
    """Leapfrog from `state` with momentum from `noise`; `step_size` has shape (chains, 1).

    `watch` is applied to the positions on the way, in blocks of shape (steps, chains, size).
    """
    unit = stages(noise.shape[-1])
    light = _LIGHT_KICK if unit == 2 else 1.0
    if compiled := getattr(density, "trajectory", None):  # All that follows, in one call.
        *last, energy, error, path = compiled(
            *state, noise, step_size, *metric, num_steps, light, watch is not None
        )
        return Proposal(
            State(*last), energy, error, watch(path[unit - 1 :: unit]) if watch else None
        )
    diagonal, down, up = metric.shared().factors()
    kicks = light * step_size, (2 - light) * step_size

    def drift(position: Tensor, momentum: Tensor) -> Tensor:
        velocity = momentum * diagonal if metric.is_shared else metric.velocity(momentum)
        if up.shape[0]:
            velocity.addmm_(momentum @ down, up)
        return torch.addcmul(position, step_size, velocity)

    def step(position: Tensor, momentum: Tensor, kick: Tensor) -> Sequence[Tensor]:
        position = drift(position, momentum)
        return position, momentum.addcmul_(kick, density.gradient(position))

    if metric.is_shared and (leapfrog := getattr(density, "leapfrog", None)):
        step = leapfrog(step_size, diagonal, down, up)  # Each step as one compiled graph.
    energy = noise.square().sum(-1, dtype=torch.float64) / 2 - state.log_density
    position, visited, watched = state.position, [], []
    momentum = torch.addcmul(metric.momentum(noise), step_size, state.gradient, value=light / 2)
    for remaining in reversed(range(num_steps)):
        if remaining:
            position, momentum = step(position, momentum, kicks[remaining % 2])
        else:
            position = drift(position, momentum)
        if watch and remaining % unit == 0:
            visited.append(position)
            if not remaining or len(visited) * position.numel() > _WATCHED_ENTRIES:
                watched.append(watch(torch.stack(visited)))
                visited.clear()
    end = State.at(density, position)
    momentum.addcmul_(step_size, end.gradient, value=light / 2)
    error = metric.kinetic_energy(momentum) - end.log_density - energy
    error = error.nan_to_num(math.inf, math.inf, math.inf)
    return Proposal(end, energy, error, torch.cat(watched) if watch else None)
