"""Judging a fit by the model's own code."""

from typing import Any

import torch
from torch import Tensor

from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.rows import TABLE

_SPANS = (0.05, 0.1, 0.2)  # In standard deviations.
_WRONG_SLOPE = 0.05  # In nats per standard deviation.
_CUT = (
    "The model cuts its gradient in {}, so the fit would be wrong: its density changes in a way "
    "that autograd does not see. Build tensors from latent values with torch.stack, not "
    "torch.tensor, and keep those values away from .item(), .detach() and NumPy."
)


def choose_route(objective: Objective, centre: Centre, count: int, **options: Any) -> None:
    """Speed up the evaluation of `count` positions at a time. `centre` is one of the `starts`."""
    vectors = centre.flattened(centre.position.repeat(count, 1))[0]
    vectors, indices = _on_one_batch(objective, vectors)
    objective.evaluator.choose_route(vectors, indices, objective.batches is None, **options)


def route_passes(objective: Objective, centre: Centre, positions: Tensor) -> bool:
    """Whether the route is right at these positions. If not, the work must be redone.

    With rows, each position ends in their whole table.
    """
    vectors, indices = _on_one_batch(objective, centre.flattened(positions)[0], step=1)
    return objective.evaluator.passes(vectors, indices, objective.processes)


def require_gradients(
    objective: Objective, centre: Centre, position: Tensor, scale: Tensor
) -> None:
    """Refuse a model whose density changes with a site by more than its gradient says.

    An optimiser follows the gradient alone, and no slower route would mend that.
    """
    if objective.evaluator.is_handwritten or objective.batches is not None:
        return
    target = objective.target(centre, 0)
    signs = torch.empty_like(scale).bernoulli_().mul(2).sub(1)

    def missed(direction: Tensor, span: float) -> float:
        ends = position + span * torch.stack([direction, -direction])
        density, gradient = target(ends)
        expected = (gradient.double().mean(0) * (ends[0] - ends[1])).sum()
        return ((density[0] - density[1] - expected) / (2 * span)).item()

    names = []
    for site, size in zip(centre.space.sites, centre.space.sizes, strict=True):
        inside = centre.by_site(lambda other, name=site.name: float(other.name == name))  # type: ignore[misc]
        direction = inside * signs * scale / max(size, 1) ** 0.5
        # Rounding, jumps and curvature would each give another slope over another span.
        if abs(first := missed(direction, _SPANS[0])) > _WRONG_SLOPE and all(
            abs(missed(direction, span) / first - 1) < 0.2 for span in _SPANS[1:]
        ):
            is_table = objective.rows and site.name == TABLE
            names += list(objective.rows.shapes()) if objective.rows and is_table else [site.name]
    if names := next(filter(None, objective.processes.gather(names)), []):
        raise ValueError(_CUT.format(", ".join(map(repr, names))))


def _on_one_batch(
    objective: Objective, vectors: Tensor, step: int = 0
) -> tuple[Tensor, dict[str, Tensor]]:
    rows, indices = objective.rows, objective.indices(step)
    if rows and rows.plate in indices:
        others, table = vectors.tensor_split([vectors.shape[1] - rows.size * rows.width], 1)
        batch = table.unflatten(1, (rows.size, rows.width))[:, indices[rows.plate]]
        vectors = torch.cat([others, batch.flatten(1)], 1)
    return vectors, indices
