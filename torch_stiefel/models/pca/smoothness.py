"""The squared-exponential kernel as a sum of sine waves, for a range of length scales."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Tensor

from torch_stiefel.geometry.frames import log_abs_det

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
