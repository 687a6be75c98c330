"""The latent sites of a model, laid out as one unconstrained vector for each chain."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from pyro.distributions import Unit
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torch_stiefel._upstream.sites import is_deterministic
from torch_stiefel._utils.checks import check_choice
from torch_stiefel.constraints import is_disconnected
from torch_stiefel.infer.density.bounds import may_be_outside
from torch_stiefel.infer.density.discrete import DiscreteSite, discrete_sites
from torch_stiefel.infer.density.reparam import CHARTS
from torch_stiefel.infer.density.sites import (
    UNOBSERVED,
    Site,
    continuous_site,
    masked_observations,
    moving_observations,
    sample_sites,
)
from torch_stiefel.infer.density.subsamples import Subsample, subsampled_around, subsampled_plates
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.transforms import PolarTransform


@dataclass(eq=False)
class Space:
    """Sites in a fixed order, and the conversions between them and positions (chains, size).

    Attributes:
        sites: The continuous latent sites, which make up a position.
        derived: Examples of the sites that follow from a position: deterministic and discrete.
        discrete: The discrete latent sites, by name.
        imputed: Examples of the sites that were given an `obs_mask`, with no gaps.
        subsampled: The plates that take a subsample. Sites inside them are not in `derived`.
        bounded: The sites whose values may fall outside the bounds of their distributions.
        factors: The sites of `pyro.factor`, which may be −∞ too.
        parameters: The `pyro.param`s that require a gradient.
    """

    sites: list[Site]
    derived: Values
    device: torch.device
    discrete: Mapping[str, DiscreteSite] = field(default_factory=dict)
    imputed: Values = field(default_factory=dict)
    subsampled: Mapping[str, Subsample] = field(default_factory=dict)
    bounded: frozenset[str] = frozenset()
    factors: frozenset[str] = frozenset()
    parameters: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.dtype = functools.reduce(torch.promote_types, [site.dtype for site in self.sites])
        self.sizes = [site.coordinate_shape.numel() for site in self.sites]
        self.size = sum(self.sizes)

    @classmethod
    def of(cls, model: Callable[[], object], subsample: bool = False) -> "Space":
        """Run the model, with validation as the user set it, and read off its sites."""
        nodes, parameters = sample_sites(model)
        plates = subsampled_plates(nodes, subsample)
        nodes = {name: node for name, node in nodes.items() if not site_is_subsample(node)}
        imputed = {name: nodes[name]["value"] for name in masked_observations(nodes)}
        joined = {name + UNOBSERVED: value for name, value in imputed.items()}
        discrete = discrete_sites(nodes, joined)
        sites, derived, devices = [], {}, set()
        for name, node in nodes.items():
            plate = subsampled_around(node, plates)
            if is_deterministic(node) or name in discrete:
                if plate is None:
                    derived[name] = joined.get(name, node["value"])
            elif not node["is_observed"]:
                if plate is not None and name in joined:
                    raise ValueError(
                        f"The missing values {name!r} are in the subsampled plate {plate!r}. Leave "
                        "them out with poutine.mask in place of obs_mask, or drop subsample_size."
                    )
                sites.append(continuous_site(node, joined.get(name)))
                devices.add(node["value"].device)
        if not any(site.coordinate_shape.numel() for site in sites):
            raise ValueError(
                "The model has no latent site with continuous values: no such pyro.sample is "
                "without obs."
            )
        if len(devices) > 1:
            raise ValueError(
                f"The latent sites are on several devices: {sorted(map(str, devices))}. Build "
                "every prior from tensors on the data's device."
            )
        for site in sites:
            check_choice(f"The dtype of {site.name!r}", site.dtype, (torch.float32, torch.float64))
        bounded = frozenset(
            k for k, x in nodes.items() if may_be_outside(x["fn"], x["is_observed"])
        ) | moving_observations(model, nodes)
        factors = frozenset(k for k, x in nodes.items() if isinstance(x["fn"], Unit))
        known = discrete, imputed, plates, bounded, factors, parameters
        return cls(sites, derived, devices.pop(), *known)

    def with_sites(self, sites: list[Site]) -> "Space":
        """The same model, with its continuous sites in other coordinates."""
        return replace(self, sites=sites)

    def anchored(self, method: str, values: Mapping[str, Tensor]) -> "Space":
        """The same sites, with each connected Stiefel one in a chart centred at its value."""

        def centre(site: Site) -> Site:
            if site.frames is None or is_disconnected(site.frames):
                return site
            chart = CHARTS[method](site.frames.n, site.frames.p, values[site.name])
            return replace(site, transform=chart, coordinate_shape=chart.inverse_shape(site.shape))

        return self.with_sites([centre(site) for site in self.sites])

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

        return self.with_sites([expand(site) for site in self.sites])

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
