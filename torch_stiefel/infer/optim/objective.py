"""A model's log density as both engines see it: in moving charts, by batches, across ranks."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from enum import IntEnum
from functools import partial
from typing import Any

import torch
import torch.distributed
from torch import Tensor

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.random import resolve_seed, seeded
from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.symmetry.undo import undo_symmetries
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import JointDensity, Values
from torch_stiefel.infer.optim.centre import Centre, warn_of_one_component
from torch_stiefel.infer.optim.minibatches import Minibatches, PlateBatches, stream_seed
from torch_stiefel.infer.optim.replayed import ReplayedJoint
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.identity import identify
from torch_stiefel.infer.results.posterior import Posterior


class Stream(IntEnum):
    """The uses of random numbers in a variational fit."""

    STEP, FACTOR, DRAW, ELBO, RESPONSE, START = range(6)


class Objective:
    """A model with its arguments and its batches. Call `starts` before asking for a target.

    A user's model takes batches through subsampled plates. A ready model is given `Minibatches` as
    its keyword argument `batch`, and each run gets one of them in that place.
    """

    def __init__(
        self,
        model: Callable[..., object],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any] | None,
        processes: Processes,
        seed: int | None,
    ) -> None:
        self.model, self.args, self.kwargs = model, args, dict(kwargs or {})
        self.processes, self.seed = processes, processes.agree_on(resolve_seed(seed))
        self.batches: Minibatches | None = None
        first = {}
        with seeded(self.seed), torch.no_grad():
            if isinstance(self.kwargs.get("batch"), Minibatches):
                self.batches = batches = self.kwargs.pop("batch")
                # A whole batch, so that the start does not depend on the number of ranks.
                whole = partial(batches.draw, self.seed, 0, Processes(distributed=False))
                first["batch"] = getattr(batches, "trial", whole)()
            self.density = ModelDensity(model, args, self.kwargs | first, subsample=True)
        self.space, self.tuned = self.density.space, self.density.tuned
        for site in self.space.sites:
            for plate in dict(site.plates).keys() & self.space.subsampled.keys():
                raise ValueError(
                    f"The latent site {site.name!r} is in the subsampled plate {plate!r}. Drop "
                    "subsample_size, or use Pyro's SVI with AutoStiefelNormal and create_plates."
                )
        self.plates = PlateBatches(self.space)
        self.is_sampled = self.batches is not None or bool(self.space.subsampled)
        self._fused: JointDensity | None = None
        self._replayed: JointDensity | None = None
        self._is_vectorised = False

    @contextmanager
    def running(self) -> Iterator[None]:
        """The modes in which an engine works."""
        with seeded(self.seed), torch.no_grad(), validation_off(), warnings.catch_warnings():
            # vmap loops over the few operators that it cannot batch, and users cannot help that.
            warnings.filterwarnings("ignore", "There is a performance drop")
            yield

    def generator(self, stream: Stream, step: int = 0) -> torch.Generator:
        """Random numbers that depend on nothing that a checkpoint would have to hold."""
        return torch.Generator(self.space.device).manual_seed(stream_seed(self.seed, stream, step))

    def starts(self, init: Mapping[str, Tensor], count: int) -> list[Centre]:
        """Starting points, the same on every rank. The sites that `init` lacks are random."""
        target, position = self.density.start(init, count)
        self._fused = None if target.density is target.joint else target.density
        self._is_vectorised = target.joint.vectorised
        mapped, sites = target.mapped(self.shared(position)), self.space.sites
        values = {
            site.name: mapped[site.name] if site.frames else x
            for site, x in zip(sites, self.space.split(position), strict=True)
        }
        return [Centre(self.space, {k: x[row] for k, x in values.items()}) for row in range(count)]

    def quicken(self, centre: Centre, rows: int) -> None:
        """Record a user's model for this many positions at a time, if it takes no batches."""
        if self._is_vectorised and not (self._fused or self.is_sampled):
            self._replayed = ReplayedJoint(self.target(centre, 0), centre.position.repeat(rows, 1))

    def target(self, centre: Centre, step: int) -> Target:
        """This rank's estimate of the log density around `centre`, from the batch of this step."""
        batch = None if self.batches is None else self.batches.draw(self.seed, step, self.processes)
        return self._target(centre, batch, self.plates.draw(self.seed, step, self.processes))

    def sweep(self, centre: Centre) -> Iterator[tuple[float, Target]]:
        """This rank's estimates from one pass through the data, with their relative weights."""
        for batch in [None] if self.batches is None else self.batches.sweep(self.processes):
            for weight, rows in self.plates.sweep():
                yield weight, self._target(centre, batch, rows)

    def average(self, estimate: Tensor) -> Tensor:
        """The mean of the ranks' estimates."""
        if self.processes.count == 1:
            return estimate
        total = estimate.clone(memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(total)
        return total / self.processes.count

    def shared(self, tensor: Tensor) -> Tensor:
        """The tensor, overwritten by rank 0's."""
        if self.processes.count > 1:
            torch.distributed.broadcast(tensor, 0)
        return tensor

    def conditionals(self) -> dict[str, Callable[[Values], Tensor]]:
        """A ready model's draws of some sites given the rest, unless a subclass has changed it."""
        return self.tuned._conditionals(*self.args, **self.kwargs) if self._fused else {}

    def aligned(self, samples: Values, search: bool) -> Values:
        """Draws with a ready model's symmetries undone, or those that a `search` finds."""
        return undo_symmetries(self.density, samples, find=search)

    def posterior(
        self, samples: Values, wanted: list[str], method: str, info: dict[str, Any]
    ) -> Posterior:
        """The result, from draws (1, draws, ...) whose symmetries have been undone."""
        for site in self.space.sites:
            warn_of_one_component(site.name, site.frames)
        kept = {name: samples[name] for name in wanted}
        info = info | {"seed": self.seed} | identify(self.model, self.args, self.kwargs, kept)
        return Posterior(kept, method=method, dims=self.tuned.dims, info=info)

    def _target(self, centre: Centre, batch: Any, rows: Values) -> Target:
        kwargs, fused = self.kwargs, self._fused
        if self.batches is not None:
            kwargs = kwargs | {"batch": batch}
            fused = fused and self.tuned._handwritten_density(*self.args, **kwargs)
        model = partial(self.model, *self.args, **kwargs)
        joint = PyroJoint(model, centre.space, self._is_vectorised).on_rows(rows)
        return Target(centre.space, joint, fused or self._replayed)
