"""The gradients of common priors, written out: autograd would slow a small PPCA fit by a third."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution


def prior_terms(
    prior: Distribution, value: Tensor, with_density: bool
) -> tuple[Tensor | None, Tensor]:
    """A prior's share of a `JointDensity`, for a value of shape (chains, ...)."""
    base: Any = prior.base_dist if isinstance(prior, dist.Independent) else prior
    if type(base) is dist.Normal:
        gradient = (base.loc - value) / base.scale.square()
    elif type(base) is dist.LogNormal:
        gradient = ((base.loc - value.log()) / base.scale.square() - 1) / value
    elif type(base) is dist.HalfNormal:
        gradient = -value / base.scale.square()
    elif type(base) is dist.HalfCauchy:
        gradient = -2 * value / (base.scale.square() + value.square())
    elif type(base) is dist.InverseGamma:
        gradient = (base.rate / value - base.concentration - 1) / value
    elif type(base) is dist.Exponential:
        gradient = (-base.rate).expand_as(value)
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
