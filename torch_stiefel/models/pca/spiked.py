"""The normal law with covariance Q diag(λ) Qᵀ + σ²I, in O(features × rank) a row."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from torch_stiefel.geometry.frames import identity_like, log_abs_det

LOG_TWO_PI = math.log(2 * math.pi)


class Scores(NamedTuple):
    """What rows r = W z + noise, with z standard normal, say about their z."""

    mean: Tensor  # (..., rows, rank)
    inverse: Tensor  # (σ²I + WᵀW)⁻¹ over the observed features, (..., rows, rank, rank)
    error: Tensor  # r − W mean, with zeros where r is missing, (..., rows, features)

    @classmethod
    def given(cls, residual: Tensor, seen: Tensor, loadings: Tensor, noise: Tensor) -> "Scores":
        """For r with zeros where the 0/1 matrix `seen` has, W (..., features, rank), σ² (...)."""
        rank = loadings.shape[-1]
        products = (loadings.unsqueeze(-1) * loadings.unsqueeze(-2)).flatten(-2)
        gram = (seen @ products).unflatten(-1, (rank, rank))
        ridge = noise[..., None, None, None] * identity_like(gram, rank)
        inverse = torch.linalg.inv_ex(gram + ridge)[0]
        mean = (inverse * (residual @ loadings).unsqueeze(-2)).sum(-1)
        return cls(mean, inverse, residual - seen * (mean @ loadings.mT))

    def log_density(self, observed: Tensor, noise: Tensor) -> Tensor:
        """Of each row's `observed` values, with z integrated out: shape (..., rows)."""
        noise = noise.unsqueeze(-1)
        log_det = observed * noise.log() - log_abs_det(self.inverse * noise[..., None, None])
        distance = self.error.square().sum(-1) / noise + self.mean.square().sum(-1)
        return -0.5 * (log_det + distance + observed * LOG_TWO_PI)


def spiked_log_density(
    residual: Tensor, frame: Tensor, variances: Tensor, noise: Tensor, complete: bool
) -> Tensor:
    """The log density (..., rows) of centred rows (..., rows, features), less any NaN in them.

    The parameters have shapes (..., features, rank), (..., rank) and (...).
    """
    if not complete:
        seen = residual.isnan().logical_not().to(residual.dtype)
        loadings = frame * variances.sqrt().unsqueeze(-2)
        scores = Scores.given(residual.nan_to_num(0.0), seen, loadings, noise)
        return scores.log_density(seen.sum(-1), noise)
    features, rank = frame.shape[-2:]
    noise = noise.unsqueeze(-1)
    along, total = residual @ frame, variances + noise
    # Not |r|² − |along|², which float32 cannot resolve when the noise is small.
    across = (residual - along @ frame.mT).square().sum(-1)
    log_det = total.log().sum(-1, keepdim=True) + (features - rank) * noise.log()
    distance = across / noise + (along.square() / total.unsqueeze(-2)).sum(-1)
    return -0.5 * (distance + log_det + features * LOG_TWO_PI)


class SpikedNormal(dist.TorchDistribution):
    """The law of one row, for use in a plate of rows at the last batch dimension.

    Parameters may carry batch dimensions as Pyro's particle plates give them: with size 1 at the
    plate of rows.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(
        self,
        mean: Tensor,
        frame: Tensor,
        variances: Tensor,
        noise_variance: Tensor,
        complete: bool,
        batch_shape: Sequence[int] = (),
    ) -> None:
        self.parts, self.complete = (mean, frame, variances, noise_variance), complete
        shapes = mean.shape[:-1], frame.shape[:-2], variances.shape[:-1], noise_variance.shape
        batch = torch.broadcast_shapes(*shapes, tuple(batch_shape))
        super().__init__(batch, frame.shape[-2:-1], validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "SpikedNormal":
        return SpikedNormal(*self.parts, self.complete, batch_shape)

    def _without_row_axis(self) -> tuple[Tensor, Tensor, Tensor]:
        _, frame, variances, noise = self.parts
        return (
            frame.squeeze(-3) if frame.dim() > 2 else frame,
            variances.squeeze(-2) if variances.dim() > 1 else variances,
            noise.squeeze(-1) if noise.dim() else noise,
        )

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        mean, (frame, variances, noise) = self.parts[0], self._without_row_axis()
        shape = self.shape(torch.Size(sample_shape))
        scores = frame.new_empty(*shape[:-1], frame.shape[-1]).normal_()
        signal = scores @ (frame * variances.sqrt().unsqueeze(-2)).mT
        return mean + signal + noise.sqrt()[..., None, None] * frame.new_empty(shape).normal_()

    def log_prob(self, value: Tensor) -> Tensor:
        return spiked_log_density(value - self.parts[0], *self._without_row_axis(), self.complete)
