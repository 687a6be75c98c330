"""Rows of stationary AR(1) noise, with any missing values integrated out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torch_stiefel.models.pca.spiked import LOG_TWO_PI


class Whitening(NamedTuple):
    """The map of rows with correlation φ^|i − j| to independent values of the same variance."""

    seen: Tensor  # (rows, points), boolean
    previous: Tensor  # The last point seen before each one, (rows, points)
    carry: Tensor  # Its correlation with that point, (..., rows, points)

    @classmethod
    def of(cls, seen: Tensor, correlation: Tensor) -> "Whitening":
        """For φ of shape (..., 1)."""
        index = torch.arange(seen.shape[-1], device=seen.device)
        previous = pad(torch.where(seen, index, -1).cummax(-1).values[..., :-1], (1, 0), value=-1)
        carry = correlation.unsqueeze(-1) ** (index - previous) * (seen & (previous >= 0))
        return cls(seen, previous.clamp(min=0), carry)

    def __call__(self, rows: Tensor) -> Tensor:
        """Whiten (..., rows, points), leaving zeros at the missing points."""
        rows = torch.where(self.seen, rows, 0)
        earlier = rows.gather(-1, self.previous.expand_as(rows))
        return (rows - self.carry * earlier) * (1 - self.carry.square()).rsqrt()

    def log_density(self, distance: Tensor, variance: Tensor) -> Tensor:
        """Of rows (..., rows) whose whitened squared lengths are `distance`, for σ² (..., 1)."""
        log_det = torch.log1p(-self.carry.square()).sum(-1)
        observed = self.seen.sum(-1, dtype=distance.dtype)
        return -0.5 * (distance / variance + log_det + observed * (variance.log() + LOG_TWO_PI))


class AutoregressiveNormal(dist.TorchDistribution):
    """Rows with the means (..., rows, points), the variance σ² and the autocorrelation φ."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, loc: Tensor, variance: Tensor, correlation: Tensor) -> None:
        self.loc, self.noise, self.correlation = loc, variance, correlation
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "AutoregressiveNormal":
        loc = self.loc.expand(*batch_shape, -1)
        return AutoregressiveNormal(loc, self.noise, self.correlation)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        first, *shocks = (
            self.loc.new_empty(self.shape(torch.Size(sample_shape))).normal_().unbind(-1)
        )
        noise, fresh = [first], (1 - self.correlation.square()).sqrt()
        for shock in shocks:
            noise.append(self.correlation * noise[-1] + fresh * shock)
        return self.loc + self.noise.sqrt().unsqueeze(-1) * torch.stack(noise, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        whiten = Whitening.of(value.isnan().logical_not(), self.correlation)
        return whiten.log_density(whiten(value - self.loc).square().sum(-1), self.noise)
