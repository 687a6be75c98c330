"""Distribution-free confidence regions for rotations in three dimensions (Prentice, 1986)."""

import math
from collections.abc import Callable
from typing import Any

import torch
from scipy.stats import f
from torch import Tensor

from torch_stiefel._utils.checks import check_level
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.geometry.observations import as_real_tensor
from torch_stiefel.geometry.quaternions import quaternion_to_rotation, rotation_to_quaternion
from torch_stiefel.stats.inertia import Inertia, read_rotation, read_rotations, spread_quaternions
from torch_stiefel.stats.resampling import resample, upper_quantile, with_replacement
from torch_stiefel.stats.results import format_numbers, format_report
from torch_stiefel.stats.rotations import axes_to_eigenvectors, principal_axes

_DEFAULT_RESAMPLES = 999
# Resamples lack the outliers that the sample missed. Shorter ones have heavier tails, and so make
# up for some of it: with whole ones, 95% regions cover 90% of samples of 28 to 200 heart loops.
# The statistics are studentised, so the quantiles are still right as the length grows.
_LENGTH_PER_ROOT = {"eigenvalues": 4.2, "axes": 5.3}
_LONGEST_RESAMPLE = 2000


class _Region:
    """The parameters at which a pivotal statistic stays below a threshold."""

    threshold: float

    def __init__(
        self, rotations: Any, df: int, level: float, equatorial: bool, drop_invalid: bool
    ) -> None:
        check_level(level)
        observed = read_rotations(rotations, "rotations", drop_invalid)
        self._sample = spread_quaternions(observed.frames, "rotations")
        self._inertia = Inertia.of(self._sample, equatorial)
        self._dtype, self._equatorial = observed.dtype, equatorial
        self.level, self.df = level, df

    def _bootstrap(
        self,
        pivots: Callable[[Inertia], Tensor],
        num_resamples: int | None,
        seed: int | None,
        length_per_root: float = math.inf,
    ) -> list[float]:
        """The quantile at `level` of each pivot, over resamples of at most a multiple of √N."""
        if num_resamples is None:
            num_resamples = max(_DEFAULT_RESAMPLES, math.ceil(10 / (1 - self.level)))
            seed = seed or 0
        count = len(self._sample)
        length = math.ceil(min(length_per_root * count**0.5, count, _LONGEST_RESAMPLE))

        def statistics(size: int) -> Tensor:
            resamples = with_replacement(self._sample, size, length)
            # Too few distinct rotations make a covariance singular, and the pivot huge or NaN.
            return pivots(Inertia.of(resamples, self._equatorial)).abs().view(size, -1)

        resampled = resample(statistics, self._sample[:length], num_resamples, seed)
        assert resampled is not None
        self.method = f"{num_resamples} bootstrap resamples"
        return [upper_quantile(one, self.level) for one in resampled.mT]

    def _report(self, target: str, rows: list[tuple[str, Tensor | float | str]]) -> str:
        title = f"{100 * self.level:g}% confidence region for {target}"
        bound = f"{self.threshold:.4g} ({self.method})"
        return format_report(
            title, [("observations", str(self._inertia.size)), *rows, ("threshold", bound)]
        )


class PoleRegion(_Region):
    """A confidence region for the mean rotation: an ellipsoid of turns away from the estimate.

    Args:
        rotations: Shape (N, 3, 3) or (N, 3, 2), or a SciPy `Rotation`.
        level: The coverage.
        symmetric: Assume spherical symmetry, which makes the region a ball.
        equatorial: As in `describe_rotations`.
        num_resamples: Take the threshold from this many bootstrap resamples, instead of from
            Hotelling's T².
        seed: Seeds the resamples.
        drop_invalid: Leave out missing, reflected and non-orthonormal observations.

    Attributes:
        center (Tensor): The estimated pole, shaped (3, 3).
        axes (Tensor): Shape (3, 3); its columns are the ellipsoid's axes in the fixed coordinates.
        angles (Tensor): Shape (3,): the largest turn about each axis, in radians, inside it.
        threshold (float): The bound on `statistic`.
    """

    def __init__(
        self,
        rotations: Any,
        *,
        level: float = 0.95,
        symmetric: bool = False,
        equatorial: bool = False,
        num_resamples: int | None = None,
        seed: int | None = None,
        drop_invalid: bool = False,
    ) -> None:
        super().__init__(rotations, 3, level, equatorial, drop_invalid)
        inertia, self._symmetric = self._inertia, symmetric
        if num_resamples is None:
            # The statistic is nearly Hotelling's T², with the variances taken about the estimate.
            size = inertia.size
            df = 3 * (size - 1) if symmetric else size - 3
            self.threshold = 3 * size / min(df, size - 1) * float(f.ppf(level, 3, df))
            self.method = "Hotelling's T²"
        else:
            (self.threshold,) = self._bootstrap(
                lambda other: other.pole_statistic(inertia.pole, symmetric), num_resamples, seed
            )
        sines = (self.threshold / inertia.size / inertia.pole_precisions(symmetric)).sqrt()
        self.center = quaternion_to_rotation(inertia.pole).to(self._dtype)
        self.axes = principal_axes(inertia.eigenvectors)[0].to(self._dtype)
        self.angles = (2 * sines.clamp(max=1).asin()).to(self._dtype)

    def statistic(self, pole: Any) -> float:
        """The squared standardised distance to a rotation of shape (3, 3) or (3, 2)."""
        quaternion = rotation_to_quaternion(read_rotation(pole, "pole", self.center))
        return float(self._inertia.pole_statistic(quaternion, self._symmetric))

    def contains(self, pole: Any) -> bool:
        """Whether the region holds this rotation."""
        return self.statistic(pole) <= self.threshold

    def __repr__(self) -> str:
        turns = f"{format_numbers(self.angles.rad2deg())} degrees"
        return self._report("the pole", [("center", self.center), ("largest turns", turns)])


class EigenvalueRegion(_Region):
    """A joint confidence region for the four eigenvalues of E[qqᵀ], which must be distinct.

    The arguments are those of `PoleRegion`, but the threshold always comes from the bootstrap: by
    default from 999 resamples with a fixed seed. Large-sample thresholds cover far too little.

    Attributes:
        center (Tensor): The estimated eigenvalues, shaped (4,), the pole's first.
        intervals (Tensor): Shape (4, 2): a bootstrap-t interval at `level` for each by itself.
        threshold (float): The bound on `statistic`.
    """

    def __init__(
        self,
        rotations: Any,
        *,
        level: float = 0.95,
        equatorial: bool = False,
        num_resamples: int | None = None,
        seed: int | None = None,
        drop_invalid: bool = False,
    ) -> None:
        super().__init__(rotations, 3, level, equatorial, drop_invalid)
        center = self._inertia.eigenvalues

        def pivots(other: Inertia) -> Tensor:
            each = (other.eigenvalues.logit() - center.logit()) / _logit_errors(other)
            return torch.cat([other.eigenvalue_statistic(center).unsqueeze(-1), each], -1)

        self.threshold, *multiples = self._bootstrap(
            pivots, num_resamples, seed, _LENGTH_PER_ROOT["eigenvalues"]
        )
        reach = center.new_tensor(multiples) * _logit_errors(self._inertia)
        bounds = torch.stack([center.logit() - reach, center.logit() + reach], -1)
        self.center, self.intervals = center.to(self._dtype), bounds.sigmoid().to(self._dtype)

    def statistic(self, eigenvalues: Any) -> float:
        """The squared standardised distance to four eigenvalues, in the order of `center`."""
        values = as_real_tensor(eigenvalues, "eigenvalues").to(self._inertia.eigenvalues)
        if values.shape != (4,) or not ((values > 0).all() and abs(values.sum() - 1) < 0.01):
            raise ValueError(f"eigenvalues must be four positive numbers with sum 1, not {values}.")
        return float(self._inertia.eigenvalue_statistic(values))

    def contains(self, eigenvalues: Any) -> bool:
        """Whether the region holds these eigenvalues."""
        return self.statistic(eigenvalues) <= self.threshold

    def __repr__(self) -> str:
        lower, upper = self.intervals.unbind(-1)
        return self._report(
            "the eigenvalues", [("center", self.center), ("each from", lower), ("to", upper)]
        )


def _logit_errors(inertia: Inertia) -> Tensor:
    """Standard errors of the eigenvalues' logits, on which scale intervals stay inside (0, 1)."""
    values = inertia.eigenvalues
    return inertia.standard_errors(identity_like(values, 4)) / (values * (1 - values))


class AxesRegion(_Region):
    """A joint confidence region for the left and right singular vectors of the mean matrix.

    The axes exist only if the eigenvalues are distinct, and the coverage holds only if the sample
    tells them apart: see `spherical_symmetry_test`. The arguments are as for `EigenvalueRegion`.

    Attributes:
        left (Tensor): The estimated left axes, shaped (3, 3), in columns.
        right (Tensor): The estimated right axes.
        threshold (float): The bound on `statistic`.
    """

    def __init__(
        self,
        rotations: Any,
        *,
        level: float = 0.95,
        equatorial: bool = False,
        num_resamples: int | None = None,
        seed: int | None = None,
        drop_invalid: bool = False,
    ) -> None:
        super().__init__(rotations, 6, level, equatorial, drop_invalid)
        (self.threshold,) = self._bootstrap(
            lambda other: other.axes_statistic(self._inertia.eigenvectors),
            num_resamples,
            seed,
            _LENGTH_PER_ROOT["axes"],
        )
        left, right = principal_axes(self._inertia.eigenvectors)
        self.left, self.right = left.to(self._dtype), right.to(self._dtype)

    def statistic(self, left: Any, right: Any) -> float:
        """The squared standardised distance to two rotations whose columns are the axes."""
        axes = read_rotation(left, "left", self.left), read_rotation(right, "right", self.left)
        return float(self._inertia.axes_statistic(axes_to_eigenvectors(*axes)))

    def contains(self, left: Any, right: Any) -> bool:
        """Whether the region holds these axes."""
        return self.statistic(left, right) <= self.threshold

    def __repr__(self) -> str:
        return self._report("the axes", [("left", self.left), ("right", self.right)])
