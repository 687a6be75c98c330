"""What the two network models share as Pyro models: sites, priors and likelihood."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._utils.checks import check_choice, check_count
from torch_stiefel._utils.warnings import warn
from torch_stiefel.distributions.uniform import StiefelUniform
from torch_stiefel.infer.density.tuned import JointDensity, Values
from torch_stiefel.models.base import ReadyModel
from torch_stiefel.models.networks.effect_units import EffectUnits
from torch_stiefel.models.networks.likelihood.batches import Batch
from torch_stiefel.models.networks.likelihood.joint import Joint
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes import OUTCOMES, Outcome
from torch_stiefel.models.networks.outcomes.links import LINKS
from torch_stiefel.models.networks.predictor import Predictor, Side
from torch_stiefel.models.prior_conflict import WatchedPrior

_WIDE_SCALE = 10.0
# Worth two nodes. It vanishes fast at 0, so that the effects' funnel has no infinite mode.
_VARIANCE_SHAPE, _VARIANCE_RATE = 1.0, 0.02


class NetworkDensity(ReadyModel):
    """A low-rank model of a network. A subclass names its sites and says which data it takes."""

    _scales: str
    _sides: tuple[Side, Side]
    _directed: bool
    _scale_remedy: str
    # The defaults serve models that were pickled before these attributes existed.
    outcome, node_effects = "binary", False
    variance_prior: Distribution | None = None
    outcome_prior: Distribution | None = None
    _effect_units: EffectUnits | None = None  # Only in the copy that a chain samples.

    def __init__(
        self,
        rank: int,
        outcome: str,
        link: str,
        node_effects: bool,
        intercept_prior: Distribution | None,
        coefficient_prior: Distribution | None,
        variance_prior: Distribution | None,
        outcome_prior: Distribution | None,
    ) -> None:
        check_count("rank", rank)
        check_choice("outcome", outcome, tuple(OUTCOMES))
        check_choice("link", link, tuple(LINKS))
        check_choice("node_effects", node_effects, (False, True))
        if link != "probit" and outcome not in ("binary", "ordinal"):
            raise ValueError(f"Only binary and ordinal outcomes take a link, not {outcome} ones.")
        if variance_prior is not None and not node_effects:
            raise ValueError("variance_prior is for the nodes' effects. Pass node_effects=True.")
        if outcome_prior is not None and not OUTCOMES[outcome].sites:
            raise ValueError(f"A {outcome} outcome has no site of its own. Drop outcome_prior.")
        self.variance_prior, self.outcome_prior = variance_prior, outcome_prior
        self.rank, self.outcome, self.link, self.node_effects = rank, outcome, link, node_effects
        self.intercept_prior, self.coefficient_prior = intercept_prior, coefficient_prior

    def __call__(self, data: Any, batch: Batch | None = None) -> Tensor:
        """The Pyro model. Pass a `Network`, or the data are checked anew in every call.

        `batch` is how `fit` passes a sample of the pairs.
        """
        network, predictor, outcome, priors, rank = self._joint(self._parse(data))
        values: Values = {}

        def sample(name: str, distribution: Any) -> Tensor:
            value, dims = pyro.sample(name, distribution), distribution.event_dim
            # Plates outside the model, such as particles, leave a spare dimension for the pairs.
            values[name] = value.squeeze(-1 - dims) if value.dim() > dims else value
            return value

        sides = dict(zip(self._sides, network.shape, strict=True))
        for side, size in sides.items():
            sample(side.frame, StiefelUniform(size, rank, **network._like))
        drawn = {name: sample(name, prior) for name, prior in priors.items()}
        for side, size in sides.items() if self.node_effects else ():
            spread = drawn[side.variance].sqrt().unsqueeze(-1)
            if self._effect_units:
                spread = spread / self._effect_units.unit(side, drawn[side.variance])
            sample(side.effects, dist.Normal(spread.new_zeros(size), spread).to_event(1))
        values = self._as_effects(values)
        if batch is not None:
            total = torch.zeros((), dtype=torch.float64, device=network.device)
            for rows, columns, outcomes, weights in batch.parts(network):
                known = None if network.covariates is None else network.covariates[rows, columns]
                distribution = outcome.distribution(
                    predictor.at(values, rows, columns, known), values
                )
                total = total + (
                    weights * distribution.log_prob(outcome.encoded(outcomes))
                ).double().sum(-1)
            pyro.factor("edges", total)
            return total
        rows, columns, outcomes, known = network._dyads
        distribution = outcome.distribution(predictor.at(values, rows, columns, known), values)
        scale: Any = network._zero_weight
        if scale != 1:
            scale = torch.ones_like(outcomes).masked_fill_(outcomes == 0, scale)
        plate = pyro.plate("dyads", len(rows), dim=-1, device=str(network.device))
        with plate, pyro.poutine.scale(scale=scale):
            return pyro.sample("edges", distribution, obs=outcome.encoded(outcomes))

    def _scale_prior(self, network: Network, unit: Tensor) -> Any:
        """The distribution of one eigenvalue or singular value, for a predictor in this unit."""
        raise NotImplementedError

    def _check_kind(self, network: Network) -> None:
        """Refuse a network that is for the other model."""
        raise NotImplementedError

    def _parse(self, data: Any, **description: Any) -> Network:
        if not isinstance(data, Network):
            description.setdefault("directed", self._directed)
            data = Network(data, **description)
        else:
            given = [name for name, x in description.items() if x is not None and x is not False]
            if given and (given != ["presence_only"] or data.weights is not None):
                raise ValueError(f"Give {given[0]} to Network(...) when you build it.")
        self._check_kind(data)
        if data._is_binary_each_way and not OUTCOMES[self.outcome].has_weights:
            data = data._presence
        if self.rank >= (size := min(data.shape)):
            raise ValueError(
                f"rank={self.rank} is too high for a network of {size} nodes. It must be below "
                f"{size}, and is usually 2 to 5."
            )
        self._outcome(data)
        return data

    def _outcome(self, network: Network) -> Outcome:
        kind, facts = OUTCOMES[self.outcome], network._outcome_facts
        if self.outcome not in facts:
            if network._doubt and kind.has_weights:
                warn(network._doubt, UserWarning)
            found = kind.facts(network)
            check_outcomes(kind(self.link, **found), network)
            facts[self.outcome] = found
        return kind(self.link, **facts[self.outcome])

    def _joint(self, network: Network) -> Joint:
        outcome, one = self._outcome(network), torch.ones((), **network._like)
        unit = outcome.unit * one
        tables = tuple(table and table.values for table in network._node_covariates)
        scale_prior = self._scale_prior(network, unit).expand(torch.Size([self.rank]))
        priors: dict[str, Any] = {
            self._scales: dist.Independent(scale_prior, 1),
            "intercept": self.intercept_prior
            or dist.Normal(outcome.centre * one, _WIDE_SCALE * unit),
        }
        names = "coefficients", *(side.coefficients for side in self._sides)
        for name, sizes in zip(names, network._covariate_sizes, strict=True):
            if sizes is not None:
                distribution = self.coefficient_prior or dist.Normal(
                    0 * one, _WIDE_SCALE * unit / sizes
                )
                priors[name] = dist.Independent(distribution.expand(sizes.shape), 1)
        for side in self._sides if self.node_effects else ():
            rate = _VARIANCE_RATE * unit.square()
            priors[side.variance] = self.variance_prior or dist.InverseGamma(
                _VARIANCE_SHAPE * one, rate
            )
        for name, distribution in outcome.priors(one).items():
            own: Any = self.outcome_prior
            priors[name] = (
                distribution
                if own is None
                else dist.Independent(own.expand(distribution.shape()), distribution.event_dim)
            )
        predictor = Predictor(self._scales, self._sides, tables)
        return Joint(network, predictor, outcome, priors, self.rank)

    def _handwritten_density(self, data: Any, batch: Batch | None = None) -> JointDensity:
        density = self._joint(self._parse(data)).density(batch)
        return self._effect_units.around(density) if self._effect_units else density

    def _as_effects(self, values: Values) -> Values:
        return self._effect_units.to_effects(values) if self._effect_units else values

    def _settings(self) -> dict[str, Any]:
        names = "rank", "outcome", "link", "node_effects"
        return {name: getattr(self, name) for name in names} | {"rank": int(self.rank)}

    def _data_parts(self, data: Network) -> Values:
        parts = {"covariates": data.covariates}
        for side, table in zip(self._sides, data._node_covariates, strict=True):
            parts[f"{side.name} covariates"] = table and table.values
        return {"edges": data._digest()} | {
            x: part for x, part in parts.items() if part is not None
        }

    def _watched_priors(self, data: Network) -> dict[str, WatchedPrior]:
        priors = self._joint(data).priors
        remedies = {
            self._scales: self._scale_remedy,
            "intercept": "Centre the covariates, or pass a wider intercept_prior.",
        }
        for name in priors.keys() - remedies.keys():
            if name.endswith("coefficients"):
                remedies[name] = "Centre the covariates, or pass a wider coefficient_prior."
            else:
                argument = "outcome" if name in OUTCOMES[self.outcome].sites else "variance"
                remedies[name] = f"Pass a wider {argument}_prior."
        return {
            name: WatchedPrior(priors[name], remedy) for name, remedy in sorted(remedies.items())
        }


def check_outcomes(outcome: Outcome, network: Network) -> None:
    """Refuse outcomes that cannot be of this kind, and name the kinds that they could be."""
    values = network._values
    wrong, quality = outcome.refused(values)
    if count := int(network._total(wrong.sum())):
        example = ""
        if wrong.any():
            first = int(wrong.nonzero()[0])
            place = network._nodes.place(*network.edges[:, first].tolist())
            example = f", such as {values[first].item():g} at {place}"
        raise ValueError(
            f"The network must be {quality}, but {count} entries are not{example}. If any non-zero "
            "weight is an edge, pass presence_only=True. To model the weights, build the model "
            'with outcome="count", "ordinal" or "continuous". ' + (network._doubt or "")
        )
