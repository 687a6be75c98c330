"""The variational family: a Gaussian in the charts at its own mean."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.geometry.frames import identity_like, log_abs_det
from torch_stiefel.infer.optim.centre import Centre


class Gaussian(NamedTuple):
    """Mean `centre.position` and covariance diag(scale²) + factor factorᵀ; the rank may be 0."""

    centre: Centre
    scale: Tensor  # (size,)
    factor: Tensor  # (size, rank)

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    @property
    def variance(self) -> Tensor:
        """The marginal variances, shape (size,)."""
        squares = self.scale.square()
        return squares + self.factor.square().sum(-1) if self.rank else squares

    def noise(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Standard normal noise for the diagonal (count, size) and for the factor (count, rank)."""
        size, rank = self.factor.shape
        noise = self.scale.new_empty(count, size + rank).normal_(generator=generator)
        return noise[:, :size], noise[:, size:]

    def offsets(self, own: Tensor, shared: Tensor) -> Tensor:
        """Draws less the mean, shape (count, size), from `noise`."""
        offsets = self.scale * own
        return torch.addmm(offsets, shared, self.factor.mT) if self.rank else offsets

    def solve(self, offsets: Tensor) -> Tensor:
        """The inverse covariance times each of `offsets`, in units of `scale`, by Woodbury."""
        white = offsets / self.scale
        if not self.rank:
            return white
        factor, capacitance = self._whitened()
        return white - white @ factor @ torch.linalg.inv_ex(capacitance)[0] @ factor.mT

    def log_prob(self, offsets: Tensor) -> Tensor:
        """The float64 log density (count,) of `offsets`, against Lebesgue measure."""
        squares = (offsets / self.scale * self.solve(offsets)).sum(-1, dtype=torch.float64)
        log_det = 2 * self.scale.log().sum(dtype=torch.float64) + log_abs_det(self._whitened()[1])
        return -(squares + log_det + len(self.scale) * math.log(2 * math.pi)) / 2

    def _whitened(self) -> tuple[Tensor, Tensor]:
        factor = self.factor / self.scale.unsqueeze(-1)
        return factor, identity_like(factor, factor.shape[1]) + factor.mT @ factor
