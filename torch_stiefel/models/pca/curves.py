"""Curves on a grid, with what `FunctionalPCA` derives from them once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._utils.random import seeded
from torch_stiefel._utils.warnings import ApproximationWarning, warn, warn_and_note
from torch_stiefel.geometry.frames import log_abs_det
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.pca.priors import Prior
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spectrum import fits_one_chart, tipping_bishop
from torch_stiefel.models.pca.table import in_label_order

_PRIOR_DRAWS = 4000
_PRIOR_TAIL = 0.001
_FILLING_PASSES = 10
_MOST_DRAWS_OUT_OF_RANGE = 0.05
_LEAST_STRETCHES = 10
_MOST_ABSORBED, _SLOW_NOISE = 0.25, 0.5
# The kernel at this many length scales, and its spectrum at as many inverse ones, is below 4e-6.
_REACH = 5.0
_MAX_WAVES = 2000


@dataclass(frozen=True)
class Waves:
    """Σⱼ sⱼ(ρ)² φⱼ(a) φⱼ(b) ≈ exp(−(a − b)² / 2ρ²) for ρ in a range (Solin and Särkkä, 2020).

    A curve is Σⱼ xⱼ φⱼ with xⱼ ~ N(0, sⱼ²). HMC is slow on xⱼ / sⱼ where the data fix xⱼ, and on xⱼ
    where they do not. So it moves zⱼ ~ N(0, sⱼ² + e²), with xⱼ = zⱼ sⱼ / √(sⱼ² + e²) and e the
    `resolution` of the data. That is the first form for small sⱼ and the second for large ones, and
    every e gives the same prior.
    """

    basis: Tensor  # φ, (points, waves)
    squared_frequencies: Tensor  # (waves, 1)
    resolution: float
    shortest: float
    longest: float

    @classmethod
    def covering(
        cls, grid: Tensor, shortest: float, longest: float, resolution: float, least: int
    ) -> "Waves":
        """At least `least` waves on `grid`, enough for length scales in this range."""
        points = (grid - grid[0]).double() + _REACH * longest / 2
        width = float(points[-1]) + _REACH * longest / 2
        count = max(least, math.ceil(_REACH / shortest * width / math.pi))
        if count > _MAX_WAVES:
            raise ValueError(
                f"Length scales from {shortest:.3g} to {longest:.3g} need {count} basis functions, "
                f"past the limit of {_MAX_WAVES}. Narrow length_scale_prior, or use smooth=False."
            )
        order = torch.arange(1, count + 1, dtype=points.dtype, device=points.device)
        frequencies = order * (math.pi / width)
        basis = torch.outer(points, frequencies).sin()
        return cls(
            basis.to(grid), frequencies.square()[:, None].to(grid), resolution, shortest, longest
        )

    def scales(self, length_scale: Tensor) -> tuple[Tensor, Tensor]:
        """For ρ (...): the standard deviation of z, and the factor x / z, each (..., waves, 1)."""
        length_scale = length_scale[..., None, None]
        height = length_scale * self.squared_frequencies[0].sqrt() * math.sqrt(8 / math.pi)
        scale = height.sqrt() * (length_scale.square() * self.squared_frequencies / -4).exp()
        spread = (scale.square() + self.resolution**2).sqrt()
        return spread, scale / spread

    def weights(
        self, length_scale: Tensor, rank: int
    ) -> tuple[dist.Independent, Callable[[Tensor], Tensor]]:
        """The prior of z (..., waves, rank), and the function from z to X (..., points, rank)."""
        spread, factor = self.scales(length_scale)
        prior = dist.Normal(spread.new_zeros(rank), spread, validate_args=False).to_event(2)
        return prior, lambda z: ((factor * z).mT @ self.basis.mT).mT

    def hold(self, curves: Tensor) -> Tensor:
        """A log factor that keeps XᵀX near points · I, as it is in a typical draw from the prior.

        The frame does not change with the size of X. Without this, the density would rise for ever
        as X shrinks: it would have no mode, and the prior would smooth nothing on the way.
        """
        gram, waves = curves.mT @ curves / len(self.basis), self.basis.shape[1]
        return waves / 2 * (log_abs_det(gram) - (gram.diagonal(0, -2, -1) - 1).sum(-1))


@dataclass(frozen=True)
class Curves:
    """The rows, the priors of the scalar sites, the smooth basis if any, and a starting point."""

    rows: Rows
    grid: Tensor  # The positions of the columns, in float64.
    places: Tensor  # Those between which the noise counts its lags.
    priors: dict[str, Prior]
    waves: Waves | None
    start: Values
    seeks_mode: bool = False

    @property
    def is_concentrated(self) -> bool:
        """Whether the uniform frames stay near their start, so that one chart suits each."""
        sizes, noise = self.start["singular_values"], _slow_noise_variance(self.start)
        length = self.rows.count if self.waves else max(self.rows.count, self.rows.features)
        return fits_one_chart(noise / sizes.diff().square() / 2, length * noise / sizes.square())

    @property
    def has_smooth_noise(self) -> bool:
        """Whether the noise could take a component's place, and the frames leave their start."""
        # So many neighbouring values of the noise count as one.
        stretch = float(_slow_noise_variance(self.start) / self.start["noise_variance"])
        return stretch > max(1, self.rows.features / _LEAST_STRETCHES)


def _slow_noise_variance(start: Values) -> Tensor:
    """The noise's spectral density at low frequencies, where the components are."""
    phi = start.get("autocorrelation", 0)
    return start["noise_variance"] * (1 + phi) / (1 - phi)


def best_low_rank(rows: Rows, rank: int) -> Values:
    """The truncated SVD of the centred rows, and its residuals' variance and autocorrelation."""
    frame = tipping_bishop(rows, rank).frame
    centred = (rows.values - rows.centre).to(frame.dtype)
    seen, filled = centred.isnan().logical_not(), centred.nan_to_num(0.0)
    for _ in range(0 if rows.is_complete else _FILLING_PASSES):
        filled = torch.where(seen, centred, filled @ frame @ frame.mT)
        frame = torch.linalg.qr(filled.mT @ torch.linalg.qr(filled @ frame)[0])[0]
    left, sizes, turn = torch.linalg.svd(filled @ frame, full_matrices=False)
    frame = frame @ turn.mT
    residual = (centred - left * sizes @ frame.mT).double()
    variance = residual.square().nanmean()
    correlation = (residual[:, 1:] * residual[:, :-1]).nanmean() / variance
    return {
        "frame": frame,
        "left_frame": left,
        "singular_values": sizes,
        "noise_variance": variance.to(frame.dtype),
        "autocorrelation": correlation.nan_to_num(0.0).clamp(-0.99, 0.99).to(frame.dtype),
    }


def checked_grid(grid: Any, names: list[str] | None, like: Tensor) -> Tensor:
    """The float64 positions of the columns of `like`. A Series is matched with their names."""
    if grid is None:
        return torch.arange(len(like), dtype=torch.float64, device=like.device)
    grid = in_label_order(grid, "grid", names, "the data's columns")
    if not isinstance(grid, Tensor):
        grid = np.array(grid, dtype=np.float64)
    grid = torch.as_tensor(grid, dtype=torch.float64, device=like.device)
    if grid.shape != like.shape:
        raise ValueError(
            f"grid must give one position for each of the {len(like)} columns, but has shape "
            f"{tuple(grid.shape)}."
        )
    if not (grid.isfinite().all() and (grid.diff() > 0).all()):
        raise ValueError("grid must be finite and increasing. Sort the columns by their position.")
    return grid


def noise_places(grid: Tensor, follows_grid: bool) -> Tensor:
    """The columns' numbers, or else their positions in units of the mean spacing."""
    if follows_grid:
        return (grid - grid[0]) / grid.diff().mean()
    return torch.arange(len(grid), dtype=grid.dtype, device=grid.device)


def default_length_scale_prior(grid: Tensor) -> Distribution:
    """A mean of 1/4π of the grid's span, and a standard deviation of a third of that."""
    return dist.InverseGamma(grid.new_tensor(11.0), 10 * grid[-1] / (4 * math.pi))


def smooth_start(grid: Tensor, prior: Prior, start: Values) -> tuple[Waves, Values]:
    """Waves for nearly all of the prior's length scales, and weights that give about this frame."""
    with seeded(0):
        draws = prior.sample((_PRIOR_DRAWS,))
    shortest, middle, longest = draws.quantile(
        draws.new_tensor([_PRIOR_TAIL, 0.5, 1 - _PRIOR_TAIL])
    )
    frame, typical_size = start["frame"], start["singular_values"].log().mean().exp()
    # The standard error of a slow wave's weight, in a curve whose values are of size 1.
    error = float(_slow_noise_variance(start).sqrt() / typical_size)
    waves = Waves.covering(grid, float(shortest), float(longest), 2 * error, 4 * frame.shape[1])
    spread, factor = waves.scales(middle)
    design = (waves.basis * (spread * factor).mT).double()
    left, sizes, right = torch.linalg.svd(design, full_matrices=False)
    shrunk = sizes / (sizes.square() + len(grid) * error**2)
    standard = right.mT * shrunk @ (left.mT @ frame.double()) * math.sqrt(len(grid))
    return waves, {"length_scale": middle, "frame_weights": spread * standard.to(frame.dtype)}


def warn_of_length_scale(posterior: Posterior, curves: Curves) -> None:
    """Warn if the draws lie beyond the range that the waves cover."""
    draws = posterior.samples.get("length_scale")
    if draws is None or curves.waves is None:
        return
    low, high = curves.waves.shortest, curves.waves.longest
    if ((draws < 0.9 * low) | (draws > 1.1 * high)).double().mean() > _MOST_DRAWS_OUT_OF_RANGE:
        warn(
            f"The length scale, about {draws.median():.3g}, lies beyond its prior's range of "
            f"{low:.3g} to {high:.3g}, where the kernel is approximated less well. Give a "
            "length_scale_prior that covers it.",
            ApproximationWarning,
        )


def warn_of_absorbed_components(posterior: Posterior, curves: Curves) -> None:
    """Warn, and note in the summary, if correlated noise holds what the SVD takes for signal."""
    if not posterior.samples.keys() >= {"singular_values", "autocorrelation"}:
        return
    sizes, phi = (
        posterior.pooled()[name].mean(0) for name in ("singular_values", "autocorrelation")
    )
    classical, rows = curves.start["singular_values"], curves.rows
    lost = float((classical.square() - sizes.square()).sum()) / (rows.count * rows.total_variance)
    if lost > _MOST_ABSORBED and phi > _SLOW_NOISE:
        fitted, plain = (", ".join(f"{x:.3g}" for x in one.tolist()) for one in (sizes, classical))
        note = (
            f"Noise with autocorrelation {phi:.3f} has absorbed {lost:.0%} of the variance: the "
            f"singular values are {fitted}, against {plain} by SVD. The model "
            "cannot tell such slow noise from a smooth component. For principal components in the "
            "usual sense, pass autoregressive=False."
        )
        warn_and_note(posterior.info, note, UserWarning)
