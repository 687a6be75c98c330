"""A point of the latent space that carries its own chart, so the chart can follow an optimiser."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import identity_transform

from torch_stiefel._utils.warnings import ApproximationWarning, warn
from torch_stiefel.constraints import is_disconnected, stiefel
from torch_stiefel.geometry import cayley
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.geometry.householder import Anchor
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.infer.density.sites import Site
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.transforms import CayleyTransform

_LEAST_PIVOT = 0.25


def steady_signs(base: Tensor, signs: Tensor) -> Tensor:
    """Signs (..., p, 1) for an `Anchor` at `base`: the given ones, unless a pivot gets small.

    A change of sign reflects the chart's axes under the scales that were learnt for them.
    `Anchor.at` would make that change whenever an entry of the frame crossed zero.
    """
    block, chosen = base.detach()[..., : base.shape[-1], :], []
    for sign in signs.split(1, -2):
        corner = block[..., :1, :1]
        sign = torch.where((corner - sign).abs() < _LEAST_PIVOT, -sign, sign)
        chosen.append(sign)
        block = block[..., 1:, 1:] - block[..., 1:, :1] / (corner - sign) * block[..., :1, 1:]
    return torch.cat(chosen, -2)


class Centre:
    """Frames for the Stiefel sites and unconstrained coordinates for the others.

    Attributes:
        values: Those frames and coordinates, by site.
        signs: The signs of each Stiefel site's anchor.
        space: The sites, each Stiefel one in the Cayley chart at its frame.
        position: The point in `space`, shape (size,), which is zero in every chart.
    """

    def __init__(self, space: Space, values: Values, signs: Values | None = None) -> None:
        self.values = values
        self.signs: Values = {}
        sites = []
        for site in space.sites:
            if site.frames:
                base = values[site.name]
                anchor = (
                    Anchor.with_signs(base, steady_signs(base, signs[site.name]))
                    if signs
                    else Anchor.at(base)
                )
                self.signs[site.name] = anchor.signs
                chart = CayleyTransform(site.frames.n, site.frames.p, anchor)
                shape = torch.Size((*site.shape[:-2], *chart._coordinate_shape))
                site = replace(site, transform=chart, coordinate_shape=shape)
            sites.append(site)
        self.space = space.with_sites(sites)
        self.position = self._joined(
            [
                values[site.name].new_zeros(site.coordinate_shape)
                if site.frames
                else values[site.name]
                for site in sites
            ]
        )

    def at(self, values: Values) -> "Centre":
        """A nearby point, whose charts have nearly the same axes."""
        return Centre(self.space, values, self.signs)

    def nearest(self, values: Values) -> "Centre":
        """The same for values, such as averages, whose frames are not quite orthonormal."""
        return self.at({name: polar(x) if name in self.signs else x for name, x in values.items()})

    def moved(self, step: Tensor) -> "Centre":
        """The point at `position + step`."""
        values = {}
        for site, x in self._parts(self.position + step):
            if site.frames and site.transform:
                x = site.transform(x)
                # One Newton–Schulz step keeps rounding from adding up over many moves.
                x = x + x @ (0.5 * (identity_like(x, site.frames.p) - x.mT @ x))
            values[site.name] = x
        return self.at(values)

    def offset_to(self, other: "Centre") -> Tensor:
        """The step that leads to `other`."""
        parts = [
            site.transform.inv(other.values[site.name])
            if site.frames and site.transform
            else other.values[site.name] - self.values[site.name]
            for site in self.space.sites
        ]
        return self._joined(parts)

    def reach(self) -> Tensor:
        """For each coordinate, the distance over which its map is roughly linear."""
        return self.by_site(reach_of)

    def by_site(self, number: Callable[[Site], float]) -> Tensor:
        """A vector like `position`, with one number for all the coordinates of each site."""
        sizes = zip(self.space.sites, self.space.sizes, strict=True)
        return torch.cat([self.position.new_full((size,), number(site)) for site, size in sizes])

    def _parts(self, vector: Tensor) -> list[tuple[Site, Tensor]]:
        parts = self.space.split(vector[None])
        return [(site, part[0]) for site, part in zip(self.space.sites, parts, strict=True)]

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return self.space.join([part[None] for part in parts])[0]


def reach_of(site: Site) -> float:
    """A frame's is the spread of uniform frames in its chart. A real site has no unit at all."""
    if site.frames:
        return 0.5 / math.sqrt(site.frames.n)
    return math.inf if site.transform == identity_transform else 1.0


def column_spread(variances: Tensor, frames: stiefel) -> Tensor:
    """For each coordinate of a chart, the total variance of the wider column that it moves.

    At 1 that column covers its sphere evenly.
    """
    angles, tilt = cayley.unpack(variances, frames.n, frames.p)
    columns = (angles.abs().sum(-2) + tilt.sum(-2)).unsqueeze(-2)
    return cayley.pack(columns.maximum(columns.mT), columns.expand_as(tilt))


def warn_of_one_component(name: str, frames: stiefel | None) -> None:
    """Say so if a site is on O(n), half of which no chart or continuous path reaches."""
    if frames is not None and is_disconnected(frames):
        warn(
            f"The site {name!r} is on O({frames.n}), and the fit keeps the determinant that it "
            "starts with. Start it on the side that you want, or use special=True for rotations.",
            ApproximationWarning,
        )
