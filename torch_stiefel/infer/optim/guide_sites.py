"""The shapes of one latent site as `AutoStiefelNormal` holds it, plates and subsamples included."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.constraints import softplus_positive
from pyro.ops.tensor_utils import periodic_repeat
from torch import Tensor
from torch.distributions import biject_to, transform_to
from torch.distributions.constraints import Constraint

from torch_stiefel._upstream.autoguide import helpful_support_errors
from torch_stiefel._upstream.sites import validation_off
from torch_stiefel.constraints import frame_support, require_frames, stiefel
from torch_stiefel.geometry.frames import determinant_sign, manifold_dimension, scale_last_column
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.infer.optim.centre import column_spread
from torch_stiefel.infer.optim.lbfgs import maximise


@dataclass(frozen=True)
class GuideSite:
    """A site's support, and how many trailing dimensions its tensors have beyond its plates.

    A frame's location is an n × p matrix whose polar factor is the mean. It starts with entries of
    size 1, so that one learning rate suits it and the model's other sites.
    """

    name: str
    support: Constraint
    frames: stiefel | None
    plates: tuple[str, ...]
    is_local: bool  # Whether one of the plates takes a subsample.
    event_dim: int
    loc_dim: int
    coordinate_dim: int
    coordinate_shape: torch.Size  # With every plate at its full size.

    @classmethod
    def of(cls, node: Any) -> tuple["GuideSite", Tensor]:
        """The site of a node in a trace, and the location that gives the node's value."""
        name, distribution, value = node["name"], node["fn"], node["value"].detach()
        value = value.expand(torch.broadcast_shapes(value.shape, distribution.shape()))
        frames = frame_support(distribution.support)
        if frames:
            require_frames(f"The starting value of {name!r}", value, frames)
            loc = math.sqrt(frames.n) * value
        else:
            with helpful_support_errors(node):
                loc = biject_to(distribution.support).inv(value)
        loc_dim, is_local = distribution.event_dim + loc.dim() - value.dim(), False
        for plate in node["cond_indep_stack"]:
            if plate.full_size not in (None, plate.size):
                loc, is_local = periodic_repeat(loc, plate.full_size, plate.dim - loc_dim), True
        shape = (*loc.shape[:-2], manifold_dimension(frames.n, frames.p)) if frames else loc.shape
        site = cls(
            name,
            distribution.support,
            frames,
            tuple(plate.name for plate in node["cond_indep_stack"]),
            is_local,
            distribution.event_dim,
            loc_dim,
            loc_dim - bool(frames),
            torch.Size(shape),
        )
        return site, loc.clone(memory_format=torch.contiguous_format)

    def value_at(self, loc: Tensor) -> Tensor:
        """The site's value at the Gaussian's mean."""
        if not self.frames:
            return biject_to(self.support)(loc)
        base = polar(loc)
        return scale_last_column(base, determinant_sign(base)) if self.frames.special else base

    def rein_in(self, raw_scale: Tensor) -> None:
        """Shrink a frame's scales, in place, wherever a column's variances add up to more than 1.

        That is the spread of uniform frames. A wider Gaussian gathers opposite its own centre, and
        a guide that starts far from the mode would grow towards it there instead of moving.
        """
        if not self.frames:
            return
        to_scale = transform_to(softplus_positive)
        scale = to_scale(raw_scale)
        excess = column_spread(scale.square(), self.frames)
        shrunk = to_scale.inv(0.999 * scale * excess.rsqrt())
        raw_scale.copy_(torch.where(excess > 1, shrunk, raw_scale))

    def times(self, factor: Tensor, shared: Tensor) -> Tensor:
        """The coordinates' part of factor · shared, with particles to the left of the plates."""
        shared = shared.reshape(*shared.shape[:-1], *[1] * self.coordinate_dim, shared.shape[-1])
        return torch.einsum("...r,...r->...", factor, shared.to(factor.dtype))

    def require_whole(self, scale: Tensor) -> None:
        """Refuse a subsample of a site that first came whole, and so was coupled to others."""
        if scale.shape != self.coordinate_shape:
            raise ValueError(
                f"The site {self.name!r} is subsampled now, but was not when the guide first ran. "
                "Make the first call with a minibatch, or use rank=0."
            )


def maximise_frames(model: Callable[[], object], nodes: dict[str, Any]) -> bool:
    """Move the frames among a trace's nodes to a mode, given the values of the other nodes.

    Adam remembers for thousands of steps the steep gradients that a strong column meets on its
    way, and a weak column hardly moves in that time. Returns whether the frames are firmly held:
    whether they gained more than a nat for each entry.
    """
    starts = [
        GuideSite.of(node | {"cond_indep_stack": ()})
        for node in nodes.values()
        if frame_support(node["fn"].support)
    ]
    if not starts:
        return False
    fixed = {name: node["value"] for name, node in nodes.items()}

    def frames_at(position: Tensor) -> dict[str, Tensor]:
        parts = position.split([loc.numel() for _, loc in starts])
        return {
            site.name: site.value_at(part.view_as(loc).to(loc))
            for (site, loc), part in zip(starts, parts, strict=True)
        }

    @torch.enable_grad()
    def log_density(position: Tensor) -> tuple[Tensor, Tensor]:
        leaf = position.detach().requires_grad_()
        trace = poutine.trace(poutine.condition(model, fixed | frames_at(leaf))).get_trace()
        density = trace.log_prob_sum() + 0 * leaf.sum()  # It may not depend on the frames.
        return density.detach(), torch.autograd.grad(density, leaf)[0]

    start = torch.cat([loc.flatten() for _, loc in starts])
    with poutine.block(), validation_off():
        top = maximise(log_density, start, longest_step=1.0)
        gain = top.log_density - log_density(start)[0]
    for name, frame in frames_at(top.position).items():
        nodes[name]["value"] = frame
    return bool(gain > len(start))
