"""Tensors, arrays, DataFrames and sparse matrices as one checked table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torch_stiefel._utils.dataframes import columns_of, labels_of, narrowed
from torch_stiefel._utils.labels import matching_order
from torch_stiefel.models.pca.compressed import CompressedRows, Matrix, dense

_BLOCK_ENTRIES = 2**21


class Table(NamedTuple):
    """A float32 or float64 matrix of rows by features, in which NaN marks a missing value."""

    values: Matrix
    names: list[str] | None = None
    row_names: list[str] | None = None

    def column(self, index: int) -> str:
        """How a message refers to this column."""
        return f"column {index}" if self.names is None else f"column {self.names[index]!r}"

    def rows(self, index: Tensor) -> "Table":
        """The table of these rows."""
        names = self.row_names and [self.row_names[place] for place in index.tolist()]
        return Table(self.values[index.to(self.values.device)], self.names, names)

    def with_columns(self, fitted: list[str] | None) -> "Table":
        """The columns in the order of the `fitted` ones, if both have names."""
        if self.names is None or fitted is None or self.names == fitted:
            return self
        order = matching_order(self.names, "the data's columns", fitted, "the fitted columns")
        return Table(dense(self.values)[:, order], fitted, self.row_names)

    def with_rows(self, fitted: list[str] | None) -> "Table":
        """The rows in the order of the `fitted` ones, if both have names."""
        if self.row_names is None or fitted is None:
            return self
        order = matching_order(self.row_names, "the data's rows", fitted, "the fitted rows")
        return self.rows(torch.tensor(order))


def read_table(data: Any, first_row: int = 0) -> Table:
    """Check `data` and share its memory where possible. Rows are numbered from `first_row`."""
    if isinstance(data, Table):
        return data
    if scipy.sparse.issparse(data) or (isinstance(data, Tensor) and data.layout != torch.strided):
        return _sparse_table(data)
    names, row_names = None, None
    if (labels := labels_of(data, 1)) is not None:
        names = list(map(str, labels))
        row_names = [str(label) for label in labels_of(data, 0) or ()] or None
        for name, column in zip(names, columns := columns_of(data) or [], strict=True):
            _check_numeric(column, f"column {name!r}", row_names)
        data = np.stack(columns, 1) if columns else np.empty((len(data), 0))
    values = data.detach() if isinstance(data, Tensor) else _array_values(data)
    _check_form(values)
    if values.dtype not in (torch.float32, torch.float64):
        values = values.float() if values.is_floating_point() else values.double()
    table, start = Table(values, names, row_names), 0
    for block in blocks(values):
        # The sum is a quick screen: it is finite when every entry is.
        if not block.sum().isfinite() and len(places := block.isinf().nonzero()):
            row, column = places[0].tolist()
            label = first_row + start + row if row_names is None else row_names[start + row]
            raise ValueError(
                f"data are infinite in row {label}, {table.column(column)}. Mend the value, or "
                "put NaN there to mark it as missing."
            )
        start += len(block)
    return table


def in_label_order(value: Any, name: str, labels: Sequence[Any] | None, where: str) -> Any:
    """A Series or DataFrame in the order of `labels`, unless its index merely counts its rows."""
    index = labels_of(value, 0)
    if not index or not labels:
        return value
    if index == list(range(len(index))) and set(map(str, index)) != set(map(str, labels)):
        return value
    return value.iloc[matching_order(index, name, labels, where)]


def blocks(values: Tensor) -> tuple[Tensor, ...]:
    """Views of runs of rows, small enough that a temporary copy of one costs little."""
    return values.split(max(1, _BLOCK_ENTRIES // values.shape[1]))


def _check_form(values: Any) -> None:
    if "complex" in str(values.dtype):
        raise TypeError(f"data must be real, but are {values.dtype}.")
    if len(values.shape) != 2 or 0 in values.shape:
        raise ValueError(
            "data must have shape (rows, features), with at least one of each, but have "
            f"{tuple(values.shape)}. Give a single row the shape (1, features)."
        )


def _sparse_table(data: Any) -> Table:
    _check_form(data)
    values = CompressedRows.of(data)
    matrix = values.matrix
    if len(places := np.flatnonzero(~np.isfinite(matrix.data))):
        row = np.searchsorted(matrix.indptr, places[0], "right") - 1
        raise ValueError(
            f"Sparse data must be finite, but row {row}, column {matrix.indices[places[0]]} holds "
            f"{matrix.data[places[0]]}. Mend it, or pass dense data with NaN for missing values."
        )
    return Table(values)


def _array_values(data: Any) -> Tensor:
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError("The rows of data differ in length. Fill the gaps with NaN.") from error
    if array.dtype.kind not in "biufc":
        if array.ndim != 2:
            raise TypeError(
                "data must be a tensor, an array or a DataFrame of shape (rows, features), not "
                f"{type(data).__name__}."
            )
        cells = np.asarray(data, dtype=object if array.dtype.kind in "US" else None)
        for index, column in enumerate(columns := list(map(narrowed, cells.T))):
            _check_numeric(column, f"column {index}", None)
        array = np.stack(columns, 1)
    if np.ma.isMaskedArray(data):
        array = np.where(np.ma.getmaskarray(data), np.nan, array)
    # torch takes neither read-only memory, nor foreign byte order, nor negative strides.
    native = array.dtype.newbyteorder("=")
    return torch.as_tensor(np.require(array, native, ["C_CONTIGUOUS", "WRITEABLE"]))


def _check_numeric(column: np.ndarray, place: str, labels: list[str] | None) -> None:
    if column.dtype.kind in "biuf":
        return
    for row in range(len(column)):
        if narrowed(column[row : row + 1]).dtype.kind not in "biuf":
            raise TypeError(
                f"The data's {place} is not numeric: row {row if labels is None else labels[row]} "
                f"holds {column[row]!r}. Drop the column, make it the index, or convert it to "
                "numbers."
            )
