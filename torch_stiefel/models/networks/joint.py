"""A network with a model's view of it: its Pyro code, and the same density written by hand."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.runtime import get_plates
from torch import Tensor

from torch_stiefel.distributions.uniform import StiefelUniform
from torch_stiefel.infer.density.prior_gradients import prior_terms
from torch_stiefel.infer.density.tuned import JointDensity, Values
from torch_stiefel.models.networks.likelihood.all_pairs import AllPairs
from torch_stiefel.models.networks.likelihood.batches import (
    LISTED_COST,
    Batch,
    in_twos,
    observed_pairs,
)
from torch_stiefel.models.networks.likelihood.sampled_pairs import SampledPairs
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes import Outcome
from torch_stiefel.models.networks.outcomes.reciprocal import Reciprocal, Reciprocated
from torch_stiefel.models.networks.predictor import Predictor, Side


class WithSupport(dist.Independent):
    """A prior that states its support in another way, and so gets other coordinates."""

    support: Any = None

    def __init__(self, prior: Any, dims: int, support: Any) -> None:
        self.support = support
        super().__init__(prior, dims)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "WithSupport":
        prior = self.base_dist.expand(torch.Size(batch_shape) + self.event_shape)
        return WithSupport(prior, self.reinterpreted_batch_ndims, self.support)


class Joint(NamedTuple):
    """`priors` has the distributions of all sites but the frames and the nodes' effects.

    `reciprocal` replaces `outcome` in the likelihood, if a pair's two directions are correlated.
    """

    network: Network
    predictor: Predictor
    outcome: Outcome
    priors: dict[str, Any]
    rank: int
    reciprocal: Reciprocal | None = None

    @property
    def sides_with_effects(self) -> list[Side]:
        return [
            side for side in dict.fromkeys(self.predictor.sides) if side.variance in self.priors
        ]

    def sample_latent(self, unit: Callable[[Side, Tensor], Tensor] | None = None) -> Values:
        """The Pyro code of the priors. Effects are in the `unit` of their variance, if given."""
        values: Values = {}

        def sample(name: str, prior: Any) -> Tensor:
            value, dims = pyro.sample(name, prior), prior.event_dim
            # Plates outside the model, such as particles, leave a spare dimension for the pairs.
            values[name] = value.squeeze(-1 - dims) if value.dim() > dims else value
            return value

        sizes = dict(zip(self.predictor.sides, self.network.shape, strict=True))
        for side, size in sizes.items():
            sample(side.frame, StiefelUniform(size, self.rank, **self.network._like))
        drawn = {name: sample(name, prior) for name, prior in self.priors.items()}
        for side in self.sides_with_effects:
            spread = drawn[side.variance].sqrt().unsqueeze(-1)
            if unit:
                spread = spread / unit(side, drawn[side.variance])
            sample(side.effects, dist.Normal(spread.new_zeros(sizes[side]), spread).to_event(1))
        return values

    def observe(self, values: Values, batch: Batch | None) -> Tensor:
        """The Pyro code of the likelihood."""
        network, outcome = self.network, self.reciprocal or self.outcome
        if batch is None and self.reciprocal and network._zero_weight != 1:
            batch = self._whole_batch()
        if batch is not None:
            total = torch.zeros((), dtype=torch.float64, device=network.device)
            for rows, columns, outcomes, weights in batch.parts(network):
                known = None if network.covariates is None else network.covariates[rows, columns]
                predictor = self.predictor.at(values, rows, columns, known)
                terms = outcome._weighted(predictor, values, outcome._encoded(outcomes), weights)
                total = total + terms.double().sum(-1)
            pyro.factor("edges", total)
            return total
        rows, columns, outcomes, known = network._dyads
        if self.reciprocal:
            if (lead := values["intercept"].dim()) and all(x.dim != -1 for x in get_plates()):
                values = {name: x.unsqueeze(lead) for name, x in values.items()}  # The spare one.
            predictor = self.predictor.at(values, rows, columns, known)
            edges: Any = Reciprocated(self.reciprocal, predictor, values, network._twos)
            return pyro.sample("edges", edges, obs=outcomes)
        scale: Any = network._zero_weight
        if scale != 1:
            scale = torch.ones_like(outcomes).masked_fill_(outcomes == 0, scale)
        edges = outcome._at(self.predictor.at(values, rows, columns, known), values)
        plate = pyro.plate("dyads", len(rows), dim=-1, device=str(network.device))
        with plate, pyro.poutine.scale(scale=scale):
            return pyro.sample("edges", edges, obs=outcome._encoded(outcomes))

    def allowed(self, starts: Values) -> Values:
        """Those that lie in the support of their priors, which a user may have narrowed."""
        priors = self.priors
        return {
            x: y for x, y in starts.items() if x not in priors or priors[x].support.check(y).all()
        }

    def likelihood(self, batch: Batch | None) -> JointDensity:
        """The log likelihood of a batch, or of all the data by the cheaper route."""
        network, outcome = self.network, self.reciprocal or self.outcome
        if batch is None:
            is_thin = LISTED_COST * network.num_dyads < network._nodes.num_pairs
            if not is_thin and (network._nodes.allow_all_pairs or network._zeros is None):
                return AllPairs(network, self.predictor, outcome)
            batch = self._whole_batch()
        return SampledPairs(network, self.predictor, outcome, batch)

    def _whole_batch(self) -> Batch:
        if self.reciprocal:
            return in_twos(observed_pairs(self.network._skeleton, slice(None), 1.0), self.network)
        return observed_pairs(self.network, slice(None), 1.0)

    def density(self, batch: Batch | None) -> JointDensity:
        """The same with the priors."""
        likelihood, sides = self.likelihood(batch), self.sides_with_effects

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
