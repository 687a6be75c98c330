"""Rows of data, in memory or behind a `DataLoader`, with the summaries that scale the priors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from pyro.distributions import HalfCauchy
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from torch_stiefel.infer.optim.minibatches import rows_of
from torch_stiefel.models.pca.table import Table, blocks, read_table

# Gradients hold squares of variances, which must neither overflow nor underflow.
_VARIANCE_LIMITS = {torch.float32: 1e18, torch.float64: 1e150}


@dataclass(frozen=True)
class Rows:
    """Checked data. `source` is a (count, features) tensor, or a loader of such batches."""

    source: Tensor | DataLoader
    count: int
    centre: Tensor  # The observed column means, or zeros for a model without a mean.
    total_variance: float  # About `centre`, summed over the features.
    observed_share: float
    names: list[str] | None = None
    spectrum: Tensor | None = None  # The covariance's diagonal, if the rest of it is zero.

    @cached_property
    def scale_priors(self) -> tuple[HalfCauchy, HalfCauchy]:
        """The default laws of a variance and of the noise. Building one copies from the host."""
        total = self.centre.new_full((), self.total_variance)
        return (
            HalfCauchy(total, validate_args=False),
            HalfCauchy(total / self.features, validate_args=False),
        )

    @classmethod
    def of(cls, data: Any, rank: int, center: bool) -> "Rows":
        """Read `data` once, and refuse what a model of this rank cannot fit."""
        if isinstance(data, Rows):
            return data
        table = None if isinstance(data, DataLoader) else read_table(data)
        source = data if table is None else table.values
        sums = _ColumnSums()
        for block in _batches(source, checked=True):
            sums.add(block)
        if not sums.rows:
            raise ValueError("The DataLoader gives no rows.")
        table = table or Table(sums.like)
        if len(empty := (sums.observed == 0).nonzero()):
            raise ValueError(
                f"Every value in {table.column(int(empty[0]))} is missing. Drop that column."
            )
        features = len(sums.mean)
        _check_rank(rank, sums.rows, features, center)
        variances = sums.squares / sums.observed + (0 if center else sums.mean.square())
        total = float(variances.sum())
        _check_variance(total, features, sums.like.dtype)
        centre = (sums.mean * center).to(sums.like.dtype)
        share = int(sums.observed.sum()) / (sums.rows * features)
        return cls(source, sums.rows, centre, total, share, table.names)

    @property
    def features(self) -> int:
        return len(self.centre)

    @property
    def is_complete(self) -> bool:
        return self.observed_share == 1

    @property
    def values(self) -> Tensor:
        """All rows as one tensor."""
        if not isinstance(self.source, Tensor):
            raise TypeError(
                'A DataLoader serves only PPCA and SparsePPCA, with method="vi" or "map". Gather '
                "the rows in one tensor for anything else."
            )
        return self.source

    def batches(self) -> Iterator[Tensor]:
        """One pass over the rows, as they are."""
        return _batches(self.source, checked=False)

    def centred_blocks(self) -> Iterator[Tensor]:
        """One pass over the rows less `centre`, with zeros for missing values."""
        for batch in self.batches():
            for block in blocks(batch):
                centred = block - self.centre
                yield centred if self.is_complete else centred.nan_to_num_(0.0)


class _ColumnSums:
    """Counts, means and squared deviations of the observed values, merged block by block."""

    def __init__(self) -> None:
        self.rows = 0

    def add(self, batch: Tensor) -> None:
        if not self.rows:
            self.like = batch.new_empty(0)
            zeros = batch.new_zeros(batch.shape[1], dtype=torch.float64)
            self.observed, self.mean, self.squares = zeros, zeros, zeros
        if batch.shape[1] != len(self.mean) or batch.dtype != self.like.dtype:
            raise ValueError(
                f"The batch that starts at row {self.rows} has {batch.shape[1]} features of "
                f"{batch.dtype}, but the first had {len(self.mean)} of {self.like.dtype}."
            )
        for block in blocks(batch):
            block = block.double()
            observed = len(block) - block.isnan().sum(0, dtype=torch.float64)
            mean = block.nansum(0) / observed.clamp(min=1)
            total, shift = self.observed + observed, mean - self.mean
            weight = observed / total.clamp(min=1)
            between = shift.square() * weight * self.observed
            self.squares = self.squares + (block - mean).square_().nansum(0) + between
            self.observed, self.mean = total, self.mean + weight * shift
        self.rows += len(batch)


def _batches(source: Tensor | DataLoader, checked: bool) -> Iterator[Tensor]:
    if isinstance(source, Tensor):
        yield source
        return
    if isinstance(source.sampler, DistributedSampler):  # Every rank must find the same priors.
        source = DataLoader(source.dataset, source.batch_size, collate_fn=source.collate_fn)
    start = 0
    for batch in map(rows_of, source):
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
