"""L-BFGS on a bare log density, for many starts at once, each with its own line search."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

# Positions (..., size) to their log densities (...) and the gradients of those (..., size).
Differentiated = Callable[[Tensor], tuple[Tensor, Tensor]]

_MAX_STEPS = 500
_MEMORY, _LONG_MEMORY, _MOST_FOR_LONG_MEMORY = 10, 40, 2**11
_CHECK_EVERY = 10
_ARMIJO = 1e-4


class Point(NamedTuple):
    """Positions, with their log densities and the gradients of those."""

    position: Tensor
    log_density: Tensor
    gradient: Tensor


def maximise(
    log_density: Differentiated, position: Tensor, longest_step: float = math.inf
) -> Point:
    """Rough modes, from each of the starts `position` (..., size).

    It stops when no start has gained much in ten evaluations. That is enough to begin a chain and
    to rank modes.
    """
    # A hundredth of the spread of the log density over the typical set.
    tolerance = 0.01 * (position.shape[-1] / 2) ** 0.5
    point = Point(position, *log_density(position))
    path = iterates(log_density, point, longest_step)
    for reached in islice(path, _CHECK_EVERY - 1, _MAX_STEPS, _CHECK_EVERY):
        gain, point = reached.log_density - point.log_density, reached
        if not (gain >= tolerance).any():
            break
    return point


def iterates(
    log_density: Differentiated,
    point: Point,
    longest_step: Tensor | float,
    rounding: float = 0.0,
    history: "History | None" = None,
) -> Iterator[Point]:
    """The best points so far, after each further evaluation. The caller decides when to stop.

    A step that fails shrinks and is tried again at the next evaluation, so no start waits for
    another's line search, and nothing synchronises with the host.

    Args:
        log_density: The function to raise. Where it is not defined it may give NaN.
        point: The starts.
        longest_step: The most that a coordinate may change in one step.
        rounding: The likely error of a log density. Smaller gains are judged by the gradients.
        history: One from a similar function, which is taken further.
    """
    history = history or History(point.gradient)
    if not history.count and history.preconditioner is None:
        history.scale = 1 / (1 + point.gradient.norm(dim=-1, keepdim=True))
    trust = torch.ones_like(history.scale)
    while True:
        step = history.direction(point.gradient)
        step = step * (trust / (step.abs() / longest_step).amax(-1, True).clamp(min=1))
        position = point.position + step
        trial = Point(position, *log_density(position))
        fall = point.gradient - trial.gradient
        derivative, curvature = _dot(step, point.gradient), _dot(step, fall)
        gain = (trial.log_density - point.log_density).unsqueeze(-1)
        gain = torch.where(gain.abs() < rounding, derivative - curvature / 2, gain)
        better = (gain >= _ARMIJO * derivative) & (gain + curvature).isfinite()
        usable = better & (curvature > 0) & (1 / curvature).isfinite()
        history.add(step, fall, curvature, usable)
        # A gain on a convex stretch says nothing of the scale, except that it can grow.
        scale = torch.where(better, 2 * history.scale, history.scale)
        history.scale = torch.where(usable, curvature / _dot(fall, history.guess(fall)), scale)
        trust = torch.where(better, (4 * trust).clamp(max=1), trust / 4)
        point = Point(
            trial.position.where(better, point.position),
            trial.log_density.where(better.squeeze(-1), point.log_density),
            trial.gradient.where(better, point.gradient),
        )
        yield point


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


class History:
    """The latest steps s and falls y of the gradient, in the compact form of Byrd et al. (1994).

    It keeps the inverse of R, which has sᵢ·yⱼ wherever pair i is no newer than pair j. Two loops
    over the pairs would take ten times as many operations.
    """

    def __init__(self, like: Tensor, memory: int | None = None) -> None:
        *batch, size = like.shape
        memory = memory or (_LONG_MEMORY if like.numel() <= _MOST_FOR_LONG_MEMORY else _MEMORY)
        self.count, self.scale = 0, like.new_ones(*batch, 1)
        self.preconditioner: Tensor | None = None  # (size, size)
        self.steps, self.falls = (like.new_zeros(*batch, memory, size) for _ in range(2))
        self.curvatures = like.new_zeros(*batch, 1, memory)
        self.inverse = like.new_zeros(*batch, memory, memory)

    def rescale(self, growth: Tensor) -> None:
        """Follow a change of units, which have grown by these factors (size,)."""
        self.steps, self.falls = self.steps / growth, self.falls * growth

    def add(self, step: Tensor, fall: Tensor, curvature: Tensor, usable: Tensor) -> None:
        """Replace the oldest pair, by one without effect where this is not `usable`."""
        slot, fall = self.count % self.inverse.shape[-1], fall.where(usable, 0)
        self.count += 1
        self.steps[..., slot, :], self.falls[..., slot, :] = step.where(usable, 0), fall
        self.curvatures[..., slot] = curvature.where(usable, 0)
        self.inverse[..., slot, :] = 0  # No newer row has an entry in the oldest column.
        column = -(fall.unsqueeze(-2) @ self.steps.mT @ self.inverse.mT).squeeze(-2)
        column[..., slot] = 1
        self.inverse[..., slot] = (column / curvature).where(usable, 0)

    def guess(self, rows: Tensor) -> Tensor:
        """The rows times the inverse curvature that the pairs correct, up to `scale`."""
        return rows if self.preconditioner is None else rows @ self.preconditioner

    def direction(self, gradient: Tensor) -> Tensor:
        """The estimate of minus the inverse Hessian, times the gradient."""
        row = gradient.unsqueeze(-2)
        weights = row @ self.steps.mT @ self.inverse.mT
        row = self.scale.unsqueeze(-1) * self.guess(row - weights @ self.falls)
        weights = (self.curvatures * weights - row @ self.falls.mT) @ self.inverse
        return (row + weights @ self.steps).squeeze(-2)
