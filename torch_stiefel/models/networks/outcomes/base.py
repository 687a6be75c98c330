"""What the network models ask of a kind of outcome, with defaults that follow from the first."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import biject_to

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.precision import reduced_precision
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.networks.network import Network

# (predictors (chains, pairs), which it may overwrite; the sites; whether the density is wanted) to
# the weighted float64 log likelihood or None, and its gradients in the predictors and in the
# outcome's own sites.
Terms = Callable[[Tensor, Values, bool], tuple[Tensor | None, Tensor, Values]]


class Outcome:
    """The distribution of a pair's outcome, given the linear predictor of a network model.

    Subclass it, write `distribution`, and pass an instance as `outcome`.

    Attributes:
        centre: Where the predictor is expected to lie, for the default priors and the start.
        unit: The size of a strong effect on the predictor, likewise.
    """

    centre, unit = 0.0, 1.0
    _has_weights = True  # Otherwise there are only edges and their absence.
    _allows_float32_gradient = False
    _priors: dict[str, Any]  # This and the `_facts` are set by `_bound`.

    def distribution(self, predictor: Tensor, *args: Any, **sites: Any) -> Any:
        """A Pyro distribution of single numbers, which grow with `predictor` (..., pairs).

        The sites of `priors` come as keyword arguments: a scalar with shape (..., 1), so that it
        broadcasts with the predictor, and a vector with shape (..., length).
        """
        raise NotImplementedError(f"{type(self).__name__} must define `distribution`.")

    def priors(self, one: Tensor) -> dict[str, Any]:
        """The distributions of its own sites, by name. `one` has the data's dtype and device."""
        return {}

    def _facts(self, network: Network) -> dict[str, Any]:
        """Attributes that depend on the data, as plain numbers, which a result stores."""
        return {}

    def _bound(self, facts: Mapping[str, Any], one: Tensor) -> Self:
        """A copy for some data, on which the methods below work."""
        bound = copy.copy(self)
        vars(bound).update(facts)
        bound._priors = bound.priors(one)
        return bound

    def _at(self, predictor: Tensor, values: Values) -> Any:
        """`distribution` of the encoded outcomes, for sites with the predictors' leading shape."""
        priors = self._priors.items()
        sites = {x: values[x] if prior.shape() else values[x][..., None] for x, prior in priors}
        return self.distribution(predictor, **sites)

    @property
    def _spread(self) -> float:
        """The size of a strong effect on the predictor, for the start."""
        return self.unit

    def _first_values(self, one: Tensor) -> Values:
        """Where its own sites start."""
        maps = {name: (biject_to(x.support), x.shape()) for name, x in self._priors.items()}
        return {name: f(one.new_zeros(f.inverse_shape(shape))) for name, (f, shape) in maps.items()}

    def _support(self, one: Tensor) -> Any:
        return self._at(self.centre * one[None], self._first_values(one)).support

    def _refused(self, outcomes: Tensor) -> tuple[Tensor, str]:
        """Which of these are impossible, and what they should have been."""
        support = self._support(outcomes.new_ones(()))
        return ~(outcomes.isfinite() & support.check(outcomes)), f"finite and within {support}"

    def _check(self, network: Network) -> None:
        """Refuse outcomes that cannot be of this kind, and name the kinds that they could be."""
        values = network._values
        wrong, quality = self._refused(values)
        if count := int(network._total(wrong.sum())):
            example = ""
            if wrong.any():
                first = int(wrong.nonzero()[0])
                place = network._nodes.place(*network.edges[:, first].tolist())
                example = f", such as {values[first].item():g} at {place}"
            raise ValueError(
                f"The network must be {quality}, but {count} entries are not{example}. If any "
                "non-zero weight is an edge, pass presence_only=True. To model the weights, build "
                'the model with outcome="count", "ordinal" or "continuous". '
                + (network._doubt or "")
            )
        if network.num_dyads > network._counts[0] and self._refused(values.new_zeros(1))[0].any():
            raise ValueError(
                f"The network must be {quality}, but some pairs are 0. If they were not observed, "
                'make them NaN, or pass unlisted="missing" for those that a list leaves out.'
            )

    def _encoded(self, outcomes: Tensor) -> Tensor:
        """The data as `distribution` and `_terms` take them."""
        return outcomes

    def _decoded(self, draws: Tensor) -> Tensor:
        return draws

    def _score(self, outcomes: Tensor) -> Tensor:
        """The data on a scale where averaging them makes sense."""
        return outcomes

    def _predictor_at(self, mean_score: Tensor) -> Tensor:
        """Roughly the predictor that gives this mean score."""
        one = mean_score.new_ones(())
        grid = self.centre + self.unit * (one * torch.arange(-1500, 1500).to(one) / 100).sinh()
        try:
            with validation_off():
                means = self._at(grid, self._first_values(one)).mean
        except NotImplementedError:
            means = grid
        # A mean that does not exist is taken to be the predictor.
        rising = means.where(~means.isnan(), grid).cummax(0).values
        return grid[torch.searchsorted(rising, mean_score).clamp(max=len(grid) - 1)]

    def _information(self, outcomes: Tensor) -> Tensor | None:
        """Roughly the precision that each non-zero outcome lends to the effects of its nodes.

        None if the data fix every effect so well that the effects' variance makes no funnel.
        """
        return torch.full_like(outcomes, self._spread**-2)

    def _gradient_dtype(self, network: Network) -> torch.dtype:
        """For a gradient without its density. VI has no exact step that would forgive TF32."""
        is_enough = self._allows_float32_gradient and not reduced_precision(network.device.type)
        return torch.float32 if is_enough else network.dtype

    def _weighted(
        self, predictor: Tensor, values: Values, outcomes: Tensor, weights: Any, exact: bool = True
    ) -> Tensor:
        """The terms of the log likelihood. If not `exact`, only their gradient is wanted."""
        return weights * self._at(predictor, values).log_prob(outcomes)

    def _terms(self, outcomes: Tensor, weights: Tensor, reused: bool) -> Terms:
        """For encoded outcomes and weights of shape (pairs,) or (). A subclass may be faster."""
        if outcomes.dim() and weights.dim():  # An unobserved pair's 0 may be impossible.
            outcomes = outcomes.where(weights != 0, outcomes[weights.abs().argmax(0, True)])

        def terms(
            predictor: Tensor, values: Values, with_density: bool
        ) -> tuple[Tensor | None, Tensor, Values]:
            with torch.enable_grad():
                sites = {name: values[name].detach().requires_grad_() for name in self._priors}
                leaves = predictor.detach().requires_grad_(), *sites.values()
                weighted = self._weighted(leaves[0], sites, outcomes, weights, with_density)
                total = weighted.sum(-1, dtype=torch.float64)
                first, *rest = torch.autograd.grad(total.sum(), leaves, materialize_grads=True)
            gradients = dict(zip(sites, rest, strict=True))
            return total.detach() if with_density else None, first, gradients

        return terms

    def _mean(self, distribution: Any) -> Tensor:
        """The expected outcome, in the data's own units."""
        return distribution.mean

    def _edge_probability(self, distribution: Any) -> Tensor:
        """The chance of an outcome other than the encoded 0."""
        if not distribution.support.is_discrete:
            raise ValueError("A continuous outcome has no edges. Use expected_outcomes.")
        return -distribution.log_prob(distribution.mean.new_zeros(())).expm1()
