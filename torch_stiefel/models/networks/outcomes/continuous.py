"""A real number: the predictor plus normal noise."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes.base import Outcome, Terms


class Continuous(Outcome):
    """Its gradients keep the data's precision, since the noise may be far below their size."""

    def _facts(self, network: Network) -> dict[str, Any]:
        values, count = network._values.double(), network.num_dyads
        centre = network._total(values.sum()).item() / count
        squares = network._total((values - centre).square().sum()).item()
        unit = math.sqrt((squares + (count - network._counts[0]) * centre**2) / count)
        if not unit > 4 * torch.finfo(network.dtype).eps * abs(centre):
            raise ValueError(f"Every observed outcome is {centre:g}, so there is nothing to fit.")
        return {"centre": centre, "unit": unit}

    def priors(self, one: Tensor) -> dict[str, Any]:
        return {"noise_variance": dist.LogNormal((2 * math.log(self.unit) - 2) * one, 3.0)}

    def _first_values(self, one: Tensor) -> Values:
        return {"noise_variance": self.unit**2 / 2 * one}

    def _predictor_at(self, mean_score: Tensor) -> Tensor:
        return mean_score

    def _information(self, outcomes: Tensor) -> None:
        return None

    def distribution(self, predictor: Tensor, noise_variance: Tensor) -> Any:
        return dist.Normal(predictor, noise_variance.sqrt())

    def _terms(self, outcomes: Tensor, weights: Tensor, reused: bool) -> Terms:
        total_weight = weights.sum(dtype=torch.float64)

        def terms(
            predictor: Tensor, values: Values, with_density: bool
        ) -> tuple[Tensor | None, Tensor, Values]:
            variance = values["noise_variance"]
            count = total_weight if weights.dim() else total_weight * predictor.shape[-1]
            residuals = outcomes - predictor
            grad_predictor = torch.mul(residuals, weights, out=predictor)
            squares = residuals.mul_(grad_predictor).sum(-1, dtype=torch.float64) / variance
            gradient = ((squares - count) / (2 * variance)).to(variance.dtype)
            total = None
            if with_density:
                total = -(squares + count * (2 * math.pi * variance.double()).log()) / 2
            return total, grad_predictor.div_(variance.unsqueeze(-1)), {"noise_variance": gradient}

        return terms
