"""Turning pairs of columns in their own plane, which Gibbs sweeps need to mix when p is near n."""

from collections.abc import Iterator

import torch
from torch import Tensor


def disjoint_pairs(p: int) -> Iterator[tuple[list[int], list[int]]]:
    """The rounds of a round robin: every pair of columns once, and no column twice in a round."""
    if p == 2:
        yield [0], [1]
    elif p > 2:
        for total in range(p):
            first = [i for i in range(p) if i < (total - i) % p]
            yield first, [(total - i) % p for i in first]


def linear_term_of_turn(
    columns: Tensor, linears: Tensor, first: list[int], second: list[int]
) -> Tensor:
    """The coefficients (2, pairs, draws) of (cos θ, sin θ) in Σ linear · column after `turn`."""
    x, y, on_x, on_y = columns[first], columns[second], linears[first], linears[second]
    return torch.stack([(on_x * x + on_y * y).sum(1), (on_x * y - on_y * x).sum(1)])


def turn(columns: Tensor, first: list[int], second: list[int], circle: Tensor) -> None:
    """Turn pairs of columns (p, n, draws) in place by (cos θ, sin θ), shaped (2, pairs, draws)."""
    x, y, (cosine, sine) = columns[first], columns[second], circle.unsqueeze(2)
    columns[first] = cosine * x + sine * y
    columns[second] = cosine * y - sine * x


def all_but(columns: Tensor, index: int) -> Tensor:
    """The columns (p − 1, n, draws) other than one."""
    return torch.cat([columns[:index], columns[index + 1 :]])


def to_columns(frames: Tensor) -> Tensor:
    """A copy of frames (..., n, p) laid out as (p, n, draws)."""
    columns = frames.reshape(-1, *frames.shape[-2:]).permute(2, 1, 0)
    return columns.clone(memory_format=torch.contiguous_format)


def to_frames(columns: Tensor, shape: torch.Size) -> Tensor:
    """The inverse of `to_columns`, for frames of this shape."""
    return columns.permute(2, 1, 0).reshape(shape).contiguous()
