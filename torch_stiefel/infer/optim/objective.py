"""A model's log density as both engines see it: in moving charts, by batches, across ranks."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from enum import IntEnum
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
import torch.distributed
from torch import Tensor

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.random import resolve_seed, seeded
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.centre import Centre, ChartDensity, Evaluate
from torch_stiefel.infer.optim.evaluator import Evaluator
from torch_stiefel.infer.optim.flat import flat_space
from torch_stiefel.infer.optim.minibatches import Minibatches, PlateBatches, stream_seed
from torch_stiefel.infer.optim.rows import TABLE, RowSites
from torch_stiefel.infer.processes import Processes

FILLER = "<filler>"  # The one site outside the plate, for a model that has none.


class Stream(IntEnum):
    """The uses of random numbers in a variational fit."""

    STEP, FACTOR, DRAW, ELBO, RESPONSE, START, ROWS = range(7)


class Objective:
    """A model with its arguments and its batches. Call `starts` before asking for a target.

    A user's model takes batches through subsampled plates. A ready model is given `Minibatches` as
    its keyword argument `batch`, and each run gets one of them in that place.

    Attributes:
        space: The sites that a `Centre` holds.
        rows: The sites of a plate that are kept apart from those, in a table.
        subset: In the result of `with_table`, the rows that the table holds.
        with_jacobians: Whether the density is that of the coordinates, or of the sites' values.
    """

    evaluator: Evaluator

    def __init__(
        self,
        model: Callable[..., object],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any] | None,
        processes: Processes,
        seed: int | None,
        with_jacobians: bool = True,
    ) -> None:
        self.model, self.args, self.kwargs = model, args, dict(kwargs or {})
        self.processes, self.seed = processes, processes.agree_on(resolve_seed(seed))
        self.with_jacobians = with_jacobians
        self.batches: Minibatches | None = None
        first = {}
        with seeded(self.seed), torch.no_grad():
            if isinstance(self.kwargs.get("batch"), Minibatches):
                self.batches = batches = self.kwargs.pop("batch")
                # A whole batch, so that the start does not depend on the number of ranks.
                whole = partial(batches.draw, self.seed, 0, Processes(distributed=False))
                first["batch"] = getattr(batches, "trial", whole)()
            self.density = ModelDensity(model, args, self.kwargs | first, subsample=True)
            space, rows = self.density.space, RowSites.subsampled(self.density.space)
            if rows and len(rows.sites) == len(space.sites):
                zero = torch.zeros((), dtype=space.dtype, device=space.device)
                filled = partial(_with_filler, model, zero)
                self.density = ModelDensity(filled, args, self.kwargs, subsample=True)
        if rows and processes.count > 1:
            raise ValueError(
                f"The subsampled plate {rows.plate!r} holds latent sites, which one process must "
                "keep. Drop distributed=True."
            )
        self.plates = PlateBatches(space)
        self.is_sampled = self.batches is not None or bool(space.subsampled)
        self.subset: Tensor | None = None
        self._keep_apart(rows)
        self._generator = torch.Generator(space.device)

    @contextmanager
    def running(self) -> Iterator[None]:
        """The modes in which an engine works."""
        with seeded(self.seed), torch.no_grad(), validation_off(), warnings.catch_warnings():
            # vmap loops over the few operators that it cannot batch, and users cannot help that.
            warnings.filterwarnings("ignore", "There is a performance drop")
            with self.density.blaming_flat_priors():
                yield

    def generator(self, stream: Stream, step: int = 0) -> torch.Generator:
        """Random numbers that depend on nothing that a checkpoint would have to hold.

        They last until the next call.
        """
        return self._generator.manual_seed(stream_seed(self.seed, stream, step))

    def starts(
        self, init: Mapping[str, Tensor], count: int, may_find_rows: bool = False
    ) -> list[Centre]:
        """Starting points, the same on every rank. The sites that `init` lacks are random.

        If there are `rows`, each has their whole table too. With `may_find_rows`, those of a plate
        that takes no subsample count, if each row's density depends on no other row.
        """
        space, rows = self.density.space, self.rows
        in_rows = rows.shapes() if rows else {}
        target, position = self.density.start(
            {name: x for name, x in init.items() if name not in in_rows}, count
        )
        position = self.shared(position)
        mapped = target.mapped(position)
        coordinates = dict(zip((x.name for x in space.sites), space.split(position), strict=True))
        is_own_code = target.density is target.joint
        if may_find_rows and is_own_code and not self.is_sampled and self.processes.count == 1:
            found = RowSites.of_vectors(space)
            if found and found.are_independent(target, position[:1]):
                self._keep_apart(rows := found)
        flat = flat_space(self.space, rows, self.with_jacobians)
        self.evaluator = Evaluator(self.density, flat, rows, target, self.with_jacobians)
        values = {x.name: (mapped if x.frames else coordinates)[x.name] for x in self.space.sites}
        space = self.space
        if rows:
            space, values[TABLE] = rows.beside(space, rows.size), rows.started(coordinates, init)
        return [Centre.of(space, {k: x[i] for k, x in values.items()}) for i in range(count)]

    def with_table(self, subset: Tensor | None = None) -> "Objective":
        """The objective in which these rows, by default all, are a site and stand for the rest."""
        if not self.rows:
            return self
        twin = copy.copy(self)
        twin.subset = (
            torch.arange(self.rows.size, device=self.space.device) if subset is None else subset
        )
        twin.space, twin.is_sampled = self.rows.beside(self.space, len(twin.subset)), False
        return twin

    def weights(self, centre: Centre) -> Tensor:
        """For each coordinate, how many of the model's own it stands for."""
        weight = self.rows.size / len(self.subset) if self.rows and self.subset is not None else 1
        return centre.by_site(lambda site: weight if site.name == TABLE else 1.0)

    def indices(self, step: int) -> Values:
        """This step's batch of each subsampled plate."""
        return self.plates.draw(self.seed, step, self.processes)

    def target(self, centre: Centre, step: int) -> ChartDensity:
        """This rank's estimate of the log density around `centre`, from the batch of this step."""
        if self.subset is not None:
            return self.whole(centre)
        batch = None if self.batches is None else self.batches.draw(self.seed, step, self.processes)
        return self.on(centre, self.indices(step), batch)

    def on(self, centre: Centre, indices: Values, batch: Any = None) -> ChartDensity:
        """The estimate from one batch. With `rows`, a position ends in that batch's table."""
        return ChartDensity(centre, self._evaluate(indices, batch), self.with_jacobians)

    def whole(self, centre: Centre) -> ChartDensity:
        """The log density from one pass through the data, once it is averaged over the ranks."""
        is_once = self.batches is None and not self.plates.plates
        evaluate = self._evaluate({}, None) if is_once else self._sweep
        return ChartDensity(centre, evaluate, self.with_jacobians)

    def height(self, centre: Centre) -> float:
        """The log density at the centre itself, from the first batch."""
        return self.average(self.target(centre, 0)(centre.position[None])[0]).item()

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

    def _keep_apart(self, rows: RowSites | None) -> None:
        self.rows, self.space = rows, self.density.space
        if rows:
            self.space = rows.others(self.space)

    def _evaluate(self, indices: Values, batch: Any) -> Evaluate:
        if self.batches is None:
            return self.evaluator.on(indices)
        return self.evaluator.on_batch(self.model, self.args, self.kwargs | {"batch": batch})

    def _sweep(self, vectors: Tensor, with_density: bool) -> tuple[Tensor, Tensor]:
        rows, subset, count = self.rows, self.subset, len(vectors)
        density = vectors.new_zeros(count, dtype=torch.float64)
        gradient, total = torch.zeros_like(vectors, dtype=torch.float64), 0.0
        sizes, others = {}, vectors.shape[1]
        if rows and subset is not None:
            sizes, others = {rows.plate: len(subset)}, others - len(subset) * rows.width
            table, in_table = (
                x[:, others:].unflatten(1, (-1, rows.width)) for x in (vectors, gradient)
            )
        for batch in [None] if self.batches is None else self.batches.sweep(self.processes):
            for weight, indices in self.plates.sweep(sizes):
                part = vectors
                if rows and subset is not None:
                    places = indices[rows.plate]
                    indices = indices | {rows.plate: subset[places]}
                    part = torch.cat([vectors[:, :others], table[:, places].flatten(1)], 1)
                value, found = self._evaluate(indices, batch)(part, with_density)
                gradient[:, :others].add_(found[:, :others], alpha=weight)
                if sizes:
                    found = weight * found[:, others:].double()
                    in_table.index_add_(1, places, found.unflatten(1, (len(places), -1)))
                density, total = (
                    density + weight * value if with_density else density,
                    total + weight,
                )
        return density / total, (gradient / total).to(vectors.dtype)


def _with_filler(model: Callable[..., object], zero: Tensor, *args: Any, **kwargs: Any) -> None:
    pyro.sample(FILLER, dist.Normal(zero, 1.0))
    model(*args, **kwargs)
