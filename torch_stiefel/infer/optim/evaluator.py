"""The fastest way to evaluate a model's joint density that agrees with its own code."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.warnings import PerformanceWarning
from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import JointDensity, Values
from torch_stiefel.infer.optim.centre import Evaluate
from torch_stiefel.infer.optim.flat import FlatJoint, WithIndices, with_indices
from torch_stiefel.infer.optim.rows import RowSites
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.speed.native.target import Native
from torch_stiefel.infer.speed.routes import Route, fastest_route
from torch_stiefel.infer.speed.verification import filled

_MOST_EXACT_INDICES = {torch.float32: 2**20, torch.float64: 2**48}


class Evaluator:
    """A `FlatJoint` on its route. It is plain until `choose_route` is called."""

    route: Route[Any]

    def __init__(
        self,
        density: ModelDensity,
        space: Space,
        rows: RowSites | None,
        checked: Target,
        with_jacobians: bool,
    ) -> None:
        """`checked` is the target that `density` gave, and `space` that of the vectors."""
        self._tuned, self._with_jacobians = density.tuned, with_jacobians
        handwritten = None if checked.density is checked.joint else checked.density
        joint = self._joint(density.model, space, checked.joint.vectorised)
        self.plain = FlatJoint(space, joint, handwritten, rows)
        self._count = 0

    @property
    def is_handwritten(self) -> bool:
        return self.plain.density is not self.plain.joint

    def choose_route(
        self,
        vectors: Tensor,
        indices: Values,
        can_record: bool,
        faults: Mapping[str, str] | None = None,
        **options: Any,
    ) -> None:
        """For as many vectors at a time as these. The options are those of `fastest_route`."""
        plain: Any = self.plain
        own: Any = self.plain.row_by_row()
        if plates := self.plain.space.subsampled:
            plain = WithIndices(plain)
            own = plain if own is self.plain else WithIndices(own)
            can_record &= max(x.size for x in plates.values()) <= _MOST_EXACT_INDICES[vectors.dtype]
        if not can_record:
            faults = {**(faults or {}), "recording": "batches such as these are not recorded"}
        with warnings.catch_warnings():
            if plates and options["compile"] is not True:  # A model may read its rows in Python.
                warnings.simplefilter("ignore", PerformanceWarning)
            position = with_indices(vectors, indices)
            self._take(fastest_route(plain, position, reference=own, faults=faults, **options))
        self._count = len(vectors)

    def passes(self, vectors: Tensor, indices: Values, processes: Processes) -> bool:
        """Whether the route agrees with the model here. If not, it takes a slower one."""
        positions = with_indices(vectors, indices)
        symptom = next(filter(None, processes.gather(self.route.mismatch(positions))), None)
        if symptom:
            self._take(self.route.slower(symptom, positions))
        return not symptom

    def on(self, indices: Values) -> Evaluate:
        """The estimate from these indices of the subsampled plates."""
        if self._count and self.route.name != "plain":
            return partial(self._by_route, indices)
        return self.plainly_on(indices)

    def plainly_on(self, indices: Values) -> Evaluate:
        """The same on no route, for a trace."""
        return partial(_evaluate, self.plain.on_rows(indices))

    def on_batch(
        self, model: Callable[..., object], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Evaluate:
        """The estimate of a ready model, whose `kwargs` hold the batch."""
        plain = self.plain
        density: JointDensity | None = None
        if self.is_handwritten:
            density = self._tuned._handwritten_density(*args, **kwargs)
        joint = self._joint(partial(model, *args, **kwargs), plain.space, plain.joint.vectorised)
        return partial(_evaluate, FlatJoint(plain.space, joint, density, None))

    def _joint(self, model: Callable[[], object], space: Space, vectorised: bool) -> PyroJoint:
        return PyroJoint(model, space, vectorised).variant(with_jacobians=self._with_jacobians)

    def _take(self, route: Route[Any]) -> None:
        self.route = route
        if "density" in route.faults:
            self.plain = self.plain.row_by_row()

    def _by_route(self, indices: Values, vectors: Tensor, with_density: bool) -> tuple[Any, Tensor]:
        """All but our own compiled code take a fixed number of vectors."""
        (count, size), packed = vectors.shape, with_indices(vectors, indices)
        if count == self._count or isinstance(self.route.target, Native):
            density, gradient = _evaluate(self.route.target, packed, with_density)
            return density, gradient[:, :size] if indices else gradient
        if spare := -count % self._count:
            packed = filled(packed, count + spare)
        parts = [_evaluate(self.route.target, x, with_density) for x in packed.split(self._count)]
        density = torch.cat([part[0] for part in parts])[:count] if with_density else None
        return density, torch.cat([part[1] for part in parts])[:count, :size]


def _evaluate(density: Any, vectors: Tensor, with_density: bool) -> tuple[Any, Tensor]:
    return density(vectors) if with_density else (None, density.gradient(vectors))
