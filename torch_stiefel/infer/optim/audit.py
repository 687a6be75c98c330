"""Judging a fit by the model's own code."""

from typing import Any

import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.objective import Objective


def choose_route(objective: Objective, centre: Centre, count: int, **options: Any) -> None:
    """Speed up the evaluation of `count` positions at a time. `centre` is one of the `starts`."""
    indices = objective.indices(0)
    position = on_batch(objective, centre.position[None], indices)
    vectors = centre.within(objective.space).flattened(position)[0]
    can_record = objective.batches is None
    objective.evaluator.choose_route(vectors.repeat(count, 1), indices, can_record, **options)


def route_passes(objective: Objective, centre: Centre, positions: Tensor, indices: Values) -> bool:
    """Whether the route is right at these positions, on one batch. If not, redo the work."""
    vectors = centre.within(objective.space).flattened(positions)[0]
    return objective.evaluator.passes(vectors, indices, objective.processes)


def on_batch(objective: Objective, positions: Tensor, indices: Values) -> Tensor:
    """Positions that end in the rows' whole table, with only this batch of it."""
    rows = objective.rows
    if not rows or rows.plate not in indices:
        return positions
    others, table = positions.tensor_split([positions.shape[1] - rows.size * rows.width], 1)
    batch = table.unflatten(1, (rows.size, rows.width))[:, indices[rows.plate]]
    return torch.cat([others, batch.flatten(1)], 1)
