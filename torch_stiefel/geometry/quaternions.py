"""Unit quaternions and 3 × 3 rotations. As in SciPy, the scalar comes last by default."""

import torch
from torch import Tensor

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_real
from torch_stiefel.geometry.frames import checked_frames


def _check_shape(name: str, value: Tensor, shape: tuple[int, ...]) -> None:
    check_real(name, value)
    if value.shape[-len(shape) :] != shape:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(map(str, shape))}), "
            f"but has {tuple(value.shape)}."
        )


@takes_arrays
def quaternion_to_rotation(quaternion: Tensor, *, scalar_first: bool = False) -> Tensor:
    """The rotation of a quaternion (x, y, z, w), which is normalised first.

    The quaternion (u sin(θ/2), cos(θ/2)) turns column vectors by θ anticlockwise about the unit
    axis u. A quaternion and its negative give the same rotation.

    Args:
        quaternion: Shape (..., 4), not zero.
        scalar_first: Read it as (w, x, y, z).

    Returns:
        Rotations of shape (..., 3, 3).
    """
    _check_shape("quaternion", quaternion, (4,))
    quaternion = quaternion.roll(-1, -1) if scalar_first else quaternion
    x, y, z, w = (quaternion / quaternion.norm(dim=-1, keepdim=True)).unbind(-1)
    entries = [
        *(1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)),
        *(2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)),
        *(2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)),
    ]
    return torch.stack(entries, -1).unflatten(-1, (3, 3))


def quaternion_form(matrix: Tensor) -> Tensor:
    """The traceless symmetric A with qᵀAq = tr(FᵀR) for every rotation R and its quaternion q.

    It turns the matrix Fisher distribution with parameter F into the Bingham distribution with
    parameter A. For a rotation F with quaternion q, A = 4qqᵀ − I.

    Args:
        matrix: F, of shape (..., 3, 3).

    Returns:
        A, of shape (..., 4, 4), with the scalar component last.
    """
    _check_shape("matrix", matrix, (3, 3))
    xx, xy, xz, yx, yy, yz, zx, zy, zz = matrix.flatten(-2).unbind(-1)
    entries = [
        *(xx - yy - zz, xy + yx, xz + zx, zy - yz),
        *(xy + yx, yy - xx - zz, yz + zy, xz - zx),
        *(xz + zx, yz + zy, zz - xx - yy, yx - xy),
        *(zy - yz, xz - zx, yx - xy, xx + yy + zz),
    ]
    return torch.stack(entries, -1).unflatten(-1, (4, 4))


@takes_arrays
def rotation_to_quaternion(rotation: Tensor, *, scalar_first: bool = False) -> Tensor:
    """The unit quaternion (x, y, z, w) of a rotation, with w ≥ 0. Accurate at every angle.

    Args:
        rotation: Shape (..., 3, 3), orthonormal to within 0.01 and with determinant +1. Others
            raise an error on the CPU, and give NaN on other devices and in compiled code.
        scalar_first: Give (w, x, y, z).

    Returns:
        Quaternions of shape (..., 4).
    """
    _check_shape("rotation", rotation, (3, 3))
    quaternion = quaternion_of(checked_frames("rotation", rotation, special=True))
    return quaternion.roll(1, -1) if scalar_first else quaternion


def quaternion_of(rotation: Tensor) -> Tensor:
    """`rotation_to_quaternion` without checks."""
    outer = quaternion_form(rotation) + torch.eye(4, dtype=rotation.dtype, device=rotation.device)
    # Every row of 4qqᵀ is a multiple of q. The one with the largest diagonal has norm at least 2,
    # while the last, which textbook formulas use, vanishes at 180°.
    largest = outer.diagonal(dim1=-2, dim2=-1).argmax(-1)
    row = outer.gather(-2, largest[..., None, None].expand(*largest.shape, 1, 4)).squeeze(-2)
    quaternion = row / row.norm(dim=-1, keepdim=True)
    return torch.where(quaternion[..., 3:] < 0, -quaternion, quaternion)


@takes_arrays
def complete_rotation(frame: Tensor) -> Tensor:
    """The rotation whose first two columns are those of a 3 × 2 frame.

    Args:
        frame: Shape (..., 3, 2), with orthonormal columns, checked as by `rotation_to_quaternion`.

    Returns:
        Rotations of shape (..., 3, 3), whose last column is the cross product of the first two.
    """
    _check_shape("frame", frame, (3, 2))
    frame = checked_frames("frame", frame)
    normal = torch.linalg.cross(frame[..., 0], frame[..., 1])
    return torch.cat([frame, normal.unsqueeze(-1)], -1)
