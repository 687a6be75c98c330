"""Choosing among starts by the ELBO that a rough fit from each of them reaches."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.random import seeded
from torch_stiefel.constraints import is_disconnected
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.minibatches import stream_seed
from torch_stiefel.infer.optim.objective import Objective, Stream
from torch_stiefel.infer.optim.variational.by_rows.gaussians import RowGaussians
from torch_stiefel.infer.optim.variational.draws import Approximation
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.response import corrected
from torch_stiefel.infer.optim.variational.run import State, UndefinedGradientError, ascend
from torch_stiefel.infer.optim.variational.start import Start
from torch_stiefel.infer.optim.variational.stepper import Stepper
from torch_stiefel.infer.optim.variational.windows import window_length

_ROUGH_TOLERANCE, _ROUGH_STEPS = 0.5, 400
_USUAL_START, _USUAL_STEPS = 100, 300
_ELBO_STEPS, _LEAST_ELBO_PASSES = 32, 3
_HUGE = 100_000  # Coordinates. A quarter of the steps then give the ELBO to many digits.
_SAME_HEIGHT = 1.0  # In nats.
_SCALE_NOISE = 1.0  # Three standard errors of the log of one coordinate's first scale.


class Search:
    """Rough fits from each start in turn, if there are several, and then the best in full.

    A start that L-BFGS takes to the height and the volume of an earlier one gets that one's ELBO.

    Attributes:
        centres: The starts.
        num_draws: In one evaluation of the model.
        gradients: About how many of those there will be.
        state: The fit that is under way.
        elbos: Those of the rough fits that are done.
        optima: The height and the log volume for each start so far, if it reached an optimum.
    """

    def __init__(
        self,
        objective: Objective,
        centres: list[Centre],
        init: Mapping[str, Tensor],
        settings: dict[str, Any],
    ) -> None:
        self.objective, self.centres, self.init = objective, list(centres), init
        self.settings, self.stepper = settings, Stepper(objective, centres[0])
        self.num_draws = settings["num_particles"]
        self.gradients = _USUAL_START * len(centres) + min(_USUAL_STEPS, settings["max_steps"])
        self.state: State | None = None
        self.elbos: list[float] = []
        self.optima: list[list[float] | None] = []
        self._leader: State | None = None

    def steps(self) -> Iterator[State]:
        """The state after each step."""
        settings = self.settings
        rough = settings | {"guide_rank": 0, "max_steps": min(settings["max_steps"], _ROUGH_STEPS)}
        rough["tolerance"] = max(settings["tolerance"], _ROUGH_TOLERANCE)
        while len(self.elbos) < len(self.centres) > 1:
            if self.state is None and (twin := self._begin(len(self.elbos))) is not None:
                self.state, self.elbos = None, [*self.elbos, self.elbos[twin]]
                continue
            elbo = math.nan
            with contextlib.suppress(UndefinedGradientError):  # Another start may do better.
                yield from self._ascend(rough)
                assert self.state is not None
                elbo = elbo_of(self.objective, self.state.best(), rough["num_particles"])["elbo"]
            if elbo > max(self.elbos, default=-math.inf):
                self._leader = self.state
            self.state, self.elbos = None, [*self.elbos, elbo if elbo > -math.inf else -math.inf]
        self.state, self._leader = self.state or self._leader, None
        if self.state is None:  # A leader that a checkpoint has lost is fitted again.
            self._begin(self.elbos.index(max(self.elbos)) if self.elbos else 0)
        yield from self._ascend(settings)

    def best(self) -> State | None:
        """What to return after an interruption."""
        return self._leader or self.state

    def has_result(self) -> bool:
        return (best := self.best()) is not None and best.step >= window_length(0)

    def approximation(self) -> Approximation:
        best = self.best()
        assert best is not None
        return Approximation(best.best())

    def on_one_batch(self) -> tuple[Approximation, Values]:
        """The fit under way and the indices of subsampled plates, at which to check the route."""
        assert self.state is not None
        return Approximation(self.state.best()), self.objective.indices(1)

    def corrected(self, fit: Approximation, names: list[str]) -> Approximation | None:
        """The fit with linear response in those sites, unless that fails."""
        best = self.best()
        assert best is not None
        gaussian = corrected(self.objective, fit.gaussian, names, best.step * self.num_draws)
        return gaussian and Approximation(gaussian)

    def _ascend(self, settings: dict[str, Any]) -> Iterator[State]:
        assert self.state is not None
        for state in ascend(self.stepper, self.state, settings):
            self.state = state
            yield state

    def _begin(self, number: int) -> int | None:
        """Set `state` from a start, and give the number of an earlier one that is as good."""
        objective = self.objective
        with seeded(stream_seed(objective.seed, Stream.START, number)):
            start = Start.near(objective, self.centres[number], self.init)
            self.state = start.state()
        if number < len(self.optima):
            return None
        self.optima.append(None)
        if not start.is_at_top or len(self.centres) == 1:
            return None
        height, volume = objective.height(start.centre), start.scale.log().sum().item()
        self.optima[-1], slack = [height, volume], _SCALE_NOISE * math.sqrt(len(start.scale))
        for earlier, one in enumerate(self.optima[:-1]):
            if one and abs(one[0] - height) < _SAME_HEIGHT and abs(one[1] - volume) < slack:
                return earlier if self.elbos[earlier] > -math.inf else None
        return None


def elbo_of(
    objective: Objective, gaussian: Gaussian, num_particles: int, rows: RowGaussians | None = None
) -> dict[str, float]:
    """The ELBO and its Monte Carlo error. Every fit meets the same noise and batches."""
    centre, generator = gaussian.centre, objective.generator(Stream.ELBO)
    count = _ELBO_STEPS if centre.space.size < _HUGE else _ELBO_STEPS // 4
    if objective.rows:
        count = max(count * objective.rows.batch_size // objective.rows.size, _LEAST_ELBO_PASSES)
    # Without batches, a small fit takes several steps' draws at once.
    is_small = not (objective.is_sampled or rows) and centre.space.size < _HUGE // 32
    together = math.gcd(count, 4) if is_small else 1
    whole, estimates = objective.with_table(), []
    for step in range(count // together):
        offsets = gaussian.offsets(*gaussian.noise(together * num_particles, generator))
        positions, own = centre.position + offsets, gaussian.log_prob(offsets)
        if rows:
            noise = rows.noise(num_particles, generator)
            positions = torch.cat([positions, rows.tables(noise).flatten(1)], 1)
            own = own + rows.log_prob(noise)
        estimates.append(
            (whole.target(centre, step)(positions)[0] - own).view(together, -1).mean(1)
        )
    error, mean = torch.std_mean(objective.average(torch.cat(estimates)))
    # A chart's Jacobian is normalised over its own half of O(n).
    halved = [site for site in centre.space.sites if site.frames and is_disconnected(site.frames)]
    missed = math.log(2) * sum(site.shape[:-2].numel() for site in halved)
    return {"elbo": mean.item() - missed, "elbo_error": error.item() / math.sqrt(count)}
