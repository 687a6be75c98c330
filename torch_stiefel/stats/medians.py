"""The projected and geodesic medians of rotations in three dimensions, and their regions.

Both minimise a sum of functions of the angle θ to each observation: the Frobenius distance
2√2 sin(θ/2), or θ itself. All the work is on quaternions, for many sets of weights at once.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_choice, check_count, check_level
from torch_stiefel._utils.warnings import ConvergenceWarning, warn
from torch_stiefel.geometry.quaternions import quaternion_to_rotation, rotation_to_quaternion
from torch_stiefel.stats.inertia import read_rotation, read_rotations
from torch_stiefel.stats.resampling import resample, upper_quantile, with_replacement
from torch_stiefel.stats.results import format_report

_METRICS = ("projected", "geodesic")
_MAX_STEPS = 2000
_STARTS = 32
_ENTRIES_AT_ONCE = 2**22
_COINCIDENT = 1e-12
# Of the gradient, against the total weight: about the error as a share of the data's spread.
_TOLERANCE, _ROUGH_TOLERANCE = 1e-9, 1e-4


def _offsets(centers: Tensor, sample: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From each centre (B, 4) to the sample (N, 4): tangents (B, N, 4), sin θ/2 and cos θ/2."""
    cosine = centers @ sample.mT
    tangents = torch.addcmul(sample, cosine.unsqueeze(-1), centers.unsqueeze(1), value=-1)
    tangents = torch.where(cosine.unsqueeze(-1) < 0, -tangents, tangents)
    return tangents, tangents.norm(dim=-1), cosine.abs()


def half_distances(centers: Tensor, sample: Tensor, metric: str) -> Tensor:
    """sin θ/2 if `metric` is "projected", and otherwise θ/2: shape (B, N)."""
    _, sine, cosine = _offsets(centers, sample)
    return sine if metric == "projected" else torch.atan2(sine, cosine)


def _weiszfeld_step(
    centers: Tensor, sample: Tensor, weights: Tensor, metric: str
) -> tuple[Tensor, Tensor]:
    """Better centres, and the gradient norm (B,) at the old ones, which is zero at a minimum.

    Observations at the centre itself cancel that much of the resultant (Vardi and Zhang, 2000).
    """
    tangents, sine, cosine = _offsets(centers, sample)
    apart = sine > _COINCIDENT
    stiffness = torch.where(apart, weights / sine, 0)
    strength = stiffness * cosine if metric == "projected" else stiffness
    resultant = (strength.unsqueeze(1) @ tangents).squeeze(1)
    size = resultant.norm(dim=-1)
    gradient = (size - (weights * ~apart).sum(-1)).clamp(min=0)
    length = torch.where(gradient > 0, gradient / (size * stiffness.sum(-1)), 0)
    moved = torch.nn.functional.normalize(centers + length.unsqueeze(-1) * resultant, dim=-1)
    return moved, gradient / weights.sum(-1)


def _descend(
    starts: Tensor, sample: Tensor, weights: Tensor, metric: str, tolerance: float
) -> tuple[Tensor, Tensor]:
    """The local minimum (B, 4) below each start, under its weights (B, N), and its gradient."""
    centers, gradients = starts.clone(), starts.new_zeros(len(starts))
    active = torch.arange(len(starts), device=starts.device)
    for step in range(_MAX_STEPS):
        own = weights[active]
        moved, gradient = _weiszfeld_step(centers[active], sample, own, metric)
        if step % 8 == 7:
            # The steps only creep towards a minimum that lies on an observation, so try that.
            nearest = sample[(moved @ sample.mT).abs().masked_fill(own == 0, -1).argmax(-1)]
            there = _weiszfeld_step(nearest, sample, own, metric)[1] == 0
            gain = half_distances(moved, sample, metric) - half_distances(nearest, sample, metric)
            there &= (gain * own).sum(-1) >= 0
            moved, gradient = torch.where(there.unsqueeze(-1), nearest, moved), gradient * ~there
        centers[active], gradients[active] = moved, gradient
        active = active[gradient > tolerance]
        if len(active) == 0:
            break
    return centers, gradients


def local_medians(sample: Tensor, weights: Tensor, metric: str) -> Tensor:
    """Minima (starts, 4) of the loss, the least first. Scattered data can have several."""
    mean = torch.linalg.eigh(sample.mT * weights @ sample).eigenvectors[:, -1]
    # Evenly spaced in cumulative weight, in an order that does not depend on that of the rows.
    order = (sample @ mean).abs().argsort(stable=True)
    shares = (torch.arange(_STARTS, dtype=sample.dtype, device=sample.device) + 0.5) / _STARTS
    picked = torch.searchsorted(weights[order].cumsum(0), shares * weights.sum()).unique()
    starts = torch.cat([mean[None], sample[order[picked]]])
    centers, losses = [], []
    for some in starts.split(max(1, _ENTRIES_AT_ONCE // sample.numel())):
        own = weights.expand(len(some), -1)
        centers.append(_descend(some, sample, own, metric, _ROUGH_TOLERANCE)[0])
        losses.append(half_distances(centers[-1], sample, metric) @ weights)
    loss = torch.cat(losses)
    # Among equally good minima, as between two observations, that from the mean is taken.
    loss[0] *= 1 - 1e-12
    minima = torch.cat(centers)[loss.argsort(stable=True)]
    minima[:1], gradient = _descend(minima[:1], sample, weights[None], metric, _TOLERANCE)
    if gradient > _ROUGH_TOLERANCE:
        warn(
            "The median is only rough: the loss is nearly flat along a line, as when the "
            "rotations form two equal groups or share one axis.",
            ConvergenceWarning,
        )
    return minima


def median_rotation(
    rotations: Any, *, metric: str = "projected", weights: Any = None, drop_invalid: bool = False
) -> Tensor:
    """The rotation with the least mean distance to the sample, which outliers hardly move.

    Args:
        rotations: Shape (N, 3, 3) or (N, 3, 2), or a SciPy `Rotation`.
        metric: `"projected"` is the Frobenius distance between the matrices, and `"geodesic"` the
            angle of the turn between them.
        weights: Shape (N,), not negative. Only their ratios matter.
        drop_invalid: Leave out missing, reflected and non-orthonormal observations.

    Returns:
        A rotation of shape (3, 3): the best minimum from the mean and 32 observations as starts.
    """
    check_choice("metric", metric, _METRICS)
    observed = read_rotations(rotations, "rotations", drop_invalid, minimum=1, weights=weights)
    minima = local_medians(rotation_to_quaternion(observed.frames), observed.weights, metric)
    return quaternion_to_rotation(minima[0]).to(observed.dtype)


class MedianRegion:
    """A bootstrap confidence region for the median rotation: a ball of turns about the estimate.

    Args:
        rotations: Shape (N, 3, 3) or (N, 3, 2), or a SciPy `Rotation`.
        metric: As for `median_rotation`.
        level: The coverage, which is approximate.
        num_resamples: The number of bootstrap resamples.
        seed: Seeds the resamples.
        drop_invalid: Leave out missing, reflected and non-orthonormal observations.

    Attributes:
        center (Tensor): The median, shaped (3, 3).
        angle (float): The radius, in radians, that holds `level` of the resamples' medians.
    """

    def __init__(
        self,
        rotations: Any,
        *,
        metric: str = "projected",
        level: float = 0.95,
        num_resamples: int = 999,
        seed: int | None = None,
        drop_invalid: bool = False,
    ) -> None:
        check_choice("metric", metric, _METRICS)
        check_level(level)
        check_count("num_resamples", num_resamples)
        observed = read_rotations(rotations, "rotations", drop_invalid)
        sample = rotation_to_quaternion(observed.frames)
        minima = local_medians(sample, observed.weights, metric)
        distances = torch.cat([half_distances(one, sample, metric) for one in minima.split(1)])
        rows = torch.arange(len(sample), device=sample.device)

        def turns(size: int) -> Tensor:
            drawn = with_replacement(rows, size)
            counts = sample.new_zeros(drawn.shape).scatter_add_(
                1, drawn, sample.new_ones(drawn.shape)
            )
            # A resample may favour another of the sample's minima.
            starts = minima[(counts @ distances.mT).argmin(-1)]
            medians = _descend(starts, sample, counts, metric, 10 * _ROUGH_TOLERANCE)[0]
            return 2 * half_distances(minima[:1], medians, "geodesic")[0]

        resampled = resample(turns, sample, num_resamples, seed)
        assert resampled is not None
        self.angle, self.level, self.metric = upper_quantile(resampled, level), level, metric
        self.center = quaternion_to_rotation(minima[0]).to(observed.dtype)
        self._quaternion, self._counts = minima[:1], (len(sample), num_resamples)

    def contains(self, rotation: Any) -> bool:
        """Whether the region holds this rotation, of shape (3, 3) or (3, 2)."""
        other = rotation_to_quaternion(read_rotation(rotation, "rotation", self.center))
        return 2 * float(half_distances(self._quaternion, other[None], "geodesic")) <= self.angle

    def __repr__(self) -> str:
        size, num_resamples = self._counts
        radius = f"{math.degrees(self.angle):.4g} degrees ({num_resamples} bootstrap resamples)"
        return format_report(
            f"{100 * self.level:g}% confidence region for the {self.metric} median",
            [("observations", str(size)), ("center", self.center), ("largest turn", radius)],
        )
