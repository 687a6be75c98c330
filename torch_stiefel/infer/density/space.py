"""The latent sites of a model, laid out as one unconstrained vector for each chain."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.constraints import Constraint

from torch_stiefel._checks import check_choice
from torch_stiefel._upstream.sites import is_deterministic
from torch_stiefel.constraints import frame_support, is_disconnected, stiefel
from torch_stiefel.infer.density.reparam import CHARTS
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.transforms import PolarTransform


@dataclass(frozen=True)
class Site:
    """One latent site. With no `transform`, its support is found anew in each run of the model."""

    name: str
    shape: torch.Size
    coordinate_shape: torch.Size
    dtype: torch.dtype
    transform: Transform | None
    frames: stiefel | None


class Space:
    """Sites in a fixed order, and the conversions between them and positions (chains, size)."""

    def __init__(self, sites: list[Site], derived: Values, device: torch.device) -> None:
        self.sites, self.device = sites, device
        self.derived = derived  # Examples of the `pyro.deterministic` sites.
        self.dtype = functools.reduce(torch.promote_types, [site.dtype for site in sites])
        self.sizes = [site.coordinate_shape.numel() for site in sites]
        self.size = sum(self.sizes)

    @classmethod
    def of(cls, model: Callable[[], object]) -> "Space":
        """Run the model once, with validation as the user set it, and read off its sites."""
        with torch.no_grad(), poutine.block():
            trace = poutine.trace(InitMessenger(_any_value)(model)).get_trace()
            trace.compute_log_prob()
        sites, derived, devices = [], {}, set()
        node: Any
        for name, node in trace.nodes.items():
            if node["type"] != "sample":
                continue
            if site_is_subsample(node):
                if len(node["value"]) < node["fn"].size:
                    raise ValueError(
                        f"The plate {name!r} takes a subsample, and HMC needs all the data. Drop "
                        "subsample_size, or use variational inference."
                    )
            elif is_deterministic(node):
                derived[name] = node["value"]
            elif not node["is_observed"]:
                sites.append(_describe(name, node["fn"].support, node["value"]))
                devices.add(node["value"].device)
        if not any(site.coordinate_shape.numel() for site in sites):
            raise ValueError("The model has no latent site: no pyro.sample without obs.")
        if len(devices) > 1:
            raise ValueError(
                f"The latent sites are on several devices: {sorted(map(str, devices))}. Build "
                "every prior from tensors on the data's device."
            )
        for site in sites:
            check_choice(f"The dtype of {site.name!r}", site.dtype, (torch.float32, torch.float64))
        return cls(sites, derived, devices.pop())

    def anchored(self, method: str, values: Mapping[str, Tensor]) -> "Space":
        """The same sites, with each connected Stiefel one in a chart centred at its value."""

        def centre(site: Site) -> Site:
            if site.frames is None or is_disconnected(site.frames):
                return site
            chart = CHARTS[method](site.frames.n, site.frames.p, values[site.name])
            return replace(site, transform=chart, coordinate_shape=chart.inverse_shape(site.shape))

        return Space([centre(site) for site in self.sites], self.derived, self.device)

    def for_optimising(self) -> "Space":
        """The same sites, in coordinates whose modes are those of the density on the manifold.

        A chart's Jacobian would move them, and with little repulsion the polar map's own mode is
        near the singular matrix zero.
        """

        def expand(site: Site) -> Site:
            if site.frames is None:
                return site
            n, p, special = site.frames.n, site.frames.p, site.frames.special
            transform = PolarTransform(n, p, repulsion=2 * n + 20, special=special)
            return replace(site, transform=transform, coordinate_shape=site.shape)

        return Space([expand(site) for site in self.sites], self.derived, self.device)

    def split(self, position: Tensor) -> list[Tensor]:
        """Each site's coordinates, with a leading chain dimension."""
        parts = list(position.split_with_sizes(self.sizes, 1))
        for index, site in enumerate(self.sites):
            # Even a call that does nothing shows in the cost of a small model's gradient.
            if len(site.coordinate_shape) != 1:
                parts[index] = parts[index].reshape(position.shape[0], *site.coordinate_shape)
            if site.dtype != position.dtype:
                parts[index] = parts[index].to(site.dtype)
        return parts

    def join(self, parts: list[Tensor]) -> Tensor:
        """The inverse of `split`."""
        flat = [
            part if part.dim() == 2 else part.reshape(part.shape[0], size)
            for part, size in zip(parts, self.sizes, strict=True)
        ]
        return torch.cat(flat, 1)


def _any_value(site: dict) -> Tensor:
    law = site["fn"]
    if law.support.is_discrete:
        raise ValueError(
            f"The latent site {site['name']!r} is discrete, and HMC needs continuous ones. Sum it "
            "out, for example with MixtureSameFamily, or observe it."
        )
    frames = frame_support(law.support)
    try:
        example = law.sample()
    except (
        NotImplementedError
    ):  # An improper prior, which can only say its dtype through a density.
        example = law.log_prob(torch.zeros(law.shape())).new_zeros(law.shape())
    if frames is not None:
        return example
    transform = biject_to(law.support)
    return transform(example.new_zeros(transform.inverse_shape(example.shape)))


def _describe(name: str, support: Constraint, value: Tensor) -> Site:
    transform = biject_to(support)
    while isinstance(transform, torch.distributions.IndependentTransform):
        transform = transform.base_transform
    frames = frame_support(support)
    if frames is not None and is_disconnected(frames) and not isinstance(transform, PolarTransform):
        transform = PolarTransform(frames.n, frames.p)  # A chart reaches only half of O(n).
    is_fixed = frames is not None or not _holds_tensor(support)
    shape = torch.Size(transform.inverse_shape(value.shape))
    return Site(name, value.shape, shape, value.dtype, transform if is_fixed else None, frames)


def _holds_tensor(part: object) -> bool:
    """Whether a support has tensor bounds, which might depend on other latent sites."""
    if isinstance(part, Constraint):
        return any(map(_holds_tensor, vars(part).values()))
    return (
        any(map(_holds_tensor, part)) if isinstance(part, list | tuple) else torch.is_tensor(part)
    )
