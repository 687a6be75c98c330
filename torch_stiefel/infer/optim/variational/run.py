"""The main loop of a variational fit, and the state that a checkpoint holds."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.objective import Stream
from torch_stiefel.infer.optim.variational.ascent import Averages, Inputs, Iterate
from torch_stiefel.infer.optim.variational.coupling import Coupling
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.stepper import Stepper
from torch_stiefel.infer.optim.variational.windows import Window, relative_change, window_length

HOLD = sum(map(window_length, range(3)))
FIRST_CEILING = 0.05

_FIRST_FACTOR = 0.1  # In units of the scale. At zero the factor would have no gradient.
_RECENTRE_EVERY = 5  # Moving the charts costs more than a step in them.


class UndefinedGradientError(ValueError):
    """A fit is stuck where the model has no gradient."""


class State(NamedTuple):
    """A fit after some steps."""

    step: int
    centre: Centre
    iterate: Iterate
    window: Window
    average: Gaussian  # Over the last full window.
    change: float = math.inf  # Between the last two full windows.
    failures: int = 0  # Steps of the last full window at which the density was undefined.
    hold: int = 0  # Until this step the draws of frames are kept narrow.

    @classmethod
    def at_rest(cls, start: Gaussian) -> "State":
        window = Window(0, 0, _in_float64(start.centre))
        return cls(0, start.centre, Iterate.at_rest(start), window, start)

    def with_factor(self, rank: int, generator: torch.Generator) -> "State":
        """Begin again from a settled mean-field fit. A factor learnt on the way there misleads."""
        centre, scale, _ = self.average
        noise = scale.new_empty(len(scale), min(rank, len(scale))).normal_(generator=generator)
        factor = _FIRST_FACTOR * scale.unsqueeze(-1) * noise / math.sqrt(noise.shape[1])
        return self.at_rest(Gaussian(centre, scale, factor))._replace(step=self.step)

    def best(self) -> Gaussian:
        """The average over the last full window, or over this one if it is half done."""
        is_under_way = 2 * self.window.length > self.window.full_length
        return self.recentred().window_average() if is_under_way else self.average

    def recentred(self) -> "State":
        """In the charts at the mean, and with the latest steps in the window's values."""
        iterate, window = self.iterate, self.window
        if window.is_current:
            return self
        count = (window.length - 1) % _RECENTRE_EVERY + 1
        both = self.centre.values_after(
            torch.stack([iterate.shift, iterate.averages.shift / count])
        )
        weight = count / window.length
        values = {name: x.lerp(both[name][1].double(), weight) for name, x in window.values.items()}
        zeros = torch.zeros_like(iterate.shift)
        return self._replace(
            centre=self.centre.at({name: x[0] for name, x in both.items()}),
            iterate=iterate._replace(shift=zeros, averages=iterate.averages._replace(shift=zeros)),
            window=window._replace(values=values, is_current=True),
        )

    def window_average(self) -> Gaussian:
        """The mean iterate. What averaging takes from the factor goes to the diagonal."""
        like, (_, variance, factor, *_) = self.centre.values, self.iterate.averages
        centre = self.centre.nearest({k: x.to(like[k]) for k, x in self.window.values.items()})
        floor = torch.finfo(variance.dtype).eps * variance
        return Gaussian(centre, (variance - factor.square().sum(-1)).maximum(floor).sqrt(), factor)


def ascend(stepper: Stepper, state: State, settings: Mapping[str, Any]) -> Iterator[State]:
    """The state after each further step, until the fit settles or reaches `max_steps`."""
    objective, is_first = stepper.objective, True
    while state.step < settings["max_steps"]:
        if state.change < settings["tolerance"]:
            if state.average.rank or not settings["guide_rank"]:
                return
            state = state.with_factor(settings["guide_rank"], objective.generator(Stream.FACTOR))
        if is_first or not state.window.length:
            coupling, is_first = Coupling.at(objective, state.average, state.window.number), False
        state = _step(stepper, state, settings, coupling)
        if state.window.length == state.window.full_length:
            state = _close_window(stepper, state.recentred(), coupling)
        elif state.window.length % _RECENTRE_EVERY == 0:
            state = state.recentred()
        yield state


def _step(
    stepper: Stepper, state: State, settings: Mapping[str, Any], coupling: Coupling | None
) -> State:
    objective, window, pairs = stepper.objective, state.window, settings["num_particles"] // 2
    generator = objective.generator(Stream.STEP, state.step)
    inputs = Inputs(
        *state.average.noise(pairs, generator),
        settings["learning_rate"] * window.rate_share,
        1 / (window.length + 1),
        _ceiling(state.step, state.hold) if state.step < state.hold else None,
        coupling,
    )
    iterate = stepper(state.step, state.centre, state.iterate, inputs)
    window = window._replace(length=window.length + 1, is_current=False)
    return state._replace(step=state.step + 1, iterate=iterate, window=window)


def _ceiling(step: int, hold: int) -> float:
    """The widest that a frame's draws may be, as a share of the spread of uniform frames.

    A column that spreads over its sphere before its mean has found the data explains nothing. Its
    scale then falls to zero, and nothing brings it back. Other sites are not held: narrow draws
    would send a hierarchical scale down its funnel.
    """
    return FIRST_CEILING ** (1 - step / hold)


def _close_window(stepper: Stepper, state: State, coupling: Coupling | None) -> State:
    objective, window, iterate = stepper.objective, state.window, state.iterate
    average, gradient = state.window_average(), iterate.averages.slope
    measure = relative_change(state.average, average, gradient, coupling, objective.is_sampled)
    if state.step <= state.hold:  # A fit that the ceiling has touched is not yet the ELBO's.
        ceiling = _ceiling(state.step - window.length, state.hold) * stepper.limits.uniform
        measure = measure.where((average.scale <= ceiling).all(), math.inf)
    if not stepper.agrees():
        measure = measure + math.inf
    # The only other host synchronisation.
    change, failures = torch.stack([measure, iterate.averages.failures]).tolist()
    if failures == window.length:
        raise UndefinedGradientError(
            f"The gradient of the log density was not finite in any of {window.length} steps in a "
            "row. Look for NaN or impossible values in the data and for an improper posterior, or "
            "pass better starting values as init."
        )
    centre = state.centre
    averages = Averages.empty(Gaussian(centre, iterate.scale, iterate.factor))
    return state._replace(
        iterate=iterate._replace(averages=averages),
        window=Window(window.number + 1, 0, _in_float64(centre)),
        average=average,
        change=change if window.number and math.isfinite(change) else math.inf,
        failures=int(failures),
    )


def _in_float64(centre: Centre) -> dict[str, Tensor]:
    return {name: value.double() for name, value in centre.values.items()}
