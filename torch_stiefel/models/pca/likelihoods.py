"""The PPCA log likelihood of all rows and its gradient, by hand, for a batch of chains.

Each takes the frame (chains, features, rank), the variances (chains, rank), the noise variance
(chains,) and the mean less the rows' centre (chains, features), which is None for a zero mean.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.optim.minibatches import RowBatch
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spectrum import scatter_matrix
from torch_stiefel.models.pca.spiked import LOG_TWO_PI, Scores


class Terms(NamedTuple):
    """The float64 log likelihood, or 0 if it was not wanted, and its gradient in each argument."""

    density: Tensor | float
    frame: Tensor
    variances: Tensor
    noise: Tensor
    shift: Tensor | None


Likelihood = Callable[[Tensor, Tensor, Tensor, Tensor | None, bool], Terms]


def likelihood_of(rows: Rows, batch: RowBatch | None) -> Likelihood:
    """The cheapest form for these rows, or for one weighted batch of them."""
    observed, weight = (rows.values, 1.0) if batch is None else batch
    if not rows.is_complete:
        return _Incomplete(observed - rows.centre, weight)
    if batch is None and rows.spectrum is not None:
        return _Complete(rows.count, rows.spectrum, is_factor=False)
    if batch is None and rows.count >= rows.features:
        return _Complete(rows.count, scatter_matrix(rows).div_(rows.count), is_factor=False)
    size = max(1, len(observed))
    factor = (observed - rows.centre).div_(size**0.5)
    if batch is None:
        return _Complete(rows.count, factor.double(), is_factor=True)
    mean = factor.sum(0) / size**0.5
    return _Complete(weight * len(observed), factor, is_factor=True, mean=mean)


class _Complete:
    """From the rows' second moments about the centre: a diagonal, a matrix S, or R with S = RᵀR.

    The noise is a small difference of large sums, so the work is done in the moments' dtype.
    """

    def __init__(
        self, count: float, moments: Tensor, is_factor: bool, mean: Tensor | None = None
    ) -> None:
        self.count, self.moments, self.is_factor, self.mean = count, moments, is_factor, mean
        if is_factor:
            self.trace = moments.norm(dim=-1).square().sum(dtype=torch.float64)
        else:
            self.trace = moments.sum() if moments.dim() == 1 else moments.trace()

    def _times_moments(self, columns: Tensor) -> Tensor:
        if self.moments.dim() == 1:
            return columns * self.moments
        flat = columns.flatten(0, 1)  # All chains share one matrix product.
        return ((flat @ self.moments.mT if self.is_factor else flat) @ self.moments).view_as(
            columns
        )

    def __call__(
        self,
        frame: Tensor,
        variances: Tensor,
        noise: Tensor,
        shift: Tensor | None,
        with_density: bool,
    ) -> Terms:
        (features, rank), dtype = frame.shape[-2:], frame.dtype
        count, work, trace, in_shift = self.count, self.moments.dtype, self.trace, None
        columns, noise = frame.mT.contiguous().to(work), noise.to(work).unsqueeze(-1)
        if dtype != work:
            columns = columns / columns.norm(dim=-1, keepdim=True)
        total = variances + noise
        weights = (variances / total / noise).unsqueeze(-1)
        image = self._times_moments(columns)
        if shift is not None:
            shift = shift.to(work).unsqueeze(-2)
            if self.mean is not None:  # A batch has a mean of its own.
                shift, trace = shift - self.mean, trace - self.mean.square().sum()
                image -= (columns @ self.mean).unsqueeze(-1) * self.mean
            overlap = columns @ shift.mT
            image.addcmul_(overlap, shift)
            trace = trace + shift.square().sum(-1)
            pull = (overlap * weights).mT @ columns - shift / noise.unsqueeze(-1)
            in_shift = (count * pull[:, 0]).to(dtype)
        along = (columns * image).sum(-1)
        inside, outside = along / total, (trace - along.sum(-1, keepdim=True).double()) / noise
        in_variances = (inside - 1) / total * (count / 2)
        in_noise = in_variances.sum(-1) + ((outside - (features - rank)) / noise)[:, 0] * (
            count / 2
        )
        density: Tensor | float = 0.0
        if with_density:
            outside = (outside + (features - rank) * noise.log())[:, 0] + features * LOG_TWO_PI
            density = -count / 2 * ((inside + total.log()).sum(-1) + outside)
        # This part points off the manifold, and is large enough to swamp the rest in float32.
        image.addcmul_(columns, along.unsqueeze(-1), value=-1).mul_(count * weights)
        return Terms(
            density, image.to(dtype).mT, in_variances.to(dtype), in_noise.to(dtype), in_shift
        )


class _Incomplete:
    """Row by row, with the missing values integrated out."""

    def __init__(self, centred: Tensor, weight: float) -> None:
        self.centred, self.weight = centred.nan_to_num(0.0), weight
        self.seen = centred.isnan().logical_not().to(centred.dtype)
        self.observed = self.seen.sum(-1)

    def __call__(
        self,
        frame: Tensor,
        variances: Tensor,
        noise: Tensor,
        shift: Tensor | None,
        with_density: bool,
    ) -> Terms:
        rank, scales = frame.shape[-1], variances.sqrt().unsqueeze(-2)
        loadings, residual = frame * scales, self.centred
        if shift is not None:
            residual = torch.addcmul(residual, self.seen, shift.unsqueeze(-2), value=-1)
        scores = Scores.given(residual, self.seen, loadings, noise)
        pull = scores.error / noise[:, None, None]
        inverses = (self.seen.mT @ scores.inverse.flatten(-2)).unflatten(-1, (rank, rank))
        in_loadings = pull.mT @ scores.mean - (inverses * loadings.unsqueeze(-2)).sum(-1)
        in_variances = (in_loadings * loadings).sum(-2) / (2 * variances)
        traces = scores.inverse.diagonal(0, -2, -1).sum((-2, -1))
        spare = (self.observed - rank).sum()
        in_noise = (pull.square().sum((-2, -1)) - traces - spare / noise) / 2
        density: Tensor | float = 0.0
        if with_density:
            density = scores.log_density(self.observed, noise).sum(-1, dtype=torch.float64)
        in_shift = None if shift is None else self.weight * pull.sum(-2)
        gradients = (self.weight * one for one in (in_loadings * scales, in_variances, in_noise))
        return Terms._make((self.weight * density, *gradients, in_shift))
