"""Rows of stationary AR(1) noise, with any missing values integrated out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torch_stiefel.geometry.frames import identity_like, log_abs_det
from torch_stiefel.models.pca.spiked import LOG_TWO_PI


class Whitening(NamedTuple):
    """The map of rows with correlation φ^|s − t| to independent values of the same variance."""

    seen: Tensor  # (rows, points), boolean
    previous: Tensor  # The last point seen before each one, (rows, points)
    carry: Tensor  # Its correlation with that point, (..., rows, points)

    @classmethod
    def of(cls, seen: Tensor, correlation: Tensor, places: Tensor) -> "Whitening":
        """For φ of shape (..., 1), and the points' places t."""
        index = torch.arange(seen.shape[-1], device=seen.device)
        previous = pad(torch.where(seen, index, -1).cummax(-1).values[..., :-1], (1, 0), value=-1)
        has_previous = seen & (previous >= 0)
        lags = (places - places[previous]).where(has_previous, 1).to(correlation.dtype)
        carry = correlation.unsqueeze(-1) ** lags * has_previous
        return cls(seen, previous.clamp(min=0), carry)

    def __call__(self, rows: Tensor) -> Tensor:
        """Whiten (..., rows, points), leaving zeros at the missing points."""
        rows = torch.where(self.seen, rows, 0)
        *batch, _ = self.seen.shape
        which = [
            torch.arange(size, device=rows.device).view(size, *[1] * (len(batch) - axis))
            for axis, size in enumerate(batch)
        ]
        index: tuple[Any, ...] = (..., *which, self.previous)
        earlier = rows[index]
        return (rows - self.carry * earlier) * (1 - self.carry.square()).rsqrt()

    def log_density(self, distance: Tensor, variance: Tensor) -> Tensor:
        """Of rows (..., rows) whose whitened squared lengths are `distance`, for σ² (..., 1)."""
        log_det = torch.log1p(-self.carry.square()).sum(-1)
        observed = self.seen.sum(-1, dtype=distance.dtype)
        return -0.5 * (distance / variance + log_det + observed * (variance.log() + LOG_TWO_PI))


def regress(
    residual: Tensor, loadings: Tensor, noise: Tensor, correlation: Tensor, places: Tensor
) -> tuple[Tensor, Tensor]:
    """For rows W z + noise with standard normal z: the mean of each z, and the rows' log densities.

    The rows are (draws or 1, rows, points), W (draws, points, rank), and σ² and φ (draws, 1).
    """
    whiten = Whitening.of(residual[0].isnan().logical_not(), correlation, places)
    design = whiten(loadings.movedim(-1, 0).unsqueeze(-2)).movedim(0, -1)
    target, variance = whiten(residual).unsqueeze(-1), noise[..., None, None]
    precision = design.mT @ design / variance + identity_like(design, design.shape[-1])
    standard = torch.linalg.solve_ex(precision, design.mT @ target / variance)[0]
    distance = (target - design @ standard).square().sum((-2, -1))
    penalty = standard.square().sum((-2, -1)) + log_abs_det(precision)
    return standard[..., 0], whiten.log_density(distance, noise) - penalty / 2


class AutoregressiveNormal(dist.TorchDistribution):
    """Rows with the covariance σ²φ^|s − t|. Their means (..., rows, points) may be float64."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, loc: Tensor, variance: Tensor, correlation: Tensor, places: Tensor) -> None:
        self.loc, self.noise, self.correlation, self.places = loc, variance, correlation, places
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "AutoregressiveNormal":
        loc = self.loc.expand(*batch_shape, -1)
        return AutoregressiveNormal(loc, self.noise, self.correlation, self.places)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self.shape(torch.Size(sample_shape))
        first, *shocks = self.noise.new_empty(shape).normal_().unbind(-1)
        noise = [first]
        for shock, lag in zip(shocks, self.places.diff().to(first.dtype), strict=True):
            carry = self.correlation**lag
            noise.append(carry * noise[-1] + (1 - carry.square()).sqrt() * shock)
        return (self.loc + self.noise.sqrt().unsqueeze(-1) * torch.stack(noise, -1)).to(first.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        whiten = Whitening.of(value.isnan().logical_not(), self.correlation, self.places)
        residual = (value - self.loc).to(self.noise.dtype)
        return whiten.log_density(whiten(residual).square().sum(-1), self.noise)
