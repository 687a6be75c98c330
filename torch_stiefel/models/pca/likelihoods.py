"""The log likelihood of all rows under `SpikedNormal` and its gradient, by hand, for many chains.

Each takes a `Covariance` with a leading dimension of chains, and the mean less the rows' centre
(chains, features), which is None for a zero mean.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.geometry.frames import identity_like, log_abs_det
from torch_stiefel.models.pca.compressed import CompressedRows, Matrix, dense
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spectrum import scatter_matrix
from torch_stiefel.models.pca.spiked import LOG_TWO_PI, Covariance, Scores


class Moments(NamedTuple):
    """The mean S of r rᵀ over rows r that are measured from `origin` plus the centre of all.

    The noise is a small difference of large sums, so a likelihood works in the dtype of `diagonal`.
    """

    count: float  # type: ignore[assignment]
    times: Callable[[Tensor], Tensor]  # From a matrix (k, features) to its product with S.
    diagonal: Tensor
    origin: Tensor | None = None  # The rows' own mean, if that is not the centre.

    @classmethod
    def of_all(cls, rows: Rows) -> "Moments":
        if rows.is_uncorrelated:
            return cls(rows.count, rows.variances.mul, rows.variances)
        if isinstance(rows.source, CompressedRows):
            return cls(
                rows.count, lambda flat: rows.scatter_times(flat.mT).mT / rows.count, rows.variances
            )
        if rows.count >= rows.features:
            matrix = scatter_matrix(rows).div_(rows.count)
            return cls(rows.count, lambda flat: flat @ matrix, matrix.diagonal())
        factor = torch.cat(list(rows.centred_blocks())).double().div_(rows.count**0.5)
        return cls(rows.count, lambda flat: flat @ factor.mT @ factor, factor.square().sum(0))

    @classmethod
    def of_batch(
        cls, batch: Matrix, weight: float, centre: Tensor, dtype: torch.dtype
    ) -> "Moments":
        """Dense rows are multiplied in `dtype`."""
        size, count = max(1, len(batch)), weight * len(batch)
        if isinstance(batch, CompressedRows):
            mean, variances = batch.column_moments

            def times(flat: Tensor) -> Tensor:
                return (batch.transposed @ (batch @ flat.mT - mean @ flat.mT)).mT / size

            return cls(count, times, variances, mean - centre)
        rounded = centre.to(dtype)  # Float32 cannot hold a centre that is far from zero.
        factor = batch - rounded
        mean = factor.sum(0) / size
        factor.sub_(mean)
        return cls(
            count,
            lambda flat: flat @ factor.mT @ factor / size,
            factor.square().sum(0) / size,
            (rounded - centre + mean).to(dtype),
        )

    def about(self, shift: Tensor | None) -> Tensor | None:
        """A mean (chains, features) less the centre, or None for the centre, less the rows' own."""
        if self.origin is None:
            return None if shift is None else shift.to(self.diagonal.dtype)
        return -self.origin[None] if shift is None else shift.to(self.origin.dtype) - self.origin

    def image(self, columns: Tensor) -> Tensor:
        """(chains, rank, features) times S, in one product for all chains."""
        return self.times(columns.flatten(0, 1)).reshape(columns.shape)


class Terms(NamedTuple):
    """The float64 log likelihood, or 0 if it was not wanted, and its gradient in each argument."""

    density: Tensor | float
    frame: Tensor
    variances: Tensor
    noise: Tensor
    shift: Tensor | None


Likelihood = Callable[[Covariance, Tensor | None, bool], Terms]


def likelihood_of(rows: Rows, batch: tuple[Matrix, float] | None, by_column: bool) -> Likelihood:
    """The cheapest form for these rows, or for one weighted batch of them."""
    if not rows.is_complete:
        observed, weight = batch or (rows.values, 1.0)
        centred = (dense(observed) - rows.centre).to(observed.dtype)
        seen = centred.isnan().logical_not().to(centred.dtype)
        return partial(_row_by_row, centred.nan_to_num(0.0), seen, weight)
    dtype = torch.float64 if by_column else rows.like.dtype
    moments = (
        Moments.of_all(rows) if batch is None else Moments.of_batch(*batch, rows.centre, dtype)
    )
    if by_column:
        return partial(_with_column_noise, moments)
    return partial(_with_shared_noise, moments, moments.diagonal.sum(dtype=torch.float64))


def _with_shared_noise(
    moments: Moments,
    trace: Tensor,
    covariance: Covariance,
    shift: Tensor | None,
    with_density: bool,
) -> Terms:
    (features, rank), dtype = covariance.frame.shape[-2:], covariance.frame.dtype
    count, work, grad_shift = moments.count, moments.diagonal.dtype, None
    columns, noise = covariance.frame.mT.contiguous().to(work), covariance.noise.to(work)
    if dtype != work:
        columns = columns / columns.norm(dim=-1, keepdim=True)
    total = covariance.variances + noise
    weights = (covariance.variances / total / noise).unsqueeze(-1)
    image = moments.image(columns)
    if (shift := moments.about(shift)) is not None:
        shift = shift.unsqueeze(-2)
        overlap = columns @ shift.mT
        image.addcmul_(overlap, shift)
        trace = trace + shift.square().sum(-1)
        precision_shift = (overlap * weights).mT @ columns - shift / noise.unsqueeze(-1)
        grad_shift = (count * precision_shift[:, 0]).to(dtype)
    along = (columns * image).sum(-1)
    inside, outside = along / total, (trace - along.sum(-1, keepdim=True).double()) / noise
    grad_variances = (inside - 1) / total * (count / 2)
    grad_noise = grad_variances.sum(-1, True) + (outside - (features - rank)) / noise * (count / 2)
    density: Tensor | float = 0.0
    if with_density:
        outside = (outside + (features - rank) * noise.log())[:, 0] + features * LOG_TWO_PI
        density = -count / 2 * ((inside + total.log()).sum(-1) + outside)
    # This part points off the manifold, and is large enough to swamp the rest in float32.
    image.addcmul_(columns, along.unsqueeze(-1), value=-1).mul_(count * weights)
    return Terms(
        density, image.to(dtype).mT, grad_variances.to(dtype), grad_noise.to(dtype), grad_shift
    )


def _with_column_noise(
    moments: Moments, covariance: Covariance, shift: Tensor | None, with_density: bool
) -> Terms:
    """With W held transposed, and B = Σ⁻¹W, which takes a row to its mean scores."""
    loadings, noise = covariance.loadings.mT.double(), covariance.noise.double().unsqueeze(-2)
    weighted, count = loadings / noise, moments.count
    capacitance = weighted @ loadings.mT + identity_like(loadings, loadings.shape[-2])
    scoring = torch.linalg.inv_ex(capacitance)[0] @ weighted
    image, diagonal, grad_shift = moments.image(scoring), moments.diagonal, None
    if (shift := moments.about(shift)) is not None:
        shift = shift.unsqueeze(-2)
        overlap = scoring @ shift.mT
        image, diagonal = image.addcmul(overlap, shift), diagonal + shift.square()
        grad_shift = (count * (overlap.mT @ loadings - shift) / noise)[:, 0]
    spread = image @ scoring.mT
    unexplained = image - spread @ loadings
    errors = (diagonal - (loadings * (image + unexplained)).sum(-2, True)) / noise
    grad_noise = (errors - 1 + (loadings * scoring).sum(-2, True)) / noise * (count / 2)
    density: Tensor | float = 0.0
    if with_density:
        log_det = log_abs_det(capacitance) + (noise.log() + LOG_TWO_PI).sum((-2, -1))
        density = -count / 2 * (errors.sum((-2, -1)) + spread.diagonal(0, 1, 2).sum(-1) + log_det)
    grad_loadings = count * (unexplained / noise - scoring).mT
    return _through_loadings(covariance, density, grad_loadings, grad_noise[:, 0], grad_shift)


def _row_by_row(
    centred: Tensor,
    seen: Tensor,
    weight: float,
    covariance: Covariance,
    shift: Tensor | None,
    with_density: bool,
) -> Terms:
    """With the missing values integrated out."""
    whiten, rank = covariance.noise.rsqrt(), covariance.frame.shape[-1]
    loadings, residual = covariance.loadings * whiten.unsqueeze(-1), centred
    if shift is not None:
        residual = torch.addcmul(residual, seen, shift.unsqueeze(-2), value=-1)
    scores = Scores.given(residual * whiten.unsqueeze(-2), seen, loadings)
    covariances = (seen.mT @ scores.covariance.flatten(-2)).unflatten(-1, (rank, rank))
    uncertain = (covariances * loadings.unsqueeze(-2)).sum(-1)
    grad_noise = scores.error.square().sum(-2) + (uncertain * loadings).sum(-1) - seen.sum(0)
    grad_noise = grad_noise.sum_to_size(covariance.noise.shape) / covariance.noise * (weight / 2)
    density: Tensor | float = 0.0
    if with_density:
        density = weight * scores.log_density(seen, covariance.noise).sum(-1, dtype=torch.float64)
    whiten = weight * whiten
    grad_loadings = (scores.error.mT @ scores.mean - uncertain) * whiten.unsqueeze(-1)
    grad_shift = None if shift is None else scores.error.sum(-2) * whiten
    return _through_loadings(covariance, density, grad_loadings, grad_noise, grad_shift)


def _through_loadings(
    covariance: Covariance,
    density: Tensor | float,
    gradient: Tensor,
    noise: Tensor,
    shift: Tensor | None,
) -> Terms:
    dtype, sizes = covariance.frame.dtype, covariance.variances.sqrt()
    scale = covariance.scale
    gradient = (gradient if scale is None else gradient * scale.unsqueeze(-1)).to(dtype)
    grad_variances = (gradient * covariance.frame).sum(-2) / (2 * sizes)
    shift = None if shift is None else shift.to(dtype)
    return Terms(density, gradient * sizes.unsqueeze(-2), grad_variances, noise.to(dtype), shift)
