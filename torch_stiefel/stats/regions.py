"""Distribution-free confidence regions for rotations in three dimensions (Prentice, 1986)."""

from collections.abc import Callable
from typing import Any

import torch
from scipy.stats import chi2, f, norm
from torch import Tensor

from torch_stiefel._utils.checks import check_level
from torch_stiefel.geometry.observations import as_real_tensor
from torch_stiefel.geometry.quaternions import quaternion_to_rotation, rotation_to_quaternion
from torch_stiefel.stats.inertia import Inertia, read_rotation, read_rotations, spread_quaternions
from torch_stiefel.stats.resampling import resample, upper_quantile, with_replacement
from torch_stiefel.stats.results import format_numbers, format_report
from torch_stiefel.stats.rotations import axes_to_eigenvectors, principal_axes


class _Region:
    """The parameters at which a pivotal statistic stays below a threshold."""

    def __init__(
        self,
        rotations: Any,
        pivot: Callable[[Inertia, Inertia], Tensor],
        df: int,
        level: float,
        equatorial: bool,
        num_resamples: int | None,
        seed: int | None,
        drop_invalid: bool,
    ) -> None:
        check_level(level)
        observed = read_rotations(rotations, "rotations", drop_invalid)
        sample = spread_quaternions(observed.frames, "rotations")
        self._inertia = inertia = Inertia.of(sample, equatorial)
        self._dtype = observed.dtype
        self.level, self.df = level, df
        resampled = resample(
            lambda size: pivot(Inertia.of(with_replacement(sample, size), equatorial), inertia),
            sample,
            num_resamples,
            seed,
        )
        if resampled is None:
            self.threshold, self.method = float(chi2.ppf(level, df)), "large-sample χ²"
        else:
            # Resamples with too few distinct rotations give NaN.
            self.threshold = upper_quantile(resampled, level)
            self.method = f"{num_resamples} bootstrap resamples"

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
        num_resamples: Take the threshold from this many bootstrap resamples, instead of χ².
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
        def pivot(resampled: Inertia, observed: Inertia) -> Tensor:
            return resampled.pole_statistic(observed.pole, symmetric)

        super().__init__(rotations, pivot, 3, level, equatorial, num_resamples, seed, drop_invalid)
        inertia, self._symmetric = self._inertia, symmetric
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

    The arguments are those of `PoleRegion`.

    Attributes:
        center (Tensor): The estimated eigenvalues, shaped (4,), the pole's first.
        intervals (Tensor): Shape (4, 2): a large-sample interval at `level` for each by itself.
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
        def pivot(resampled: Inertia, observed: Inertia) -> Tensor:
            return resampled.eigenvalue_statistic(observed.eigenvalues)

        super().__init__(rotations, pivot, 3, level, equatorial, num_resamples, seed, drop_invalid)
        center, size = self._inertia.eigenvalues, self._inertia.size
        if num_resamples is None:
            # The statistic is Hotelling's T² of the squared components, which exceeds χ².
            self.threshold = 3 * (size - 1) / (size - 3) * float(f.ppf(level, 3, size - 3))
            self.method = "large-sample T²"
        errors = self._inertia.standard_errors(torch.diag(torch.ones_like(center)))
        # On the logit scale, so that the intervals stay inside (0, 1).
        reach = float(norm.ppf((1 + level) / 2)) * errors / (center * (1 - center))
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


class AxesRegion(_Region):
    """A joint confidence region for the left and right singular vectors of the mean matrix.

    The axes exist only if the eigenvalues are distinct, and the coverage holds only if the sample
    tells them apart: see `spherical_symmetry_test`. The arguments are those of `PoleRegion`.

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
        def pivot(resampled: Inertia, observed: Inertia) -> Tensor:
            return resampled.axes_statistic(observed.eigenvectors)

        super().__init__(rotations, pivot, 6, level, equatorial, num_resamples, seed, drop_invalid)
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
