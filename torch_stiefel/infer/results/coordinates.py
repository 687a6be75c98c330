"""Coordinates in which the draws of a frame look as nearly normal as they can."""

import math

import torch
from torch import Tensor

from torch_stiefel.geometry.frames import determinant_sign, scale_last_column
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.infer.results.bridge import Proposal
from torch_stiefel.transforms import CayleyTransform, PolarTransform

_REPULSIONS = (0, 4, 20)  # The first suits a diffuse posterior, and the last a concentrated one.
_TALL = 40  # With this many spare rows, no repulsion makes a difference.
_NEAR = 0.7  # If no column is farther from its mean, the chart is nearly linear, and best.
_SCORED_DRAWS = 1000


class FrameCoordinates:
    """A map from real vectors to a site's frames, whose posterior is known by its draws.

    It is the Cayley chart at the mean, or a polar map: whichever a Student t then fits best.

    Args:
        frames: The draws, (count, ..., n, p).
        special: Whether the site is on SO(n).

    Attributes:
        size: The length of a vector.
    """

    def __init__(self, frames: Tensor, special: bool) -> None:
        self._shape, self._special = frames.shape[1:], special
        self._map = _best_map(frames.double())
        self._coordinate_shape = self._map.inverse_shape(self._shape)
        self.size = math.prod(self._coordinate_shape)

    def of(self, frames: Tensor) -> Tensor:
        """Vectors (count, size) that follow the posterior, if the frames do."""
        return _coordinates(self._map, frames.double()).flatten(1)

    def at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The frames, and the log density (count,) that vectors have when frames are uniform."""
        x = x.reshape(len(x), *self._coordinate_shape)
        frames = self._map(x)
        density = self._map.log_abs_det_jacobian(x, frames) + _log_share(self._map)
        if self._special:
            density = (density + math.log(2)).where(determinant_sign(frames) > 0, -math.inf)
        return frames, density.reshape(len(x), -1).sum(1)


def _best_map(frames: Tensor) -> PolarTransform | CayleyTransform:
    (n, p), chart = frames.shape[-2:], _chart_at_mean(frames)
    if chart and (frames - frames.mean(0)).square().sum(-2).max() < _NEAR**2:
        return chart
    maps: list[PolarTransform | CayleyTransform] = [
        PolarTransform(n, p, repulsion=x) for x in _REPULSIONS if n - p < _TALL or x == 0
    ]
    maps += [chart] if chart and chart.inv(frames).isfinite().all() else []
    some = frames[:: -(-len(frames) // max(_SCORED_DRAWS, 2 * frames[0].numel()))]
    return min(maps, key=lambda one: _misfit(one, some))


def _chart_at_mean(frames: Tensor) -> CayleyTransform | None:
    """None if the draws are in both components of O(n)."""
    n, p = frames.shape[-2:]
    left, _, right = torch.linalg.svd(frames.mean(0), full_matrices=False)
    if n == p:
        sides = determinant_sign(frames)
        if n == 1 or (sides != sides[0]).any():
            return None
        left = scale_last_column(left, sides[0] * determinant_sign(left @ right))
    return CayleyTransform(n, p, left @ right)


def _coordinates(transform: PolarTransform | CayleyTransform, frames: Tensor) -> Tensor:
    """The polar map forgets XᵀX, which is Wishart whatever the frame and the data. So draw it."""
    if isinstance(transform, CayleyTransform):
        return transform.inv(frames)
    rows = transform.n + round(transform.repulsion)
    noise = frames.new_empty(*frames.shape[:-2], rows, transform.p).normal_()
    return transform.inv(frames) + frames @ (polar(noise).mT @ noise) - math.sqrt(rows) * frames


def _log_share(transform: PolarTransform | CayleyTransform) -> float:
    """A square chart covers half of O(n)."""
    return -math.log(2) * (isinstance(transform, CayleyTransform) and transform.n == transform.p)


def _misfit(transform: PolarTransform | CayleyTransform, frames: Tensor) -> float:
    """The divergence from the posterior to a proposal, up to a term that all maps share."""
    x = _coordinates(transform, frames)
    fitted, held = x.tensor_split(2)
    density = transform.log_abs_det_jacobian(held) + _log_share(transform)
    scores = Proposal(fitted.flatten(1)).log_prob(held.flatten(1))
    return float(density.sum() - scores.sum())
