"""Operators written in terms of others, where torch's own decomposition is missing or no use.

Each takes the operator's own arguments.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _var_mean(
    x: Tensor, dim: Any = None, *, correction: float | None = None, keepdim: bool = False
) -> tuple[Tensor, Tensor]:
    squares = (x - x.mean(dim, keepdim=True)).square().sum(dim, keepdim=keepdim)
    freedom = x.numel() // squares.numel() - (1 if correction is None else correction)
    return squares / max(0, freedom), x.mean(dim, keepdim=keepdim)


def _std_mean(*args: Any, **options: Any) -> tuple[Tensor, Tensor]:
    variance, mean = _var_mean(*args, **options)
    return variance.sqrt(), mean


def _mvlgamma(x: Tensor, p: int) -> Tensor:
    halves = torch.arange(p, dtype=x.dtype, device=x.device) / 2
    return (x.unsqueeze(-1) - halves).lgamma().sum(-1) + p * (p - 1) / 4 * math.log(math.pi)


def _cholesky_solve(rhs: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mT if upper else factor
    half = torch.linalg.solve_triangular(lower, rhs, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)


def _cholesky_inverse(factor: Tensor, upper: bool = False) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return _cholesky_solve(identity, factor, upper)


def _cdist(x: Tensor, y: Tensor, p: float = 2, compute_mode: int | None = None) -> Tensor:
    return torch.linalg.vector_norm(x.unsqueeze(-2) - y.unsqueeze(-3), p, -1)


def _cdist_backward(gradient: Tensor, x: Tensor, y: Tensor, p: float, distance: Tensor) -> Tensor:
    gaps, distance = x.unsqueeze(-2) - y.unsqueeze(-3), distance.unsqueeze(-1)
    if p == 2:
        terms = gaps / distance
    elif p == math.inf:
        terms = gaps.sign() * (gaps.abs() == distance)
    else:
        terms = gaps.sign() * (gaps.abs() / distance).pow(p - 1) * (p != 0)
    return (gradient.unsqueeze(-1) * terms.where(gaps != 0, 0)).sum(-2)


def _topk(
    x: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True
) -> list[Tensor]:
    if not sorted:
        raise RuntimeError("Torch's order is its own.")
    return [part.narrow(dim, 0, k) for part in x.sort(dim, descending=largest)]


def _median(x: Tensor, dim: int | None = None, keepdim: bool = False) -> list[Tensor]:
    if dim is None:
        return _median(x.flatten(), 0)[:1]
    (values, indices), size = x.sort(dim), x.shape[dim]
    has_nan = values.narrow(dim, size - 1, 1).isnan()
    parts = [
        one.narrow(dim, size - 1, 1).where(has_nan, one.narrow(dim, (size - 1) // 2, 1))
        for one in (values, indices)
    ]
    return parts if keepdim else [part.squeeze(dim) for part in parts]


COMPOSITES: dict[str, Callable[..., Any]] = {
    "var_mean": _var_mean,
    "std_mean": _std_mean,
    "var": lambda *args, **options: _var_mean(*args, **options)[0],
    "std": lambda *args, **options: _std_mean(*args, **options)[0],
    "mvlgamma": _mvlgamma,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": _cholesky_inverse,
    "_cdist_forward": _cdist,
    "_euclidean_dist": _cdist,
    "_cdist_backward": _cdist_backward,
    "topk": _topk,
    "median": _median,
}
