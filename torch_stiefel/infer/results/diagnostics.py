"""Rank-normalised R-hat and effective sample size (Vehtari et al., 2021), and their warnings."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.warnings import ConvergenceWarning, warn
from torch_stiefel.infer.options import advice

LEAST_DRAWS = 4
CHECKED_ENTRIES = 128
_RHAT_LIMIT = 1.01
_FALSE_ALARMS = 0.005  # The share of healthy fits in which chance may pass for disagreement.
_LEAST_ESS_PER_CHAIN = 100
_REALIGNED_DRAWS = 200  # Of each chain: enough to see whether they then agree.
_FOR_MODES = {
    "": "give a longer warm-up",
    "num_starts": "pass num_starts to start all in the best one",
}


@takes_arrays
def rhat(draws: Tensor) -> Tensor:
    """Split R-hat, the larger of the bulk and the folded one. Above 1.01, chains disagree.

    Args:
        draws: Shape (chains, draws, ...).

    Returns:
        Shape (...), in float64. NaN for a constant, or with fewer than 4 draws a chain.
    """
    if draws.shape[1] < LEAST_DRAWS:
        return _undefined(draws)
    return torch.fmax(*map(_rhat, _bulk_and_folded(draws))).reshape(draws.shape[2:])


@takes_arrays
def effective_sample_size(draws: Tensor) -> Tensor:
    """The bulk effective sample size over all chains.

    Args:
        draws: Shape (chains, draws, ...).

    Returns:
        Shape (...), in float64. NaN for a constant, or with fewer than 4 draws a chain.
    """
    if draws.shape[1] < LEAST_DRAWS:
        return _undefined(draws)
    return _effective_size(_normal_scores(_split(draws))[0]).reshape(draws.shape[2:])


def worst_diagnostics(draws: Tensor) -> tuple[float, float]:
    """The largest R-hat and least ESS among up to 128 evenly spread entries of a site."""
    return _examine(_some_entries(draws), 1)[:2]


def warn_about_mixing(
    samples: Mapping[str, Tensor],
    taken: Collection[str] = (),
    realign: Callable[[int], Mapping[str, Tensor]] | None = None,
) -> None:
    """Warn in plain words if Markov chains are not to be trusted.

    Args:
        samples: Draws of shape (chains, draws, ...).
        taken: The options that a warning may advise.
        realign: Gives every k-th draw with the symmetries undone. It is called if chains disagree.
    """
    if not samples:
        return
    chains, length = next(iter(samples.values())).shape[:2]
    if length < LEAST_DRAWS:
        warn(f"{length} draws a chain are too few to judge convergence.", ConvergenceWarning)
        return
    findings = _examine_all(samples)
    if realign and any(one.is_apart for one in findings.values()):
        aligned = realign(max(1, length // _REALIGNED_DRAWS))
        after = _examine_all({name: aligned[name] for name in samples})
        agree = not any(one.is_apart for one in after.values())
        if agree or _excess(after) < _excess(findings) / 4:
            warn(
                f"{'Only' if agree else 'Mainly'} the signs and order of columns differ between "
                f"draws, or their rotation within a span: {_apart(findings)}, and falls once these "
                "are undone. Pass align=True before you take means or intervals.",
                ConvergenceWarning,
            )
            # Neither unaligned nor thinned draws tell the ESS of these sites.
            findings |= {
                name: after[name]._replace(ess=math.nan)
                for name, one in findings.items()
                if one.is_apart
            }
    if any(one.is_apart for one in findings.values()):
        warn(
            f"The chains disagree: {_apart(findings)}. Just above {_RHAT_LIMIT}, take more draws. "
            f"Far above, they sit in different modes. {advice(_FOR_MODES, taken)}",
            ConvergenceWarning,
        )
    least = _LEAST_ESS_PER_CHAIN * chains
    if scarce := [f"{name!r} ({one.ess:.0f})" for name, one in findings.items() if one.ess < least]:
        warn(
            f"The effective sample size is below {least} for {', '.join(scarce)}, so their means "
            "and intervals are rough. Take more draws.",
            ConvergenceWarning,
        )


class _Finding(NamedTuple):
    rhat: float
    ess: float
    is_apart: bool  # By more than chance explains.


def _apart(findings: Mapping[str, _Finding]) -> str:
    listed = [f"{name!r} ({one.rhat:.3f})" for name, one in findings.items() if one.is_apart]
    return f"R-hat is high for {', '.join(listed)}"


def _excess(findings: Mapping[str, _Finding]) -> float:
    return max(one.rhat for one in findings.values() if one.is_apart) - 1


def _examine_all(samples: Mapping[str, Tensor]) -> dict[str, _Finding]:
    entries = {name: _some_entries(draws) for name, draws in samples.items()}
    count = sum(one.shape[-1] for one in entries.values())
    return {name: _examine(one, count) for name, one in entries.items()}


def _some_entries(draws: Tensor) -> Tensor:
    entries = draws.reshape(*draws.shape[:2], math.prod(draws.shape[2:]))
    if entries.shape[-1] <= CHECKED_ENTRIES:
        return entries
    chosen = torch.arange(CHECKED_ENTRIES, device=draws.device) * (entries.shape[-1] - 1)
    return entries[..., chosen // (CHECKED_ENTRIES - 1)]


def _examine(entries: Tensor, count: int) -> _Finding:
    """The worst of these entries, which are among `count` that are examined in all.

    Over k half chains that agree, R̂² − 1 is at most about χ²(k − 1) / (k − 1) × k / ESS. A small
    ESS excuses nothing, for a stuck chain has one too.
    """
    chains = len(entries)
    if entries.numel() == 0 or entries.shape[1] < LEAST_DRAWS:
        return _Finding(math.nan, math.nan, False)
    scores = _bulk_and_folded(entries)
    ratios, bulk = torch.stack([_rhat(one) for one in scores]), _effective_size(scores[0])
    folded = _effective_size(scores[1]) if (ratios[1] > _RHAT_LIMIT).any() else bulk
    sizes = torch.stack([bulk, folded])
    freedom = 2 * chains - 1
    chance = float(chdtri(freedom, _FALSE_ALARMS / (2 * count))) / freedom * 2 * chains
    trusted = sizes.nan_to_num(0.0).clamp(min=_LEAST_ESS_PER_CHAIN * chains)
    is_apart = (ratios > _RHAT_LIMIT) & (ratios.square() - 1 > chance / trusted)
    largest, least = (
        extreme((value for value in values.tolist() if not math.isnan(value)), default=math.nan)
        for extreme, values in ((max, ratios.flatten()), (min, sizes[0]))
    )
    return _Finding(largest, least, bool(is_apart.any()))


def _effective_size(scores: Tensor) -> Tensor:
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
    return count / time.clamp(min=1 / math.log10(count))


def _undefined(draws: Tensor) -> Tensor:
    return draws.new_full(draws.shape[2:], math.nan, dtype=torch.float64)


def _split(draws: Tensor) -> Tensor:
    """(chains, draws, ...) to (entries, 2 chains, draws / 2)."""
    half = draws.shape[1] // 2
    halves = torch.cat([draws[:, :half], draws[:, -half:]]).detach().double()
    return halves.reshape(*halves.shape[:2], -1).permute(2, 0, 1).contiguous()


def _bulk_and_folded(draws: Tensor) -> tuple[Tensor, Tensor]:
    halves = _split(draws)
    bulk, median = _normal_scores(halves)
    return bulk, _normal_scores((halves - median[:, None, None]).abs())[0]


def _normal_scores(values: Tensor) -> tuple[Tensor, Tensor]:
    """The scores of the ranks, and each entry's median."""
    flat = values.flatten(1)
    # NumPy sorts several times as fast, and this is most of the cost of the diagnostics.
    order = torch.from_numpy(flat.numpy().argsort()) if flat.is_cpu else flat.argsort()
    ordered = flat.gather(1, order)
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
    median = ordered[:, count // 2 - 1 : count // 2 + 1].mean(-1)
    return torch.empty_like(scores).scatter_(1, order, scores).view_as(values), median


def _rhat(scores: Tensor) -> Tensor:
    length = scores.shape[-1]
    return ((length - 1) / length + scores.mean(-1).var(-1) / scores.var(-1).mean(-1)).sqrt()
