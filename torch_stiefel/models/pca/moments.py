"""The second moments of complete rows, in whichever form multiplies a thin matrix fastest."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.models.pca.compressed import CompressedRows, Matrix
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spectrum import scatter_matrix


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
