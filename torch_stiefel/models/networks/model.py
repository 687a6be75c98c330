"""What the two network models share: their priors, the plan of a fit, and their predictions."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.checks import check_choice, check_count
from torch_stiefel._utils.modes import isolated
from torch_stiefel._utils.random import seeded
from torch_stiefel._utils.warnings import ConvergenceWarning, warn, warn_and_note
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.symmetry.group import Symmetry, column_symmetry
from torch_stiefel.infer.density.tuned import JointDensity, Values
from torch_stiefel.infer.optim.starts import WarmStart, optima
from torch_stiefel.infer.options import checked
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.results.predictions import Observations
from torch_stiefel.models.base import ReadyModel
from torch_stiefel.models.networks import variational
from torch_stiefel.models.networks.coordinates import in_effect_units
from torch_stiefel.models.networks.held_out import Fold, folds
from torch_stiefel.models.networks.joint import Joint, WithSupport
from torch_stiefel.models.networks.likelihood.batches import (
    Batch,
    PairBatches,
    ReciprocalBatches,
    default_batch_size,
    is_worth_sampling,
)
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.new_nodes import with_new_nodes
from torch_stiefel.models.networks.outcomes import Outcome, outcome_of
from torch_stiefel.models.networks.outcomes.reciprocal import RECIPROCITY, reciprocal_kind
from torch_stiefel.models.networks.prediction import Fit, bound_outcome, lone_pairs, nodes_of
from torch_stiefel.models.networks.predictor import Predictor, Side
from torch_stiefel.models.networks.rough_fit import rough_fit
from torch_stiefel.models.networks.spectrum import remedy_for_close_call
from torch_stiefel.models.networks.statistics import predictive_checks
from torch_stiefel.models.plan import Plan
from torch_stiefel.models.predictive_check import PredictiveCheck
from torch_stiefel.models.prior_conflict import WatchedPrior

_WIDE_SCALE = 10.0
# Worth two nodes. It vanishes fast at 0, so that the effects' funnel has no infinite mode.
_VARIANCE_SHAPE, _VARIANCE_RATE = 1.0, 0.02
_MOST_SIMULATIONS = 10**6


class NetworkModel(ReadyModel):
    """A low-rank model of a network. A subclass names its sites and says which data it takes."""

    _scales: str
    _sides: tuple[Side, Side]
    _directed: bool
    _scale_remedy: str
    # The defaults serve models that were pickled before these attributes existed.
    outcome: str | Outcome = "binary"
    node_effects = reciprocity = False
    variance_prior: Distribution | None = None
    outcome_prior: Distribution | None = None
    reciprocity_prior: Distribution | None = None
    _bounds: tuple[float, ...] = (-1.0, 1.0)  # Of that prior.

    def __init__(
        self,
        rank: int,
        outcome: str | Outcome,
        link: str,
        node_effects: bool,
        intercept_prior: Distribution | None,
        coefficient_prior: Distribution | None,
        variance_prior: Distribution | None,
        outcome_prior: Distribution | None,
    ) -> None:
        check_count("rank", rank)
        check_choice("node_effects", node_effects, (False, True))
        has_sites = type(outcome_of(outcome, link)).priors is not Outcome.priors
        if variance_prior is not None and not node_effects:
            raise ValueError("variance_prior is for the nodes' effects. Pass node_effects=True.")
        if outcome_prior is not None and not has_sites:
            raise ValueError("This outcome has no site of its own. Drop outcome_prior.")
        self.variance_prior, self.outcome_prior = variance_prior, outcome_prior
        self.rank, self.outcome, self.link, self.node_effects = rank, outcome, link, node_effects
        self.intercept_prior, self.coefficient_prior = intercept_prior, coefficient_prior

    def __call__(self, data: Any, batch: Batch | None = None) -> Tensor:
        """The Pyro model. Pass a `Network`, or the data are checked anew in every call.

        `batch` is how `fit` passes a sample of the pairs.
        """
        joint = self._joint(self._parse(data))
        return joint.observe(joint.sample_latent(), batch)

    def fit(
        self,
        data: Any,
        *,
        method: str = "hmc",
        covariates: Any = None,
        presence_only: bool = False,
        node_covariates: Any = None,
        weight: Hashable = None,
        nodes: Any = None,
        unlisted: str | None = None,
        bipartite: bool | None = None,
        **options: Any,
    ) -> Posterior:
        """Find a good start, and fit the model from there.

        Args:
            data: A `Network`, or anything that `Network` takes. HMC and MAP take up to 6000
                nodes a side. VI samples the pairs where that is cheaper, and takes millions.
            method: "hmc", "vi" or "map". `Eigenmodel` also has "gibbs", Hoff's much slower sampler.
            covariates: Of pairs. This and the next six describe the data, as in `Network`.
            presence_only: Count any non-zero weight as an edge.
            node_covariates: Of nodes.
            weight: The column or edge attribute that holds the outcome.
            nodes: The nodes of a list of edges, if some have no edge.
            unlisted: "zero", the default, or "missing".
            bipartite: Whether the rows and the columns are different nodes.
            options: Those of `infer.sample`, `infer.approximate` or `infer.optimize`. An `init`
                with the frames replaces the search for a start.

        Returns:
            A `Posterior` with aligned draws of shape (chains, draws, ...).
        """
        network = self._parse(
            data,
            covariates=covariates,
            presence_only=presence_only,
            node_covariates=node_covariates,
            weight=weight,
            nodes=nodes,
            bipartite=bipartite,
            **({} if unlisted is None else {"unlisted": unlisted}),
        )
        if network._is_share and (method != "vi" or not options.setdefault("distributed", True)):
            raise ValueError('A share of the edges serves only fit(method="vi", distributed=True).')
        if method != "vi" and network._zeros is None:
            network._nodes.check_all_pairs('Use fit(method="vi"), which samples the pairs.')
        return super().fit(network, method=method, **options)

    @isolated
    def edge_probabilities(
        self,
        posterior: Posterior,
        pairs: Any = None,
        *,
        covariates: Any = None,
        node_covariates: Any = None,
        names: Any = None,
    ) -> Tensor:
        """Posterior mean probabilities of edges, unobserved pairs included.

        An edge is a count above 0, or an ordinal level above the lowest. With reciprocity, a pair
        that was unobserved in the fit is predicted given its reverse, if that was observed.

        Args:
            posterior: The result of `fit`.
            pairs: Row and column numbers of shape (m, 2). By default all pairs, for up to 6000
                nodes a side.
            covariates: Needed if the fit had them: in any form that `Network` takes, or shape
                (m, k) for m pairs. The fitted `Network` itself gives these and the next.
            node_covariates: Needed if the fit had them.
            names: In place of `pairs`, pairs of the nodes' names, such as [("Ann", "Bo")].

        Returns:
            Shape (m,), or that of the network's matrix, with 0 for a node with itself.
        """
        forecast = self._fit(posterior).forecast(pairs, names, covariates, node_covariates)
        means = forecast.mean(forecast.outcome._edge_probability)
        return forecast.as_matrix(means) if pairs is None and names is None else means

    @isolated
    def expected_outcomes(
        self,
        posterior: Posterior,
        pairs: Any = None,
        *,
        covariates: Any = None,
        node_covariates: Any = None,
        names: Any = None,
    ) -> Tensor:
        """Posterior predictive means, which complete the matrix. See `edge_probabilities`."""
        forecast = self._fit(posterior).forecast(pairs, names, covariates, node_covariates)
        means = forecast.mean(forecast.outcome._mean)
        return forecast.as_matrix(means) if pairs is None and names is None else means

    @isolated
    def log_predictive_density(
        self,
        posterior: Posterior,
        outcomes: Any,
        pairs: Any = None,
        *,
        covariates: Any = None,
        node_covariates: Any = None,
        names: Any = None,
    ) -> Tensor:
        """The log posterior predictive density of each held-out pair's outcome, shape (m,).

        It is against counting measure, or Lebesgue measure for a continuous outcome. `outcomes`
        has shape (m,), one for each of `pairs` or `names`. The rest are as in `edge_probabilities`.
        """
        if pairs is None and names is None:
            raise ValueError("Say which pairs these outcomes belong to, as pairs or names.")
        forecast = self._fit(posterior).forecast(pairs, names, covariates, node_covariates)
        return forecast.log_density(outcomes)

    @isolated
    def sample_predictive(
        self,
        posterior: Posterior,
        num_networks: int = 1,
        *,
        covariates: Any = None,
        node_covariates: Any = None,
        seed: int | None = None,
    ) -> Tensor:
        """New networks on the same nodes, shape (num_networks, n, m), with 0 on a diagonal."""
        check_count("num_networks", num_networks, maximum=_MOST_SIMULATIONS)
        forecast = self._fit(posterior).replicates(None, covariates, node_covariates)
        with seeded(seed):
            return forecast.networks(num_networks)

    @isolated
    def predictive_check(
        self,
        posterior: Posterior,
        data: Any,
        *,
        num_samples: int = 200,
        seed: int | None = None,
        **description: Any,
    ) -> dict[str, PredictiveCheck]:
        """The data's degrees, triangles and weights, beside those of networks drawn from the fit.

        Unobserved pairs are left out of both. A continuous outcome is an edge where it is above
        the data's mean. A directed triangle is i → j → k with i → k.

        Args:
            posterior: The result of `fit`.
            data: The fitted data, of up to 6000 nodes a side. Each draw costs O(n³).
            num_samples: The number of networks to draw.
            seed: The same seed gives the same result.
            description: `covariates` and the like, as they went to `fit`.

        Returns:
            By name, checks of the count of "edges", the degrees' standard deviation and maximum,
            and "triangles" (or "four_cycles" if bipartite), and "mutual_pairs" if directed.
            Outcomes that are not binary add their "total", "outcome_sd" and "max_outcome", and if
            directed the "reverse_correlation" of a pair's two directions.
        """
        check_count("num_samples", num_samples, maximum=_MOST_SIMULATIONS)
        network = self._parse(data, **description)
        self._check_fitted(posterior, network)
        network._nodes.check_all_pairs("Compare edge_probabilities on a sample of pairs instead.")
        forecast = self._fit(posterior).replicates(torch.stack(network._dyads[:2], 1), network)
        with seeded(seed):
            return predictive_checks(forecast, network._dyads.labels, num_samples)

    @isolated
    def add_nodes(
        self,
        posterior: Posterior,
        data: Any,
        *,
        num_samples: int = 100,
        seed: int | None = None,
        **description: Any,
    ) -> Posterior:
        """Place new nodes by their ties to fitted ones, without refitting.

        It is an approximation to a refit: the fitted sites stay as they are in each draw, and ties
        between two new nodes are not used. A new node costs O(draws · rank²) for each fitted node
        that it has been observed with.

        Args:
            posterior: The result of `fit`, or of this method.
            data: A network with new nodes, in any form that `fit` takes. Nodes are matched by name;
                with no names the fitted ones come first. Make the pairs that you want predicted
                NaN, or pass a list with `unlisted="missing"`. A fitted node that the data leave out
                counts as unlisted. Ties between fitted nodes are ignored.
            num_samples: About how many of the posterior's draws to keep.
            seed: The same seed gives the same result.
            description: `covariates`, `unlisted` and the like, as for `Network`.

        Returns:
            A `Posterior` for `edge_probabilities` and the other predictions. Its frames and effects
            have the new nodes after the old, so the frames are no longer orthonormal.
        """
        check_count("num_samples", num_samples)
        fit, like = self._fit(posterior), posterior.samples["intercept"]
        kind = nodes_of(posterior, self._sides).kind
        if not isinstance(data, Network):
            description = {"dtype": like.dtype, "device": like.device} | description
            description.setdefault("bipartite", kind == "bipartite")
        network = self._network(data, description)
        if network.kind != kind or network._is_share:
            raise ValueError(f"The fit is of a {kind} network. Pass one such, and not a share.")
        if network._doubt and fit.outcome._has_weights:
            warn(network._doubt, UserWarning)
        fit.outcome._check(network)
        with seeded(seed), torch.no_grad(), validation_off():
            return with_new_nodes(fit, network, num_samples)

    def _scale_prior(self, network: Network, outcome: Outcome, unit: Tensor) -> Any:
        """The distribution of one eigenvalue or singular value, for a predictor in this unit."""
        raise NotImplementedError

    def _check_kind(self, network: Network) -> None:
        """Refuse a network that is for the other model."""
        raise NotImplementedError

    def _network(self, data: Any, description: Mapping[str, Any]) -> Network:
        if not isinstance(data, Network):
            data = Network(data, **{"directed": self._directed, **description})
        else:
            given = [name for name, x in description.items() if x is not None and x is not False]
            if given and (given != ["presence_only"] or data.weights is not None):
                raise ValueError(f"Give {given[0]} to Network(...) when you build it.")
        self._check_kind(data)
        if data._is_binary_each_way and not outcome_of(self.outcome, self.link)._has_weights:
            return data._presence
        return data

    def _parse(self, data: Any, **description: Any) -> Network:
        data = self._network(data, description)
        if self.rank >= (size := min(data.shape)):
            raise ValueError(
                f"rank={self.rank} is too high for a network of {size} nodes. It must be below "
                f"{size}, and is usually 2 to 5."
            )
        self._outcome(data)
        return data

    def _outcome(self, network: Network) -> Outcome:
        """The outcome for these data, which it checks the first time."""
        outcome, one = outcome_of(self.outcome, self.link), torch.ones((), **network._like)
        name, facts = type(outcome).__name__, network._outcome_facts
        if name not in facts:
            if network._doubt and outcome._has_weights:
                warn(network._doubt, UserWarning)
            found = outcome._facts(network)
            outcome._bound(found, one)._check(network)
            facts[name] = found
        return outcome._bound(facts[name], one)

    def _joint(self, network: Network) -> Joint:
        outcome, one = self._outcome(network), torch.ones((), **network._like)
        unit = outcome.unit * one
        tables = tuple(table and table.values for table in network._node_covariates)
        scale_prior = self._scale_prior(network, outcome, unit).expand(torch.Size([self.rank]))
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
        for name, distribution in outcome._priors.items():
            own: Any = self.outcome_prior
            priors[name] = (
                distribution
                if own is None
                else dist.Independent(own.expand(distribution.shape()), distribution.event_dim)
            )
        reciprocal = reciprocal_kind(outcome)(outcome, one) if self.reciprocity else None
        if reciprocal:
            # Bounds in tensors might be latent, which would rule out the hand-written density.
            prior = self.reciprocity_prior or reciprocal._priors[RECIPROCITY]
            priors[RECIPROCITY] = WithSupport(prior, 0, constraints.interval(*self._bounds))
        predictor = Predictor(self._scales, self._sides, tables)
        return Joint(network, predictor, outcome, priors, self.rank, reciprocal)

    def _handwritten_density(self, data: Any, batch: Batch | None = None) -> JointDensity:
        return self._joint(self._parse(data)).density(batch)

    def _symmetry(self, *args: Any, **kwargs: Any) -> Symmetry:
        frames = list(dict.fromkeys(side.frame for side in self._sides))
        return column_symmetry(self.rank, frames, [self._scales])

    def _defaults(self, data: Network, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
        if method == "hmc":
            return {"num_warmup": 200}
        if method == "vi" and is_worth_sampling(data):
            return variational.defaults_for_batches(self._joint(data), options.get("batch_size"))
        is_shared = method in ("vi", "map") and options.get("distributed")
        return {"batch_size": data.num_dyads} if is_shared else {}

    def _minibatches(self, data: Network, method: str, batch_size: int | None) -> Any:
        kind = ReciprocalBatches if self.reciprocity else PairBatches
        return None if batch_size is None else kind(data, batch_size)

    def _plain_plan(self, data: Network, method: str, options: Mapping[str, Any]) -> Plan:
        """It searches for a start, unless the user's has the frames."""
        init = options.get("init") or {}
        if all(side.frame in init for side in self._sides):
            return super()._plain_plan(data, method, options)
        options = self._defaults(data, method, options) | dict(options)
        num_starts = checked(num_starts=options.pop("num_starts", 0))["num_starts"]
        plan = super()._plain_plan(data, method, options)
        with seeded(0), torch.no_grad(), validation_off():
            start, findings = self._found_start(self._joint(data), method, num_starts, options)

        def report(posterior: Posterior) -> None:
            for note in findings.pop("notes", ()):
                warn_and_note(posterior.info, note, ConvergenceWarning)
            posterior.info |= findings

        given = plan.options["init"]
        return plan.with_options(init=start | given if given else start).restored_by(report)

    def _plan(self, data: Network, method: str, options: Mapping[str, Any]) -> Plan:
        plan = self._plain_plan(data, method, options)
        return in_effect_units(plan, self._joint(data)) if method == "hmc" else plan

    def _found_start(
        self, joint: Joint, method: str, num_starts: int, options: Mapping[str, Any]
    ) -> tuple[Values, dict[str, Any]]:
        """Starting values, and entries for `Posterior.info`."""
        network, is_sampled = joint.network, is_worth_sampling(joint.network)
        if num_starts and is_sampled and method == "vi":
            raise ValueError("A large network starts from its spectrum. Drop num_starts.")
        size = options.get("batch_size") or default_batch_size(network)
        batches = PairBatches(network, int(size)) if is_sampled else None
        processes = Processes(options.get("distributed", False))
        # Reciprocity leaves each direction's own distribution as it is, so the start ignores it.
        independent = joint._replace(reciprocal=None)
        rough = rough_fit(independent, batches, processes, options.get("progress", True))
        start = joint.allowed(rough.values)
        is_whole = len(start) == len(rough.values)
        if joint.reciprocal:
            start[RECIPROCITY] = torch.full((), sum(self._bounds) / 2, **network._like)
        if num_starts:
            best = optima(ModelDensity(self, (network,), {}), start, 1, num_starts)[0]
            return {name: value[0] for name, value in best.items()}, {}
        if method == "vi" and is_whole:
            start = WarmStart(start, rough.stds)
        note = (
            "The sign of the weakest eigenvalue is too close to call: a direction of the other "
            "sign explains almost as much. The fit may miss that mode. "
        )
        return start, {"notes": [note + remedy_for_close_call(self.rank)] * rough.is_close_call}

    def _finish(self, posterior: Posterior, data: Network) -> Posterior:
        labels: dict[str, Any] = {"covariate": data._covariate_names}
        for side, names, table in zip(
            self._sides, data._nodes.names, data._node_covariates, strict=True
        ):
            labels |= {side.name: names, f"{side.name}_covariate": table and table.names}
        if coords := {name: list(map(str, x)) for name, x in labels.items() if x is not None}:
            posterior.info["coords"] = coords
        facts = data._outcome_facts[type(self._outcome(data)).__name__]
        posterior.info["network"] = {"kind": data.kind, **facts}
        if self.reciprocity:
            posterior.info["lone_pairs"] = lone_pairs(data)
        posterior.info.setdefault("notes", [])
        variational.note_weak_components(posterior, self._sides[0].frame)
        return posterior

    def _settings(self) -> dict[str, Any]:
        outcome = self.outcome if isinstance(self.outcome, str) else type(self.outcome).__name__
        settings = {"rank": int(self.rank), "outcome": outcome}
        settings |= {"link": self.link, "node_effects": self.node_effects}
        return settings | {RECIPROCITY: True} if self.reciprocity else settings

    def _data_parts(self, data: Network) -> Values:
        parts = {"covariates": data.covariates}
        for side, table in zip(self._sides, data._node_covariates, strict=True):
            parts[f"{side.name} covariates"] = table and table.values
        return {"edges": data._digest()} | {
            x: part for x, part in parts.items() if part is not None
        }

    def _watched_priors(self, data: Network) -> dict[str, WatchedPrior]:
        outcome, priors = (joint := self._joint(data)).outcome, joint.priors
        remedies = {
            self._scales: self._scale_remedy,
            "intercept": "Centre the covariates, or pass a wider intercept_prior.",
        }
        for name in priors.keys() - remedies.keys():
            if name.endswith("coefficients"):
                remedies[name] = "Centre the covariates, or pass a wider coefficient_prior."
            else:
                argument = "outcome" if name in outcome._priors else name.rpartition("_")[2]
                remedies[name] = f"Pass a wider {argument}_prior."
        return {
            name: WatchedPrior(priors[name], remedy) for name, remedy in sorted(remedies.items())
        }

    def _check_fitted(self, posterior: Posterior, data: Any = None) -> None:
        super()._check_fitted(posterior, data)
        samples, needed = posterior.samples, {self._scales, "intercept"}
        if self.reciprocity:
            needed.add(RECIPROCITY)
        elif posterior.info.get("model", {}).get(RECIPROCITY):
            raise ValueError("The posterior has reciprocity. Use the model that was fitted.")
        for side in self._sides:
            needed |= {side.frame, side.effects} if self.node_effects else {side.frame}
        for part in set(posterior.info.get("data", ())) - {"edges"}:
            needed.add(part.replace(" ", "_").replace("covariates", "coefficients"))
        outcome = bound_outcome(outcome_of(self.outcome, self.link), posterior)
        if absent := (needed | set(outcome._priors)) - set(samples):
            raise ValueError(
                f"The posterior lacks {sorted(absent)}. Fit this {self._kind()} without keep."
            )
        if (rank := samples[self._scales].shape[-1]) != self.rank:
            raise ValueError(f"The posterior has rank {rank}, and this model {self.rank}.")
        if data is None:
            return
        if (shape := nodes_of(posterior, self._sides).shape) != data.shape:
            raise ValueError(f"The posterior is of a {shape} network, and this is {data.shape}.")
        if ("coefficients" in samples) != (data.covariates is not None):
            how = "with" if data.covariates is None else "without"
            raise ValueError(f"The posterior was fitted {how} covariates. Pass the same data.")

    def _fit(self, posterior: Posterior) -> Fit:
        self._check_fitted(posterior)
        outcome = bound_outcome(outcome_of(self.outcome, self.link), posterior)
        one = posterior.samples["intercept"].new_ones(())
        reciprocal = reciprocal_kind(outcome)(outcome, one) if self.reciprocity else None
        return Fit(posterior, self._scales, self._sides, outcome, reciprocal)

    def _direct_observations(
        self, posterior: Posterior, data: Any, **description: Any
    ) -> Observations:
        network = self._parse(data, **description)
        rows, columns, outcomes, _ = network._dyads
        pairs = torch.stack([rows, columns], 1)
        return self._fit(posterior).replicates(pairs, network).observations(outcomes)

    def _held_out_splits(
        self, data: Network, num_folds: int, generator: torch.Generator
    ) -> Iterator[tuple[Network, Callable[[Self, Posterior], Tensor]]]:
        def score(fold: Fold, model: Self, posterior: Posterior) -> Tensor:
            densities = model.log_predictive_density(
                posterior, fold.outcomes, fold.pairs.T, covariates=fold.training
            )
            return fold.weights * densities

        for fold in folds(data, num_folds, generator):
            yield fold.training, partial(score, fold)
