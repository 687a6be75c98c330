"""The gradients of common priors, written out: autograd would slow a small PPCA fit by a third."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution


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
    elif type(law) is dist.InverseGamma:
        gradient = (law.rate / value - law.concentration - 1) / value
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
