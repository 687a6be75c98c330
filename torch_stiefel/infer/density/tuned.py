"""What a model may offer the engines beyond its Pyro code."""

from collections.abc import Callable, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

Values = dict[str, Tensor]

# (values with a leading chain dimension, whether the log density is wanted) to the float64 log
# joint density of shape (chains,), or None, and its gradient in each value.
FusedDensity = Callable[[Values, bool], tuple[Tensor | None, Values]]


class TunedModel:
    """A Pyro model that knows its own symmetries, and perhaps its own gradient."""

    dims: Mapping[str, tuple[str, ...]] = {}
    _redrawn: tuple[str, ...] = ()  # Latent sites whose variational draws the model widens itself.

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError

    def _fused_density(self, *args: Any, **kwargs: Any) -> FusedDensity | None:
        """A faster form of the log joint density for these arguments of the model, if there is one.

        The sampler checks it against the Pyro code before use, so a subclass cannot go wrong.
        """
        return None

    def _align(self, samples: Values) -> Values:
        """Undo the symmetries in draws of shape (chains, draws, ...). Large sites may be absent."""
        return samples

    def _pointwise_log_likelihood(
        self, *args: Any, **kwargs: Any
    ) -> Callable[[Values], Values] | None:
        """From one draw to each observation's log density, if the Pyro code only has their sum."""
        return None


def prior_terms(
    prior: Distribution, value: Tensor, with_density: bool
) -> tuple[Tensor | None, Tensor]:
    """A prior's share of a `FusedDensity`, for a value of shape (chains, ...)."""
    law: Any = prior.base_dist if isinstance(prior, dist.Independent) else prior
    if type(law) is dist.Normal:
        gradient = (law.loc - value) / law.scale.square()
    elif type(law) is dist.LogNormal:
        gradient = ((law.loc - value.log()) / law.scale.square() - 1) / value
    elif type(law) is dist.HalfNormal:
        gradient = -value / law.scale.square()
    elif type(law) is dist.HalfCauchy:
        gradient = -2 * value / (law.scale.square() + value.square())
    elif type(law) is dist.Exponential:
        gradient = (-law.rate).expand_as(value)
    else:
        with torch.enable_grad():
            leaf = value.detach().requires_grad_()
            total = prior.log_prob(leaf).sum()
        gradient = (
            torch.autograd.grad(total, leaf)[0] if total.requires_grad else torch.zeros_like(value)
        )
    if not with_density:
        return None, gradient
    return prior.log_prob(value).reshape(len(value), -1).sum(-1, dtype=torch.float64), gradient
