"""Choosing the length of a trajectory.

ChEES (Hoffman, Radul and Sountsov, 2021) maximises the squared change in |x − mean|² for each
gradient spent, by stochastic gradient ascent, which needs many chains. Here the change is recorded
at every step of a few trial trajectories, so the whole curve is seen at once. The same is done for
single coordinates and for the widest directions, and the slowest of them sets the length.
"""

import math

import torch
from torch import Tensor

from torch_stiefel.infer.hmc import State, propose
from torch_stiefel.infer.metric import Metric
from torch_stiefel.infer.target import Target

_COORDINATES_PER_SITE = 32
_WIDE_DIRECTIONS = 3
# On a Gaussian the rate of change first comes this near its peak after a quarter of a period,
# when the new position is independent of the old.
_NEAR_PEAK = 0.9
_TRIAL_OVER_LENGTH = 1.7
_MAX_DOUBLINGS = 3


def choose_length(
    target: Target,
    metric: Metric,
    history: list[State],
    noises: list[Tensor],
    step_size: float,
    length: float,
    max_steps: int,
) -> float:
    """The mean integration time, from trials that start at states spread over `history`."""
    features = _Features(target, metric, torch.stack([state.position for state in history]))
    starts = history[::-1][:: max(1, len(history) // len(noises))]
    trials = list(zip(starts, noises, strict=False))
    for _ in range(_MAX_DOUBLINGS):
        num_steps = min(max_steps, max(3, math.ceil(_TRIAL_OVER_LENGTH * length / step_size)))
        # Opposite momenta cancel most of the noise in the curve's shape.
        change = sum(
            features.squared_change(state, sign * noise, step_size, num_steps)
            for state, noise in trials
            for sign in (1, -1)
        )
        steps = _steps_to_near_peak(torch.as_tensor(change))
        if steps == 0:  # Every trial diverged.
            return length / 2
        length = steps * step_size
        if steps < 0.8 * num_steps or num_steps == max_steps:
            break
        length *= 1.5
    return length


def _steps_to_near_peak(change: Tensor) -> float:
    """For squared changes (steps, features): the latest time at which a rate nears its peak."""
    steps = torch.arange(1, len(change) + 1, dtype=change.dtype, device=change.device)
    rate = torch.cat([torch.zeros_like(change[:1]), change / steps.unsqueeze(-1)])
    # Only the first peak counts: later ones are the luck of a few heavy-tailed trajectories.
    past_peak = (rate < _NEAR_PEAK * rate.cummax(0).values).cumsum(0) > 0
    level = _NEAR_PEAK * rate.masked_fill(past_peak, 0).amax(0, keepdim=True)
    after = (rate >= level).int().argmax(0, keepdim=True).clamp(min=1)
    low, high = rate.gather(0, after - 1), rate.gather(0, after)
    return (after - (high - level) / (high - low)).nan_to_num(0.0).max().item()


class _Features:
    """The functions of the position whose change is watched."""

    def __init__(self, target: Target, metric: Metric, positions: Tensor) -> None:
        self.target, self.metric = target, metric
        self.centre = positions.mean(0)
        whitened = metric.whiten((positions - self.centre).flatten(0, 1))
        self.directions = whitened[-_WIDE_DIRECTIONS:].mT
        for _ in range(5):
            self.directions = torch.linalg.qr(whitened.mT @ (whitened @ self.directions))[0]
        indices = torch.arange(target.space.size, device=positions.device)
        self.coordinates = torch.cat(
            [
                site[:: 1 + len(site) // (_COORDINATES_PER_SITE + 1)]
                for site in indices.split(target.space.sizes)
            ]
        )

    def __call__(self, position: Tensor) -> Tensor:
        whitened = self.metric.whiten(position - self.centre)
        radius = whitened.norm(dim=-1, keepdim=True)
        return torch.cat([radius, whitened @ self.directions, position[:, self.coordinates]], -1)

    def squared_change(
        self, state: State, noise: Tensor, step_size: float, num_steps: int
    ) -> Tensor:
        """Summed over the chains, each weighted by its acceptance: shape (steps, features)."""
        path: list[Tensor] = []
        step = noise.new_full((len(noise), 1), step_size)
        proposal = propose(
            self.target, self.metric, state, noise, step, num_steps, lambda x: path.append(self(x))
        )
        change = (torch.stack(path) - self(state.position)).double().square()
        return (change * proposal.acceptance.unsqueeze(-1)).nan_to_num(0.0, 0.0).sum(1)
