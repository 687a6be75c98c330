"""The uniform distribution on subspaces."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_stiefel._utils.modes import full_precision
from torch_stiefel.constraints import with_transform
from torch_stiefel.distributions.base import FrameDistribution
from torch_stiefel.distributions.uniform import StiefelUniform
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.transforms.cayley import GrassmannCayleyTransform


class GrassmannUniform(FrameDistribution):
    """The uniform distribution on the p-dimensional subspaces of ℝⁿ, each given by one frame.

    A draw is the frame of its subspace whose top p rows are symmetric and positive definite, and
    Q Qᵀ is the projector. `log_prob` is 0 for any frame: a density against the uniform probability
    measure on subspaces. As a prior it is sampled in the p(n − p) coordinates of
    `GrassmannCayleyTransform`, so the rest of the model must depend only on the span. Those
    coordinates have heavy tails: for a diffuse posterior, `StiefelUniform` mixes better.

    Args:
        n: Dimension of the space.
        p: Dimension of the subspace, less than n.
        dtype: float32 or float64; by default torch's default.
        device: By default torch's default.
        validate_args: Whether `log_prob` checks that its argument is orthonormal.
    """

    has_rsample = True

    def __init__(
        self,
        n: int,
        p: int,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(n, p, validate_args=validate_args)
        if p == n:
            raise ValueError(f"ℝ^{n} has one subspace of dimension {p}. Choose p < n.")
        self._frames = StiefelUniform(n, p, dtype=dtype, device=device, validate_args=validate_args)
        self._support = with_transform(self._support, GrassmannCayleyTransform(n, p))

    @full_precision
    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws, of shape sample_shape + batch_shape + (n, p)."""
        frames = self._frames.rsample((*sample_shape, *self.batch_shape))
        return frames @ polar(frames[..., : self.p, :]).mT

    def log_prob(self, value: Tensor) -> Tensor:
        """Zeros: the log density against the uniform probability measure on subspaces."""
        return self._frames.expand(self.batch_shape).log_prob(value)

    def entropy(self) -> Tensor:
        """Zeros: the entropy against the uniform probability measure on subspaces."""
        return self._frames.expand(self.batch_shape).entropy()

    def __repr__(self) -> str:
        return f"GrassmannUniform({self.n}, {self.p})"
