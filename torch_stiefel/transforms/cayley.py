"""The Cayley charts of frames and of subspaces."""

import math

import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_dimensions
from torch_stiefel.geometry import cayley
from torch_stiefel.geometry.frames import (
    identity_like,
    log_abs_det,
    log_volume,
    manifold_dimension,
    polish,
)
from torch_stiefel.geometry.householder import Anchor
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.transforms.base import Chart


class CayleyTransform(Chart):
    """The Cayley chart: a bijection from (..., np − p(p+1)/2) to almost all frames (..., n, p).

    The coordinates are the lower triangle of a skew p × p matrix B, then an (n − p) × p matrix A,
    each by rows. With M = I + AᵀA − B the frame is [2M⁻¹ − I; 2AM⁻¹], turned so that zero maps
    to `base`. It is the best map for a distribution concentrated near `base`; diffuse ones have
    heavy tails in it.

    The chart misses the frames Q for which baseᵀQ has the eigenvalue −1, where the inverse is not
    finite. For n = p it covers the component of `base`, and the inverse is NaN on the other.

    Args:
        n: Rows of the frame.
        p: Columns of the frame.
        base: Frames of shape (..., n, p); by default the first p columns of the identity.
        cache_size: 1 to remember the latest value, as in `torch.distributions`.
    """

    bijective = True

    def __init__(
        self, n: int, p: int, base: Tensor | Anchor | None = None, *, cache_size: int = 0
    ) -> None:
        check_dimensions(n, p)
        super().__init__(n, p, manifold_dimension(n, p), base, cache_size)

    def _frame_at_identity(self, x: Tensor) -> Tensor:
        return polish(cayley.cayley_frame(*cayley.unpack(x, self.n, self.p)))

    def _coordinates_at_identity(self, frame: Tensor) -> Tensor:
        return cayley.pack(*cayley.cayley_coordinates(frame))

    def _log_density(self, x: Tensor) -> Tensor:
        denominator = cayley.denominator(*cayley.unpack(x, self.n, self.p))
        constant = x.shape[-1] * math.log(2) - self._log_volume
        return constant - (self.n - 1) * log_abs_det(denominator)


class GrassmannCayleyTransform(Chart):
    """The Cayley chart of p-dimensional subspaces: (..., p(n − p)) to frames (..., n, p).

    It is the Cayley chart with B = 0 and the singular values of A below 1. The coordinates are the
    rows of an unconstrained Z with A = Z(I + (I + ZᵀZ)^(1/2))⁻¹, which makes the frame the polar
    factor of [I; Z]. Each subspace is given by its one frame Q with baseᵀQ positive definite, and
    the inverse takes any frame of the subspace. The log-Jacobian is the density of Z when the
    subspace is uniform.

    Args:
        n: Dimension of the space.
        p: Dimension of the subspace.
        base: Frames of shape (..., n, p); by default the first p columns of the identity.
        cache_size: 1 to remember the latest value, as in `torch.distributions`.
    """

    bijective = True

    def __init__(
        self, n: int, p: int, base: Tensor | Anchor | None = None, *, cache_size: int = 0
    ) -> None:
        check_dimensions(n, p)
        super().__init__(n, p, p * (n - p), base, cache_size)
        self._log_volume = log_volume(n, p) - log_volume(p, p)

    def _matrix(self, x: Tensor) -> Tensor:
        return x.reshape(*x.shape[:-1], self.n - self.p, self.p)

    def _frame_at_identity(self, x: Tensor) -> Tensor:
        identity = identity_like(x, self.p).expand(*x.shape[:-1], -1, -1)
        return polar(torch.cat([identity, self._matrix(x)], -2))

    def _coordinates_at_identity(self, frame: Tensor) -> Tensor:
        top, bottom = frame.split([self.p, self.n - self.p], -2)
        return (bottom @ torch.linalg.inv_ex(top)[0]).flatten(-2)

    def _log_density(self, x: Tensor) -> Tensor:
        matrix = self._matrix(x)
        gram = identity_like(x, self.p) + matrix.mT @ matrix
        return -self.n / 2 * log_abs_det(gram) - self._log_volume
