"""The main loop of a variational fit, and the state that a checkpoint holds."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from tqdm.auto import tqdm

from torch_stiefel.infer.optim.ascent import Pace, advanced, elbo_gradient
from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.gaussian import Gaussian
from torch_stiefel.infer.optim.minibatches import stream_seed
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.scales import refined_scales, site_scales
from torch_stiefel.infer.optim.windows import Window, rate_share, unrest, window_length

STEP_STREAM, FACTOR_STREAM, DRAW_STREAM, ELBO_STREAM = range(4)
_JITTER = 0.5  # In units of the scale, like the next.
_FIRST_FACTOR = 0.1  # At zero the factor would have no gradient.


class State(NamedTuple):
    """A fit after some steps."""

    step: int
    iterate: Gaussian
    pace: Pace
    window: Window
    average: Gaussian  # Over the last full window.
    unrest: float  # Between the last two full windows.
    failures: int  # Steps of the last full window at which the density was undefined.

    @classmethod
    def first(cls, objective: Objective, centre: Centre) -> "State":
        scale = refined_scales(objective, centre, site_scales(objective, centre), rounds=2)
        # Mirrored draws would balance for ever on a saddle point.
        centre = centre.moved(_JITTER * scale * torch.randn_like(scale))
        return cls._at_rest(0, Gaussian(centre, scale, scale.new_empty(len(scale), 0)))

    @classmethod
    def _at_rest(cls, step: int, start: Gaussian) -> "State":
        return cls(step, start, Pace.at_rest(start), Window.empty(0, start), start, math.inf, 0)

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


def generator_for(objective: Objective, stream: int, step: int = 0) -> torch.Generator:
    """Random numbers that depend on nothing that a checkpoint would have to hold."""
    seed = stream_seed(objective.seed, stream, step)
    return torch.Generator(objective.space.device).manual_seed(seed)


def ascend(
    objective: Objective,
    state: State,
    settings: dict[str, Any],
    save: Callable[[State], None],
    show_bar: bool,
) -> State:
    """Step until the fit settles, `max_steps` is reached or the user interrupts."""
    reach = state.iterate.centre.reach()
    with tqdm(desc="Variational fit", initial=state.step, disable=not show_bar) as bar:
        try:
            while not state.unrest < settings["tolerance"] and state.step < settings["max_steps"]:
                state = _step(objective, state, settings, reach)
                if state.window.is_full:
                    state = _close_window(state)
                    bar.set_postfix(change=state.unrest, refresh=False)
                rank = settings["guide_rank"]
                if rank and state.unrest < settings["tolerance"] and not state.iterate.rank:
                    state = state.with_factor(rank, generator_for(objective, FACTOR_STREAM))
                if state.step % settings["checkpoint_every"] == 0:
                    save(state)
                bar.update()
        except KeyboardInterrupt:
            if state.step < window_length(0):
                raise
    save(state)
    return state


def _step(
    objective: Objective, state: State, settings: dict[str, Any], reach: torch.Tensor
) -> State:
    generator = generator_for(objective, STEP_STREAM, state.step)
    noise = state.iterate.noise(settings["num_particles"] // 2, generator)
    gradient, failed = elbo_gradient(objective, state.iterate, *noise, state.step)
    pace = state.pace.after(gradient)
    rate = settings["learning_rate"] * rate_share(state.window.number)
    iterate = advanced(state.iterate, pace.velocity, rate, reach)
    window = state.window.including(iterate, pace.velocity, failed)
    return state._replace(step=state.step + 1, iterate=iterate, pace=pace, window=window)


def _close_window(state: State) -> State:
    window, average = state.window, state.window.average(state.iterate)
    # The only time that the host waits for the device.
    change, failures = torch.stack(
        [unrest(state.average, average, window.slope), window.failures]
    ).tolist()
    if failures == window.length:
        raise ValueError(
            f"The gradient of the log density was not finite in any of {window.length} steps in a "
            "row. Look for NaN or impossible values in the data and for an improper posterior, or "
            "pass better starting values as init."
        )
    return state._replace(
        window=Window.empty(window.number + 1, state.iterate),
        average=average,
        unrest=change if window.number and math.isfinite(change) else math.inf,
        failures=int(failures),
    )
