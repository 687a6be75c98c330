"""The Bingham distribution of an axis, and the matrix Bingham distribution of a frame."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_choice, check_real
from torch_stiefel.distributions.batching import draw_batch, flatten_batch
from torch_stiefel.distributions.bingham_langevin import BinghamLangevin
from torch_stiefel.distributions.sampling.pathwise import differentiable_quaternions
from torch_stiefel.geometry import batched
from torch_stiefel.special.matrix_bingham import METHODS, log_matrix_bingham_normalizer
from torch_stiefel.special.spectral import gradient_of, symmetric_value


class MatrixBingham(BinghamLangevin):
    """Frames with density exp(tr(diag(b) QᵀAQ)) / Z(A, b) against the uniform distribution.

    The density ignores the columns' signs. It is normalised and differentiable in A and b, so both
    can be learnt, though only their products matter and adding a multiple of the identity to A
    changes nothing.

    Args:
        quadratic: A, of shape (..., n, n). Only its symmetric part matters.
        weights: b, of shape (..., p). With equal weights this is a distribution of subspaces.
        normalizer: The `method` of `special.log_matrix_bingham_normalizer`.
        sampler: As for `BinghamLangevin`.
        num_sweeps: The length of each Gibbs chain.
        validate_args: Whether to check the parameters, and that values are orthonormal.
    """

    normalizer = "auto"  # Pickles from before this option lack it.

    def __init__(
        self,
        quadratic: Tensor,
        weights: Tensor,
        *,
        normalizer: str = "auto",
        sampler: str = "auto",
        num_sweeps: int = 30,
        validate_args: bool | None = None,
    ) -> None:
        check_choice("normalizer", normalizer, METHODS)
        self.normalizer = normalizer
        super().__init__(
            quadratic,
            weights,
            None,
            sampler=sampler,
            num_sweeps=num_sweeps,
            validate_args=validate_args,
        )

    @property
    def is_normalized(self) -> bool:
        """True: `log_prob` includes its constant."""
        return True

    def _of_eigenvalues(self, eigenvalues: Tensor, weights: Tensor) -> Tensor:
        return log_matrix_bingham_normalizer(eigenvalues, weights, method=self.normalizer)

    def _precise_log_normalizer(self) -> Tensor:
        return symmetric_value(*self._precise()[:2], self._of_eigenvalues)

    @property
    def log_normalizer(self) -> Tensor:
        """log Z, with the batch shape. Its gradient in A is E[Q diag(b) Qᵀ]."""
        return self._precise_log_normalizer().to(self.quadratic.dtype).expand(self.batch_shape)

    def entropy(self) -> Tensor:
        """The entropy against the uniform probability measure, which is at most 0."""
        quadratic, weights, _ = self._precise()
        eigenvalues = batched.eigvalsh(quadratic).expand(*self._distinct_shape, -1)
        gaps = eigenvalues - eigenvalues[..., -1:]
        both = torch.cat([gaps, weights.expand(*self._distinct_shape, -1)], -1)
        gradient = gradient_of(lambda x: self._of_eigenvalues(*x.split([self.n, self.p], -1)), both)
        entropy = self._of_eigenvalues(gaps, weights) - (gaps * gradient[..., : self.n]).sum(-1)
        return entropy.to(self.quadratic.dtype).expand(self.batch_shape)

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
    one column, shape (..., n, 1). For n = 4 it has `rsample`, and `MatrixFisher.from_bingham` gives
    the distribution of the rotation that has x as its quaternion.

    Args:
        quadratic: A, of shape (..., n, n). Only its symmetric part matters, and adding a multiple
            of the identity changes nothing.
        validate_args: Whether to check the parameter, and that values have length 1.
    """

    @takes_arrays
    def __init__(self, quadratic: Tensor, *, validate_args: bool | None = None) -> None:
        check_real("quadratic", quadratic)
        super().__init__(quadratic, quadratic.new_ones(1), validate_args=validate_args)
        self.has_rsample = self.n == 4

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """For n = 4, exact draws with an unbiased first derivative in A, also at ties."""
        if self.n != 4:
            raise NotImplementedError(f"Bingham has rsample only for n = 4, but n = {self.n}.")
        quadratic = flatten_batch(self._precise()[0], self._distinct_shape, 2)

        def draw(count: int) -> Tensor:
            return differentiable_quaternions(quadratic, count).unsqueeze(-1)

        return draw_batch(self, draw, sample_shape, self._distinct_shape, self.quadratic)
