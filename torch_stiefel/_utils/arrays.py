"""NumPy arrays and data frames where a function takes tensors."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._utils.dataframes import is_tabular, to_numpy

Function = TypeVar("Function", bound=Callable[..., Any])


def is_array(value: object) -> bool:
    """Whether this is a NumPy array, a DataFrame or a Series."""
    return not isinstance(value, Tensor) and (isinstance(value, np.ndarray) or is_tabular(value))


def from_array(value: Any, device: torch.device | None = None) -> Any:
    """A floating-point copy of an array, with NaN where it is masked. Other values pass through."""
    if not is_array(value):
        return value
    array = to_numpy(value)
    dtype = array.dtype.newbyteorder("=") if array.dtype.kind in "fc" else np.float64
    try:
        filled = np.ma.filled(array.astype(dtype), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"An array must hold numbers, but this one does not: {error}.") from error
    return torch.tensor(np.asarray(filled, order="C"), device=device)


def takes_arrays(function: Function) -> Function:
    """Turn each array argument into a floating-point tensor, on the device of the other tensors.

    Not for functions that take arrays of indices or names: those call `from_array` themselves.
    """

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        given = (*args, *kwargs.values())
        if not any(is_array(value) for value in given):
            return function(*args, **kwargs)
        device = next((value.device for value in given if isinstance(value, Tensor)), None)
        named = {name: from_array(value, device) for name, value in kwargs.items()}
        return function(*(from_array(value, device) for value in args), **named)

    return wrapper  # type: ignore[return-value]
