"""The matrix angular central Gaussian distribution (MACG)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_real
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.distributions.base import FrameDistribution
from torch_stiefel.geometry.frames import log_abs_det
from torch_stiefel.geometry.polar_factor import polar


class MatrixAngularGaussian(FrameDistribution):
    """The distribution of the polar factor of an n × p matrix with independent N(0, Σ) columns.

    Its density against the uniform probability measure is det(Σ)^(−p/2) det(QᵀΣ⁻¹Q)^(−n/2). It
    depends only on the span of Q, and not on the scale of Σ. As a prior under HMC, with Σ far from
    the identity, `correlated_rows_prior` is the same distribution in easier coordinates.

    Args:
        covariance: Σ, positive definite, of shape (..., n, n); None if `scale_tril` is given.
        p: Columns of the frame.
        scale_tril: The lower Cholesky factor of Σ, instead of `covariance`.
        validate_args: Whether to check Σ, and that values are orthonormal.
    """

    arg_constraints = {"scale_tril": constraints.lower_cholesky}
    has_rsample = True
    _batched = {"scale_tril": 2}

    @takes_arrays
    def __init__(
        self,
        covariance: Tensor | None,
        p: int,
        *,
        scale_tril: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        given = scale_tril if covariance is None else covariance
        if given is None or (covariance is not None and scale_tril is not None):
            raise ValueError("Give either covariance or scale_tril, and None for the other.")
        check_real("covariance", given)
        if given.dim() < 2 or given.shape[-1] != given.shape[-2]:
            raise ValueError(
                f"covariance must have shape (..., n, n), but has {tuple(given.shape)}."
            )
        factor = given.double()
        if covariance is not None:
            factor, failure = torch.linalg.cholesky_ex(factor)
            factor = factor.masked_fill(failure[..., None, None] != 0, math.nan)
            validating = self._validate_args if validate_args is None else validate_args
            if validating and (
                failure.any() or not constraints.symmetric.check(given / given.abs().max()).all()
            ):
                raise ValueError(
                    "covariance must be symmetric and positive definite. A smooth kernel is "
                    "singular to rounding: add a small multiple of the identity."
                )
        # `expand` leaves this alone, so a plate of observations shares one factor.
        self._factor = factor
        self.scale_tril = factor.to(given.dtype)
        super().__init__(given.shape[-1], p, given.shape[:-2], validate_args=validate_args)

    @property
    @full_precision
    def covariance(self) -> Tensor:
        """Σ, of shape (..., n, n)."""
        return self.scale_tril @ self.scale_tril.mT

    @property
    def mean(self) -> Tensor:
        """Zeros of shape (..., n, p), because Q and −Q are equally likely."""
        return self.scale_tril.new_zeros(self.shape())

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws, differentiable in Σ, of shape sample_shape + batch_shape + (n, p)."""
        shape = self.shape(torch.Size(sample_shape))
        noise = torch.randn(shape, dtype=torch.float64, device=self._factor.device)
        matrix = torch.einsum("...ij,...jk->...ik", self._factor, noise)
        return polar(matrix).to(self.scale_tril.dtype)

    @takes_arrays
    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of frames (..., n, p) against the uniform probability measure."""
        if self._validate_args:
            self._validate_sample(value)
        whitened = _whiten(self._factor, value.double())
        half_log_det = self._factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        density = -self.p * half_log_det - self.n / 2 * log_abs_det(whitened.mT @ whitened)
        shape = torch.broadcast_shapes(density.shape, self.batch_shape)
        return density.to(torch.promote_types(self.scale_tril.dtype, value.dtype)).expand(shape)


def _whiten(factor: Tensor, frames: Tensor) -> Tensor:
    """L⁻¹Q. A broadcast solve would copy L for every frame, so shared factors are inverted."""
    shape = torch.broadcast_shapes(factor.shape[:-2], frames.shape[:-2])
    if shape.numel() == factor.shape[:-2].numel():
        return torch.linalg.solve_triangular(factor, frames, upper=False)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return torch.einsum("...ij,...jk->...ik", inverse, frames)
