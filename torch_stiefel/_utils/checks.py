"""Argument checks shared by every part. None of them reads a tensor's values."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

from torch import Tensor


def check_count(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> None:
    """Refuse anything but an integer from `minimum` to `maximum`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, but is {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}.")
    if maximum is not None and int(value) > maximum:
        raise ValueError(f"{name} is {value}, and the limit is {maximum}. Lower it.")


def check_positive(name: str, value: object) -> None:
    """Refuse anything but a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, but is {value!r}.")


def check_dimensions(n: int, p: int) -> None:
    """Refuse sizes for which no n × p frame exists."""
    check_count("n", n)
    check_count("p", p)
    if p > n:
        raise ValueError(
            f"A frame has n rows and p ≤ n orthonormal columns, but n = {n} and p = {p}. "
            "Swap them, and transpose the frame if you need orthonormal rows."
        )


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse a value that is not one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_options(method: str, given: Iterable[str], known: Sequence[str]) -> None:
    """Refuse an option that this method of `fit` does not take."""
    for name in given:
        if name not in known:
            raise TypeError(
                f"fit(method={method!r}) has no option {name!r}. It takes {', '.join(known)}."
            )


def check_real(name: str, value: object) -> None:
    """Refuse anything but a real floating-point tensor."""
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a tensor, not {type(value).__name__}. Use torch.as_tensor({name})."
        )
    if not value.is_floating_point():
        raise TypeError(f"{name} must be a real floating-point tensor, but is {value.dtype}.")


def check_tall(name: str, value: Tensor) -> None:
    """Refuse anything but a real tensor of shape (..., n, p) with 1 ≤ p ≤ n."""
    check_real(name, value)
    if value.dim() < 2 or not 1 <= value.shape[-1] <= value.shape[-2]:
        raise ValueError(
            f"{name} must have shape (..., n, p) with 1 ≤ p ≤ n, but has {tuple(value.shape)}. "
            "Transpose a wide matrix with .mT; give a vector a last axis with .unsqueeze(-1)."
        )


def check_level(value: float, name: str = "level") -> None:
    """Refuse a probability that is not strictly between 0 and 1."""
    if not 0 < value < 1:
        raise ValueError(f"{name} must be a probability between 0 and 1, such as 0.9, not {value}.")
