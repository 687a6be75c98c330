"""L-BFGS on all starts at once, each with its own history and line search."""

from collections import deque

import torch
from torch import Tensor

from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.mcmc.hmc import State

_MAX_STEPS = 500
_MEMORY = 8
_CHECK_EVERY = 10
_ARMIJO = 1e-4


def climb(target: Target, position: Tensor) -> State:
    """Raise the log density from each row of `position`.

    It stops when no row has gained much in ten evaluations. That is rough, and enough to start a
    chain and to rank modes. A failed step shrinks and is tried again at the next evaluation, so
    no row waits for another's line search.
    """
    state = State.at(target, position)
    history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)
    scale = 1 / (1 + state.gradient.norm(dim=-1, keepdim=True))
    trust = torch.ones_like(scale)
    # A hundredth of the spread of the log density over the typical set.
    tolerance = 0.01 * (position.shape[1] / 2) ** 0.5
    checked = state.log_density
    for step in range(1, _MAX_STEPS + 1):
        move = trust * _direction(state.gradient, history, scale)
        trial = State.at(target, state.position + move)
        fall = state.gradient - trial.gradient
        promised = _ARMIJO * _dot(move, state.gradient)[:, 0]
        better = (trial.log_density >= state.log_density + promised) & fall.sum(-1).isfinite()
        curvature = _dot(move, fall)
        usable = better.unsqueeze(-1) & (curvature > 0) & (1 / curvature).isfinite()
        history.append(
            (move.where(usable, 0), fall.where(usable, 0), (1 / curvature).where(usable, 0))
        )
        # A gain on a convex stretch says nothing of the scale, except that it can grow.
        scale = torch.where(better.unsqueeze(-1), 2 * scale, scale)
        scale = torch.where(usable, curvature / _dot(fall, fall), scale)
        trust = torch.where(better.unsqueeze(-1), (4 * trust).clamp(max=1), trust / 4)
        state = state.where(better, trial)
        if step % _CHECK_EVERY == 0:
            if (state.log_density - checked).max() < tolerance:
                break
            checked = state.log_density
    return state


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def _direction(
    gradient: Tensor, history: deque[tuple[Tensor, Tensor, Tensor]], scale: Tensor
) -> Tensor:
    weights = []
    for move, fall, inverse_curvature in reversed(history):
        weights.append(inverse_curvature * _dot(move, gradient))
        gradient = torch.addcmul(gradient, weights[-1], fall, value=-1)
    direction = scale * gradient
    for (move, fall, inverse_curvature), weight in zip(history, reversed(weights), strict=True):
        direction = torch.addcmul(
            direction, weight - inverse_curvature * _dot(fall, direction), move
        )
    return direction
