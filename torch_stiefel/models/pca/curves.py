"""Curves on a grid, with what `FunctionalPCA` derives from them once."""

import math
from dataclasses import dataclass
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._random import seeded
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.pca.priors import Prior
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.smoothness import Waves
from torch_stiefel.models.pca.spectrum import fits_one_chart, tipping_bishop

_PRIOR_DRAWS = 4000
_PRIOR_TAIL = 0.001
_FILLING_PASSES = 10


@dataclass(frozen=True)
class Curves:
    """The rows, the priors of the scalar sites, the smooth basis if any, and a starting point."""

    rows: Rows
    priors: dict[str, Prior]
    waves: Waves | None
    start: Values

    @property
    def is_concentrated(self) -> bool:
        """Whether the uniform frames stay near their start, so that one chart suits each."""
        sizes, noise = self.start["singular_values"], _slow_noise_variance(self.start)
        length = self.rows.count if self.waves else max(self.rows.count, self.rows.features)
        return fits_one_chart(noise / sizes.diff().square() / 2, length * noise / sizes.square())


def _slow_noise_variance(start: Values) -> Tensor:
    """The noise's spectral density at low frequencies, where the components are."""
    phi = start.get("autocorrelation", 0)
    return start["noise_variance"] * (1 + phi) / (1 - phi)


def best_low_rank(rows: Rows, rank: int) -> Values:
    """The truncated SVD of the centred rows, and its residuals' variance and autocorrelation."""
    frame = tipping_bishop(rows, rank).frame
    centred = rows.values - rows.centre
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


def checked_grid(grid: Any, rows: Rows) -> Tensor:
    """The positions of the columns, counted from the first."""
    like = rows.centre
    if grid is None:
        return torch.arange(rows.features, dtype=like.dtype, device=like.device)
    grid = torch.as_tensor(grid, dtype=torch.float64, device=like.device)
    if grid.shape != (rows.features,):
        raise ValueError(
            f"grid must give one position for each of the {rows.features} columns, but has shape "
            f"{tuple(grid.shape)}."
        )
    if not (grid.isfinite().all() and (grid.diff() > 0).all()):
        raise ValueError("grid must be finite and increasing. Sort the columns by their position.")
    return (grid - grid[0]).to(like.dtype)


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
