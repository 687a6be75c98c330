"""Choosing among starts by the ELBO that a rough fit from each of them reaches."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.random import seeded
from torch_stiefel.constraints import is_disconnected
from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.minibatches import stream_seed
from torch_stiefel.infer.optim.objective import Objective, Stream
from torch_stiefel.infer.optim.variational.expansion import subset_of
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.row_gaussians import RowGaussians
from torch_stiefel.infer.optim.variational.run import State, UndefinedGradientError, ascend
from torch_stiefel.infer.optim.variational.start import Start
from torch_stiefel.infer.optim.variational.stepper import Stepper

_ROUGH_TOLERANCE, _ROUGH_STEPS = 0.5, 400
_ELBO_STEPS, _LEAST_ELBO_PASSES = 32, 3
_HUGE = 100_000  # Coordinates. A quarter of the steps then give the ELBO to many digits.
_SAME_HEIGHT = 1.0  # In nats.
_SCALE_NOISE = 1.0  # Three standard errors of the log of one coordinate's first scale.


class Search:
    """Rough fits from each start in turn, if there are several, and then the best in full.

    A start that L-BFGS takes to the height and the volume of an earlier one gets that one's ELBO.

    Attributes:
        centres: The starts.
        state: The fit that is under way.
        elbos: Those of the rough fits that are done.
        optima: The height and the log volume for each start so far, if it reached an optimum.
    """

    def __init__(self, stepper: Stepper, centres: list[Centre], init: Mapping[str, Tensor]) -> None:
        self.stepper, self.objective = stepper, stepper.objective
        self.centres, self.init = list(centres), init
        self.state: State | None = None
        self.elbos: list[float] = []
        self.optima: list[list[float] | None] = []
        self._leader: State | None = None

    def steps(self, settings: dict[str, Any]) -> Iterator[State]:
        """The state after each step."""
        if self.objective.rows and self.state is None:
            self._choose_by_subset()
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
            self.state = start.state(objective)
        if number < len(self.optima):
            return None
        self.optima.append(None)
        if not start.is_at_top or len(self.centres) == 1:
            return None
        density = objective.target(start.centre, 0)(start.centre.position[None])[0]
        height, volume = objective.average(density).item(), start.scale.log().sum().item()
        self.optima[-1], slack = [height, volume], _SCALE_NOISE * math.sqrt(len(start.scale))
        for earlier, one in enumerate(self.optima[:-1]):
            if one and abs(one[0] - height) < _SAME_HEIGHT and abs(one[1] - volume) < slack:
                return earlier if self.elbos[earlier] > -math.inf else None
        return None

    def _choose_by_subset(self) -> None:
        """Only the best start is worth a pass through all the rows."""
        objective, starts, elbos = self.objective, [], []
        part = objective.with_table(subset_of(objective))
        for number, centre in enumerate(self.centres):
            with seeded(stream_seed(objective.seed, Stream.START, number)):
                starts.append(Start.near(objective, centre, self.init))
            if len(self.centres) > 1:
                elbos.append(_rough_elbo(part, starts[-1]))
        with seeded(stream_seed(objective.seed, Stream.START, len(starts))):
            self.state = starts[elbos.index(max(elbos)) if elbos else 0].state(objective)
        self.elbos = elbos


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
            positions = torch.cat([positions, (rows.mean + rows.offsets(noise)).flatten(1)], 1)
            own = own + rows.log_prob(noise)
        estimates.append(
            (whole.target(centre, step)(positions)[0] - own).view(together, -1).mean(1)
        )
    error, mean = torch.std_mean(objective.average(torch.cat(estimates)))
    # A chart's Jacobian is normalised over its own half of O(n).
    halved = [site for site in centre.space.sites if site.frames and is_disconnected(site.frames)]
    missed = math.log(2) * sum(site.shape[:-2].numel() for site in halved)
    return {"elbo": mean.item() - missed, "elbo_error": error.item() / math.sqrt(count)}


def _rough_elbo(part: Objective, start: Start) -> float:
    """That of a start's own scales, on the subset of the rows that it was fitted to."""
    weights = part.weights(start.centre)
    scale = start.scale * weights.sqrt()
    noise = scale.new_empty(_LEAST_ELBO_PASSES, len(scale))
    offsets = scale * noise.normal_(generator=part.generator(Stream.ELBO)).sign()
    target = part.target(start.centre, 0)
    density = torch.cat([target(start.centre.position + torch.stack([x, -x]))[0] for x in offsets])
    entropy = (weights * (scale.log() + math.log(2 * math.pi * math.e) / 2)).sum()
    return (density.mean() + entropy).nan_to_num(-math.inf, -math.inf, -math.inf).item()
