"""The bilinear model of a directed or bipartite network, or of any matrix."""

import math
from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._utils.checks import check_choice
from torch_stiefel._utils.warnings import ApproximationWarning, warn
from torch_stiefel.models.networks.coordinates import in_softplus_scales
from torch_stiefel.models.networks.model import NetworkModel
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes import Outcome, outcome_of
from torch_stiefel.models.networks.outcomes.reciprocal import reciprocal_kind
from torch_stiefel.models.networks.predictor import Side
from torch_stiefel.models.plan import Plan

_BOUNDS = "lower_bound", "upper_bound"


class BilinearModel(NetworkModel):
    """A directed or bipartite network, or a matrix: P(i → j) = F(c + βᵀxᵢⱼ + aᵢ + bⱼ + (UDVᵀ)ᵢⱼ).

    Its sites are `left_frame` (U, senders × rank), `right_frame` (V, receivers × rank), both
    uniform, `singular_values` (D; descending in a fit), `intercept` (c) and the observed `edges`,
    one for each observed pair in row order. Covariates add `coefficients` (β),
    `sender_coefficients` and `receiver_coefficients`, and an outcome may add a site. The two
    directions of a pair are independent given these, unless `reciprocity` is on.

    A square matrix is a directed network, whose diagonal is ignored, unless `bipartite=True`.

    Args:
        rank: Columns of each frame, fewer than the senders and than the receivers.
        outcome: "binary", "count", "ordinal", "continuous" or an `Outcome`, as for `Eigenmodel`.
        link: F, "probit" or "logit", for a binary or ordinal outcome.
        node_effects: Give each node normal effects aᵢ and bⱼ: the sites `sender_effects`,
            `receiver_effects`, `sender_variance` and `receiver_variance`.
        reciprocity: Give the normal errors of i → j and j → i a correlation, the site
            `reciprocity`, for a directed network with a continuous or probit binary outcome.
            `edges` is then one event, and `Posterior.log_likelihood` scores each of its entries
            given its reverse.
        singular_value_prior: On positive numbers. By default half normal, with scale √(nm)
            units. The unit is a continuous outcome's standard deviation, and 1 for the others.
        intercept_prior: This and the next three are as for `Eigenmodel`.
        coefficient_prior: For each coefficient.
        variance_prior: For the variance of each side's effects.
        outcome_prior: For the outcome's own site.
        reciprocity_prior: Within (−1, 1). By default its density goes as 1 − ρ².
    """

    _scales, _directed = "singular_values", True
    _sides = Side("sender", "left_frame"), Side("receiver", "right_frame")
    _scale_remedy = "Pass a wider singular_value_prior."
    dims = {
        "left_frame": ("sender", "component"),
        "right_frame": ("receiver", "component"),
        "singular_values": ("component",),
        "coefficients": ("covariate",),
        "sender_effects": ("sender",),
        "receiver_effects": ("receiver",),
        "sender_coefficients": ("sender_covariate",),
        "receiver_coefficients": ("receiver_covariate",),
    }

    def __init__(
        self,
        rank: int,
        *,
        outcome: str | Outcome = "binary",
        link: str = "probit",
        node_effects: bool = False,
        reciprocity: bool = False,
        singular_value_prior: Distribution | None = None,
        intercept_prior: Distribution | None = None,
        coefficient_prior: Distribution | None = None,
        variance_prior: Distribution | None = None,
        outcome_prior: Distribution | None = None,
        reciprocity_prior: Distribution | None = None,
    ) -> None:
        priors = intercept_prior, coefficient_prior, variance_prior, outcome_prior
        super().__init__(rank, outcome, link, node_effects, *priors)
        check_choice("reciprocity", reciprocity, (False, True))
        if reciprocity:
            reciprocal_kind(outcome_of(outcome, link))
        if reciprocity_prior is not None:
            if not reciprocity:
                raise ValueError("reciprocity_prior needs reciprocity=True.")
            self._bounds = tuple(float(getattr(reciprocity_prior.support, x, 2)) for x in _BOUNDS)
            if any(abs(bound) > 1 for bound in self._bounds):
                raise ValueError(
                    "reciprocity_prior must lie within (−1, 1), as Uniform(0, 1) does."
                )
        self.singular_value_prior = singular_value_prior
        self.reciprocity, self.reciprocity_prior = reciprocity, reciprocity_prior

    def _check_kind(self, network: Network) -> None:
        if network.kind == "undirected":
            raise ValueError(
                "This network is undirected, and Eigenmodel takes it. If it came from a list of "
                "directed edges, build it with Network(..., directed=True)."
            )
        if self.reciprocity and network.kind == "bipartite":
            raise ValueError("A bipartite network has no reverse pairs. Drop reciprocity=True.")
        if self.reciprocity and network._is_share:
            raise ValueError("reciprocity needs both directions. Give each rank the whole network.")

    def _scale_prior(self, network: Network, outcome: Outcome, unit: Tensor) -> Any:
        size = math.sqrt(math.prod(network.shape))
        return self.singular_value_prior or dist.HalfNormal(size * unit)

    def _plan(self, data: Network, method: str, options: Mapping[str, Any]) -> Plan:
        plan = super()._plan(data, method, options)
        return in_softplus_scales(plan, self._joint(data)) if method == "vi" else plan

    def _plain_plan(self, data: Network, method: str, options: Mapping[str, Any]) -> Plan:
        if data.kind == "directed" and data.edges.numel() and not data._is_share:
            back, order = (data.edges[1] * data.n + data.edges[0]).sort()
            is_mutual = back.equal(data.edges[0] * data.n + data.edges[1])
            if is_mutual and data._values[order].equal(data._values):
                if self.reciprocity and data.weights is not None:
                    raise ValueError(
                        "The network is symmetric, so its reciprocity would be 1. Eigenmodel "
                        "takes an undirected network."
                    )
                warn(
                    "The network is symmetric, so this model counts each pair twice and its "
                    "intervals are too narrow. Eigenmodel takes an undirected network.",
                    ApproximationWarning,
                )
        return super()._plain_plan(data, method, options)
