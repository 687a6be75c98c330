"""Metropolis kernels between the modes of frames that no trajectory joins.

Each changes a site's polar matrix X to XR, for an orthogonal R that is as likely as its inverse.
That keeps volume, so the ratio of densities decides. Warm-up learns how often each is worth a try.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import identity_transform

from torch_stiefel.constraints import is_disconnected
from torch_stiefel.geometry.frames import identity_like, uniform_frames
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.symmetry.columns import Rotation
from torch_stiefel.infer.density.symmetry.plates import Kind, Plates, polar_shift
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.hmc import State
from torch_stiefel.infer.mcmc.kernels import Kernel
from torch_stiefel.infer.mcmc.redraws import Redraws
from torch_stiefel.infer.mcmc.windows import Window
from torch_stiefel.transforms import PolarTransform

_MAX_TRIES_PER_SITE = 8
_RATE = "<rate>"  # A key of the tuning, beside the sites' names.
_RARE, _RARE_PERIOD, _EXACT_PERIOD = 1e-3, 16, 4
_MOST_SWEEPS, _CLEAR_GAIN, _HOPELESS = 6, 5.0, -50.0
_SAMPLED_PLACES = 40
_LEAST_TRIES, _MOST_TRIES = 5, 16  # Of flips and swaps, in one iteration.
_TURN_PERIOD = 4


def frame_kernels(density: ModelDensity, target: Target) -> list[Kernel]:
    """Those that the model may need after each trajectory, in the order of a checkpoint."""
    space = target.space
    kernels: list[Kernel] = [Reflections(target)] if disconnected_sites(space) else []
    if not any(isinstance(site.transform, PolarTransform) for site in space.sites):
        return kernels
    if not density.aligns_itself and (plates := Plates(space)).kinds:
        kernels.append(FlipsAndSwaps(target, plates))
    if density.may_have_walls:
        kernels.append(Redraws(target))
    if density.free_rotations:
        kernels.append(RandomTurns(target, density.free_rotations))
    return kernels


def disconnected_sites(space: Space) -> list[tuple[int, str, PolarTransform]]:
    """The index, name and map of each site on O(n)."""
    return [
        (index, site.name, site.transform)
        for index, site in enumerate(space.sites)
        if site.frames
        and is_disconnected(site.frames)
        and isinstance(site.transform, PolarTransform)
    ]


def _metropolis(
    target: Target, state: State, position: Tensor, skipped: float = 0
) -> tuple[State, Tensor]:
    """The state after a symmetric proposal, and the log ratios.

    One whose ratio is within `skipped` of 0 is rejected, which treats both directions alike.
    """
    other = State.at(target, position)
    ratio = other.log_density - state.log_density
    is_taken = ratio.exp() > torch.rand_like(ratio)
    return state.where(is_taken & (ratio.abs() > skipped) if skipped else is_taken, other), ratio


def _rounding(state: State) -> float:
    """A change of density below this may be that of an exact symmetry."""
    return 0.02 + 8 * torch.finfo(state.position.dtype).eps * state.log_density.abs().max().item()


def _acceptance(ratios: Tensor, skipped: float) -> Tensor:
    return ratios.clamp(max=0).exp().where(ratios.abs() > skipped, 0).mean()


class Reflections(Kernel):
    """Between the two components of O(n): R = I − 2vvᵀ, for a few frames of each such site.

    The axis v is a coordinate axis, or the direction in which the frame varied most in warm-up,
    where a reflection costs least.
    """

    def __init__(self, target: Target) -> None:
        self.target, self._sites = target, disconnected_sites(target.space)
        self._shift = polar_shift(target.space)
        self._loosest: Values = {}  # For each site, (chains, frames, n).
        self._period = 1
        self._ratios: list[Tensor] | None = None  # Within a window of warm-up.

    def begin(self, state: Values) -> Values:
        self._find_axes(state["position"][None])
        return {}

    def enter(self, window: Window) -> None:
        self._ratios = []
        if self._period == _RARE_PERIOD:
            self._period = 1

    def learn(self, window: Window, history: list[Values]) -> None:
        if window.purpose in ("initial", "learn"):  # The later windows are short.
            self._find_axes(torch.stack([state["position"] for state in history]))
        found, self._ratios = self._ratios, None
        if not found or len(ratios := torch.cat(found)) < 100:
            return
        rounding = _rounding(State.of(history[-1]))
        # A fifth sit out. If many more change nothing, the components mirror each other.
        if (ratios.abs() < rounding).double().mean() > 0.35:
            self._period = _EXACT_PERIOD
        else:
            self._period = _RARE_PERIOD if _acceptance(ratios, rounding) < _RARE else 1

    def tuning(self) -> Values:
        return self._loosest | {_RATE: torch.tensor(self._period, device="cpu")}

    def restore(self, tuning: Values) -> None:
        self._loosest = dict(tuning)
        self._period = int(self._loosest.pop(_RATE, 1))
        self._tabulate()

    def __call__(self, values: Values, iteration: int) -> Values:
        if iteration % self._period:
            return {}
        state = State.of(values)
        for index, name, transform in self._sites:
            axes, n = self._axes[name], transform.n
            count, chains, choices = axes.shape[:3]
            for _ in range(min(count, _MAX_TRIES_PER_SITE)):
                frame = int(torch.randint(count, (), device="cpu")) if count > 1 else 0
                which = torch.randint(choices, (chains, 1, 1), device=axes.device)
                axis = axes[frame].take_along_dim(which, 1).to(state.position.dtype)
                start = sum(self.target.space.sizes[:index]) + frame * n * n
                position = state.position.clone()
                x = position.narrow(1, start, n * n).view(chains, n, n)
                matrix = x + self._shift.narrow(0, start, n * n).view(n, n)
                x.addcmul_((matrix * axis).sum(-1, keepdim=True), axis, value=-2)
                state, ratios = _metropolis(self.target, state, position)
                if self._ratios is not None:
                    self._ratios.append(ratios)
        return state._asdict()

    def _find_axes(self, positions: Tensor) -> None:
        parts = self.target.space.split(positions.flatten(0, 1))
        for index, name, transform in self._sites:
            frames = transform(parts[index])
            mean = frames.reshape(*positions.shape[:2], -1, transform.n, transform.n).mean(0)
            self._loosest[name] = torch.linalg.svd(mean)[2][..., -1, :].contiguous()
        self._tabulate()

    def _tabulate(self) -> None:
        """Equally likely axes (frames, chains, 5n, n). Zeros keep a chain from alternating."""
        self._axes = {}
        for name, loosest in self._loosest.items():
            rows = loosest.transpose(0, 1).unsqueeze(-2)
            rows, units = torch.broadcast_tensors(rows, identity_like(rows, *rows.shape[-1:] * 2))
            self._axes[name] = torch.cat([rows, rows, units, units, torch.zeros_like(rows)], -2)


class FlipsAndSwaps(Kernel):
    """R negates or swaps columns, in one frame of a plate or in a run of them.

    Warm-up sweeps through all these proposals at the start of each late window. That mends wrong
    signs, and shows which kinds are still accepted afterwards. Only those are tried from the last
    window on, so the mass matrix is not learnt from a chain that hops between signs. Symmetries of
    the whole posterior are skipped: they would only scramble the draws.
    """

    def __init__(self, target: Target, plates: Plates) -> None:
        self.target, self._plates = target, plates
        # For each kind, the recent share of proposals accepted. −1 marks one that is given up.
        self._rates = torch.zeros(len(plates.kinds), dtype=torch.float64, device="cpu")
        self._skipped, self._is_due, self._is_resting = 0.0, False, False
        self._plan()

    def enter(self, window: Window) -> None:
        self._is_due, self._is_resting = window.purpose != "initial", window.purpose != "step"

    def learn(self, window: Window, history: list[Values]) -> None:
        self._is_resting = False

    def tuning(self) -> Values:
        return {_RATE: self._rates, "skipped": self._rates.new_tensor(self._skipped)}

    def restore(self, tuning: Values) -> None:
        if tuning:  # Release 0.2.0 had no such kernel.
            self._rates, self._skipped = tuning[_RATE].cpu(), tuning["skipped"].item()
            self._plan()

    def __call__(self, values: Values, iteration: int) -> Values:
        if self._is_due:
            self._is_due = False
            return self._sweep(State.of(values))._asdict()
        tries = math.floor((iteration + 1) * self._tries) - math.floor(iteration * self._tries)
        if self._is_resting or not tries:
            return {}
        state = State.of(values)
        for index in torch.multinomial(self._weights, tries, replacement=True).tolist():
            state = self._try(state, self._plates.kinds[index])[0]
        return state._asdict()

    def _try(self, state: State, kind: Kind, place: int | None = None) -> tuple[State, Tensor]:
        position = self._plates.proposal(state.position, kind, place)
        return _metropolis(self.target, state, position, self._skipped)

    def _sweep(self, state: State) -> State:
        """Try every place of every kind the first time, and again while that raises the density."""
        rates, is_thorough = self._rates.clone(), not self._skipped
        for _ in range(_MOST_SWEEPS):
            before, self._skipped = state.log_density, _rounding(state)
            for index, kind in enumerate(self._plates.kinds):
                if rates[index] >= 0:
                    state, rates[index] = self._sweep_kind(state, kind, is_thorough)
            if not (is_thorough := bool((state.log_density > before + _CLEAR_GAIN).any())):
                break
        self._rates = torch.where(rates < 0, rates, (rates + self._rates) / 2)
        self._plan()
        return state

    def _sweep_kind(self, state: State, kind: Kind, is_thorough: bool) -> tuple[State, float]:
        """Also its rate. A sample of its places comes first, and may show that it is in vain."""
        found = []
        for count, place in enumerate(places := kind.sweep(), 1):
            state, ratio = self._try(state, kind, place)
            found.append(ratio)
            if count == min(_SAMPLED_PLACES, len(places)):
                ratios = torch.cat(found)
                ratios = ratios[ratios.abs() > self._skipped]
                # In a plate, a proposal may come to pay once its neighbours have changed.
                if not len(ratios) or (kind.frames == 1 and ratios.max() < _HOPELESS):
                    return state, -1
                if not is_thorough or ratios.max() < _HOPELESS:
                    break
        return state, _acceptance(torch.cat(found), self._skipped).item()

    def _plan(self) -> None:
        """Share the tries of an iteration among the kinds, by what a sweep of each would accept."""
        rates = self._rates.clamp(min=0)
        places = rates.new_tensor([kind.places for kind in self._plates.kinds])
        self._weights = places * rates.sqrt() / 2 * (rates * places > _RARE)
        # A plate has minor modes that warm-up seldom meets, and that take many tries to leave.
        in_plates = rates.new_tensor([kind.frames > 1 for kind in self._plates.kinds])
        least = _LEAST_TRIES * min(1, (rates * places @ in_plates).item() / (10 * _RARE))
        self._tries = min(max(self._weights.sum().item(), least), _MOST_TRIES)
        self._tries *= bool(self._weights.any())


class RandomTurns(Kernel):
    """In warm-up only, R is a uniform one of the model's free rotations.

    Chains drift along those too slowly for warm-up to see, and would leave its tuning behind.
    """

    def __init__(self, target: Target, rotations: Sequence[Rotation]) -> None:
        self.target, self._shift, self._is_on = target, polar_shift(target.space), False
        linear = {
            site.name
            for site in target.space.sites
            if site.transform == identity_transform or isinstance(site.transform, PolarTransform)
        }
        self._rotations = [x for x in rotations if {y.axis.site for y in x.blocks} <= linear]

    def enter(self, window: Window) -> None:
        self._is_on = window.purpose != "initial" and bool(self._rotations)

    def learn(self, window: Window, history: list[Values]) -> None:
        self._is_on = False

    def __call__(self, values: Values, iteration: int) -> Values:
        if not self._is_on or iteration % _TURN_PERIOD:
            return {}
        space, position = self.target.space, values["position"] + self._shift
        parts = dict(zip((site.name for site in space.sites), space.split(position), strict=True))
        for rotation in self._rotations:
            size = len(rotation.blocks[0].columns)
            turns = uniform_frames(position.new_empty(len(position), size, size).normal_(), True)
            for block in rotation.blocks:
                block.rotate_(parts, turns)
        position = space.join(list(parts.values())) - self._shift
        return _metropolis(self.target, State.of(values), position)[0]._asdict()
