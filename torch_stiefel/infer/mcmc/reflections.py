"""Metropolis kernels between the modes of frames that no trajectory joins.

Each changes a site's polar matrix X to XR, for an orthogonal R that is as likely as its inverse.
That keeps volume, so the ratio of densities decides. Warm-up learns how often each is worth a try.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_stiefel.constraints import is_disconnected
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.symmetry.plates import Kind, Plates
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.hmc import State
from torch_stiefel.infer.mcmc.moves import Move
from torch_stiefel.infer.mcmc.redraws import Redraws
from torch_stiefel.infer.mcmc.windows import Window
from torch_stiefel.transforms import PolarTransform

_MAX_TRIES_PER_SITE = 8
_RATE = "<rate>"  # A key of the tuning, beside the sites' names.
_RARE, _RARE_PERIOD, _EXACT_PERIOD = 1e-3, 16, 4
_MOST_SWEEPS, _CLEAR_GAIN, _HOPELESS = 6, 5.0, -50.0
_MOST_TRIES = 8  # Of flips and swaps, in one iteration.


def frame_kernels(density: ModelDensity, target: Target) -> list[Move]:
    """Those that the model may need after each trajectory, in the order of a checkpoint."""
    space = target.space
    kernels: list[Move] = [Reflections(target)] if disconnected_sites(space) else []
    if not any(isinstance(site.transform, PolarTransform) for site in space.sites):
        return kernels
    if not density.aligns_itself and (plates := Plates(space)).kinds:
        kernels.append(FlipsAndSwaps(target, plates))
    return [*kernels, Redraws(target)] if density.may_have_walls else kernels


def metropolis(
    target: Target, state: State, position: Tensor, skips_exact: bool
) -> tuple[State, Tensor]:
    """The state after a symmetric proposal, and the log ratios, with NaN for those of about 0.

    To skip those, which are the symmetries of the whole posterior, treats both directions alike.
    """
    other = State.at(target, position)
    ratio = (other.log_density - state.log_density).nan_to_num(-math.inf, -math.inf, -math.inf)
    size = torch.fmin(state.log_density.abs(), other.log_density.abs())
    inexact = ratio.masked_fill(
        ratio.abs() < 0.02 + 8 * torch.finfo(position.dtype).eps * size, math.nan
    )
    luck = torch.rand_like(ratio).log()
    return state.where(luck < (inexact if skips_exact else ratio), other), inexact


def _acceptance(ratios: Tensor) -> Tensor:
    return ratios.clamp(max=0).exp().nan_to_num(0).mean()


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
    """Between the two components of O(n): R = I − 2vvᵀ, for a few frames of each such site.

    The axis v is a coordinate axis, or the direction in which the frame varied most in warm-up,
    where a reflection costs least.
    """

    def __init__(self, target: Target) -> None:
        self.target, self._sites = target, disconnected_sites(target.space)
        self._axes: Values = {}  # For each site, (chains, frames, n).
        self._period, self._ratios = 1, list[Tensor]()
        self._is_learning = False

    def begin(self, state: Values) -> Values:
        self._find_axes(state["position"][None])
        return {}

    def enter(self, window: Window) -> None:
        self._period, self._ratios, self._is_learning = 1, [], True

    def learn(self, window: Window, history: list[Values]) -> None:
        if window.purpose in ("arrive", "learn"):  # The later windows are short.
            self._find_axes(torch.stack([state["position"] for state in history]))
        ratios, self._is_learning = torch.cat(self._ratios), False
        if len(ratios) >= 100 and _acceptance(ratios) < _RARE:
            self._period = _EXACT_PERIOD if ratios.isnan().double().mean() > 0.35 else _RARE_PERIOD

    def tuning(self) -> Values:
        return self._axes | {_RATE: torch.tensor(self._period, device="cpu")}

    def restore(self, tuning: Values) -> None:
        self._axes = dict(tuning)
        self._period = int(self._axes.pop(_RATE, 1))

    def __call__(self, values: Values, iteration: int) -> Values:
        if iteration % self._period:
            return {}
        space, state = self.target.space, State.of(values)
        chains = len(state.position)
        for index, name, transform in self._sites:
            count, n = self._axes[name].shape[1:]
            for _ in range(min(count, _MAX_TRIES_PER_SITE)):
                axis = _random_axis(self._axes[name])
                parts = space.split(state.position)
                x = parts[index].reshape(chains, count, n, n)
                parts[index] = x - 2 * transform._expanded(x) @ axis @ axis.mT
                state, ratios = metropolis(self.target, state, space.join(parts), skips_exact=False)
                if self._is_learning:
                    self._ratios.append(ratios)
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


class FlipsAndSwaps(Move):
    """R negates or swaps columns, in one frame of a plate or in a run of them.

    Warm-up sweeps through all these proposals at the start of each late window. That mends wrong
    signs, and shows which kinds are still accepted afterwards. Only those are tried from the last
    window on, so the mass matrix is not learnt from a chain that hops between signs.
    """

    def __init__(self, target: Target, plates: Plates) -> None:
        self.target, self._plates = target, plates
        # For each kind, the recent share of proposals accepted. −1 marks one that is given up.
        self._rates = torch.zeros(len(plates.kinds), dtype=torch.float64, device="cpu")
        self._window: Window | None = None
        self._is_due = False
        self._plan()

    def enter(self, window: Window) -> None:
        self._window, self._is_due = window, window.purpose != "arrive"

    def learn(self, window: Window, history: list[Values]) -> None:
        self._window = None

    def tuning(self) -> Values:
        return {_RATE: self._rates}

    def restore(self, tuning: Values) -> None:
        self._rates = tuning.get(_RATE, self._rates).cpu()  # Release 0.2.0 had no such kernel.
        self._plan()

    def __call__(self, values: Values, iteration: int) -> Values:
        if self._is_due:
            self._is_due = False
            return self._sweep(State.of(values))._asdict()
        if self._window and self._window.purpose != "step":
            return {}
        tries = math.floor((iteration + 1) * self._tries) - math.floor(iteration * self._tries)
        if not tries:
            return {}
        state = State.of(values)
        for index in torch.multinomial(self._weights, tries, replacement=True).tolist():
            state = self._try(state, self._plates.kinds[index])[0]
        return state._asdict()

    def _try(self, state: State, kind: Kind, place: int | None = None) -> tuple[State, Tensor]:
        position = self._plates.proposal(state.position, kind, place)
        return metropolis(self.target, state, position, skips_exact=True)

    def _sweep(self, state: State) -> State:
        """Try every place of every kind, and again while that raises the density."""
        rates = self._rates.clone()
        for _ in range(_MOST_SWEEPS):
            before = state.log_density
            for index, kind in enumerate(self._plates.kinds):
                if rates[index] < 0:
                    continue
                found = []
                for place in kind.sweep():
                    state, ratio = self._try(state, kind, place)
                    found.append(ratio)
                ratios = torch.cat(found).cpu()
                # In a plate, a proposal may come to pay once its neighbours have changed.
                is_vain = ratios.isnan().all() or (
                    kind.count == 1 and not (ratios > _HOPELESS).any()
                )
                rates[index] = -1 if is_vain else _acceptance(ratios)
            if not (state.log_density > before + _CLEAR_GAIN).any():
                break
        self._rates = torch.where(rates < 0, rates, (rates + self._rates) / 2)
        self._plan()
        return state

    def _plan(self) -> None:
        """Share the tries of an iteration among the kinds, by what a sweep of each would accept."""
        rates = self._rates.clamp(min=0)
        places = rates.new_tensor([kind.places for kind in self._plates.kinds])
        self._weights = places * (10 * rates).clamp(max=1) * (rates * places > _RARE)
        self._tries = min(self._weights.sum().item(), _MOST_TRIES)
