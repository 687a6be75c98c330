"""Between a distribution's batch shape and the flat rows of parameters that the samplers take.

A distribution that a plate has expanded keeps few distinct parameters, and each is prepared only
once.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

AnyDistribution = TypeVar("AnyDistribution", bound=Distribution)


def expanded(
    distribution: AnyDistribution, batch_shape: Sequence[int], event_dims: Mapping[str, int]
) -> AnyDistribution:
    """A copy with these attributes expanded, each before its count of event dimensions."""
    batch_shape = torch.Size(batch_shape)
    if torch.broadcast_shapes(distribution.batch_shape, batch_shape) != batch_shape:
        raise ValueError(
            f"Cannot expand batch shape {tuple(distribution.batch_shape)} to {tuple(batch_shape)}."
        )
    new = copy.copy(distribution)
    for name, event_dim in event_dims.items():
        value = getattr(distribution, name)
        if value is not None:
            setattr(new, name, value.expand(batch_shape + value.shape[value.dim() - event_dim :]))
    new._batch_shape = batch_shape
    return new


def flatten_batch(parameter: Tensor, batch_shape: torch.Size, event_dim: int) -> Tensor:
    """A float64 parameter of shape (rows, *event), with one row for each index of the batch."""
    event = parameter.shape[parameter.dim() - event_dim :]
    return parameter.double().expand(batch_shape + event).reshape(-1, *event)


def draw_batch(
    distribution: Distribution,
    draw: Callable[[int], Tensor],
    sample_shape: Sequence[int],
    distinct: torch.Size,
    like: Tensor,
) -> Tensor:
    """Draws in the dtype of `like`, where `draw(count)` gives (count, rows, n, p)."""
    shape = torch.Size((*sample_shape, *distribution.batch_shape))
    if math.prod(shape) == 0:
        return like.new_empty(shape + distribution.event_shape)
    draws = draw(math.prod(shape) // math.prod(distinct))
    return _unflatten_draws(draws, distinct, shape).to(like.dtype)


def _unflatten_draws(draws: Tensor, distinct: torch.Size, shape: torch.Size) -> Tensor:
    """Lay out draws (count, rows, n, p) as (*shape, n, p), where the rows have shape `distinct`."""
    if draws.shape[1] == 1:
        return draws.reshape(*shape, *draws.shape[2:]).contiguous()
    sizes = (1,) * (len(shape) - len(distinct)) + tuple(distinct)
    # Not by `sorted`, which `torch.compile` refuses once a batch size has varied.
    order = [axis for axis, size in enumerate(sizes) if size == 1]
    order += [axis for axis, size in enumerate(sizes) if size != 1]
    grouped = draws.reshape(*(shape[axis] for axis in order), *draws.shape[2:])
    return grouped.movedim(tuple(range(len(shape))), tuple(order)).contiguous()
