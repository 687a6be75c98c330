"""The Bingham distribution of an axis, and the matrix Bingham distribution of a frame."""

import torch
from torch import Tensor

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_real
from torch_stiefel.distributions.bingham_langevin import BinghamLangevin
from torch_stiefel.geometry import batched
from torch_stiefel.special import log_bingham_normalizer
from torch_stiefel.special.bingham import log_fisher_bingham_normalizer
from torch_stiefel.special.spectral import gradient_of


class MatrixBingham(BinghamLangevin):
    """Frames with density ∝ exp(tr(diag(b) QᵀAQ)), which ignores the columns' signs.

    **For p > 1 the density is not normalised**, and `log_prob` raises if a gradient could reach A
    or b. See `BinghamLangevin`, of which this is the case C = 0.

    Args:
        quadratic: A, of shape (..., n, n). Only its symmetric part matters.
        weights: b, of shape (..., p). With equal weights this is a distribution of subspaces.
        sampler: As for `BinghamLangevin`.
        num_sweeps: The length of each Gibbs chain.
        validate_args: Whether to check the parameters, and that values are orthonormal.
    """

    def __init__(
        self,
        quadratic: Tensor,
        weights: Tensor,
        *,
        sampler: str = "auto",
        num_sweeps: int = 30,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(
            quadratic,
            weights,
            None,
            sampler=sampler,
            num_sweeps=num_sweeps,
            validate_args=validate_args,
        )

    @property
    def mean(self) -> Tensor:
        """Zeros of shape (..., n, p), because Q and −Q are equally likely."""
        return self.quadratic.new_zeros(self.shape())

    @property
    def mode(self) -> Tensor:
        """Eigenvectors of A, shape (..., n, p). Negating any column gives another mode."""
        quadratic, weights, _ = self._precise()
        axes = batched.eigh(quadratic)[1].expand(*self._distinct_shape, -1, -1)
        padded = torch.nn.functional.pad(weights, (0, self.n - self.p))
        ranks = padded.argsort().argsort()[..., : self.p].expand(*self._distinct_shape, -1)
        mode = axes.take_along_dim(ranks.unsqueeze(-2), -1)
        return mode.to(self.quadratic.dtype).expand(self.shape())


class Bingham(MatrixBingham):
    """The distribution on the unit sphere with density exp(xᵀAx) / Z(A) against the uniform one.

    The density is normalised and differentiable in A, and draws are exact. A point is a frame with
    one column, shape (..., n, 1). For n = 4, `MatrixFisher.from_bingham` gives the distribution of
    the rotation that has x as its quaternion.

    Args:
        quadratic: A, of shape (..., n, n). Only its symmetric part matters, and adding a multiple
            of the identity changes nothing.
        validate_args: Whether to check the parameter, and that values have length 1.
    """

    @takes_arrays
    def __init__(self, quadratic: Tensor, *, validate_args: bool | None = None) -> None:
        check_real("quadratic", quadratic)
        super().__init__(quadratic, quadratic.new_ones(1), validate_args=validate_args)

    @property
    def log_normalizer(self) -> Tensor:
        """log E exp(xᵀAx) for uniform x, with the batch shape. Its gradient is E xxᵀ."""
        value = log_fisher_bingham_normalizer(self._precise()[0], None)
        return value.to(self.quadratic.dtype).expand(self.batch_shape)

    def entropy(self) -> Tensor:
        """The entropy against the uniform probability measure, which is at most 0."""
        eigenvalues = batched.eigvalsh(self._precise()[0])
        gaps = eigenvalues - eigenvalues[..., -1:]
        moments = gradient_of(log_bingham_normalizer, gaps)
        entropy = log_bingham_normalizer(gaps) - (gaps * moments).sum(-1)
        return entropy.to(self.quadratic.dtype).expand(self.batch_shape)
