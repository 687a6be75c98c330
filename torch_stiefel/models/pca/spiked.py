"""The normal distribution with a covariance of low rank plus noise, in O(features × rank) a row."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from torch_stiefel.geometry.frames import identity_like, log_abs_det
from torch_stiefel.models.pca.compressed import CompressedRows, Matrix

LOG_TWO_PI = math.log(2 * math.pi)


class Scores(NamedTuple):
    """What rows r = W z + e, with z and e standard normal, say about their z."""

    mean: Tensor  # (..., rows, rank)
    covariance: Tensor  # (I + WᵀW)⁻¹ over the observed features, (..., rows, rank, rank)
    error: Tensor  # r − W mean, with zeros where r is missing, (..., rows, features)

    @classmethod
    def given(cls, residual: Tensor, seen: Tensor, loadings: Tensor) -> "Scores":
        """For r with zeros where the 0/1 matrix `seen` has, and W (..., features, rank).

        One row of `seen` may stand for all.
        """
        rank = loadings.shape[-1]
        products = (loadings.unsqueeze(-1) * loadings.unsqueeze(-2)).flatten(-2)
        gram = (seen @ products).unflatten(-1, (rank, rank))
        covariance = torch.linalg.inv_ex(gram + identity_like(gram, rank))[0]
        mean = (covariance * (residual @ loadings).unsqueeze(-2)).sum(-1)
        return cls(mean, covariance, residual - seen * (mean @ loadings.mT))

    def log_density(self, seen: Tensor, noise: Tensor) -> Tensor:
        """Of the rows (..., rows) before they were divided by √noise (..., features or 1)."""
        terms = (noise.log() + LOG_TWO_PI).expand(*noise.shape[:-1], seen.shape[-1])
        distance = self.error.square().sum(-1) + self.mean.square().sum(-1)
        return -0.5 * (terms @ seen.mT - log_abs_det(self.covariance) + distance)


class Covariance(NamedTuple):
    """Q diag(λ) Qᵀ + σ²I, or with the columns' scales D, D Q diag(λ) Qᵀ D + diag(σ²)."""

    frame: Tensor  # (..., features, rank)
    variances: Tensor  # (..., rank)
    noise: Tensor  # (..., 1), or with scales (..., features)
    scale: Tensor | None  # (..., features)

    @classmethod
    def of(cls, sites: Mapping[str, Tensor]) -> "Covariance":
        noise, scale = sites["noise_variance"], sites.get("scale")
        noise = noise.unsqueeze(-1) if scale is None else noise
        return cls(sites["frame"], sites["variances"], noise, scale)

    @property
    def loadings(self) -> Tensor:
        """W, with the covariance W Wᵀ + noise."""
        loadings = self.frame * self.variances.sqrt().unsqueeze(-2)
        return loadings if self.scale is None else loadings * self.scale.unsqueeze(-1)

    def scores(self, rows: Matrix, mean: Tensor, complete: bool) -> Tensor:
        """The rows' mean coordinates along the frame, (..., rows, rank), without the noise."""
        if isinstance(rows, CompressedRows):
            standard = self._of_sparse(rows, mean)[0].to(self.frame.dtype)
        elif complete and self.scale is None:
            kept = self.variances / (self.variances + self.noise)
            return self._less(rows, mean) @ self.frame * kept.unsqueeze(-2)
        else:
            standard = self._whitened(rows, mean, complete)[0].mean
        return standard * self.variances.sqrt().unsqueeze(-2)

    def log_density(self, rows: Matrix, mean: Tensor, complete: bool) -> Tensor:
        """Of rows (..., rows, features) about a mean (..., 1, features), less any NaN in them."""
        if isinstance(rows, CompressedRows):
            return self._of_sparse(rows, mean)[1].to(self.frame.dtype)
        if not complete or self.scale is not None:
            scores, seen = self._whitened(rows, mean, complete)
            return scores.log_density(seen, self.noise)
        frame, noise, residual = self.frame, self.noise, self._less(rows, mean)
        features, rank = frame.shape[-2:]
        along, total = residual @ frame, self.variances + noise
        # Not |r|² − |along|², which float32 cannot resolve when the noise is small.
        across = (residual - along @ frame.mT).square().sum(-1)
        log_det = total.log().sum(-1, keepdim=True) + (features - rank) * noise.log()
        distance = across / noise + (along.square() / total.unsqueeze(-2)).sum(-1)
        return -0.5 * (distance + log_det + features * LOG_TWO_PI)

    def _less(self, rows: Tensor, mean: Tensor) -> Tensor:
        return (rows - mean).to(self.frame.dtype)  # The mean of float32 rows may be float64.

    def _whitened(self, rows: Tensor, mean: Tensor, complete: bool) -> tuple[Scores, Tensor]:
        residual, weights = self._less(rows, mean), self.noise.rsqrt()
        if complete:
            seen = residual.new_ones(1, rows.shape[-1])
        else:
            seen, residual = (~rows.isnan()).to(residual.dtype), residual.nan_to_num(0.0)
        white = residual * weights.unsqueeze(-2)
        return Scores.given(white, seen, self.loadings * weights.unsqueeze(-1)), seen

    def _of_sparse(self, rows: CompressedRows, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The standard scores and the log densities, in float64, with no residual formed."""
        loadings, mean = self.loadings.double(), mean.double()
        precision = (1 / self.noise.double()).unsqueeze(-1).expand(*loadings.shape[:-1], 1)
        weighted, weighted_mean = loadings * precision, mean.mT * precision
        along = rows @ weighted - mean @ weighted
        squares = rows.squared @ precision - 2 * (rows @ weighted_mean) + mean @ weighted_mean
        capacitance = loadings.mT @ weighted + identity_like(loadings, loadings.shape[-1])
        scores = along @ torch.linalg.inv_ex(capacitance)[0]
        log_det = log_abs_det(capacitance).unsqueeze(-1) + (LOG_TWO_PI - precision.log()).sum(-2)
        return scores, -0.5 * (squares[..., 0] - (along * scores).sum(-1) + log_det)


class SpikedNormal(dist.TorchDistribution):
    """The distribution of one row, for use in a plate of rows at the last batch dimension.

    The mean may carry batch dimensions as Pyro's particle plates give them, with size 1 at the
    plate of rows. The covariance has the same ones, less that last.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(
        self, loc: Tensor, covariance: Covariance, complete: bool, batch_shape: Sequence[int] = ()
    ) -> None:
        self.loc, self.covariance, self.complete = loc, covariance, complete
        frame, variances, noise, _ = covariance
        shared = torch.broadcast_shapes(frame.shape[:-2], variances.shape[:-1], noise.shape[:-1])
        batch = torch.broadcast_shapes((*shared, 1), loc.shape[:-1], tuple(batch_shape))
        super().__init__(batch, frame.shape[-2:-1], validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "SpikedNormal":
        return SpikedNormal(self.loc, self.covariance, self.complete, batch_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        loadings, shape = self.covariance.loadings, self.shape(torch.Size(sample_shape))
        signal = loadings.new_empty(*shape[:-1], loadings.shape[-1]).normal_() @ loadings.mT
        noise = self.covariance.noise.sqrt().unsqueeze(-2) * loadings.new_empty(shape).normal_()
        return (self.loc + signal + noise).to(loadings.dtype)

    def log_prob(self, value: Matrix) -> Tensor:
        return self.covariance.log_density(value, torch.atleast_2d(self.loc), self.complete)
