"""Undoing the column signs and column order that a likelihood cannot see."""

from torch import Tensor

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_tall
from torch_stiefel._utils.modes import full_precision

_POWER_ITERATIONS = 10


@takes_arrays
@full_precision
def align_columns(frames: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """Make draws of Q and s comparable in a model that sees only Q diag(s) Qᵀ.

    Each draw's columns are sorted by descending scale. Each column is then turned to the side of
    its leading direction over all draws, whose largest entry is taken as positive.

    Args:
        frames: Draws of shape (..., n, p), such as (chains, draws, n, p).
        scales: Their columns' scales, shape (..., p).

    Returns:
        New frames and scales of the same shapes, with every Q diag(s) Qᵀ unchanged.
    """
    check_tall("frames", frames)
    expected = (*frames.shape[:-2], frames.shape[-1])
    if scales.shape != expected:
        raise ValueError(
            f"scales must have shape {expected}, one a column, but has {tuple(scales.shape)}."
        )
    scales, order = scales.sort(-1, descending=True)
    frames = reorder_columns(frames, order)
    return frames * column_signs(frames), scales


def reorder_columns(frames: Tensor, order: Tensor) -> Tensor:
    """Permute the columns of (..., n, p) by the indices (..., p)."""
    return frames.gather(-1, order.unsqueeze(-2).expand_as(frames))


def column_signs(frames: Tensor) -> Tensor:
    """The signs, (..., 1, p), that turn each column to the side of its leading direction."""
    draws = frames.detach().reshape(-1, *frames.shape[-2:]).permute(2, 0, 1).contiguous()
    direction = draws[:, :1].mT
    for _ in range(_POWER_ITERATIONS):
        direction = draws.mT @ (draws @ direction)
        direction = direction / direction.gather(1, direction.abs().argmax(1, keepdim=True))
    signs = 1 - 2 * (draws @ direction < 0).to(frames.dtype)
    return signs.squeeze(-1).mT.reshape(*frames.shape[:-2], 1, -1)
