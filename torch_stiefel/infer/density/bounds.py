"""Log densities that are −∞ outside a support with bounds.

Torch leaves that to validation, which must be off while a sampler runs. Without it, many log
densities go on smoothly past their bounds, and a latent bound is free to pass the data.
"""

import math
from typing import Any

import torch
from pyro.distributions import ImproperUniform
from pyro.distributions.torch_distribution import ExpandedDistribution, MaskedDistribution
from torch import Tensor
from torch.distributions import Independent, MixtureSameFamily, TransformedDistribution, constraints
from torch.distributions.constraints import Constraint

from torch_stiefel._upstream.sites import mask_of

Bounds = tuple[Any, Any]  # Lower and upper: numbers, tensors or None.

_WRAPPERS = (Independent, MaskedDistribution, ExpandedDistribution)


def bounds_of(support: Constraint) -> Bounds:
    """The bounds on each entry."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)


def is_box(support: Constraint) -> bool:
    """Whether the support is an interval for each entry."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support is constraints.real or any(x is not None for x in bounds_of(support))


def narrowed(support: Constraint, limits: Bounds) -> Constraint:
    """The part of a box that lies within `limits`, which are tensors or None."""
    (lower, upper), (least, most) = bounds_of(support), limits
    if least is not None:
        lower = least if lower is None else least.clamp(min=lower)
    if most is not None:
        upper = most if upper is None else most.clamp(max=upper)
    if upper is None:
        return constraints.greater_than(lower)
    return constraints.less_than(upper) if lower is None else constraints.interval(lower, upper)


def is_improper(fn: Any) -> bool:
    """Whether a prior is flat on a support that has no end."""
    if isinstance(fn, MaskedDistribution) and mask_of(fn) is False:
        return any(bound is None for bound in bounds_of(fn.support))
    if isinstance(fn, _WRAPPERS):
        return is_improper(fn.base_dist)
    return isinstance(fn, ImproperUniform) and any(x is None for x in bounds_of(fn.support))


def may_be_outside(fn: Any, is_observed: bool) -> bool:
    """Whether a site has bounds that might move, and that no map keeps its value within."""
    if isinstance(fn, _WRAPPERS):
        return may_be_outside(fn.base_dist, is_observed)
    if isinstance(fn, MixtureSameFamily):
        return may_be_outside(fn.component_distribution, True)
    if _hides_bounds(fn):
        return has_bounds(fn.base_dist) or may_be_outside(fn.base_dist, True)
    return is_observed and any(map(torch.is_tensor, bounds_of(_support(fn))))


def has_bounds(fn: Any) -> bool:
    """Whether a continuous distribution is zero beyond some bound on each entry."""
    support = _support(fn)
    return any(x is not None for x in bounds_of(support)) and not support.is_discrete


def excess(fn: Any, value: Tensor) -> Tensor:
    """How far the value lies outside the bounds, in the shape of its log density."""
    if isinstance(fn, _WRAPPERS):
        inner = excess(fn.base_dist, value)
        if isinstance(fn, MaskedDistribution):
            return inner.where(torch.as_tensor(mask_of(fn), device=inner.device), 0)
        return _summed(inner, len(fn.event_shape) - len(fn.base_dist.event_shape))
    if isinstance(fn, MixtureSameFamily):
        return excess(fn.component_distribution, value.unsqueeze(-1 - len(fn.event_shape))).amin(-1)
    if _hides_bounds(fn):
        dims = len(fn.event_shape) - len(fn.base_dist.event_shape)
        for transform in reversed(fn.transforms):
            value = transform.inv(value)
            dims += transform.domain.event_dim - transform.codomain.event_dim
        return _summed(excess(fn.base_dist, value), dims)
    lower, upper = bounds_of(_support(fn))
    below = torch.zeros_like(value) if lower is None else (lower - value).relu()
    return _summed(below if upper is None else below + (value - upper).relu(), len(fn.event_shape))


def bounded_log_prob(fn: Any, value: Tensor) -> Tensor:
    """`fn.log_prob`, and −∞ outside the bounds."""
    if isinstance(fn, Independent):
        return _summed(bounded_log_prob(fn.base_dist, value), fn.reinterpreted_batch_ndims)
    if isinstance(fn, MixtureSameFamily):
        each = bounded_log_prob(
            fn.component_distribution, value.unsqueeze(-1 - len(fn.event_shape))
        )
        return (each + fn.mixture_distribution.logits.log_softmax(-1)).logsumexp(-1)
    return torch.where(excess(fn, value) == 0, fn.log_prob(value), -math.inf)


def _hides_bounds(fn: Any) -> bool:
    """A plain `TransformedDistribution` claims the whole range of its last transform."""
    return getattr(type(fn), "support", None) is TransformedDistribution.support


def _support(fn: Any) -> Any:
    try:
        return fn.support
    except (AttributeError, NotImplementedError):  # An observed site needs only a `log_prob`.
        return None


def _summed(x: Tensor, dims: int) -> Tensor:
    return x.sum(list(range(-dims, 0))) if dims > 0 else x
