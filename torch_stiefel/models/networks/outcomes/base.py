"""What the network models ask of a kind of outcome."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes.links import LINKS

# (predictors (chains, pairs), which it may overwrite; the sites; whether the density is wanted) to
# the weighted float64 log likelihood or None, and its gradients in the predictors and in the
# outcome's own sites.
Terms = Callable[[Tensor, Values, bool], tuple[Tensor | None, Tensor, Values]]


class Outcome:
    """A kind of outcome, with what it needs to know of the data as plain numbers.

    Predictors have shape (..., pairs), and the sites the same leading shape.
    """

    sites: tuple[str, ...] = ()
    has_weights = allows_float32_gradient = True
    # Where the predictor lies, and its unit, for the priors.
    centre, unit = 0.0, 1.0

    def __init__(self, link: str) -> None:
        self.link = LINKS[link]

    @staticmethod
    def facts(network: Network) -> dict[str, Any]:
        """The constructor's other arguments, which a result stores."""
        return {}

    @property
    def spread(self) -> float:
        """The size of a strong effect on the predictor."""
        return self.link.spread

    def refused(self, outcomes: Tensor) -> tuple[Tensor, str]:
        """Which of these are impossible, and what they should have been."""
        return ~outcomes.isfinite(), "finite"

    def encoded(self, outcomes: Tensor) -> Tensor:
        """The data as `distribution` and `terms` take them."""
        return outcomes

    def decoded(self, draws: Tensor) -> Tensor:
        """The inverse of `encoded`."""
        return draws

    def priors(self, one: Tensor) -> dict[str, Any]:
        """The distributions of its own sites, which are all positive."""
        return {}

    def first_values(self, one: Tensor) -> Values:
        """Where those sites start."""
        return {}

    def score(self, outcomes: Tensor) -> Tensor:
        """The data on a scale where averaging them makes sense."""
        return outcomes

    def information(self, outcomes: Tensor) -> Tensor:
        """Roughly the precision that each non-zero outcome lends to the effects of its nodes."""
        return torch.full_like(outcomes, self.spread**-2)

    def predictor_at(self, mean_score: Tensor) -> Tensor:
        """Roughly the predictor that gives this mean score."""
        raise NotImplementedError

    def distribution(self, predictor: Tensor, values: Values) -> Any:
        """The plain Pyro distribution."""
        raise NotImplementedError

    def terms(self, outcomes: Tensor, weights: Tensor, reused: bool) -> Terms:
        """Its fast twin, for encoded outcomes and weights of shape (pairs,) or ()."""
        raise NotImplementedError

    def mean(self, predictor: Tensor, values: Values) -> Tensor:
        """The expected outcome, in the data's own units."""
        raise NotImplementedError

    def edge_probability(self, predictor: Tensor, values: Values) -> Tensor:
        """The chance of an outcome above the lowest."""
        return self.link.cdf(predictor)

    def is_edge(self, outcomes: Tensor) -> Tensor:
        """Which outcomes count as edges in degrees and triangles."""
        return outcomes > 0
