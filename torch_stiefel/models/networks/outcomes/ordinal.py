"""An ordered level: the interval between cutpoints into which predictor + noise falls.

The noise has the link's distribution. The first cutpoint is 0, so that the intercept is free.
"""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torch_stiefel.geometry.batched import add_at_
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.processes import Processes
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes.base import Terms
from torch_stiefel.models.networks.outcomes.binary import Linked
from torch_stiefel.models.networks.outcomes.links import Link

_MAX_LEVELS = 50
_GAPS = "cutpoint_gaps"


class Ordinal(Linked):
    levels: list[float]

    @property
    def top(self) -> int:
        return len(self.levels) - 1

    @property
    def _first_gap(self) -> float:
        return self._spread * min(0.7, 3 / len(self.levels))

    def _facts(self, network: Network) -> dict[str, Any]:
        found = [network._values.unique()[: _MAX_LEVELS + 1].tolist()]
        if network._is_share:
            own, found = found[0], found * Processes(True).count
            torch.distributed.all_gather_object(found, own)
        levels = sorted(set().union(*found, [0.0] * (network.num_dyads > network._counts[0])))
        if not 3 <= len(levels) <= _MAX_LEVELS:
            count, other = ("fewer", "binary") if len(levels) < 3 else ("more", "continuous")
            raise ValueError(
                f"An ordinal outcome has 3 to {_MAX_LEVELS} levels, and this one has {count}. Use "
                f'outcome="{other}".'
            )
        return {"levels": levels}

    def _refused(self, outcomes: Tensor) -> tuple[Tensor, str]:
        nearest = self._decoded(self._encoded(outcomes))
        return ~nearest.isclose(outcomes, rtol=1e-6, atol=0), f"the fitted levels {self.levels}"

    def _encoded(self, outcomes: Tensor) -> Tensor:
        levels = outcomes.new_tensor(self.levels)
        return torch.bucketize(outcomes.contiguous(), (levels[1:] + levels[:-1]) / 2).to(levels)

    def _decoded(self, draws: Tensor) -> Tensor:
        return draws.new_tensor(self.levels)[draws.long()]

    def priors(self, one: Tensor) -> dict[str, Any]:
        return {_GAPS: dist.LogNormal(-one, 1.5).expand([self.top - 1]).to_event(1)}

    def _first_values(self, one: Tensor) -> Values:
        return {_GAPS: (self._first_gap * one).expand(self.top - 1)}

    def _score(self, outcomes: Tensor) -> Tensor:
        return self._encoded(outcomes) / self.top

    def _predictor_at(self, mean_score: Tensor) -> Tensor:
        share = mean_score.clamp(1e-9, 0.999)
        return self.link.quantile(share) + self._first_gap * (self.top - 1) * share

    def distribution(self, predictor: Tensor, cutpoint_gaps: Tensor) -> Any:
        return LinkedLevels(predictor, _cutpoints(cutpoint_gaps), self.link)

    def _edge_probability(self, distribution: Any) -> Tensor:
        return self.link.cdf(distribution.predictor)

    def _mean(self, distribution: Any) -> Tensor:
        total = torch.full_like(distribution.predictor, self.levels[0])
        for level, cutpoint in enumerate(distribution.cutpoints.split(1, -1)):
            rise = self.levels[level + 1] - self.levels[level]
            total += rise * self.link.cdf(distribution.predictor - cutpoint)
        return total

    def _terms(self, outcomes: Tensor, weights: Tensor, reused: bool) -> Terms:
        link, levels = self.link, outcomes.long().reshape(-1)

        def terms(
            predictor: Tensor, values: Values, with_density: bool
        ) -> tuple[Tensor | None, Tensor, Values]:
            gaps = values[_GAPS]
            cutpoints = _cutpoints(gaps).to(predictor.dtype)
            near, far, mirrored = _interval(predictor, cutpoints, levels, link)
            log_near, grad_near = link.exact(near.mul_(link.input_scale))
            log_far, grad_far = link.exact(far.mul_(link.input_scale))
            difference = log_far.sub_(log_near)
            share = difference.expm1().neg_()
            factor = link.derivative_scale * weights / share
            grad_near, grad_far = (
                grad_near.mul_(factor),
                grad_far.mul_(factor).mul_(difference.exp_()),
            )
            grad_upper = torch.where(mirrored, grad_far, grad_near)
            grad_predictor = torch.where(mirrored, grad_near, grad_far).sub_(grad_upper)
            # A gap moves the upper end of its own level, and both ends of each higher one.
            by_level = grad_predictor.new_zeros(2, len(grad_predictor), self.top + 1)
            for sums, part in zip(by_level, (grad_upper, grad_predictor), strict=True):
                add_at_(sums, -1, levels, part if outcomes.dim() else part.sum(-1, keepdim=True))
            from_level = by_level[1].flip(-1).cumsum(-1).flip(-1)
            gradient = (by_level[0, :, 1:-1] - from_level[:, 2:]).to(gaps.dtype)
            total = None
            if with_density:
                total = log_near.add_(share.log_()).mul_(weights).sum(-1, dtype=torch.float64)
            return total, grad_predictor, {_GAPS: gradient}

        return terms


class LinkedLevels(dist.TorchDistribution):
    """A level 0, 1, …, with P(level > k) = F(predictor − cutpoints[k]); accurate in both tails."""

    arg_constraints = {"predictor": constraints.real}
    support = constraints.nonnegative_integer

    def __init__(self, predictor: Tensor, cutpoints: Tensor, link: Link) -> None:
        self.predictor, self.cutpoints, self.link = predictor, cutpoints, link
        super().__init__(predictor.shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        predictor = self.predictor.detach().expand(self.shape(sample_shape))
        latent = predictor + self.link.quantile(torch.rand_like(predictor))
        return sum((latent > x for x in self.cutpoints.split(1, -1)), torch.zeros_like(latent))

    def log_prob(self, value: Tensor) -> Tensor:
        near, far, _ = _interval(self.predictor, self.cutpoints, value.long(), self.link)
        log_near = self.link.log_cdf(near)
        return log_near + (-(self.link.log_cdf(far) - log_near).expm1()).log()


def _cutpoints(gaps: Tensor) -> Tensor:
    return pad(gaps.cumsum(-1), (1, 0))


def _interval(
    predictor: Tensor, cutpoints: Tensor, levels: Tensor, link: Link
) -> tuple[Tensor, Tensor, Tensor]:
    """The ends of the noise's interval, mirrored into the lower tail where F is accurate."""
    top = cutpoints.shape[-1]
    lower, upper = (
        _chosen(cutpoints, index.clamp(0, top - 1)) - predictor for index in (levels - 1, levels)
    )
    mirrored = torch.where((levels == 0) | (levels == top), levels == top, lower + upper > 0)
    near, far = torch.where(mirrored, -lower, upper), torch.where(mirrored, -upper, lower)
    # An open end stands so far out that no mass is lost.
    far = torch.where((levels == 0) | (levels == top), near.clamp(max=0) - link.tail, far)
    return near, far, mirrored


def _chosen(cutpoints: Tensor, index: Tensor) -> Tensor:
    if index.dim() < 2:
        return cutpoints[..., index.reshape(-1)]
    return cutpoints.expand(*index.shape[:-1], -1).gather(-1, index)
