"""The main loop of a variational fit, and the state that a checkpoint holds."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.optim.centre import Centre, column_spread
from torch_stiefel.infer.optim.objective import Objective, Stream
from torch_stiefel.infer.optim.scales import first_scales
from torch_stiefel.infer.optim.starts import WarmStart
from torch_stiefel.infer.optim.variational.approach import approached
from torch_stiefel.infer.optim.variational.ascent import (
    OptimiserState,
    advanced,
    elbo_gradient,
    without_radial_drift,
)
from torch_stiefel.infer.optim.variational.coupling import Coupling
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.windows import (
    Window,
    rate_share,
    relative_change,
    window_length,
)

_JITTER = 0.5  # In units of the scale, like the next.
_FIRST_FACTOR = 0.1  # At zero the factor would have no gradient.
_HOLD = sum(map(window_length, range(3)))
_FIRST_CEILING, _FIRM_SPREAD = 0.05, 0.25


class UndefinedGradientError(ValueError):
    """A fit is stuck where the model has no gradient."""


class State(NamedTuple):
    """A fit after some steps."""

    step: int
    iterate: Gaussian
    optimiser: OptimiserState
    window: Window
    average: Gaussian  # Over the last full window.
    change: float  # Between the last two full windows.
    failures: int  # Steps of the last full window at which the density was undefined.
    hold: int = 0  # Until this step the draws of frames are kept narrow.

    @classmethod
    def first(cls, objective: Objective, centre: Centre, init: Mapping[str, Tensor]) -> "State":
        """At `centre`, which came from `init`."""
        stds = init.stds if isinstance(init, WarmStart) else {}
        needs_hold = not stds
        if stds:
            scale = first_scales(objective, centre, stds)
        else:
            given, is_random = centre, len(init) < len(centre.values)
            centre, scale = approached(objective, centre, is_random)
            # A start that has already found the data, and is firmly held there, cannot collapse.
            needs_hold = is_random or centre is not given or _widest(centre, scale) > _FIRM_SPREAD
            # Mirrored draws would balance for ever on a saddle point.
            jitter = torch.minimum(scale, _FIRST_CEILING * _uniform_scale(centre))
            centre = centre.moved(_JITTER * jitter * torch.randn_like(scale))
        start = cls._at_rest(0, Gaussian(centre, scale, scale.new_empty(len(scale), 0)))
        return start._replace(hold=_HOLD * needs_hold)

    @classmethod
    def _at_rest(cls, step: int, start: Gaussian) -> "State":
        return cls(
            step, start, OptimiserState.at_rest(start), Window.empty(0, start), start, math.inf, 0
        )

    def with_factor(self, rank: int, generator: torch.Generator) -> "State":
        """Begin again from a settled mean-field fit. A factor learnt on the way there misleads."""
        centre, scale, _ = self.average
        noise = scale.new_empty(len(scale), min(rank, len(scale))).normal_(generator=generator)
        factor = _FIRST_FACTOR * scale.unsqueeze(-1) * noise / math.sqrt(noise.shape[1])
        return self._at_rest(self.step, Gaussian(centre, scale, factor))

    def best(self) -> Gaussian:
        """The average over the last full window, or over this one if it is half done."""
        is_under_way = 2 * self.window.length > window_length(self.window.number)
        return self.window.average(self.iterate) if is_under_way else self.average


def ascend(objective: Objective, state: State, settings: Mapping[str, Any]) -> Iterator[State]:
    """The state after each further step, until the fit settles or reaches `max_steps`."""
    reach, uniform = state.iterate.centre.reach(), _uniform_scale(state.iterate.centre)
    is_first = True
    while state.step < settings["max_steps"]:
        if state.change < settings["tolerance"]:
            if state.iterate.rank or not settings["guide_rank"]:
                return
            state = state.with_factor(settings["guide_rank"], objective.generator(Stream.FACTOR))
        if is_first or not state.window.length:
            coupling, is_first = Coupling.at(objective, state.average, state.window.number), False
        state = _step(objective, state, settings, coupling, reach, uniform)
        if state.window.is_full:
            state = _close_window(state, coupling, uniform, objective.is_sampled)
        yield state


def _step(
    objective: Objective,
    state: State,
    settings: Mapping[str, Any],
    coupling: Coupling | None,
    reach: Tensor,
    uniform: Tensor,
) -> State:
    iterate, generator = state.iterate, objective.generator(Stream.STEP, state.step)
    noise = iterate.noise(settings["num_particles"] // 2, generator)
    narrowing: Tensor | float = 1.0
    if state.step < state.hold:
        iterate = iterate._replace(scale=iterate.scale.minimum(uniform))
        narrowing = (_ceiling(state.step, state.hold) * uniform / iterate.scale).clamp(max=1)
    gradient, failed = elbo_gradient(objective, iterate, *noise, state.step, narrowing)
    optimiser = state.optimiser.after(coupling.slope(gradient, noise[0]) if coupling else gradient)
    optimiser = without_radial_drift(optimiser, iterate)
    velocity = coupling.step(optimiser.velocity) if coupling else optimiser.velocity
    rate = settings["learning_rate"] * rate_share(state.window.number)
    iterate = advanced(iterate, velocity, rate, reach)
    window = state.window.including(iterate, optimiser.velocity, failed)
    return state._replace(step=state.step + 1, iterate=iterate, optimiser=optimiser, window=window)


def _ceiling(step: int, hold: int) -> float:
    """The widest that a frame's draws may be, as a share of the uniform distribution's spread.

    A column that spreads over its sphere before its mean has found the data explains nothing. Its
    scale then falls to zero, and nothing brings it back. Other sites are not held: narrow draws
    would send a hierarchical scale down its funnel.
    """
    return _FIRST_CEILING ** (1 - step / hold)


def _widest(centre: Centre, scale: Tensor) -> float:
    """The largest share of its sphere that any column covers."""
    parts = zip(centre.space.sites, centre.space.split(scale.square()[None]), strict=True)
    spreads = (column_spread(x, site.frames) for site, x in parts if site.frames and x.numel())
    return max((one.max().item() for one in spreads), default=0.0)


def _uniform_scale(centre: Centre) -> Tensor:
    """For each coordinate of a frame, the scale that covers the sphere; infinite for the rest."""
    return centre.by_site(lambda site: site.frames.n**-0.5 if site.frames else math.inf)


def _close_window(
    state: State, coupling: Coupling | None, uniform: Tensor, is_sampled: bool
) -> State:
    window, average = state.window, state.window.average(state.iterate)
    measure = relative_change(state.average, average, window.slope, coupling, is_sampled)
    if state.step <= state.hold:  # A fit that the ceiling has touched is not yet the ELBO's.
        ceiling = _ceiling(state.step - window.length, state.hold) * uniform
        measure = measure.where((average.scale <= ceiling).all(), math.inf)
    # The only host synchronisation.
    change, failures = torch.stack([measure, window.failures]).tolist()
    if failures == window.length:
        raise UndefinedGradientError(
            f"The gradient of the log density was not finite in any of {window.length} steps in a "
            "row. Look for NaN or impossible values in the data and for an improper posterior, or "
            "pass better starting values as init."
        )
    return state._replace(
        window=Window.empty(window.number + 1, state.iterate),
        average=average,
        change=change if window.number and math.isfinite(change) else math.inf,
        failures=int(failures),
    )
