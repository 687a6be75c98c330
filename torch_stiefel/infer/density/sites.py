"""The latent sites of a model, as one run of it shows them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to
from torch.distributions.constraints import Constraint

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.random import seeded
from torch_stiefel.constraints import frame_support, is_disconnected, stiefel
from torch_stiefel.infer.density.bounds import Bounds, has_bounds, is_improper, narrowed
from torch_stiefel.transforms import PolarTransform

Nodes = dict[str, Any]  # Pyro's record of each sample site, by name.

# `pyro.sample(name, ..., obs_mask=...)` makes two sites with these endings, and joins them as name.
OBSERVED, UNOBSERVED = "_observed", "_unobserved"


@dataclass(frozen=True)
class Site:
    """A continuous latent site. With no `transform`, its support is found anew in each run."""

    name: str
    shape: torch.Size
    coordinate_shape: torch.Size
    dtype: torch.dtype
    transform: Transform | None
    frames: stiefel | None
    # Under `obs_mask`, each entry's row of coordinates, counted from 1. Observed entries have 0.
    rows: Tensor | None = None
    plates: tuple[tuple[str, int], ...] = ()  # Each plate's name, and its axis from the left.
    is_flat: bool = False  # Its prior is improper.
    limits: Bounds | None = None  # Beyond which the data would lie outside their support.

    def within_limits(self, support: Constraint) -> Constraint:
        """The part of its prior's support in which the site can be."""
        return support if self.limits is None else narrowed(support, self.limits)

    def mapped_into(self, support: Constraint, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value at coordinates `x`, and the terms of the log-Jacobian."""
        transform = biject_to(self.within_limits(support))
        if self.rows is not None:
            x = torch.cat([x.new_zeros(1, *x.shape[1:]), x])[self.rows]
        value = transform(x)
        jacobian = transform.log_abs_det_jacobian(x, value)
        if self.rows is not None:
            jacobian = jacobian.reshape(*self.rows.shape, -1).sum(-1).where(self.rows > 0, 0)
        return value, jacobian

    def coordinates_of(self, support: Constraint, value: Tensor) -> Tensor:
        """The inverse of the site's map."""
        x = (self.transform or biject_to(self.within_limits(support))).inv(value)
        return x if self.rows is None else x[self.rows > 0]


def sample_sites(model: Callable[[], object]) -> tuple[Nodes, list[str]]:
    """Run the model, with validation as the user set it. An improper prior follows the data.

    The list names its parameters that require a gradient.
    """
    given = [x for x in getattr(model, "args", ()) if torch.is_tensor(x) and x.is_floating_point()]
    like = given[0].new_zeros(()) if given else torch.zeros((), device=torch.get_default_device())
    improper: list[str] = []
    try:
        nodes, parameters = _traced(model, like, improper)
    except RuntimeError:  # Such as a product of float64 data and a float32 value.
        if not improper or like.dtype == torch.float64:
            raise
        return _traced(model, like.double(), improper)
    if not improper:
        return nodes, parameters
    proper = [x["log_prob"] for name, x in nodes.items() if name not in improper]
    widest = reduce(torch.promote_types, [one.dtype for one in proper], like.dtype)
    return (
        (nodes, parameters) if widest == like.dtype else _traced(model, like.to(widest), improper)
    )


def moving_observations(model: Callable[[], object], nodes: Nodes) -> set[str]:
    """The sites with bounds whose observed values depend on latent ones, as residuals do."""
    names = [k for k, x in nodes.items() if x["is_observed"] and has_bounds(x["fn"])]
    if not names:
        return set()
    with seeded(0), torch.enable_grad(), validation_off(), poutine.block():
        leaves = {
            name: x["value"].detach().requires_grad_(x["value"].is_floating_point())
            for name, x in nodes.items()
            if not x["is_observed"]
        }
        found: Nodes = poutine.trace(poutine.condition(model, leaves)).get_trace().nodes
    return {name for name in names if name in found and found[name]["value"].requires_grad}


def masked_observations(nodes: Nodes) -> list[str]:
    """The names that were given to `pyro.sample` with an `obs_mask`."""
    return [
        name
        for name in nodes
        if name + UNOBSERVED in nodes and nodes.get(name + OBSERVED, {}).get("is_observed")
    ]


def without_gaps(node: Any, filler: Tensor) -> Tensor:
    """An observed value with `filler` where it is masked. A NaN there would reach the gradient."""
    mask, value = node["mask"], node["value"]
    if not torch.is_tensor(mask):
        return value if mask is None or mask else filler
    return value.where(mask.reshape(*mask.shape, *[1] * len(node["fn"].event_shape)), filler)


def point_in_support(fn: Distribution, like: Tensor) -> Tensor:
    """A value of a continuous distribution, with the dtype and device of `like`."""
    transform = biject_to(fn.support)
    shape = transform.inverse_shape(fn.batch_shape + fn.event_shape)
    return transform(torch.zeros(shape, dtype=like.dtype, device=like.device))


def continuous_site(node: Any, joined: Tensor | None) -> Site:
    """Describe a latent site. `joined` is all the data, if the site imputes some of them."""
    support, value = node["fn"].support, node["value"] if joined is None else joined
    transform = biject_to(support)
    while isinstance(transform, torch.distributions.IndependentTransform):
        transform = transform.base_transform
    frames = frame_support(support)
    if frames is not None and is_disconnected(frames) and not isinstance(transform, PolarTransform):
        transform = PolarTransform(frames.n, frames.p)  # A chart reaches only half of O(n).
    is_fixed = frames is not None or not _holds_tensor(support)
    shape = torch.Size(transform.inverse_shape(value.shape))
    site = Site(
        node["name"], value.shape, shape, value.dtype, transform if is_fixed else None, frames
    )
    batch = value.shape[: value.dim() - len(node["fn"].event_shape)]
    if joined is None:
        plates = [one for one in node["cond_indep_stack"] if one.vectorized]
        axes = tuple((one.name, len(batch) + one.dim) for one in plates)
        is_flat = frames is None and (node["mask"] is False or is_improper(node["fn"]))
        return replace(site, plates=axes, is_flat=is_flat)
    # The observed entries have no density here. For a frame that is harmless: they are uniform.
    if frames is not None:
        return site
    missing = torch.as_tensor(node["mask"], device=value.device).expand(batch)
    rows = missing.flatten().cumsum(0).view(batch) * missing
    shape = torch.Size([int(missing.sum()), *shape[len(batch) :]])
    return replace(site, coordinate_shape=shape, transform=None, rows=rows)


def _traced(
    model: Callable[[], object], like: Tensor, improper: list[str]
) -> tuple[Nodes, list[str]]:
    any_value = partial(_any_value, like=like, improper=improper)
    with torch.no_grad(), poutine.block():
        trace = poutine.trace(InitMessenger(any_value)(model)).get_trace()
        nodes: Nodes = {name: x for name, x in trace.nodes.items() if x["type"] == "sample"}
        for name in masked_observations(nodes):
            observed = nodes[name + OBSERVED]
            observed["value"] = without_gaps(observed, nodes[name + UNOBSERVED]["value"])
        trace.compute_log_prob()
    values = {name: x["value"] for name, x in trace.nodes.items() if x["type"] == "param"}
    leaves = {name: getattr(x, "unconstrained", lambda x=x: x)() for name, x in values.items()}
    return nodes, [name for name, x in leaves.items() if getattr(x, "requires_grad", False)]


def _any_value(node: Any, like: Tensor, improper: list[str]) -> Tensor:
    fn = node["fn"]
    try:
        example = fn.sample()
    except NotImplementedError:
        improper.append(node["name"])
        density = fn.log_prob(point_in_support(fn, like))
        return point_in_support(fn, like.to(torch.promote_types(like.dtype, density.dtype)))
    if fn.support.is_discrete or frame_support(fn.support) is not None:
        return example
    return point_in_support(fn, example)


def _holds_tensor(part: object) -> bool:
    """Whether a support has tensor bounds, which might depend on other latent sites."""
    if isinstance(part, Constraint):
        return any(map(_holds_tensor, vars(part).values()))
    return (
        any(map(_holds_tensor, part)) if isinstance(part, list | tuple) else torch.is_tensor(part)
    )
