"""Choosing the length of a trajectory, after ChEES (Hoffman, Radul and Sountsov, 2021).

ChEES follows a stochastic gradient, which needs many chains. Here a few trial trajectories are
recorded at every step, so the correlation with the start is seen for all lengths at once. The
length is about that which gives the slowest part the most effective draws for the work.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_stiefel.infer.density.target import Density
from torch_stiefel.infer.mcmc.hmc import State, propose, stages
from torch_stiefel.infer.mcmc.metric import Metric

# From positions (rows, size) to the parts, each (rows, ...), that are to mix well.
Watched = Callable[[Tensor], Sequence[Tensor]]

_ENTRIES_PER_PART = 32
_SLOW_QUANTILE = 0.9
# What a transition costs beside its steps. Beside compiled ones, Python's own time counts too.
_TRANSITION_STEPS, _TRANSITION_SECONDS = 10, 4e-4
# Below this, means would gain what variances and tails lose.
_LEAST_CORRELATION = -0.25
_NEAR_PEAK = 0.96
_EXTENSION, _MOST_LEFT = 1.6, 0.4
_JITTER = 0.5 + (torch.arange(8, dtype=torch.float64, device="cpu") + 0.5) / 8
_TRIAL_OVER_LENGTH = 1.7
_MAX_TRIALS = 3


def choose_steps(
    density: Density,
    metric: Metric,
    step_size: Tensor,
    watched: Watched,
    history: list[State],
    pairs: int,
    steps: float,
    max_steps: int,
    has_walls: bool,
) -> float:
    """The mean number of steps, from a guess and `pairs` of trials that start within `history`."""
    seen = _features(
        watched, torch.stack([one.position for one in history[:: 1 + len(history) // 48]])
    )
    sizes, centre = [part.shape[-1] for part in seen], torch.cat(seen, -1).mean(0)

    def watch(positions: Tensor) -> Tensor:
        return torch.cat(_features(watched, positions), -1) - centre

    def watch_walls(positions: Tensor) -> Tensor:
        is_outside = torch.stack([density(one)[0] for one in positions]).isneginf()
        return watch(positions).masked_fill(is_outside.unsqueeze(-1), math.inf)

    watcher = watch_walls if has_walls else watch
    starts = history[::-1][:: max(1, len(history) // pairs)][:pairs]
    origins = watch(torch.stack([start.position for start in starts]))
    unit = stages(history[0].position.shape[1])
    step_seconds = len(step_size) * getattr(density, "step_seconds", math.inf)
    overhead = _TRANSITION_STEPS + _TRANSITION_SECONDS / step_seconds
    for _ in range(_MAX_TRIALS):
        num_steps = unit * math.ceil(min(max_steps, max(3, _TRIAL_OVER_LENGTH * steps)) / unit)
        paths, weights = [], []
        for start, origin in zip(starts, origins, strict=True):
            noise = torch.randn_like(start.position)
            for sign in (1, -1):  # Opposite momenta cancel most of the noise in the curves.
                trial = propose(density, metric, start, sign * noise, step_size, num_steps, watcher)
                assert trial.watched is not None
                # A trajectory that ended behind a wall would leave the chain where it began.
                paths.append(
                    torch.cat([origin[None], trial.watched.where(~trial.watched.isinf(), origin)])
                )
                weights.append(trial.acceptance + has_walls * trial.is_outside(metric, step_size))
        if torch.cat(weights).sum() < 1:  # Almost every trial failed.
            return steps / 2
        steps = _best_steps(torch.cat(paths, 1), torch.cat(weights), sizes, unit, overhead)
        if steps < 0.85 * num_steps or num_steps >= max_steps:
            break
    return steps


def _features(watched: Watched, positions: Tensor) -> list[Tensor]:
    """A few entries of each part, (..., chains, entries), from positions (..., chains, size)."""
    rows = positions.flatten(0, 1)
    rows = rows.where(rows.isfinite().all(-1, keepdim=True), 0)
    parts = [part.reshape(*positions.shape[:2], -1) for part in watched(rows) if part.numel()]
    return [part[..., :: _stride(part.shape[-1])].double() for part in parts]


def _stride(size: int) -> int:
    """Coprime to the size, so that every column of a matrix gets its turn."""
    least = math.ceil(size / _ENTRIES_PER_PART)
    return next(stride for stride in range(least, size + 2) if math.gcd(stride, size) == 1)


def _best_steps(
    paths: Tensor, weights: Tensor, sizes: list[int], unit: int, overhead: float
) -> float:
    """From centred features (1 + steps / unit, trials, features) and the trials' weights."""
    paths = (paths * weights.sqrt().unsqueeze(-1)).nan_to_num(0.0, 0.0, 0.0)
    products, squares = (paths * paths[0]).sum(1), paths.square().sum(1)
    correlation = (2 * products / (squares + squares[0])).nan_to_num(-1.0).cpu()
    last = len(correlation) - 1
    lengths = torch.linspace(0.5 / unit, last, 64, dtype=torch.float64, device="cpu")
    times = (lengths[:, None] * _JITTER).clamp(max=last)
    before = times.floor().long().clamp(max=last - 1)
    jittered = (
        correlation[before].lerp(correlation[before + 1], (times - before)[..., None]).mean(1)
    )
    slowest = torch.stack([part.quantile(_SLOW_QUANTILE, -1) for part in jittered.split(sizes, -1)])
    slowest = slowest.amax(0).clamp(min=_LEAST_CORRELATION)
    rate = (1 - slowest) / (1 + slowest) / (unit * lengths + overhead)
    best = (rate >= _NEAR_PEAK * rate.max()).int().argmax()
    # What is still correlated then has slower parts, which a single trajectory hardly shows.
    left = jittered[best].max().clamp(0, _MOST_LEFT)
    return unit * (lengths[best] * (1 + _EXTENSION * left)).item()
