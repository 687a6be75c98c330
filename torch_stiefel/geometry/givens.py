"""Frames from Givens angles and back, in the order of Pourzanjani et al. (2021), eq. 3.6."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel._upstream.autograd import in_forward_mode, is_tracing
from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_dimensions, check_real, check_tall
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.geometry.frames import (
    checked_frames,
    manifold_dimension,
    polish,
    warn_if_rounded,
)
from torch_stiefel.geometry.quick_sweeps import QuickFrame
from torch_stiefel.geometry.sweeps import Sweeps, from_chunks, sweep_frame, to_chunks


@takes_arrays
@full_precision
def angles_to_frame(angles: Tensor, n: int, p: int) -> Tensor:
    """The frame R₁₂ ⋯ R₁ₙ R₂₃ ⋯ Rₚₙ Iₙₚ, where Rᵢⱼ turns axis i towards axis j by θᵢⱼ.

    Args:
        angles: θ₁₂ … θ₁ₙ, θ₂₃ … θₚₙ in radians, shape (..., np − p(p+1)/2). Any real values.
        n: Rows of the frame.
        p: Columns of the frame.

    Returns:
        Shape (..., n, p). For n = p it is a rotation.
    """
    check_dimensions(n, p)
    check_real("angles", angles)
    if angles.shape[-1:] != (manifold_dimension(n, p),):
        raise ValueError(
            f"A {n} × {p} frame has {manifold_dimension(n, p)} angles along the last axis, "
            f"but angles has shape {tuple(angles.shape)}."
        )
    warn_if_rounded(angles)
    return turned_frame(angles, n, p)


@takes_arrays
@full_precision
def frame_to_angles(frame: Tensor) -> Tensor:
    """The Givens angles of a frame: the inverse of `angles_to_frame`.

    Args:
        frame: Shape (..., n, p), with orthogonal columns, and determinant +1 if square. Others
            raise an error on the CPU, and give NaN on other devices and in compiled code.

    Returns:
        Shape (..., np − p(p+1)/2). Each θᵢ,ᵢ₊₁ lies in [−π, π] and the rest in [−π/2, π/2].
    """
    check_tall("frame", frame)
    # The angles ignore the columns' lengths.
    frame = frame / torch.linalg.vector_norm(frame.detach(), dim=-2, keepdim=True)
    frame = checked_frames("frame", frame, special=frame.shape[-2] == frame.shape[-1])
    warn_if_rounded(frame)
    return reduce_to_angles(frame)


def angle_planes(n: int, p: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """For each θᵢⱼ in order: i, counted from 0, and j − i − 1, its cosine's power when uniform."""
    first, second = torch.triu_indices(p, n, 1, device=device)
    return first, second - first - 1


def turned_frame(angles: Tensor, n: int, p: int) -> Tensor:
    """`angles_to_frame` without checks."""
    if in_forward_mode() or is_tracing():
        return polish(sweep_frame(angles, n, p))
    return QuickFrame.apply(angles, n, p)


def reduce_to_angles(frame: Tensor) -> Tensor:
    """`frame_to_angles` without checks. A square frame's last column is never read."""
    angles = [frame[..., :0, 0]]
    for _ in range(min(frame.shape[-1], frame.shape[-2] - 1)):
        column = frame[..., 0]
        lengths = column.square().cumsum(-1)[..., 1:-1].sqrt()
        angles.append(torch.atan2(column[..., 1:], torch.cat([column[..., :1], lengths], -1)))
        if frame.shape[-1] > 1:
            frame = _undo_sweep(angles[-1], frame[..., 1:])
    return torch.cat(angles, -1)


def _undo_sweep(angles: Tensor, columns: Tensor) -> Tensor:
    """The rows after the first, once the sweep is undone."""
    cosines, sines = pad(angles.cos(), (1, 0)), pad(angles.sin(), (1, 0), value=1.0)
    undone = Sweeps.prepare(cosines, sines).inverse()(to_chunks(columns))
    return from_chunks(undone, columns.shape[-2])[..., 1:, :]
