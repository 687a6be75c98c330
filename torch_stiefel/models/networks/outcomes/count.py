"""A count: negative binomial, with mean μ = exp(predictor) and variance μ + dispersion · μ²."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_stiefel.geometry.batched import add_at_
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.networks.outcomes.base import Outcome, Terms

_LINEAR_SOFTPLUS = 40  # Torch's own threshold of 20 shows in float64.


class Count(Outcome):
    _allows_float32_gradient = True

    @property
    def _spread(self) -> float:
        return 2.0

    def _refused(self, outcomes: Tensor) -> tuple[Tensor, str]:
        return (outcomes < 0) | (outcomes % 1 != 0), "counts"

    def priors(self, one: Tensor) -> dict[str, Any]:
        return {"dispersion": dist.LogNormal(-one, 2.0)}

    def _score(self, outcomes: Tensor) -> Tensor:
        return outcomes.log1p()

    def _information(self, outcomes: Tensor) -> Tensor:
        return outcomes

    def _predictor_at(self, mean_score: Tensor) -> Tensor:
        return mean_score.clamp(min=1e-9).expm1().log()

    def distribution(self, predictor: Tensor, dispersion: Tensor) -> Any:
        return dist.NegativeBinomial(1 / dispersion, logits=predictor + dispersion.log())

    def _edge_probability(self, distribution: Any) -> Tensor:
        failure = softplus(distribution.logits, 1, _LINEAR_SOFTPLUS)  # With no gamma function.
        return -(-distribution.total_count * failure).expm1()

    def _terms(self, outcomes: Tensor, weights: Tensor, reused: bool) -> Terms:
        # The gamma functions see only the count, so each distinct one need meet them only once.
        counts, shares = outcomes.double(), weights.double()
        if reused:
            counts, places = counts.unique(return_inverse=True)
            shares = add_at_(torch.zeros_like(counts), 0, places, shares.expand(len(places)))

        def terms(
            predictor: Tensor, values: Values, with_density: bool
        ) -> tuple[Tensor | None, Tensor, Values]:
            dispersion = values["dispersion"]
            exact_size = dispersion.double().reciprocal().unsqueeze(-1)
            size = exact_size.to(predictor.dtype)
            logits = predictor.sub_(size.log())
            minus_log_failure = softplus(logits, 1, _LINEAR_SOFTPLUS)
            spent = (minus_log_failure * weights).sum(-1, dtype=torch.float64)
            total = None
            if with_density:
                gammas = (
                    (counts + exact_size).lgamma() - exact_size.lgamma() - (counts + 1).lgamma()
                )
                gained = (softplus(-logits, 1, _LINEAR_SOFTPLUS) * outcomes * weights).double()
                total = (gammas * shares).sum(-1) - gained.sum(-1) - exact_size[:, 0] * spent
            failure = minus_log_failure.neg_().exp_()
            grad_predictor = logits.sigmoid_().mul_(-size).addcmul_(failure, outcomes).mul_(weights)
            digammas = (((counts + exact_size).digamma() - exact_size.digamma()) * shares).sum(-1)
            grad_size = digammas - spent - grad_predictor.sum(-1, dtype=torch.float64) * dispersion
            gradient = -grad_size / dispersion.square()
            return total, grad_predictor, {"dispersion": gradient.to(dispersion.dtype)}

        return terms
