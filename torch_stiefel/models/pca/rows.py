"""Rows of data, in memory or behind a `DataLoader`, with the summaries that scale the priors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from pyro.distributions import HalfCauchy
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from torch_stiefel.infer.optim.minibatches import rows_of
from torch_stiefel.models.pca.compressed import CompressedRows, Matrix, dense
from torch_stiefel.models.pca.table import Table, blocks, read_table

# Gradients hold squares of variances, which must neither overflow nor underflow.
_VARIANCE_LIMITS = {torch.float32: 1e18, torch.float64: 1e150}
_ROUNDING_OF_A_MEAN = 1e-14


@dataclass(frozen=True)
class Rows:
    """Checked data. `source` is a (count, features) matrix, or a loader of dense batches."""

    source: Matrix | DataLoader
    count: int
    like: Tensor  # Zeros (features,) of the data's dtype and device. The summaries are float64.
    centre: Tensor  # The observed column means, or zeros for a model without a mean.
    variances: Tensor  # Of each column, about `centre`.
    observed: Tensor  # The number of values in each column.
    total_variance: float
    observed_share: float
    mixed_spread: Tensor  # Of an irregular mix of the columns: it tells standardised tables apart.
    names: list[str] | None = None
    row_names: list[str] | None = None
    is_uncorrelated: bool = False
    divisors: Tensor | None = None  # By which `centred_blocks` and `scatter_times` scale columns.
    resolution: Tensor | None = None  # Of each component's loadings, for a sparse prior under HMC.

    @classmethod
    def of(cls, data: Any, rank: int, center: bool) -> "Rows":
        """Read `data` once, and refuse what a model of this rank cannot fit."""
        if isinstance(data, Rows):
            return data
        table = None if isinstance(data, DataLoader) else read_table(data)
        source = data if table is None else table.values
        sums = _ColumnSums()
        for batch in _batches(source, checked=True):
            sums.add(batch)
        if not sums.rows:
            raise ValueError("The DataLoader gives no rows.")
        table = table or Table(sums.like)
        observed, mean, squares = sums.observed[:-1], sums.mean[:-1], sums.squares[:-1]
        if len(empty := (observed == 0).nonzero()):
            raise ValueError(
                f"Every value in {table.column(int(empty[0]))} is missing. Drop that column."
            )
        _check_rank(rank, sums.rows, len(mean), center)
        variances = squares / observed + (0 if center else mean.square())
        variances = variances.where(variances > (_ROUNDING_OF_A_MEAN * mean).square(), 0)
        total = float(variances.sum())
        _check_variance(total, len(mean), sums.like.dtype)
        share = int(observed.sum()) / (sums.rows * len(mean))
        mixed = (sums.squares[-1:] / sums.rows).sqrt()
        summaries = mean * center, variances, observed, total, share, mixed
        return cls(source, sums.rows, sums.like, *summaries, table.names, table.row_names)

    @property
    def features(self) -> int:
        return len(self.centre)

    @property
    def is_complete(self) -> bool:
        return self.observed_share == 1

    @property
    def matrix(self) -> Matrix:
        """All rows at once."""
        if isinstance(self.source, DataLoader):
            raise TypeError(
                'A DataLoader serves only PPCA and SparsePPCA, with method="vi" or "map". Gather '
                "the rows in one tensor for anything else."
            )
        return self.source

    @property
    def values(self) -> Tensor:
        """All rows as one dense tensor."""
        return dense(self.matrix)

    @property
    def table(self) -> Table:
        return Table(self.matrix, self.names, self.row_names)

    @cached_property
    def scale_priors(self) -> tuple[HalfCauchy, HalfCauchy]:
        """The default priors of a variance and of the noise. Building one copies from the host."""
        total = self.like.new_full((), self.total_variance)
        return (
            HalfCauchy(total, validate_args=False),
            HalfCauchy(total / self.features, validate_args=False),
        )

    @cached_property
    def solutions(self) -> dict[int, Any]:
        """Classical PCA by rank, kept because it may take many passes."""
        return {}

    @cached_property
    def standardised(self) -> "Rows":
        """The same rows with each column divided by its standard deviation."""
        spread, ones = self.variances.sqrt(), torch.ones_like(self.variances)
        return replace(self, variances=ones, total_variance=self.features, divisors=spread)

    def check_columns_vary(self) -> None:
        """Refuse a column from which no noise of its own can be learnt."""
        least = 1 / _VARIANCE_LIMITS[self.like.dtype]
        if len(flat := (self.variances < least).nonzero()):
            raise ValueError(
                f"The data's {Table(self.like, self.names).column(int(flat[0]))} does not vary, so "
                f"it has no noise of its own. Drop all such columns ({len(flat)})."
            )

    def centred_blocks(self) -> Iterator[Tensor]:
        """One pass over dense rows less `centre`, with NaN for missing values."""
        # In two parts, because float32 cannot hold a centre that is far from zero.
        rounded = self.centre.to(self.like.dtype)
        remainder = (self.centre - rounded).to(rounded.dtype)
        for batch in _batches(self.source, checked=False):
            for block in blocks(dense(batch)):
                centred = (block - rounded).sub_(remainder)
                yield centred if self.divisors is None else centred.div_(self.divisors)

    def filled_blocks(self) -> Iterator[Tensor]:
        """The same with zeros for missing values."""
        for block in self.centred_blocks():
            yield block if self.is_complete else block.nan_to_num_(0.0)

    def scatter_times(self, basis: Tensor) -> Tensor:
        """XᵀX of the filled rows, times a float64 matrix (features, k)."""
        if not isinstance(self.source, CompressedRows):
            rough, image = basis.to(self.like.dtype), torch.zeros_like(basis)
            for block in self.filled_blocks():
                image += block.mT @ (block @ rough)
            return image
        divisors = 1 if self.divisors is None else self.divisors.unsqueeze(-1)
        basis = basis / divisors
        return self.source.transposed @ (self.source @ basis - self.centre @ basis) / divisors


class _ColumnSums:
    """Counts, means and squared deviations of the observed values, merged block by block.

    A last column is added: an irregular mix of the others.
    """

    def __init__(self) -> None:
        self.rows = 0

    def add(self, batch: Matrix) -> None:
        features = batch.shape[1]
        if not self.rows:
            self.like = torch.zeros(features, dtype=batch.dtype, device=batch.device)
            zeros = self.like.new_zeros(features + 1, dtype=torch.float64)
            self.observed, self.mean, self.squares = zeros, zeros, zeros
            self.mix = (zeros[1:, None] + 1).cumsum(0).square().sin()
        if features != len(self.like) or batch.dtype != self.like.dtype:
            raise ValueError(
                f"The batch that starts at row {self.rows} has {features} features of "
                f"{batch.dtype}, but the first had {len(self.like)} of {self.like.dtype}."
            )
        if isinstance(batch, CompressedRows):
            mean, variances = batch.column_moments
            own = torch.full_like(mean, len(batch)), mean, len(batch) * variances
            self._merge(own, _sums_of(batch @ self.mix))
        else:
            for block in map(Tensor.double, blocks(batch)):
                self._merge(_sums_of(block), _sums_of(block.nan_to_num(0.0) @ self.mix))
        self.rows += len(batch)

    def _merge(self, own: tuple[Tensor, ...], mixed: tuple[Tensor, ...]) -> None:
        observed, mean, squares = map(torch.cat, zip(own, mixed, strict=True))
        total, shift = self.observed + observed, mean - self.mean
        weight = observed / total.clamp(min=1)
        self.squares = self.squares + squares + shift.square() * weight * self.observed
        self.observed, self.mean = total, self.mean + weight * shift


def _sums_of(block: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    observed = len(block) - block.isnan().sum(0, dtype=torch.float64)
    mean = block.nansum(0) / observed.clamp(min=1)
    return observed, mean, (block - mean).square_().nansum(0)


def _batches(source: Matrix | DataLoader, checked: bool) -> Iterator[Matrix]:
    if not isinstance(source, DataLoader):
        yield source
        return
    if isinstance(source.sampler, DistributedSampler):  # Every rank must find the same priors.
        source = DataLoader(source.dataset, source.batch_size, collate_fn=source.collate_fn)
    start = 0
    for batch in map(rows_of, source):
        if batch.layout != torch.strided:
            raise TypeError("A DataLoader must give dense rows. Pass a sparse matrix as it is.")
        is_ready = not checked and batch.dtype in _VARIANCE_LIMITS
        yield batch if is_ready else read_table(batch, start).values
        start += len(batch)


def _check_rank(rank: int, rows: int, features: int, center: bool) -> None:
    most = min(features, rows - center) - 1
    if rank > most:
        remedy = f"Use a rank of at most {most}." if most > 0 else "Give more of both."
        raise ValueError(
            f"rank={rank} is too high for {rows} rows of {features} features: it leaves nothing "
            f"from which to learn the noise. {remedy}"
        )


def _check_variance(total: float, features: int, dtype: torch.dtype) -> None:
    if total == 0:
        raise ValueError("Every column of the data is constant, so they have no components.")
    limit = _VARIANCE_LIMITS[dtype]
    if not (total < limit and total / features > 1 / limit):
        remedy = "Rescale them" + (", or use float64." if dtype == torch.float32 else ".")
        raise ValueError(
            f"The data's total variance, {total:.1e}, is too extreme for {dtype}. {remedy}"
        )
