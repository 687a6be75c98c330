"""Undoing the column signs and column order that a likelihood cannot see."""

import torch
from torch import Tensor

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_tall
from torch_stiefel._utils.modes import full_precision

_POWER_ITERATIONS = 10
_SPARE_VECTORS, _MOST_SUBSPACE_ITERATIONS = 16, 50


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
    overlaps = torch.einsum("...np,pn->...p", frames.detach(), leading_directions(frames))
    return 1 - 2 * (overlaps < 0).to(frames.dtype).unsqueeze(-2)


def leading_directions(frames: Tensor) -> Tensor:
    """Each column's main direction over all draws (..., n, p), as (p, n) with largest entry 1."""
    draws = frames.detach().reshape(-1, *frames.shape[-2:]).permute(2, 0, 1).contiguous()
    direction = draws[:, :1].mT
    for _ in range(_POWER_ITERATIONS):
        direction = draws.mT @ (draws @ direction)
        direction = direction / direction.gather(1, direction.abs().argmax(1, keepdim=True))
    return direction.squeeze(-1)


def mean_subspace(frames: Tensor) -> Tensor:
    """The top p eigenvectors (..., n, p) of the mean of QQᵀ over draws (draws, ..., n, p).

    Subspace iteration on a few more than p vectors forms no n × n matrix, and is exact for small n.
    """
    n, p = frames.shape[-2:]
    columns = frames.detach().movedim(0, -2).flatten(-2)  # (..., n, draws · p)
    step = max(1, columns.shape[-1] // (p + _SPARE_VECTORS))
    basis = torch.cat([frames[0].detach(), columns[..., ::step][..., : p + _SPARE_VECTORS]], -1)
    basis, before = torch.linalg.qr(basis)[0], None
    for _ in range(_MOST_SUBSPACE_ITERATIONS):
        image = columns @ (columns.mT @ basis)
        sizes, axes = torch.linalg.eigh(basis.mT @ image)
        mean, total = basis @ axes[..., -p:].flip(-1), sizes[..., -p:].sum(-1)
        if basis.shape[-1] == n or (before is not None and (total <= (1 + 1e-6) * before).all()):
            break
        basis, before = torch.linalg.qr(image)[0], total
    return mean * mean.gather(-2, mean.abs().argmax(-2, keepdim=True)).sign()
