"""What the two network models share in a fit: the route, the start and the labels."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

import torch

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.random import seeded
from torch_stiefel._utils.warnings import ConvergenceWarning, warn_and_note
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.starts import WarmStart, optima
from torch_stiefel.infer.options import checked
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.networks import weak_components as weak
from torch_stiefel.models.networks.density import NetworkDensity
from torch_stiefel.models.networks.effect_units import EffectUnits
from torch_stiefel.models.networks.likelihood.batches import (
    PairBatches,
    default_batch_size,
    edge_stride,
    is_worth_sampling,
)
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.starts.modes import remedy_for_close_call
from torch_stiefel.models.networks.starts.relaxation import rough_fit

_MANY_PAIRS, _MOST_DRAWN_ENTRIES = 500_000, 2**27
_MOST_COORDINATES_FOR_LINEAR_RESPONSE = 2**16  # Linear response holds dozens of copies of them.


class FittedNetwork(NetworkDensity):
    """A `NetworkDensity` that can be fitted."""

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

    def _defaults(self, data: Network, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
        if method == "hmc":
            return {"num_warmup": 200}
        if method == "vi" and is_worth_sampling(data):
            size = sum(data.shape[: len(set(self._sides))]) * (self.rank + self.node_effects)
            batch_size = checked(batch_size=options.get("batch_size"))["batch_size"]
            defaults: dict[str, Any] = {"batch_size": batch_size or default_batch_size(data)}
            # A sample of the edges is so noisy that long steps would let the spreads wander off.
            is_noisy = edge_stride(data, defaults["batch_size"]) > 1
            defaults["learning_rate"], defaults["tolerance"] = (
                (0.1, 2.0) if is_noisy else (0.3, 0.5)
            )
            defaults["linear_response"] = size <= _MOST_COORDINATES_FOR_LINEAR_RESPONSE
            if data._nodes.num_pairs > _MANY_PAIRS:
                # Without node effects, programs written for 0.1 count on 200 draws.
                room = _MOST_DRAWN_ENTRIES // size if self.node_effects else 200
                defaults["num_samples"] = max(16, min(200, room))
            return defaults
        is_shared = method in ("vi", "map") and options.get("distributed")
        return {"batch_size": data.num_dyads} if is_shared else {}

    def _minibatches(self, data: Network, method: str, batch_size: int | None) -> Any:
        return None if batch_size is None else PairBatches(data, batch_size)

    def _run(self, data: Network, method: str, options: dict[str, Any]) -> Posterior:
        findings: dict[str, Any] = {}
        if not all(side.frame in options["init"] for side in self._sides):
            with seeded(0), torch.no_grad(), validation_off():
                start, findings = self._found_start(data, method, options)
            options["init"] = start | options["init"] if options["init"] else start
        posterior = self._run_from_start(data, method, options)
        notes, remarks = findings.pop("notes", []), []
        frames = posterior.samples.get(self._sides[0].frame)
        if method == "vi" and frames is not None and posterior.num_samples >= weak.LEAST_DRAWS:
            notes += weak.about_dead_components(frames[0])
            remarks = weak.about_weak_components(frames[0])
        for note in notes:
            warn_and_note(posterior.info, note, ConvergenceWarning)
        posterior.info |= findings | {"notes": posterior.info.get("notes", []) + remarks}
        return posterior

    def _run_from_start(self, data: Network, method: str, options: dict[str, Any]) -> Posterior:
        # A continuous outcome fixes every effect so well that there is no funnel.
        has_funnel = self.node_effects and self.outcome != "continuous"
        if method != "hmc" or not has_funnel or self._is_changed_from(NetworkDensity):
            return super()._run(data, method, options)
        twin = copy.copy(self)
        twin._effect_units = EffectUnits.of(self._joint(data))
        options["init"], spare = twin._effect_units.to_coordinates(options["init"]), set()
        if keep := options.get("keep"):
            keep = [keep] if isinstance(keep, str) else list(keep)
            spare = {side.variance for side in self._sides if side.effects in keep} - set(keep)
            options["keep"] = [*keep, *sorted(spare)]
        posterior = super(FittedNetwork, twin)._run(data, method, options)
        for name in spare:
            del posterior.samples[name]
        return posterior

    def _found_start(
        self, network: Network, method: str, options: dict[str, Any]
    ) -> tuple[Values, dict[str, Any]]:
        """Starting values, and entries for `Posterior.info`. It takes `num_starts` out."""
        random_starts = checked(num_starts=options.pop("num_starts", 0))["num_starts"]
        size = checked(batch_size=options.get("batch_size"))["batch_size"]
        is_sampled = is_worth_sampling(network)
        if random_starts and is_sampled and method == "vi":
            raise ValueError("A large network starts from its spectrum. Drop num_starts.")
        batches = PairBatches(network, size or default_batch_size(network)) if is_sampled else None
        processes = Processes(options.get("distributed", False))
        rough = rough_fit(self._joint(network), batches, processes, options.get("progress", True))
        start, notes = self._allowed(network, rough.values), []
        if method == "vi" and len(start) == len(rough.values):
            start = WarmStart(start, rough.stds)
        if random_starts:
            best = optima(ModelDensity(self, (network,), {}), start, 1, random_starts)[0]
            start = {name: value[0] for name, value in best.items()}
        elif rough.is_close_call:
            notes.append(
                "The sign of the weakest eigenvalue is too close to call: a direction of the other "
                "sign explains almost as much. The fit may miss that mode. "
                + remedy_for_close_call(self.rank)
            )
        return start, {"notes": notes}

    def _allowed(self, network: Network, starts: Values) -> Values:
        """Those that lie in the support of their priors, which a user may have narrowed."""
        priors = self._joint(network).priors
        return {
            name: value
            for name, value in starts.items()
            if name not in priors or priors[name].support.check(value).all()
        }

    def _finish(self, posterior: Posterior, data: Network) -> Posterior:
        labels: dict[str, Any] = {"covariate": data._covariate_names}
        for side, names, table in zip(
            self._sides, data._nodes.names, data._node_covariates, strict=True
        ):
            labels |= {side.name: names, f"{side.name}_covariate": table and table.names}
        if coords := {name: list(map(str, x)) for name, x in labels.items() if x is not None}:
            posterior.info["coords"] = coords
        posterior.info["network"] = {"kind": data.kind, **data._outcome_facts[self.outcome]}
        return posterior
