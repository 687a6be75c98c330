"""Priors on the scalar parameters, fitted to the data's dtype and to their site's shape."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints

from torch_stiefel.infer.density.prior_gradients import prior_terms
from torch_stiefel.models.prior_conflict import WatchedPrior

PriorChoice = Distribution | Literal["flat"] | None


def check_prior(
    name: str, choice: object, least: float = 0, most: float = math.inf, *, fills: bool = False
) -> None:
    """Take only None, "flat" or a distribution that keeps within the bounds, or `fills` them."""
    if choice is None or (isinstance(choice, str) and choice == "flat"):
        return
    if not isinstance(choice, Distribution):
        raise TypeError(f'{name} must be a distribution, "flat" or None, not {choice!r}.')
    support = _scalar_base(choice).support
    lower = torch.as_tensor(getattr(support, "lower_bound", -math.inf))
    upper = torch.as_tensor(getattr(support, "upper_bound", math.inf))
    if (lower < least).any() or (upper > most).any():
        raise ValueError(f"{name} must keep between {least} and {most}, but has support {support}.")
    if fills and ((lower > least).any() or (upper < most).any()):
        kind = "positive" if least == 0 else "real"
        raise ValueError(f"{name} must allow all {kind} numbers, but has support {support}.")


def _scalar_base(base: Distribution) -> Distribution:
    while isinstance(base, torch.distributions.Independent):
        base = base.base_dist
    return base


class Prior(dist.TorchDistribution):
    """The distribution `base`, or the improper flat one for None, as one event shaped as `like`."""

    arg_constraints: dict[str, Any] = {}

    def __init__(
        self,
        base: Distribution | None,
        like: Tensor,
        flat_support: constraints.Constraint = constraints.positive,
    ) -> None:
        self.base, self.like = None if base is None else _scalar_base(base), like
        self._support: Any = flat_support if self.base is None else self.base.support
        super().__init__(torch.Size(), like.shape, validate_args=False)

    @classmethod
    def chosen(
        cls,
        name: str,
        choice: PriorChoice,
        default: Distribution,
        like: Tensor,
        flat_support: constraints.Constraint = constraints.positive,
    ) -> "Prior":
        """The prior that the option `name` asks for."""
        if not isinstance(choice, Distribution):
            return cls(default if choice is None else None, like, flat_support)
        shape = choice.batch_shape + choice.event_shape
        if shape != like.shape and (choice.event_shape or shape not in ((), (1,) * like.dim())):
            raise ValueError(
                f"{name} must draw one number or shape {tuple(like.shape)}, not {tuple(shape)}."
            )
        return cls(choice, like)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(self._support, self.like.dim() - self._support.event_dim)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = torch.Size((*sample_shape, *self.event_shape))
        if self.base is None:  # It has no draws, but engines ask for one to learn the shape.
            return biject_to(self._support)(self.like.new_zeros(shape))
        batch = shape[: len(shape) - len(self.base.event_shape)]
        return self.base.expand(batch).sample().to(self.like)

    def log_prob(self, value: Tensor) -> Tensor:
        batch = value.shape[: value.dim() - self.like.dim()]
        if self.base is None:
            return value.new_zeros(batch)
        return self.base.log_prob(value).reshape(*batch, -1).sum(-1)

    def nearest(self, value: Tensor) -> Tensor:
        """`value`, with any entry outside the support moved well inside it."""
        inside = biject_to(self._support)(torch.zeros_like(value)).to(value)
        return torch.where(self._support.check(value), value, inside)

    def terms(self, value: Tensor, with_density: bool) -> tuple[Tensor | float, Tensor]:
        """The log density, or 0 if it is not wanted, and its gradient, for (chains, ...)."""
        if self.base is None:
            return 0.0, torch.zeros_like(value)
        density, gradient = prior_terms(self.base, value, with_density)
        return 0.0 if density is None else density, gradient

    def watched(self, option: str) -> WatchedPrior:
        """This prior, with the advice to give if it overrules the data."""
        return WatchedPrior(self, f"Give a wider {option}, in the data's units.")


class Gaps(Prior):
    """The steps between draws from `prior`, sorted downwards, and on to zero."""

    def __init__(self, prior: Prior) -> None:
        super().__init__(prior.base, prior.like)
        self.prior, self._support = prior, constraints.positive
        self.log_orders = math.lgamma(len(prior.like) + 1)

    @staticmethod
    def between(descending: Tensor) -> Tensor:
        return -descending.diff(append=torch.zeros_like(descending[..., :1]))

    @staticmethod
    def summed(gaps: Tensor) -> Tensor:
        return gaps.flip(-1).cumsum(-1).flip(-1)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        if self.base is None:
            return super().sample(sample_shape)
        return self.between(self.prior.sample(sample_shape).sort(descending=True).values)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.prior.log_prob(self.summed(value)) + self.log_orders


class Arcsine(dist.TorchDistribution):
    """The distribution on (−1, 1) with density 1 / (π √(1 − x²)), or its `positive` half."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, positive: bool, batch_shape: Sequence[int] = ()) -> None:
        self.positive, self.arc = positive, math.pi / (1 + positive)
        super().__init__(torch.Size(batch_shape), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.positive - 1.0, 1.0)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "Arcsine":
        return Arcsine(self.positive, batch_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        uniform = torch.rand(self.shape(torch.Size(sample_shape)), dtype=torch.float64)
        return (self.arc * uniform).cos()

    def log_prob(self, value: Tensor) -> Tensor:
        return -0.5 * torch.log1p(-value.square()) - math.log(self.arc)
