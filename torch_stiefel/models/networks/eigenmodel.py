"""The eigenmodel of an undirected network."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pyro.distributions as dist
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._utils.checks import check_choice
from torch_stiefel._utils.warnings import ConvergenceWarning, warn
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.starts import optima
from torch_stiefel.infer.options import ChainOptions
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.networks.gibbs import check_gibbs_applies, run_gibbs
from torch_stiefel.models.networks.joint import Joint
from torch_stiefel.models.networks.likelihood.batches import is_worth_sampling
from torch_stiefel.models.networks.model import NetworkModel
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes import Outcome
from torch_stiefel.models.networks.predictor import Side
from torch_stiefel.models.networks.spectrum import (
    compare_modes,
    remedy_for_close_call,
    starts_by_sign,
)
from torch_stiefel.models.plan import Plan

_FEW_PAIRS = 50_000


class Eigenmodel(NetworkModel):
    """Hoff's eigenmodel of an undirected network: P(i ~ j) = F(c + βᵀxᵢⱼ + aᵢ + aⱼ + (QΛQᵀ)ᵢⱼ).

    Its sites are `frame` (Q, n × rank, uniform), `eigenvalues` (Λ, signed; descending in a fit),
    `intercept` (c) and the observed `edges`, one for each observed pair i > j in row order. A
    positive eigenvalue means that like nodes attract, and a negative one that opposites do.
    Covariates add `coefficients` (β) and `node_coefficients`, and an outcome may add a site.

    Args:
        rank: Columns of the frame, fewer than the nodes.
        link: F, "probit" or "logit", for a binary or ordinal outcome.
        eigenvalue_prior: For each eigenvalue: a distribution, or "weak" for a normal with standard
            deviation n units, which shrinks little at any size. The unit is a continuous outcome's
            standard deviation, and 1 for the others. The default is Hoff's N(0, n) for a binary
            outcome, and otherwise "weak".
        intercept_prior: By default normal with standard deviation 10 units, about a continuous
            outcome's mean or 0.
        coefficient_prior: For each coefficient. By default normal with standard deviation 10
            units for a covariate scaled to a root mean square of 1.
        outcome: "binary"; "count", negative binomial with a log link and the site `dispersion`;
            "ordinal", with `cutpoint_gaps`; "continuous", normal with `noise_variance`; or an
            `Outcome` of your own.
        node_effects: Give each node a normal effect aᵢ: the sites `node_effects` and
            `node_variance`. They take up the degrees, and leave the components for the rest.
        variance_prior: For that variance. By default inverse gamma, with shape 1 and rate 0.02
            square units.
        outcome_prior: For the outcome's own site, or each of its entries. By default log-normal.
    """

    _methods = (*NetworkModel._methods, "gibbs")
    _scales, _sides, _directed = "eigenvalues", (Side("node", "frame"),) * 2, False
    _scale_remedy = 'Pass eigenvalue_prior="weak", or a wider distribution.'
    dims = {
        "frame": ("node", "component"),
        "eigenvalues": ("component",),
        "coefficients": ("covariate",),
        "node_effects": ("node",),
        "node_coefficients": ("node_covariate",),
    }

    def __init__(
        self,
        rank: int,
        *,
        link: str = "probit",
        eigenvalue_prior: Distribution | str | None = None,
        intercept_prior: Distribution | None = None,
        coefficient_prior: Distribution | None = None,
        outcome: str | Outcome = "binary",
        node_effects: bool = False,
        variance_prior: Distribution | None = None,
        outcome_prior: Distribution | None = None,
    ) -> None:
        priors = intercept_prior, coefficient_prior, variance_prior, outcome_prior
        super().__init__(rank, outcome, link, node_effects, *priors)
        if isinstance(eigenvalue_prior, str):
            check_choice("eigenvalue_prior", eigenvalue_prior, ("weak",))
        self.eigenvalue_prior = eigenvalue_prior

    def _check_kind(self, network: Network) -> None:
        if network.kind != "undirected":
            raise ValueError(f"This network is {network.kind}. BilinearModel takes it.")

    def _scale_prior(self, network: Network, outcome: Outcome, unit: Tensor) -> Any:
        if isinstance(self.eigenvalue_prior, Distribution):
            return self.eigenvalue_prior
        is_hoffs = not outcome._has_weights and self.eigenvalue_prior is None
        return dist.Normal(0 * unit, (math.sqrt(network.n) if is_hoffs else network.n) * unit)

    def _check_evidence(self, posterior: Posterior, data: Network) -> None:
        if any("too close to call" in note for note in posterior.info.get("notes", ())):
            warn(
                "This evidence is that of the mode in which the chains ran. Another, with other "
                "signs of the eigenvalues, may hold as much, so it may be too low. "
                + remedy_for_close_call(self.rank),
                ConvergenceWarning,
            )

    def _plan(self, data: Network, method: str, options: Mapping[str, Any]) -> Plan:
        if method != "gibbs":
            return super()._plan(data, method, options)
        own = "init", "num_starts"
        chains = ChainOptions.of("gibbs", {x: options[x] for x in options if x not in own}, *own)
        check_gibbs_applies(joint := self._joint(data))

        def engine(model: Eigenmodel, data: Network, init: Values, **_: Any) -> Posterior:
            return run_gibbs(joint, init, chains, partial(model._aligned, data))

        return replace(self._plain_plan(data, method, options), engine=engine)

    def _found_start(
        self, joint: Joint, method: str, num_starts: int, options: Mapping[str, Any]
    ) -> tuple[Values, dict[str, Any]]:
        """Hoff's own model starts at the best of a mode for each count of negative eigenvalues.

        A large sparse network's mode fits its noise, and that of node effects may lie down their
        funnel. So VI on all but small networks, and the richer models, start from the rough fit.
        """
        network, is_plain = joint.network, not (joint.outcome._has_weights or self.node_effects)
        is_small = network._nodes.num_pairs <= _FEW_PAIRS and not network._is_share
        is_asked = num_starts and not is_worth_sampling(network)
        is_affordable = is_small or is_asked if method == "vi" else network._nodes.allow_all_pairs
        if not (is_plain and is_affordable):
            start, findings = super()._found_start(joint, method, num_starts, options)
            return start, findings | {"modes": []}
        starts, density = joint.allowed(starts_by_sign(joint)), ModelDensity(self, (network,), {})
        found, heights = optima(density, starts, self.rank + 1, num_starts)
        return {name: value[0] for name, value in found.items()}, compare_modes(found, heights)
