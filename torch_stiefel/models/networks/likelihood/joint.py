"""A network with a model's view of it: all that the starts and the engines need."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torch_stiefel.infer.density.prior_gradients import prior_terms
from torch_stiefel.infer.density.tuned import JointDensity, Values
from torch_stiefel.models.networks.likelihood.all_pairs import AllPairs
from torch_stiefel.models.networks.likelihood.batches import LISTED_COST, Batch, observed_pairs
from torch_stiefel.models.networks.likelihood.sampled_pairs import SampledPairs
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes import Outcome
from torch_stiefel.models.networks.predictor import Predictor


class Joint(NamedTuple):
    """`priors` has the distributions of all sites but the frames and the nodes' effects."""

    network: Network
    predictor: Predictor
    outcome: Outcome
    priors: dict[str, Any]
    rank: int

    def likelihood(self, batch: Batch | None) -> JointDensity:
        """The log likelihood of a batch, or of all the data by the cheaper route."""
        network = self.network
        if batch is None:
            is_thin = LISTED_COST * network.num_dyads < network._nodes.num_pairs
            if not is_thin and (network._nodes.allow_all_pairs or network._zeros is None):
                return AllPairs(network, self.predictor, self.outcome)
            batch = observed_pairs(network, slice(None), 1.0)
        return SampledPairs(network, self.predictor, self.outcome, batch)

    def density(self, batch: Batch | None) -> JointDensity:
        """The same with the priors."""
        likelihood = self.likelihood(batch)
        sides = [x for x in dict.fromkeys(self.predictor.sides) if x.variance in self.priors]

        def density(values: Values, with_density: bool) -> tuple[Tensor | None, Values]:
            total, gradients = likelihood(values, with_density)
            for side in sides:
                effects, variance = values[side.effects], values[side.variance]
                shrinkage, count = effects / variance.unsqueeze(-1), effects.shape[-1]
                squares = (shrinkage * effects).sum(-1)
                gradients[side.effects] = gradients[side.effects] - shrinkage
                gradients[side.variance] = (squares - count) / (2 * variance)
                if total is not None:
                    total = total - (squares + count * (math.tau * variance.double()).log()) / 2
            for name, prior in self.priors.items():
                term, gradient = prior_terms(prior, values[name], with_density)
                gradients[name] = gradients[name] + gradient
                total = None if total is None or term is None else total + term
            return total, gradients

        return density
