"""An edge or none, with P(edge) = F(predictor)."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.networks.outcomes.base import Outcome, Terms
from torch_stiefel.models.networks.outcomes.links import LINKS


class Linked(Outcome):
    """An outcome that says where the predictor plus noise falls. The noise has the link's shape."""

    _allows_float32_gradient = True

    def __init__(self, link: str) -> None:
        self.link_name, self.link = link, LINKS[link]

    @property
    def _spread(self) -> float:
        return self.link.spread


class Binary(Linked):
    _has_weights = False

    def _refused(self, outcomes: Tensor) -> tuple[Tensor, str]:
        return (outcomes != 0) & (outcomes != 1), "binary"

    def _predictor_at(self, mean_score: Tensor) -> Tensor:
        return self.link.quantile(mean_score.clamp(1e-9, 0.999))

    def distribution(self, predictor: Tensor) -> Any:
        return LinkedBernoulli(predictor, self.link_name)

    def _edge_probability(self, distribution: Any) -> Tensor:
        return distribution.mean

    def _terms(self, outcomes: Tensor, weights: Tensor, reused: bool) -> Terms:
        link, signs = self.link, 2 * outcomes - 1
        to_input, to_gradient = link.input_scale * signs, link.derivative_scale * signs * weights
        # The fast derivative is rough for improbable outcomes, such as a sparse network's edges.
        may_be_rough = reused or not outcomes.dim()
        scratch = weights.new_empty(0)  # Fresh pages for each call would cost as much as the work.

        def terms(
            predictor: Tensor, values: Values, with_density: bool
        ) -> tuple[Tensor | None, Tensor, Values]:
            nonlocal scratch
            if scratch.shape[1:] != predictor.shape:
                scratch = predictor.new_empty(2, *predictor.shape)
            predictor *= to_input
            if may_be_rough and not with_density:
                return None, link.derivative(predictor, scratch).mul_(to_gradient), {}
            log_probabilities, grad_predictor = link.exact(predictor, scratch)
            total = log_probabilities.mul_(weights).sum(-1, dtype=torch.float64)
            return total if with_density else None, grad_predictor.mul_(to_gradient), {}

        return terms


class LinkedBernoulli(dist.TorchDistribution):
    """0 or 1, with P(1) = F(predictor) for a named link; accurate in both tails."""

    arg_constraints = {"predictor": constraints.real}
    support = constraints.boolean

    def __init__(self, predictor: Tensor, link: str) -> None:
        self.predictor, self.link = predictor, link
        super().__init__(predictor.shape)

    @property
    def mean(self) -> Tensor:
        return LINKS[self.link].cdf(self.predictor)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.mean.detach().expand(self.shape(sample_shape)).bernoulli()

    def log_prob(self, value: Tensor) -> Tensor:
        return LINKS[self.link].log_cdf((2 * value - 1) * self.predictor)
