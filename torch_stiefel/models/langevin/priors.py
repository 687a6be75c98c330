"""Priors on the concentrations."""

import math
from collections.abc import Sequence
from typing import Any, Self

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import broadcast_all

from torch_stiefel._utils.arrays import takes_arrays


class TruncatedExponential(dist.TorchDistribution):
    """The exponential distribution on [low, ∞), with density rate · exp(−rate (x − low)).

    As a prior on concentrations it keeps a mixture from explaining everything by one wide cluster.

    Args:
        rate: Positive; the mean is low + 1 / rate.
        low: The least value.
        validate_args: Whether to check the parameters and the values.
    """

    arg_constraints = {"rate": constraints.positive, "low": constraints.real}
    has_rsample = True

    @takes_arrays
    def __init__(
        self, rate: Tensor | float, low: Tensor | float, validate_args: bool | None = None
    ) -> None:
        is_mixed = isinstance(rate, Tensor) and not isinstance(low, Tensor)
        self.rate, self.low = broadcast_all(rate, torch.full_like(rate, low) if is_mixed else low)  # type: ignore[arg-type]
        # A plain number as the bound tells the engines that it depends on no other site.
        self._bound = low if isinstance(low, int | float) else self.low
        super().__init__(self.rate.shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        """The numbers from `low` up."""
        return constraints.greater_than_eq(self._bound)

    @property
    def mean(self) -> Tensor:
        """low + 1 / rate."""
        return self.low + 1 / self.rate

    @property
    def variance(self) -> Tensor:
        """1 / rate²."""
        return self.rate**-2

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same distribution with a larger batch shape."""
        return type(self)(self.rate.expand(batch_shape), self._bound, self._validate_args)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of shape sample_shape + batch_shape."""
        noise = self.rate.new_empty(self.shape(torch.Size(sample_shape))).exponential_()
        return self.low + noise / self.rate

    @takes_arrays
    def log_prob(self, value: Tensor) -> Tensor:
        """The log density against length."""
        if self._validate_args:
            self._validate_sample(value)
        density = self.rate.log() - self.rate * (value - self.low)
        return torch.where(value >= self.low, density, -math.inf)


class WeakPrior(dist.TorchDistribution):
    """The distribution under which log(1 + κ) is half-normal with scale 10.

    Its density is flat near 0 and then falls nearly as 1 / κ, so up to κ = 10¹² it weighs less than
    one observation does.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.positive
    has_rsample = True

    def __init__(self, like: Tensor, batch_shape: Sequence[int] = ()) -> None:
        self._logarithm = dist.HalfNormal(like.new_full((), 10.0), validate_args=False)
        super().__init__(torch.Size(batch_shape), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        return type(self)(self._logarithm.scale, batch_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._logarithm.rsample(self.shape(torch.Size(sample_shape))).expm1()

    def log_prob(self, value: Tensor) -> Tensor:
        return self._logarithm.log_prob(value.log1p()) - value.log1p()


def read_prior(prior: Distribution | str) -> Distribution:
    """The distribution that `concentration_prior` names, which must draw one positive number."""
    if isinstance(prior, str) and prior == "weak":
        return WeakPrior(torch.empty(0, dtype=torch.float64))
    is_scalar = isinstance(prior, Distribution) and not prior.batch_shape and not prior.event_shape
    if (
        isinstance(prior, str)
        or not is_scalar
        or not getattr(prior.support, "lower_bound", -1) >= 0
    ):
        raise ValueError(
            'concentration_prior must be "weak", or a distribution of one positive number, such as '
            f"Gamma(2.0, 0.1), which every column then has; but it is {prior!r}."
        )
    return prior


def prior_like(prior: Distribution, like: Tensor) -> Any:
    """The same distribution, as Pyro's class, in the dtype and on the device of `like`."""

    def moved(value: Tensor) -> Tensor:
        # Filling a tensor on the device does not block, as copying a number to it would.
        is_number = value.is_cpu and not value.requires_grad
        return like.new_full((), float(value)) if is_number else value.to(like)

    family = getattr(dist, type(prior).__name__, None)
    if isinstance(prior, WeakPrior):
        return WeakPrior(like)
    if isinstance(prior, TruncatedExponential):
        return TruncatedExponential(moved(prior.rate), float(prior.low))
    if family is None or not issubclass(family, type(prior)):
        return prior
    try:
        parameters = {name: moved(getattr(prior, name)) for name in prior.arg_constraints}
        return family(**parameters, validate_args=False)  # Validation reads every value.
    except (TypeError, AttributeError):  # Its constructor takes more than tensors.
        return prior
