"""Tensors, arrays and DataFrames as one checked matrix, with errors that name the place."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_BLOCK_ENTRIES = 2**21


class Table(NamedTuple):
    """A float32 or float64 matrix of rows by features, in which NaN marks a missing value."""

    values: Tensor
    names: list[str] | None = None

    def column(self, index: int) -> str:
        """How a message refers to this column."""
        return f"column {index}" if self.names is None else f"column {self.names[index]!r}"


def read_table(data: Any, first_row: int = 0) -> Table:
    """Check `data` and share its memory where possible. Rows are numbered from `first_row`."""
    names, labels = None, None
    if hasattr(data, "columns") and hasattr(data, "to_numpy"):
        names, labels = [str(name) for name in data.columns], getattr(data, "index", None)
        data = _frame_values(data, names)
    values = data.detach() if isinstance(data, Tensor) else _array_values(data)
    if values.layout != torch.strided:
        raise TypeError("data must be dense. Use .to_dense(), with NaN for missing values.")
    if values.is_complex():
        raise TypeError(f"data must be real, but are {values.dtype}.")
    if values.dim() != 2 or not values.numel():
        raise ValueError(
            "data must have shape (rows, features), with at least one of each, but have "
            f"{tuple(values.shape)}. Give a single row the shape (1, features)."
        )
    if values.dtype not in (torch.float32, torch.float64):
        values = values.float() if values.is_floating_point() else values.double()
    table, start = Table(values, names), 0
    for block in blocks(values):
        # The sum is a quick screen: it is finite when every entry is.
        if not block.sum().isfinite() and len(places := block.isinf().nonzero()):
            row, column = places[0].tolist()
            label = first_row + start + row if labels is None else labels[start + row]
            raise ValueError(
                f"data are infinite in row {label}, {table.column(column)}. Mend the value, or "
                "put NaN there to mark it as missing."
            )
        start += len(block)
    return table


def blocks(values: Tensor) -> tuple[Tensor, ...]:
    """Views of runs of rows, small enough that a temporary copy of one costs little."""
    return values.split(max(1, _BLOCK_ENTRIES // values.shape[1]))


def _frame_values(frame: Any, names: list[str]) -> np.ndarray:
    columns = []
    for index, name in enumerate(names):
        series = frame.iloc[:, index] if hasattr(frame, "iloc") else frame[name]
        column = np.asarray(series)
        if column.dtype.kind == "O" and hasattr(series, "isna"):
            column = np.where(series.isna(), np.nan, column)
        columns.append(_numeric(column, f"column {name!r}", getattr(frame, "index", None)))
    return np.stack(columns, 1) if columns else np.empty((len(frame), 0))


def _array_values(data: Any) -> Tensor:
    if hasattr(data, "toarray"):
        raise TypeError("data must be dense. Use .toarray(), with NaN for missing values.")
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
        array = np.stack([_numeric(one, f"column {j}", None) for j, one in enumerate(cells.T)], 1)
    if np.ma.isMaskedArray(data):
        array = np.where(np.ma.getmaskarray(data), np.nan, array)
    # torch takes neither read-only memory, nor foreign byte order, nor negative strides.
    native = array.dtype.newbyteorder("=")
    return torch.as_tensor(np.require(array, native, ["C_CONTIGUOUS", "WRITEABLE"]))


def _numeric(column: np.ndarray, place: str, labels: Any) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column
    for row, cell in enumerate(column):
        is_number = isinstance(cell, int | float | np.number | np.bool_) and column.dtype == object
        if cell is not None and not is_number:
            raise TypeError(
                f"The data's {place} is not numeric: row {row if labels is None else labels[row]} "
                f"holds {cell!r}. Drop the column, make it the index, or convert it to numbers."
            )
    return column.astype(np.float64)
