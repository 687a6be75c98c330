"""The integral of a density on real vectors from its draws, by Meng and Wong's bridge sampling."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from scipy.optimize import isotonic_regression
from torch import Tensor
from torch.distributions import Chi2

from torch_stiefel.infer.results.diagnostics import effective_sample_size

_MOST_ITERATIONS = 200
_LEAST_LENGTH_TO_THIN = 400
_LEAST_VARIANCE = 1e-12  # Of standardised coordinates, along any direction.
# The error's formula cannot give much more than 1, however far apart the two samples lie.
_SATURATED_ERROR = 0.5


class Proposal:
    """A multivariate Student t, fitted to draws (count, size) in float64.

    The variance along each principal axis of half the draws is measured on the other half. That
    shrinks the correlations that are noise, and keeps those that are strong.
    """

    def __init__(self, draws: Tensor) -> None:
        self.size, self.mean = draws.shape[1], draws.mean(0)
        self.freedom = max(10, 2 * self.size)
        spread = draws.std(0).clamp(min=_LEAST_VARIANCE * draws.abs().max().item())
        first, second = ((draws - self.mean) / spread).tensor_split(2)
        correlation = (_cross_validated(first, second) + _cross_validated(second, first)) / 2
        self.factor = torch.linalg.cholesky(correlation * (1 - 2 / self.freedom)) * spread[:, None]

    def sample(self, count: int) -> Tensor:
        """Shape (count, size)."""
        radii = Chi2(self.mean.new_tensor(self.freedom)).sample((count, 1)) / self.freedom
        noise = self.mean.new_empty(count, self.size).normal_()
        return self.mean + noise @ self.factor.mT / radii.sqrt()

    def log_prob(self, x: Tensor) -> Tensor:
        """Against Lebesgue measure, from (count, size) to (count,)."""
        white = torch.linalg.solve_triangular(self.factor, (x - self.mean).mT, upper=False)
        power = (self.freedom + self.size) / 2
        constant = math.lgamma(power) - math.lgamma(self.freedom / 2)
        constant -= self.size / 2 * math.log(self.freedom * math.pi)
        density = constant - power * (white.square().sum(0) / self.freedom).log1p()
        return density - self.factor.diagonal().log().sum()


def _cross_validated(first: Tensor, second: Tensor) -> Tensor:
    axes = torch.linalg.eigh(first.mT @ first)[1]
    variances = (second @ axes).square().mean(0)
    ascending = variances.new_tensor(isotonic_regression(variances.cpu().numpy()).x)
    return axes * ascending.clamp(min=_LEAST_VARIANCE) @ axes.mT


class Estimate(NamedTuple):
    """A log integral, and the standard errors that come from the proposals and from the draws."""

    value: float
    proposal_error: float
    draw_error: float

    @property
    def error(self) -> float:
        return math.hypot(self.proposal_error, self.draw_error)


def log_integral(
    log_density: Callable[[Tensor], Tensor], draws: Tensor, num_proposals: int, enough: float
) -> Estimate:
    """From Markov chains (chains, length, size) of a density that takes (count, size) to (count,).

    Each half of the chains' length fits a proposal, to which the other half is bridged. If a
    quarter of the work gives an error below `enough`, the rest is spared.
    """
    halves = draws.tensor_split(2, 1)
    proposals = [Proposal(half.transpose(0, 1).flatten(0, 1)) for half in halves[::-1]]
    if enough and draws.shape[1] >= _LEAST_LENGTH_TO_THIN:
        thinned = [half[:, ::4] for half in halves]
        estimate = _crossed(log_density, thinned, proposals, num_proposals // 4)
        if estimate.error < enough:
            return estimate
    return _crossed(log_density, halves, proposals, num_proposals)


def _crossed(
    log_density: Callable[[Tensor], Tensor],
    halves: Sequence[Tensor],
    proposals: Sequence[Proposal],
    num_proposals: int,
) -> Estimate:
    estimates = []
    for held, proposal in zip(halves, proposals, strict=True):
        x = torch.cat([held.flatten(0, 1), proposal.sample(num_proposals // 2)])
        ratios = log_density(x) - proposal.log_prob(x)
        count = held.shape[:2].numel()
        estimates.append(_bridge(ratios[:count].view(held.shape[:2]), ratios[count:]))
    one, other = estimates
    return Estimate(
        (one.value + other.value) / 2,
        math.hypot(one.proposal_error, other.proposal_error) / 2,
        (one.draw_error + other.draw_error) / 2,  # Both depend on all the draws.
    )


def _bridge(at_draws: Tensor, at_proposals: Tensor) -> Estimate:
    """From log(density / proposal) at draws (chains, length) and at proposals (count,)."""
    # A proposal may lie where the model is undefined, and rounding may put a draw past a boundary.
    at_proposals = at_proposals.nan_to_num(-math.inf, -math.inf, -math.inf)
    is_finite = at_draws.isfinite()
    if is_finite.double().mean() < 0.99 or not at_proposals.isfinite().any():
        return Estimate(math.nan, math.nan, math.nan)
    at_draws = at_draws.where(is_finite, at_draws[is_finite].median())
    log_odds = math.log(_effective_size(at_draws) / len(at_proposals))
    value = at_draws.median()
    for _ in range(_MOST_ITERATIONS):
        above = torch.nn.functional.logsigmoid(at_proposals - value + log_odds)
        below = torch.nn.functional.logsigmoid(value - at_draws - log_odds)
        step = _log_mean(above) - _log_mean(below) - log_odds
        value = value + step / 2  # Whole steps swing to and fro when the samples barely overlap.
        if not step.abs() > 1e-6:
            break
    errors = (
        _relative_spread(above) / math.sqrt(len(above)),
        _relative_spread(below) / math.sqrt(_effective_size(below)),
    )
    estimate = Estimate(float(value), *errors)
    if estimate.error < _SATURATED_ERROR:
        return estimate
    # Importance sampling errs low, and its reciprocal high.
    gap = float(-_log_mean(-at_draws) - _log_mean(at_proposals))
    return estimate._replace(draw_error=max(estimate.draw_error, gap / 2))


def _log_mean(logs: Tensor) -> Tensor:
    return logs.flatten().logsumexp(0) - math.log(logs.numel())


def _relative_spread(logs: Tensor) -> float:
    return float((logs - _log_mean(logs)).exp().std())


def _effective_size(chains: Tensor) -> float:
    return float(effective_sample_size(chains).nan_to_num(chains.numel()).clamp(max=chains.numel()))
