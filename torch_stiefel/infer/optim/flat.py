"""The joint density as a function of one vector, which is what the fast routes record.

An optimiser's charts move, so they stay outside. The vector holds the entries of each frame and the
coordinates of every other site.
"""

import copy
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Transform, identity_transform
from torch.nn.functional import pad

from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.sites import Site
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import JointDensity, Values
from torch_stiefel.infer.optim.rows import RowSites


class FlatJoint:
    """Takes vectors (count, size) to the log density (count,) and its gradient.

    With `rows`, a vector ends in one batch of their table. The density is `density` if given, and
    otherwise that of the Pyro model in `joint`.
    """

    def __init__(
        self, space: Space, joint: PyroJoint, density: JointDensity | None, rows: RowSites | None
    ) -> None:
        self.space, self.joint, self.density, self.rows = space, joint, density or joint, rows
        self._target = Target(space, joint, density)
        self.has_surrogate = density is not None  # Otherwise one recording serves both methods.

    def __call__(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The frames' gradients are tangent: off the manifold, two forms of a model may differ."""
        density, gradient = self._target(self._by_site(vectors))
        parts = [
            _tangent(x, part) if site.frames else part
            for site, x, part in zip(
                self.space.sites, self.space.split(vectors), self.space.split(gradient), strict=True
            )
        ]
        return density, self._by_row(self.space.join(parts))

    def gradient(self, vectors: Tensor) -> Tensor:
        if not self.has_surrogate:
            return self(vectors)[1]
        return self._by_row(self._target.gradient(self._by_site(vectors)))

    def mapped(self, vectors: Tensor) -> Values:
        """What the Pyro model in `joint` takes."""
        return self._target.mapped(self._by_site(vectors))

    def on_rows(self, indices: Values) -> "FlatJoint":
        """The estimate from these indices of the subsampled plates."""
        if not indices:
            return self
        density = None if self.density is self.joint else self.density
        return FlatJoint(self.space, self.joint.on_rows(indices), density, self.rows)

    def row_by_row(self) -> "FlatJoint":
        """The model's own code, run on one vector at a time."""
        if self.density is self.joint and not self.joint.vectorised:
            return self
        joint = copy.copy(self.joint)
        joint.vectorised = False
        return FlatJoint(self.space, joint, None, self.rows)

    def _by_site(self, vectors: Tensor) -> Tensor:
        return self.rows.by_site(vectors) if self.rows else vectors

    def _by_row(self, vectors: Tensor) -> Tensor:
        return self.rows.by_row(vectors) if self.rows else vectors


class WithIndices:
    """A `FlatJoint` whose vectors end in the plates' indices, so one recording serves any batch."""

    def __init__(self, flat: FlatJoint) -> None:
        self.flat, self.joint, self.density = flat, flat.joint, flat.density
        self.has_surrogate = flat.has_surrogate
        self._plates = flat.space.subsampled
        self._extra = sum(plate.batch_size for plate in self._plates.values())

    def __call__(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        flat, rest = self._unpacked(vectors)
        density, gradient = flat(rest)
        return density, pad(gradient, (0, self._extra))

    def gradient(self, vectors: Tensor) -> Tensor:
        flat, rest = self._unpacked(vectors)
        return pad(flat.gradient(rest), (0, self._extra))

    def _unpacked(self, vectors: Tensor) -> tuple[FlatJoint, Tensor]:
        lengths = [plate.batch_size for plate in self._plates.values()]
        parts = vectors[0, -self._extra :].long().split(lengths)
        indices = {
            name: part.clamp(0, plate.size - 1)
            for (name, plate), part in zip(self._plates.items(), parts, strict=True)
        }
        return self.flat.on_rows(indices), vectors[:, : -self._extra]


def with_indices(vectors: Tensor, indices: Values) -> Tensor:
    """The input of a `WithIndices`. The half keeps an index the same when a check nudges it."""
    parts = [(x.to(vectors.dtype) + 0.5).expand(len(vectors), -1) for x in indices.values()]
    return torch.cat([vectors, *parts], 1) if parts else vectors


def flat_space(space: Space, rows: RowSites | None, with_jacobians: bool) -> Space:
    """The layout of the vectors, for a model with these sites and those of `rows`."""

    def flat(site: Site) -> Site:
        if site.frames:
            return replace(site, transform=identity_transform, coordinate_shape=site.shape)
        if with_jacobians or site.transform is None or site.transform == identity_transform:
            return site
        return replace(site, transform=_WithoutJacobian(site.transform))

    return space.with_sites([flat(site) for site in space.sites + (rows.sites if rows else [])])


class _WithoutJacobian(Transform):
    def __init__(self, transform: Transform) -> None:
        super().__init__()
        self.transform = transform

    def _call(self, x: Tensor) -> Tensor:
        return self.transform(x)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(len(x))


def _tangent(frame: Tensor, gradient: Tensor) -> Tensor:
    """In float64, since the normal part can be a billion times as long."""
    wide, whole = frame.double(), gradient.double()
    overlap = wide.mT @ whole
    return (whole - wide @ ((overlap + overlap.mT) / 2)).to(gradient.dtype)
