"""Running the steps of a variational fit, one operator at a time or each as one compiled graph."""

from torch import Tensor

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.variational.ascent import Inputs, Iterate, Limits, take_step


class Stepper:
    """`take_step` on one objective."""

    def __init__(self, objective: Objective, centre: Centre) -> None:
        rows = objective.rows
        self.objective = objective
        self.limits = Limits.of(
            centre.within(objective.space), rows.size / rows.batch_size if rows else 1
        )

    def __call__(
        self, step: int, indices: Values, centre: Centre, iterate: Iterate, inputs: Inputs
    ) -> Iterate:
        objective = self.objective
        target = objective.on(centre, indices) if indices else objective.target(centre, step)

        def gradient_at(positions: Tensor) -> Tensor:
            return objective.average(target.gradient(positions))

        return take_step(gradient_at, centre, iterate, inputs, self.limits)
