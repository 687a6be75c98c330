"""One run of a model with some latent sites held at a draw, and what its sites then are."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.distributions import (
    Delta,
    ExpandedDistribution,
    ImproperUniform,
    Independent,
    MaskedDistribution,
    Unit,
)
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to, constraints

from torch_stiefel._upstream.sites import own_mask
from torch_stiefel.constraints import frame_support
from torch_stiefel.infer.density.sites import OBSERVED, UNOBSERVED, Nodes, point_in_support
from torch_stiefel.infer.results.simulation import draw_from


class ConditionedRun(Messenger):
    """Runs the model at once. Latent sites take their values in `held`, and the rest are drawn.

    Deterministic sites are always recomputed. With `new_data`, observed sites are drawn as well.
    A run that `explores` only finds out what the sites are, and makes do with any value for a site
    that cannot be drawn.

    Attributes:
        nodes: Pyro's record of each site.
        drawn: The latent sites that were not in `held`, or were there in another shape.
        subsampled: The plates that took only some of their entries.
    """

    def __init__(
        self,
        model: Callable[[], object],
        held: Mapping[str, Tensor],
        *,
        new_data: bool = False,
        explores: bool = False,
    ) -> None:
        super().__init__()
        self._held, self._new_data, self._explores = held, new_data, explores
        self.nodes: Nodes = {}
        self.drawn: list[str] = []
        self.subsampled: list[str] = []
        with self:
            model()

    @property
    def latent(self) -> list[str]:
        """The sites that were given no observation."""
        return [name for name, node in self.nodes.items() if not node["is_observed"]]

    @property
    def observed(self) -> list[str]:
        """The sites that were given data."""
        return [name for name, node in self.nodes.items() if holds_data(node)]

    @property
    def imputed(self) -> list[str]:
        """The names that were given to `pyro.sample` with an `obs_mask`."""
        return [x for x in self.nodes if {x + OBSERVED, x + UNOBSERVED} <= self.nodes.keys()]

    @property
    def imputations(self) -> set[str]:
        """The latent sites that fill the gaps of those."""
        return {name + UNOBSERVED for name in self.imputed}

    @property
    def returned(self) -> list[str]:
        """The sites with a value that the user named: no factors, and no halves of `obs_mask`."""
        halves = {name + ending for name in self.imputed for ending in (OBSERVED, UNOBSERVED)}
        return [x for x, node in self.nodes.items() if not (x in halves or is_factor(node))]

    def log_density(self, name: str) -> Tensor:
        """A site's terms of the log joint density, scaled, and zero where masked."""
        node = self.nodes[name]
        fn, value, mask = node["fn"], node["value"], mask_of(node)
        if isinstance(mask, Tensor) and holds_data(node) and fn.support.is_discrete:
            # A gap may be marked by a number that is no index.
            value = value.where(mask[(..., *[None] * len(fn.event_shape))], 0)
        density = fn.log_prob(value, *node["args"], **node["kwargs"])
        if has_moving_support(node):
            density = density.where(fn.support.check(value), -math.inf)
        return scale_and_mask(density, node["scale"], mask)

    def _pyro_sample(self, msg: Any) -> None:
        msg["stop"] = True  # Handlers around the caller have no part in this run.
        name = msg["name"]
        if site_is_subsample(msg):
            return
        if msg["is_observed"]:
            # A fitted parameter on which the caller now conditions is no observation.
            if self._new_data and holds_data(msg) and name not in self._held:
                msg["value"] = _replicate(msg)
        elif name in self._held and _fits(self._held[name], msg):
            msg["value"] = self._held[name]
        else:
            self.drawn.append(name)
            msg["value"] = _any_value(msg) if self._explores else _draw(msg, msg["fn"])

    def _pyro_post_sample(self, msg: Any) -> None:
        if not site_is_subsample(msg):
            self.nodes[msg["name"]] = msg
        elif len(msg["value"]) < msg["fn"].size:
            self.subsampled.append(msg["name"])


def is_factor(node: Mapping[str, Any]) -> bool:
    """Whether `pyro.factor` made this site."""
    return isinstance(innermost(node["fn"]), Unit)


def holds_data(node: Mapping[str, Any]) -> bool:
    """Factors, deterministic sites and those that a reparameteriser replaces also look observed."""
    return node["is_observed"] and not isinstance(innermost(node["fn"]), Unit | Delta)


def innermost(fn: Any) -> Any:
    """A distribution without its `.mask`, `.to_event` and `.expand`."""
    while isinstance(fn, MaskedDistribution | Independent | ExpandedDistribution):
        fn = fn.base_dist
    return fn


def mask_of(node: Mapping[str, Any]) -> Tensor | bool | None:
    """Which entries of a site's batch count, by `poutine.mask` and the distribution's `.mask`."""
    outer, inner = node["mask"], own_mask(node["fn"])
    if outer is False or inner is False:
        return False
    masks = [one for one in (outer, inner) if isinstance(one, Tensor)]
    return masks[0] & masks[-1] if masks else None


def plates_of(node: Mapping[str, Any]) -> frozenset[str]:
    """The names of the plates around a site."""
    return frozenset(frame.name for frame in node["cond_indep_stack"])


def has_moving_support(node: Mapping[str, Any]) -> bool:
    """Whether a bound of the support is a tensor, which may differ from draw to draw."""
    try:
        support = innermost(node["fn"]).support
    except NotImplementedError:
        return False
    return any(torch.is_tensor(getattr(support, x, None)) for x in ("lower_bound", "upper_bound"))


def is_improper(node: Mapping[str, Any]) -> bool:
    """Whether a latent site has no density of its own, or a flat one whose integral is not 1."""
    fn, value = node["fn"], node["value"]
    if mask_of(node) is False or isinstance(innermost(fn), ImproperUniform):
        return True
    try:
        transform = biject_to(fn.support)
    except NotImplementedError:  # As for a discrete site.
        return False
    support = fn.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if frame_support(support):
        return False
    ones = value.new_ones(transform.inverse_shape(value.shape))
    first = fn.log_prob(transform(0.3 * ones))
    for x in (-0.7, 1.9, 40, 1e15):  # Near 1, a wide prior is flat to within rounding.
        if (point := transform(x * ones)).isfinite().all() and (fn.log_prob(point) != first).any():
            return False
    if not hasattr(support, "upper_bound"):
        return bool((transform(60 * ones) - transform(30 * ones)).abs().max() > 9)
    widths = (support.upper_bound - getattr(support, "lower_bound", -math.inf)) + 0 * value
    return bool((first.sum() + widths.log().sum()).abs() > 1e-3 * value.numel())


def is_unnormalised(node: Mapping[str, Any]) -> bool:
    """Whether the site's distribution says that its `log_prob` lacks a constant."""
    fn = innermost(node["fn"])
    fn = innermost(getattr(fn, "law", fn))  # Inside a `StiefelReparam`.
    return not getattr(fn, "is_normalized", True)


def _fits(value: Tensor, node: Mapping[str, Any]) -> bool:
    shape = node["fn"].shape()
    spare = value.dim() - len(shape)
    pairs = list(zip(value.shape, (1,) * spare + shape, strict=False))
    # Imputed values have the shape of the data, to which their distribution only broadcasts.
    is_imputed = node["name"].endswith(UNOBSERVED)
    return spare >= 0 and all(size == own or (is_imputed and own == 1) for size, own in pairs)


def _replicate(node: Mapping[str, Any]) -> Tensor:
    """A draw in the shape of the data, and in their dtype if that loses nothing."""
    fn, data = node["fn"], torch.as_tensor(node["value"])
    batch = list(data.shape[: max(0, data.dim() - len(fn.event_shape))])
    for frame in node["cond_indep_stack"]:  # Along a plate, the data may be those of other inputs.
        if frame.vectorized and frame.size > 0 and len(batch) >= -frame.dim:
            batch[frame.dim] = 1
    with contextlib.suppress(RuntimeError):
        if (shape := torch.broadcast_shapes(batch, fn.batch_shape)) != fn.batch_shape:
            fn = fn.expand(shape)
    value = _draw(node, fn)
    if data.dtype == torch.int64 and fn.support.is_discrete:
        return value.long()
    return value.to(data.dtype) if data.is_floating_point() else value


def _draw(node: Mapping[str, Any], fn: Any) -> Tensor:
    try:
        return draw_from(fn, *node["args"], **node["kwargs"])
    except NotImplementedError:
        raise NotImplementedError(
            f"The site {node['name']!r} cannot be drawn: give {type(innermost(fn)).__name__} a "
            "sample method."
        ) from None


def _any_value(node: Mapping[str, Any]) -> Tensor:
    try:
        return node["fn"].sample()
    except NotImplementedError:
        return point_in_support(node["fn"], torch.zeros(()))
