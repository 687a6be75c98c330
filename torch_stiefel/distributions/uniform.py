"""The uniform distribution on frames."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_choice
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.distributions.base import FrameDistribution
from torch_stiefel.geometry.frames import uniform_frames


class StiefelUniform(FrameDistribution):
    """The uniform (Haar) distribution on n × p frames; for n = p, on O(n) or SO(n).

    It is the reference measure of every density in this library, so its `log_prob` is 0.

    Args:
        n: Rows of the frame.
        p: Columns of the frame.
        special: For n = p, keep to the rotations SO(n).
        dtype: float32 or float64; by default torch's default. Match it to your data.
        device: By default torch's default. Match it to your data.
        validate_args: Whether `log_prob` checks that its argument is orthonormal.
    """

    has_rsample = True

    def __init__(
        self,
        n: int,
        p: int,
        *,
        special: bool = False,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(n, p, special=special, validate_args=validate_args)
        self.dtype = dtype or torch.get_default_dtype()
        self.device = torch.get_default_device() if device is None else torch.device(device)
        check_choice("dtype", self.dtype, (torch.float32, torch.float64))

    @full_precision
    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws, of shape sample_shape + batch_shape + (n, p)."""
        noise = torch.randn(
            self.shape(torch.Size(sample_shape)), dtype=self.dtype, device=self.device
        )
        return uniform_frames(noise, self.support.special)

    @takes_arrays
    def log_prob(self, value: Tensor) -> Tensor:
        """Zeros: the log density against the uniform probability measure on the support."""
        if self._validate_args:
            self._validate_sample(value)
        return value.new_zeros(value.shape[:-2]).expand(
            torch.broadcast_shapes(value.shape[:-2], self.batch_shape)
        )

    def _constant(self, shape: torch.Size, value: float) -> Tensor:
        return torch.full(shape, value, dtype=self.dtype, device=self.device)

    @property
    def _is_single_point(self) -> bool:
        return self.n == 1 and self.support.special

    @property
    def mean(self) -> Tensor:
        """The entrywise mean, which is zero and not itself a frame (but for SO(1))."""
        return self._constant(self.shape(), float(self._is_single_point))

    @property
    def variance(self) -> Tensor:
        """The entrywise variance, 1/n."""
        return self._constant(self.shape(), 0.0 if self._is_single_point else 1 / self.n)

    def entropy(self) -> Tensor:
        """Zeros: the entropy against the uniform probability measure."""
        return self._constant(self.batch_shape, 0.0)

    def __repr__(self) -> str:
        return f"StiefelUniform({self.n}, {self.p}{', special=True' * self.support.special})"
