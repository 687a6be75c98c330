"""Running the steps of a variational fit, one operator at a time or each as one Inductor graph."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.warnings import PerformanceWarning, warn
from torch_stiefel.geometry.householder import Anchor
from torch_stiefel.infer.density.target import first_line
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.centre import Centre, ChartDensity
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.variational.ascent import Inputs, Iterate, Limits, take_step
from torch_stiefel.infer.optim.variational.coupling import Coupling
from torch_stiefel.infer.speed.inductor import InductorDensity, InductorFunction

_ROUNDING = 0.05  # Between the two forms of a step, as a share of each result's length.


class Stepper:
    """`take_step` on one objective. On Inductor's route, and in one process, a step is one call."""

    def __init__(self, objective: Objective, centre: Centre) -> None:
        self.objective, self._centre = objective, centre.within(objective.space)
        self.limits = Limits.of(self._centre)
        self._graphs: dict[int, InductorFunction] = {}  # By the guide's rank.
        self._may_compile = objective.processes.count == 1
        self._latest: tuple[Callable[[], Iterate], Iterate] | None = None

    def __call__(self, step: int, centre: Centre, iterate: Iterate, inputs: Inputs) -> Iterate:
        plain = partial(self._plain, step, centre, iterate, inputs)
        route = self.objective.evaluator.route
        if not (self._may_compile and isinstance(route.target, InductorDensity)):
            return plain()
        state = centre.values, centre.anchors, self.objective.indices(step), iterate
        arguments, rank = (*state, self._as_tensors(inputs)), iterate.factor.shape[1]
        tensors = list(_tensors(arguments))
        if rank not in self._graphs:
            try:
                self._graphs[rank] = InductorFunction(partial(self._traced, arguments), *tensors)
            except Exception as error:  # Whatever the cause, the plain step is still right.
                self._give_up(first_line(error))
                return plain()
        self._latest = plain, _like(iterate, iter(self._graphs[rank](*tensors)))
        return self._latest[1]

    def agrees(self) -> bool:
        """Whether the latest step is what the operators give one at a time. If not, they go on."""
        latest, self._latest = self._latest, None
        if latest is None:
            return True
        pairs = zip(_tensors(latest[1]), _tensors(latest[0]()), strict=True)
        is_close = [(one - other).norm() <= _ROUNDING * other.norm() for one, other in pairs]
        if not torch.stack(is_close).all():
            self._give_up("the compiled step differs from the plain one")
        return self._may_compile

    def _plain(self, step: int, centre: Centre, iterate: Iterate, inputs: Inputs) -> Iterate:
        objective, target = self.objective, self.objective.target(centre, step)

        def gradient_at(positions: Tensor) -> Tensor:
            return objective.average(target.gradient(positions))

        return take_step(gradient_at, centre, iterate, inputs, self.limits)

    def _traced(self, example: tuple[Any, ...], *tensors: Tensor) -> list[Tensor]:
        values: Values
        anchors: dict[str, Anchor]
        values, anchors, indices, iterate, inputs = _like(example, iter(tensors))
        centre = Centre(self._centre.space, values, anchors)
        target = ChartDensity(centre, self.objective.evaluator.plainly_on(indices), True)
        return list(_tensors(take_step(target.gradient, centre, iterate, inputs, self.limits)))

    def _as_tensors(self, inputs: Inputs) -> Inputs:
        """With neutral values for what only some steps have, so that one graph serves them all."""
        ceiling = math.inf if inputs.ceiling is None else inputs.ceiling
        numbers = (inputs.own.new_full((), x) for x in (inputs.rate, inputs.weight, ceiling))  # type: ignore[arg-type]
        rate, weight, widest = numbers
        return Inputs(
            inputs.own, inputs.shared, rate, weight, widest, inputs.coupling or self._uncoupled
        )

    @cached_property
    def _uncoupled(self) -> Coupling | None:
        return Coupling.neutral(self._centre.space)

    def _give_up(self, cause: str) -> None:
        self._may_compile = False
        warn(f"Only the model is compiled, and not the whole step: {cause}.", PerformanceWarning)


def _tensors(nested: Any) -> Iterator[Tensor]:
    if isinstance(nested, Tensor):
        yield nested
    elif nested is not None:
        for part in [nested[key] for key in sorted(nested)] if isinstance(nested, dict) else nested:
            yield from _tensors(part)


def _like(example: Any, tensors: Iterator[Tensor]) -> Any:
    """The inverse of `_tensors`, for dictionaries and tuples nested as in the example."""
    if example is None or isinstance(example, Tensor):
        return None if example is None else next(tensors)
    if isinstance(example, dict):
        return {key: _like(example[key], tensors) for key in sorted(example)}
    parts = [_like(part, tensors) for part in example]
    return example._make(parts) if hasattr(example, "_make") else tuple(parts)
