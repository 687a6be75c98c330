"""Choosing among starts by the ELBO that a rough fit from each of them reaches."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.random import seeded
from torch_stiefel.constraints import is_disconnected
from torch_stiefel.infer.optim.minibatches import stream_seed
from torch_stiefel.infer.optim.objective import Objective, Stream
from torch_stiefel.infer.optim.starts import WarmStart
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.run import (
    State,
    UndefinedGradientError,
    ascend,
)

_ROUGH_TOLERANCE, _ROUGH_STEPS = 0.5, 400
_ELBO_STEPS = 32
_HUGE = 100_000  # Coordinates. A quarter of the steps then give the ELBO to many digits.


class Search:
    """Rough fits from each start in turn, if there are several, and then the best in full.

    Attributes:
        centres: The starts. There is only one if `init` leaves nothing to chance.
        state: The fit that is under way.
        elbos: Those of the rough fits that are done.
    """

    def __init__(self, objective: Objective, init: Mapping[str, Tensor], num_starts: int) -> None:
        is_fixed = isinstance(init, WarmStart) or all(
            site.name in init and torch.as_tensor(init[site.name]).shape == site.shape
            for site in objective.space.sites
        )
        self.objective, self.init = objective, init
        self.centres = objective.starts(init, 1 if is_fixed else max(num_starts, 1))
        self.state: State | None = None
        self.elbos: list[float] = []
        self._leader: State | None = None

    def steps(self, settings: dict[str, Any]) -> Iterator[State]:
        """The state after each step."""
        rough = settings | {"guide_rank": 0, "max_steps": min(settings["max_steps"], _ROUGH_STEPS)}
        rough["tolerance"] = max(settings["tolerance"], _ROUGH_TOLERANCE)
        while len(self.elbos) < len(self.centres) > 1:
            elbo = math.nan
            with contextlib.suppress(UndefinedGradientError):  # Another start may do better.
                yield from self._ascend(len(self.elbos), rough)
                assert self.state is not None
                elbo = elbo_of(self.objective, self.state.best(), rough["num_particles"])["elbo"]
            if elbo > max(self.elbos, default=-math.inf):
                self._leader = self.state
            self.state, self.elbos = None, [*self.elbos, elbo if elbo > -math.inf else -math.inf]
        # A leader that a checkpoint has lost is fitted again, by the same steps.
        self.state, self._leader = self.state or self._leader, None
        yield from self._ascend(self.elbos.index(max(self.elbos)) if self.elbos else 0, settings)

    def best(self) -> State | None:
        """What to return after an interruption."""
        return self._leader or self.state

    def _ascend(self, start: int, settings: dict[str, Any]) -> Iterator[State]:
        if self.state is None:
            with seeded(stream_seed(self.objective.seed, Stream.START, start)):
                self.state = State.first(self.objective, self.centres[start], self.init)
        for state in ascend(self.objective, self.state, settings):
            self.state = state
            yield state


def elbo_of(objective: Objective, gaussian: Gaussian, num_particles: int) -> dict[str, float]:
    """The ELBO and its Monte Carlo error. Every fit meets the same noise and batches."""
    centre, generator = gaussian.centre, objective.generator(Stream.ELBO)
    estimates = []
    for step in range(_ELBO_STEPS if centre.space.size < _HUGE else _ELBO_STEPS // 4):
        offsets = gaussian.offsets(*gaussian.noise(num_particles, generator))
        density = objective.target(centre, step)(centre.position + offsets)[0]
        estimates.append((density - gaussian.log_prob(offsets)).mean())
    error, mean = torch.std_mean(objective.average(torch.stack(estimates)))
    # A chart's Jacobian is normalised over its own half of O(n).
    halved = [site for site in centre.space.sites if site.frames and is_disconnected(site.frames)]
    missed = math.log(2) * sum(site.shape[:-2].numel() for site in halved)
    return {"elbo": mean.item() - missed, "elbo_error": error.item() / math.sqrt(len(estimates))}
