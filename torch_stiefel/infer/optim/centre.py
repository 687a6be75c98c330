"""A point of the latent space that carries its own chart, so the chart can follow an optimiser."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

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
from torch_stiefel.transforms.cayley_pullback import CayleyPullback

# From the vectors of a `FlatJoint`, and whether the density is wanted, to that and the gradient.
Evaluate = Callable[[Tensor, bool], tuple[Any, Tensor]]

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
        anchors: Those of the Stiefel sites' charts.
        space: The sites, each Stiefel one in the Cayley chart at its frame.
        position: The point in `space`, shape (size,), which is zero in every chart.
    """

    def __init__(self, space: Space, values: Values, anchors: dict[str, Anchor]) -> None:
        self.values, self.anchors = values, anchors
        sites, parts = [], []
        for site in space.sites:
            part = values[site.name]
            if site.frames:
                chart = CayleyTransform(site.frames.n, site.frames.p, anchors[site.name])
                shape = torch.Size((*site.shape[:-2], *chart._coordinate_shape))
                site = replace(site, transform=chart, coordinate_shape=shape)
                part = part.new_zeros(shape)
            sites.append(site)
            parts.append(part)
        self.space = space.with_sites(sites)
        self.position = self._joined(parts)

    @classmethod
    def of(cls, space: Space, values: Values, signs: Values | None = None) -> "Centre":
        """With the `signs` of a nearby centre, the charts have nearly the axes of that one."""
        anchors = {}
        for name, base in ((site.name, values[site.name]) for site in space.sites if site.frames):
            steady = steady_signs(base, signs[name]) if signs else None
            anchors[name] = Anchor.at(base) if steady is None else Anchor.with_signs(base, steady)
        return cls(space, values, anchors)

    @property
    def signs(self) -> Values:
        return {name: anchor.signs for name, anchor in self.anchors.items()}

    def within(self, space: Space, **more: Tensor) -> "Centre":
        """The same point in a space with fewer sites, or with `more` that are not frames."""
        values = self.values | more
        return Centre(space, {site.name: values[site.name] for site in space.sites}, self.anchors)

    def at(self, values: Values) -> "Centre":
        """A nearby point, whose charts have nearly the same axes."""
        return Centre.of(self.space, values, self.signs)

    def nearest(self, values: Values) -> "Centre":
        """The same for values, such as averages, whose frames are not quite orthonormal."""
        return self.at({k: polar(x) if k in self.anchors else x for k, x in values.items()})

    def moved(self, step: Tensor) -> "Centre":
        """The point at `position + step`."""
        return self.at({name: x[0] for name, x in self.values_after(step[None]).items()})

    def values_after(self, steps: Tensor) -> Values:
        """The `values` at `position + steps`, each with a leading dimension like `steps`."""
        values = {}
        for site, x in zip(self.space.sites, self.space.split(self.position + steps), strict=True):
            if site.frames:
                x = self._charts[site.name](x)[0]
                # One Newton–Schulz step keeps rounding from adding up over many moves.
                x = x + x @ (0.5 * (identity_like(x, site.frames.p) - x.mT @ x))
            values[site.name] = x
        return values

    def flattened(
        self, positions: Tensor, with_jacobians: bool = True
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The vectors of a `FlatJoint` at positions (count, size), and the way back for gradients.

        Further columns pass through, both ways.
        """
        if not self.anchors:
            return positions, lambda gradient: gradient
        count, more = positions.shape[0], positions.shape[1] - self.space.size
        parts, vjps = list(positions.split_with_sizes([*self.space.sizes, more], 1)), []
        for k, site in enumerate(self.space.sites):
            if site.frames:
                x = parts[k].reshape(count, *site.coordinate_shape).to(site.dtype)
                frames, vjp = self._charts[site.name](x, with_jacobians)
                parts[k] = frames.flatten(1)
                vjps.append((k, site.dtype, vjp))

        def back(gradient: Tensor) -> Tensor:
            pieces = list(gradient.split_with_sizes([part.shape[1] for part in parts], 1))
            for k, dtype, vjp in vjps:
                pieces[k] = vjp(pieces[k].to(dtype)).flatten(1)
            return torch.cat(pieces, 1)

        return torch.cat(parts, 1), back

    def log_jacobian(self, positions: Tensor) -> Tensor | float:
        """That of the frames' charts, shape (count,), in float64."""
        parts = zip(
            self.space.sites, self.space.split(positions[:, : self.space.size]), strict=True
        )
        terms = (
            s.transform.log_abs_det_jacobian(x, x) for s, x in parts if s.frames and s.transform
        )
        return sum((x.unsqueeze(-1).flatten(1).sum(1, dtype=torch.float64) for x in terms), 0.0)

    @cached_property
    def _charts(self) -> dict[str, CayleyPullback]:
        return {
            site.name: CayleyPullback(site.transform, self.values[site.name])
            for site in self.space.sites
            if site.frames and isinstance(site.transform, CayleyTransform)
        }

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

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return self.space.join([part[None] for part in parts])[0]


class ChartDensity(NamedTuple):
    """The log density of positions (count, size) in the charts at a centre, and its gradient."""

    centre: Centre
    evaluate: Evaluate
    with_jacobians: bool  # Without those of the charts, it is the density of the frames themselves.

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        vectors, back = self.centre.flattened(positions, self.with_jacobians)
        density, gradient = self.evaluate(vectors, True)
        if self.with_jacobians:
            density = density + self.centre.log_jacobian(positions)
        return density, back(gradient)

    def gradient(self, positions: Tensor) -> Tensor:
        vectors, back = self.centre.flattened(positions, self.with_jacobians)
        return back(self.evaluate(vectors, False)[1])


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
