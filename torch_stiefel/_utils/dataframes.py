"""The one reader of data frames and series: pandas, polars, Arrow, and all else narwhals knows."""

from collections.abc import Hashable, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

_NUMBERS = (Real, Decimal, np.bool_)


def is_tabular(value: object) -> bool:
    """Whether this may be a data frame or a series. It imports nothing."""
    kind = type(value)
    return hasattr(kind, "to_numpy") or hasattr(kind, "__arrow_c_stream__")


def labels_of(table: Any, axis: int) -> list[Hashable] | None:
    """The row (0) or column (1) labels of a data frame or series, if it has any."""
    if isinstance(axes := getattr(table, "axes", None), list):  # Only pandas indexes its rows.
        return list(axes[axis]) if axis < len(axes) else None
    return getattr(_wrapped(table), "columns", None) if axis else None


def is_numbering(labels: Sequence[Hashable]) -> bool:
    """Whether these are what pandas or polars make up where there are no labels."""
    texts, count = list(map(str, labels)), len(labels)
    styles = ("{}", 0), ("column_{}", 0), ("column_{}", 1)
    return any(texts == [form.format(first + k) for k in range(count)] for form, first in styles)


def columns_of(table: Any) -> list[np.ndarray] | None:
    """Each column of a data frame, or a series alone, as `narrowed` gives it; else None."""
    if (wrapped := _wrapped(table)) is None:
        return None
    columns = []
    for series in wrapped.iter_columns() if hasattr(wrapped, "columns") else [wrapped]:
        column = series.to_numpy()
        if column.dtype == object:
            column = np.where(series.is_null().to_numpy(), None, column)  # type: ignore[call-overload]
        columns.append(narrowed(column))
    return columns


def to_numpy(value: Any) -> Any:
    """A data frame or series as an array, which holds objects only if some cell is no number."""
    if not is_tabular(value):
        return value
    if (columns := columns_of(value)) is None:
        return value.to_numpy()
    if labels_of(value, 1) is None:
        return columns[0]
    if any(column.dtype.kind not in "biufc" for column in columns):
        # NumPy would take a date for a number.
        columns = [
            x.astype(str if x.dtype.kind in "mM" else x.dtype).astype(object) for x in columns
        ]
    return np.stack(columns, 1) if columns else np.empty((len(value), 0))


def narrowed(column: np.ndarray) -> np.ndarray:
    """A column of Python's numbers, decimals included, as one of NumPy's, with NaN for None."""
    if column.dtype != object or not all(x is None or isinstance(x, _NUMBERS) for x in column):
        return column
    numbers = column.astype(np.float64)
    # Long whole numbers may be names, which must not be rounded.
    is_exact = all(isinstance(x, Integral | Decimal) for x in column)
    if is_exact and (np.abs(numbers) < 2.0**63).all() and all(x % 1 == 0 for x in column):
        return column.astype(np.int64)
    return numbers


def _wrapped(value: Any) -> Any:
    """A narwhals DataFrame or Series, or None."""
    if not is_tabular(value) and not hasattr(type(value), "collect"):
        return None
    import narwhals  # The layers are also installed with torch alone.

    if narwhals.dependencies.is_pandas_like_dataframe(value):  # Its columns' names may repeat.
        value = value.set_axis(range(value.shape[1]), axis=1)
    wrapped = narwhals.from_native(value, pass_through=True, allow_series=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        raise TypeError(f"This {type(value).__name__} is only a query. Collect it first.")
    if isinstance(wrapped, narwhals.DataFrame | narwhals.Series):
        return wrapped
    return None if hasattr(value, "to_numpy") else narwhals.from_arrow(value, backend="pyarrow")
