"""Choosing the length of a trajectory, after ChEES (Hoffman, Radul and Sountsov, 2021).

ChEES maximises the squared change in |x − mean| for each gradient spent, by stochastic gradient
ascent, which needs many chains. Here a few trial trajectories are recorded at every step, so the
whole curve is seen at once, also for single coordinates and for the widest directions. The length
is the time at which the slowest of these features nears its peak rate of change, and somewhat more
if some feature is still correlated with its start by then.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_stiefel.infer.mcmc.hmc import Density, State, propose, stages
from torch_stiefel.infer.mcmc.metric import Metric

_COORDINATES_PER_SITE = 32
_WIDE_DIRECTIONS = 3
# On a Gaussian the rate of change first comes this near its peak after a quarter of a period,
# when the new position is independent of the old.
_NEAR_PEAK = 0.9
_MOST_EXTENSION = 1.3
_TRIAL_OVER_LENGTH = 1.4
_MAX_TRIALS = 3


def choose_length(
    density: Density,
    sizes: Sequence[int],
    metric: Metric,
    history: list[State],
    noises: list[Tensor],
    step_size: float,
    length: float,
    max_steps: int,
) -> float:
    """The mean integration time, from trials that start at states spread over `history`."""
    positions = torch.stack([state.position for state in history])
    features = _Features(density, sizes, metric, positions)
    starts = history[::-1][:: max(1, len(history) // len(noises))]
    unit = stages(sum(sizes))
    for _ in range(_MAX_TRIALS):
        wanted = min(max_steps, max(3, _TRIAL_OVER_LENGTH * length / step_size))
        num_steps = unit * math.ceil(wanted / unit)
        # Opposite momenta cancel most of the noise in the curves.
        paths, weights = zip(
            *(
                features.path(state, sign * noise, step_size, num_steps)
                for state, noise in zip(starts, noises, strict=False)
                for sign in (1, -1)
            ),
            strict=True,
        )
        if torch.cat(weights).sum() < 1:  # Almost every trial failed.
            return length / 2
        steps = _wanted_steps(torch.cat(paths, 1), torch.cat(weights))
        length = steps * step_size
        if steps < 0.9 * num_steps or num_steps >= max_steps:
            return length
    return length


def _wanted_steps(paths: Tensor, weights: Tensor) -> float:
    """From centred features (1 + steps, trials, features) and the trials' weights."""
    paths = (paths * weights.sqrt().unsqueeze(-1)).nan_to_num(0.0, 0.0, 0.0)
    products, squares = (paths * paths[0]).sum(1), paths.square().sum(1)
    correlation = 2 * products / (squares + squares[0])
    steps = torch.arange(len(paths), dtype=paths.dtype, device=paths.device).unsqueeze(-1)
    rate = (squares + squares[0] - 2 * products) / steps.clamp(min=1)
    # Only the first peak counts: later ones are the luck of a few heavy-tailed trajectories.
    past_peak = (rate < _NEAR_PEAK * rate.cummax(0).values).cumsum(0) > 0
    peak = rate.masked_fill(past_peak, 0).amax(0)
    efficient = _first_fall(1 - rate / peak, 1 - _NEAR_PEAK).masked_fill(peak <= 0, 0).max()
    independent = _first_fall(correlation.nan_to_num(0.0), 0.0).max()
    return independent.clamp(efficient, _MOST_EXTENSION * efficient).clamp(min=0.5).item()


def _first_fall(curves: Tensor, level: float) -> Tensor:
    """The interpolated step at which each curve, which starts at 1, first falls to `level`."""
    below = curves <= level
    after = below.int().argmax(0, keepdim=True).clamp(min=1)
    high, low = curves.gather(0, after - 1), curves.gather(0, after)
    overshoot = ((level - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
    return (after - overshoot)[0].where(below.any(0), len(curves) - 1)


class _Features:
    """The functions of the position whose change is watched."""

    def __init__(
        self, density: Density, sizes: Sequence[int], metric: Metric, positions: Tensor
    ) -> None:
        self.density, self.metric = density, metric
        self.centre = positions.mean(0)
        whitened = metric.whiten((positions - self.centre).flatten(0, 1))
        self.mean_radius = whitened.norm(dim=-1).mean()
        self.directions = whitened[-_WIDE_DIRECTIONS:].mT
        for _ in range(5):
            self.directions = torch.linalg.qr(whitened.mT @ (whitened @ self.directions))[0]
        indices = torch.arange(sum(sizes), device=positions.device)
        self.coordinates = torch.cat(
            [
                site[:: 1 + len(site) // (_COORDINATES_PER_SITE + 1)]
                for site in indices.split(list(sizes))
            ]
        )

    def __call__(self, position: Tensor) -> Tensor:
        offset = (position.unflatten(0, (-1, len(self.centre))) - self.centre).flatten(0, 1)
        whitened = self.metric.whiten(offset)
        radius = whitened.norm(dim=-1, keepdim=True) - self.mean_radius
        return torch.cat([radius, whitened @ self.directions, offset[:, self.coordinates]], -1)

    def path(
        self, state: State, noise: Tensor, step_size: float, num_steps: int
    ) -> tuple[Tensor, Tensor]:
        """The features along a trajectory, (1 + steps, chains, features), and its acceptance."""
        step = noise.new_full((len(noise), 1), step_size)
        proposal = propose(self.density, self.metric, state, noise, step, num_steps, keep_path=True)
        assert proposal.path is not None
        path = torch.cat([state.position[None], proposal.path])
        return self(path.flatten(0, 1)).unflatten(0, path.shape[:2]).double(), proposal.acceptance
