"""A sparse table, used only through its products with thin matrices."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag


class CompressedRows:
    """A (rows, features) matrix whose absent entries are zeros. Its products are in float64."""

    def __init__(self, matrix: Any, dtype: torch.dtype, device: torch.device) -> None:
        self.matrix, self.dtype, self.device = matrix, dtype, device
        self.shape: tuple[int, int] = matrix.shape

    @classmethod
    def of(cls, data: Any) -> "CompressedRows":
        """A copy of a real sparse matrix of SciPy or torch."""
        device = data.device if isinstance(data, Tensor) else torch.empty(0).device
        if isinstance(data, Tensor):
            entries = data.detach().cpu().to_sparse_coo().coalesce()
            data = scipy.sparse.coo_array(
                (entries.values().numpy(), entries.indices().numpy()), entries.shape
            )
        matrix = scipy.sparse.csr_array(data.astype(np.float64), copy=True)
        matrix.sum_duplicates()
        return cls(matrix, torch.float32 if data.dtype == np.float32 else torch.float64, device)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Tensor) -> "CompressedRows":
        return self._like(self.matrix[rows.cpu().numpy()])

    def __matmul__(self, other: Tensor) -> Tensor:
        """Times (..., features, k)."""
        return _Product.apply(other.double(), self)

    def to(self, device: torch.device) -> "CompressedRows":
        return CompressedRows(self.matrix, self.dtype, device)

    @cached_property
    def transposed(self) -> "CompressedRows":
        return self._like(self.matrix.T.tocsr())

    @cached_property
    def squared(self) -> "CompressedRows":
        """Each entry squared."""
        return self._like(self.matrix.power(2))

    @cached_property
    def column_moments(self) -> tuple[Tensor, Tensor]:
        """The means and the variances of the columns."""
        count, features = max(1, len(self)), self.shape[1]
        columns, values = self.matrix.indices, self.matrix.data
        mean = np.bincount(columns, values, features) / count
        absent = len(self) - np.bincount(columns, minlength=features)
        squares = np.bincount(columns, (values - mean[columns]) ** 2, features) + absent * mean**2
        return self._tensor(mean), self._tensor(squares / count)

    @cached_property
    def _tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        matrix = self.matrix
        columns, starts = (self._tensor(one).long() for one in (matrix.indices, matrix.indptr[:-1]))
        return columns, starts, self._tensor(matrix.data)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.device)

    def _like(self, matrix: Any) -> "CompressedRows":
        return CompressedRows(matrix, self.dtype, self.device)


class _Product(torch.autograd.Function):
    """`embedding_bag` is this product on every device, but `vmap` cannot batch it."""

    @staticmethod
    def forward(other: Tensor, rows: CompressedRows) -> Tensor:
        (columns, starts, values), other = rows._tensors, other.detach().movedim(-2, 0)
        product = embedding_bag(
            columns, other.flatten(1).contiguous(), starts, mode="sum", per_sample_weights=values
        )
        return product.unflatten(1, other.shape[1:]).movedim(0, -2).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, CompressedRows], output: Tensor) -> None:
        ctx.rows = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.rows.transposed @ gradient, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, other: Tensor, rows: CompressedRows) -> tuple[Tensor, int]:
        return rows @ other.movedim(in_dims[0], 0), 0


Matrix = Tensor | CompressedRows


def dense(matrix: Matrix) -> Tensor:
    """The matrix, for a model that takes no sparse one."""
    if not isinstance(matrix, Tensor):
        raise TypeError("This model needs dense data. Use .toarray() or .to_dense().")
    return matrix
