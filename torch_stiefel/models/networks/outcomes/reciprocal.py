"""The two directions of a pair, whose normal errors have the correlation `reciprocity`."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.networks.nodes import Twos
from torch_stiefel.models.networks.outcomes.base import Outcome
from torch_stiefel.models.networks.outcomes.binary import Binary, LinkedBernoulli
from torch_stiefel.models.networks.outcomes.bivariate_normal import log_bivariate_cdf, rules
from torch_stiefel.models.networks.outcomes.continuous import Continuous

RECIPROCITY = "reciprocity"


class Reciprocal(Outcome):
    """Outcomes in twos: each pair is followed by its reverse. An unobserved one has weight 0."""

    def __init__(self, single: Outcome, one: Tensor) -> None:
        self.single, self.rules = single, rules(one.device)
        # It vanishes at ±1, so that a mode stays inside.
        default = dist.AffineBeta(2 * one, 2 * one, -one, 2 * one)
        self._priors = single._priors | {RECIPROCITY: default}
        self._allows_float32_gradient = single._allows_float32_gradient

    def log_joint(
        self, predictor: Tensor, values: Values, outcomes: Tensor, seen: Tensor, exact: bool = True
    ) -> Tensor:
        """Shape (..., pairs), from predictors, outcomes and marks of shape (..., pairs, 2)."""
        raise NotImplementedError

    def given(self, predictor: Tensor, values: Values, places: Tensor, reverse: Any) -> Any:
        """The distribution of single outcomes (..., m), where some have an observed reverse.

        `places` says which, and `reverse` has the predictors and the outcomes of their reverses.
        """
        raise NotImplementedError

    def with_errors(self, predictor: Tensor, values: Values, errors: Tensor) -> Tensor:
        """The outcomes for standard normal errors."""
        raise NotImplementedError

    def _weighted(
        self, predictor: Tensor, values: Values, outcomes: Tensor, weights: Any, exact: bool = True
    ) -> Tensor:
        weights, predictor = weights.view(-1, 2), predictor.unflatten(-1, (-1, 2))
        terms = self.log_joint(predictor, values, outcomes.view(-1, 2), weights != 0, exact)
        return weights[:, 0].where(weights[:, 0] != 0, weights[:, 1]) * terms


def reciprocal_kind(outcome: Outcome) -> type[Reciprocal]:
    """The class that joins two of these outcomes."""
    if type(outcome) is Continuous:
        return _Normals
    if type(outcome) is Binary and outcome.link_name == "probit":
        return _Probits
    raise ValueError(
        "reciprocity correlates normal errors, so it needs a continuous outcome, or a binary one "
        "with the probit link. For counts, model their presence or their logarithm."
    )


def _correlation(values: Values, like: Tensor) -> Tensor:
    """Shape (..., 1). Rounding must not take it to ±1."""
    limit = 1 - torch.finfo(like.dtype).eps
    return values[RECIPROCITY].to(like.dtype).clamp(-limit, limit).unsqueeze(-1)


class _Probits(Reciprocal):
    def log_joint(
        self, predictor: Tensor, values: Values, outcomes: Tensor, seen: Tensor, exact: bool = True
    ) -> Tensor:
        # The sign 0 makes an unseen direction a fair coin, which is independent of the other.
        signs = (2 * outcomes - 1) * seen
        first, second = (signs[..., k] * predictor[..., k] for k in range(2))
        correlation = signs[..., 0] * signs[..., 1] * _correlation(values, first)
        joint = log_bivariate_cdf(first, second, correlation.expand_as(first), self.rules[exact])
        return joint + math.log(2) * (~seen).to(joint.dtype).sum(-1)

    def given(self, predictor: Tensor, values: Values, places: Tensor, reverse: Any) -> Any:
        single, both = self.single._at(predictor, values), (predictor[..., places], reverse[0])
        odds = single.log_prob(predictor.new_ones(())) - single.log_prob(predictor.new_zeros(()))
        tied, untied = (torch.stack([0 * reverse[1] + x, reverse[1]], -1) for x in (1, 0))
        predictors, seen = torch.stack(both, -1), torch.ones_like(tied, dtype=torch.bool)
        tied, untied = (self.log_joint(predictors, values, x, seen) for x in (tied, untied))
        return LinkedBernoulli(odds.index_copy(-1, places, tied - untied), "logit")

    def with_errors(self, predictor: Tensor, values: Values, errors: Tensor) -> Tensor:
        return (predictor + errors > 0).to(errors.dtype)


class _Normals(Reciprocal):
    def log_joint(
        self, predictor: Tensor, values: Values, outcomes: Tensor, seen: Tensor, exact: bool = True
    ) -> Tensor:
        variance, rho = values["noise_variance"].unsqueeze(-1), _correlation(values, predictor)
        seen, left = seen.to(predictor.dtype), (1 - rho) * (1 + rho)
        first, second = ((outcomes[..., k] - predictor[..., k]) * seen[:, k] for k in range(2))
        both = seen[:, 0] * seen[:, 1]
        given_first = (second - rho * both * first).square() * (1 + both * (1 / left - 1))
        constants = seen.sum(-1) * (math.tau * variance).log() + both * left.log()
        return -((first.square() + given_first) / variance + constants) / 2

    def given(self, predictor: Tensor, values: Values, places: Tensor, reverse: Any) -> Any:
        rho = _correlation(values, predictor).expand_as(reverse[0])
        mean = predictor.index_add(-1, places, rho * (reverse[1] - reverse[0]))
        left = torch.ones_like(mean).index_copy(-1, places, (1 - rho) * (1 + rho))
        return dist.Normal(mean, (left * values["noise_variance"].unsqueeze(-1)).sqrt())

    def with_errors(self, predictor: Tensor, values: Values, errors: Tensor) -> Tensor:
        return predictor + values["noise_variance"].unsqueeze(-1).sqrt() * errors


class Reciprocated(dist.TorchDistribution):
    """The outcomes of m listed pairs as one event, for predictors (..., m)."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, outcome: Reciprocal, predictor: Tensor, values: Values, twos: Twos) -> None:
        self.outcome, self.predictor, self.values, self.twos = outcome, predictor, values, twos
        super().__init__(predictor.shape[:-1], predictor.shape[-1:])

    @property
    def _single(self) -> Any:
        return self.outcome.single._at(self.predictor, self.values)

    @constraints.dependent_property
    def support(self) -> Any:
        return constraints.independent(self._single.support, 1)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        errors = self.predictor.new_empty(self.shape(sample_shape)).normal_()
        first, second = self.twos.places[self.twos.seen.all(-1)].T
        rho = _correlation(self.values, errors)
        errors[..., second] = rho * errors[..., first] + (1 - rho**2).sqrt() * errors[..., second]
        return self.outcome.with_errors(self.predictor, self.values, errors)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._by_twos(value).sum(-1)

    def log_conditionals(self, value: Tensor) -> Tensor:
        """The log density (..., m) of each outcome given all the others, that is its reverse."""
        (places, seen), singles = self.twos, self._single.log_prob(value)
        given = self._by_twos(value).unsqueeze(-1) - (singles[..., places] * seen).flip(-1)
        return singles.index_copy(-1, places[seen], given[..., seen])

    def _by_twos(self, value: Tensor) -> Tensor:
        places, seen = self.twos
        predictor = self.predictor.expand(torch.broadcast_shapes(self.predictor.shape, value.shape))
        return self.outcome.log_joint(predictor[..., places], self.values, value[..., places], seen)
