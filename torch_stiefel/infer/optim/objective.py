"""A model's log density as the two engines see it: in moving charts, by batches, across ranks."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
import torch.distributed
from torch import Tensor

from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import FusedDensity, Values
from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.minibatches import Minibatches
from torch_stiefel.infer.optim.starts import optima
from torch_stiefel.infer.processes import Processes


class Objective:
    """A model with its arguments and its source of batches. Call `start` before the rest."""

    def __init__(
        self,
        model: Callable[..., object],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        batches: Minibatches | None,
        processes: Processes,
        seed: int,
    ) -> None:
        self.model, self.args, self.kwargs = model, args, dict(kwargs)
        self.batches, self.processes, self.seed = batches, processes, seed
        # The whole of the first batch, so that the start does not depend on the number of ranks.
        self.problem = ModelDensity(model, args, self._kwargs_at(0, Processes(distributed=False)))
        self.space, self.tuned = self.problem.space, self.problem.tuned
        self._fused: FusedDensity | None = None
        self._is_vectorised = False

    def start(self, init: Mapping[str, Tensor], num_starts: int) -> Centre:
        """The starting point, the same on every rank."""
        if num_starts:
            init = {name: x[0] for name, x in optima(self.problem, init, num_starts)[0].items()}
        target, position = self.problem.start(init, 1)
        self._fused = None if target.density is target.joint else target.density
        self._is_vectorised = target.joint.vectorised
        if self.processes.count > 1:
            torch.distributed.broadcast(position, 0)
        mapped, sites = target.mapped(position), self.space.sites
        values = {
            site.name: (mapped[site.name] if site.frames else x)[0]
            for site, x in zip(sites, self.space.split(position), strict=True)
        }
        return Centre(self.space, values)

    def target(self, centre: Centre, step: int) -> Target:
        """This rank's estimate of the log density around `centre`, from the batch of this step."""
        return self._target(centre, self._kwargs_at(step, self.processes))

    def sweep(self, centre: Centre) -> Iterator[Target]:
        """This rank's estimates from each batch of one pass through the data."""
        if self.batches is None:
            yield self._target(centre, self.kwargs)
            return
        for batch in self.batches.sweep(self.processes):
            yield self._target(centre, self.kwargs | {"batch": batch})

    def average(self, estimate: Tensor) -> Tensor:
        """The mean of the ranks' estimates."""
        if self.processes.count == 1:
            return estimate
        total = estimate.clone(memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(total)
        return total / self.processes.count

    def aligned(self, samples: Values, wanted: list[str]) -> Values:
        """The wanted sites of draws (chains, draws, ...), with the model's symmetries undone."""
        samples = self.tuned._align(samples)
        return {name: samples[name] for name in wanted}

    def _kwargs_at(self, step: int, processes: Processes) -> dict[str, Any]:
        if self.batches is None:
            return self.kwargs
        return self.kwargs | {"batch": self.batches.draw(self.seed, step, processes)}

    def _target(self, centre: Centre, kwargs: dict[str, Any]) -> Target:
        model = partial(self.model, *self.args, **kwargs)
        joint = PyroJoint(model, centre.space, self._is_vectorised)
        if self._fused is None or self.batches is None:
            return Target(centre.space, joint, self._fused)
        return Target(centre.space, joint, self.tuned._fused_density(*self.args, **kwargs))
