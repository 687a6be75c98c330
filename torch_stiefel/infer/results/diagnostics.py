"""Rank-normalised R-hat and effective sample size (Vehtari et al., 2021), and their warnings."""

import math
from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from torch_stiefel._warnings import ConvergenceWarning, warn
from torch_stiefel.infer.options import advice

LEAST_DRAWS = 4
CHECKED_ENTRIES = 128
_RHAT_LIMIT = 1.01
_LEAST_ESS_PER_CHAIN = 100
_FOR_MODES = {
    "": "give a longer warm-up",
    "num_starts": "pass num_starts to start all in the best one",
}


def rhat(draws: Tensor) -> Tensor:
    """Split R-hat, the larger of the bulk and the folded one. Above 1.01, chains disagree.

    Args:
        draws: Shape (chains, draws, ...).

    Returns:
        Shape (...), in float64. NaN for a constant, or with fewer than 4 draws a chain.
    """
    if draws.shape[1] < LEAST_DRAWS:
        return _undefined(draws)
    halves = _split(draws)
    ordered = halves.flatten(1).sort().values
    middle = ordered.shape[1] // 2
    median = ordered[:, middle - 1 : middle + 1].mean(-1)
    folded = (halves - median[:, None, None]).abs()
    ratio = torch.fmax(_spread_ratio(_normal_scores(halves)), _spread_ratio(_normal_scores(folded)))
    return ratio.sqrt().reshape(draws.shape[2:])


def effective_sample_size(draws: Tensor) -> Tensor:
    """The bulk effective sample size over all chains.

    Args:
        draws: Shape (chains, draws, ...).

    Returns:
        Shape (...), in float64. NaN for a constant, or with fewer than 4 draws a chain.
    """
    if draws.shape[1] < LEAST_DRAWS:
        return _undefined(draws)
    scores = _normal_scores(_split(draws))
    chains, length = scores.shape[1:]
    spectrum = torch.fft.rfft(scores - scores.mean(-1, keepdim=True), 2 * length)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(1)
    covariance = torch.fft.irfft(power)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + scores.mean(-1).var(-1, keepdim=True)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1
    # Geyer's rule: sums of neighbouring lags are positive and falling, until noise takes over.
    pairs = correlation[:, : length // 2 * 2].unflatten(1, (-1, 2))
    sums = pairs.sum(-1).cummin(-1).values.clamp(min=0)
    first_dropped = (sums > 0).sum(-1, keepdim=True).clamp(max=sums.shape[1] - 1)
    time = 2 * sums.sum(-1) - 1 + pairs[..., 0].gather(1, first_dropped)[:, 0].clamp(min=0)
    count = chains * length
    return (count / time.clamp(min=1 / math.log10(count))).reshape(draws.shape[2:])


def worst_diagnostics(draws: Tensor) -> tuple[float, float]:
    """The largest R-hat and least ESS among up to 128 evenly spread entries of a site."""
    entries = draws.reshape(*draws.shape[:2], math.prod(draws.shape[2:]))
    if entries.shape[-1] > CHECKED_ENTRIES:
        chosen = torch.arange(CHECKED_ENTRIES, device=draws.device) * (entries.shape[-1] - 1)
        entries = entries[..., chosen // (CHECKED_ENTRIES - 1)]
    if entries.numel() == 0:
        return math.nan, math.nan
    ratios, sizes = (
        [value for value in statistic(entries).tolist() if not math.isnan(value)]
        for statistic in (rhat, effective_sample_size)
    )
    return max(ratios, default=math.nan), min(sizes, default=math.nan)


def warn_about_mixing(samples: Mapping[str, Tensor], taken: Collection[str] = ()) -> None:
    """Warn if Markov chains, (chains, draws, ...), are not to be trusted; advise from `taken`."""
    chains, length = next(iter(samples.values())).shape[:2]
    if length < LEAST_DRAWS:
        warn(f"{length} draws a chain are too few to judge convergence.", ConvergenceWarning)
        return
    worst = {name: worst_diagnostics(draws) for name, draws in samples.items()}
    apart = {name: ratio for name, (ratio, _) in worst.items() if ratio > _RHAT_LIMIT}
    least = _LEAST_ESS_PER_CHAIN * chains
    scarce = {name: size for name, (_, size) in worst.items() if size < least}
    if apart:
        listed = ", ".join(f"{name!r} ({ratio:.3f})" for name, ratio in apart.items())
        warn(
            f"The chains disagree: R-hat is above {_RHAT_LIMIT} for {listed}. Just above, take "
            f"more draws. Far above, they sit in different modes. {advice(_FOR_MODES, taken)}",
            ConvergenceWarning,
        )
    if scarce:
        listed = ", ".join(f"{name!r} ({size:.0f})" for name, size in scarce.items())
        warn(
            f"The effective sample size is below {least} for {listed}, so their means and "
            "intervals are rough. Take more draws.",
            ConvergenceWarning,
        )


def _undefined(draws: Tensor) -> Tensor:
    return draws.new_full(draws.shape[2:], math.nan, dtype=torch.float64)


def _split(draws: Tensor) -> Tensor:
    """(chains, draws, ...) to (entries, 2 chains, draws / 2)."""
    half = draws.shape[1] // 2
    halves = torch.cat([draws[:, :half], draws[:, -half:]]).detach().double()
    return halves.reshape(*halves.shape[:2], -1).permute(2, 0, 1).contiguous()


def _normal_scores(values: Tensor) -> Tensor:
    ordered, order = values.flatten(1).sort()
    count = ordered.shape[1]
    # A rejected proposal repeats a value, and ties share their mean rank.
    index = torch.arange(count, device=values.device)
    changes = ordered.diff() != 0
    edge = changes.new_ones(len(ordered), 1)
    first = (torch.cat([edge, changes], 1) * index).cummax(1).values
    from_end = (torch.cat([edge, changes.flip(1)], 1) * index).cummax(1).values.flip(1)
    half_ranks = torch.arange(2 * count - 1, dtype=values.dtype, device=values.device)
    table = torch.special.ndtri((half_ranks / 2 + 5 / 8) / (count + 1 / 4))
    scores = table[first + count - 1 - from_end]
    return torch.empty_like(scores).scatter_(1, order, scores).view_as(values)


def _spread_ratio(scores: Tensor) -> Tensor:
    length = scores.shape[-1]
    return (length - 1) / length + scores.mean(-1).var(-1) / scores.var(-1).mean(-1)
