"""The eigenmodel of an undirected network."""

import math
from typing import Any

import pyro.distributions as dist
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._utils.checks import check_choice
from torch_stiefel.geometry.alignment import align_columns
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.starts import optima
from torch_stiefel.infer.options import ChainOptions, checked
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.networks.gibbs import check_gibbs_applies, run_gibbs
from torch_stiefel.models.networks.likelihood.batches import is_worth_sampling
from torch_stiefel.models.networks.model import NetworkModel
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.predictor import Side
from torch_stiefel.models.networks.starts.modes import compare_modes, starts_by_sign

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
            "ordinal", with `cutpoint_gaps`; or "continuous", normal with `noise_variance`.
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
        outcome: str = "binary",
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

    def _scale_prior(self, network: Network, unit: Tensor) -> Any:
        if isinstance(self.eigenvalue_prior, Distribution):
            return self.eigenvalue_prior
        is_hoffs = self.outcome == "binary" and self.eigenvalue_prior is None
        return dist.Normal(0 * unit, (math.sqrt(network.n) if is_hoffs else network.n) * unit)

    def _align(self, samples: Values) -> Values:
        samples = self._as_effects(samples)
        if "frame" not in samples:
            return samples | {"eigenvalues": samples["eigenvalues"].sort(descending=True).values}
        frame, eigenvalues = align_columns(samples["frame"], samples["eigenvalues"])
        return samples | {"frame": frame, "eigenvalues": eigenvalues}

    def _run(self, data: Network, method: str, options: dict[str, Any]) -> Posterior:
        if method == "gibbs":
            self._check_unchanged_from(Eigenmodel, method)
            self._chain_options(options)
            check_gibbs_applies(self._joint(data), self.outcome, self.link)
        return super()._run(data, method, options)

    def _run_from_start(self, data: Network, method: str, options: dict[str, Any]) -> Posterior:
        if method != "gibbs":
            return super()._run_from_start(data, method, options)
        chain_options = self._chain_options(options)
        return run_gibbs(self._joint(data), options["init"], chain_options, self._align, self.dims)

    @staticmethod
    def _chain_options(options: dict[str, Any]) -> ChainOptions:
        own = "init", "num_starts"
        return ChainOptions.of("gibbs", {x: options[x] for x in options if x not in own}, *own)

    def _found_start(
        self, network: Network, method: str, options: dict[str, Any]
    ) -> tuple[Values, dict[str, Any]]:
        """Hoff's own model starts at the best of a mode for each count of negative eigenvalues.

        A large sparse network's mode fits its noise, and that of node effects may lie down their
        funnel. So VI on all but small networks, and the richer models, start from the rough fit.
        """
        is_plain = self.outcome == "binary" and not self.node_effects
        is_small = network._nodes.num_pairs <= _FEW_PAIRS and not network._is_share
        is_asked = options.get("num_starts") and not is_worth_sampling(network)
        is_affordable = is_small or is_asked if method == "vi" else network._nodes.allow_all_pairs
        if not (is_plain and is_affordable):
            start, findings = super()._found_start(network, method, options)
            return start, findings | {"modes": []}
        random_starts = checked(num_starts=options.pop("num_starts", 0))["num_starts"]
        starts = self._allowed(network, starts_by_sign(self._joint(network)))
        density = ModelDensity(self, (network,), {})
        found, heights = optima(density, starts, self.rank + 1, random_starts)
        return {name: value[0] for name, value in found.items()}, compare_modes(found, heights)
