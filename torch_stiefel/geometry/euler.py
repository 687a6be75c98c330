"""Generalised Euler angles of n × n rotations, in the order of Camano-Garcia (2006, eq. 2.1)."""

import math

import torch
from torch import Tensor

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_real, check_tall
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.geometry import batched
from torch_stiefel.geometry.frames import (
    checked_frames,
    determinant_sign,
    scale_last_column,
    warn_if_rounded,
)
from torch_stiefel.geometry.givens import angles_to_frame, reduce_to_angles


@takes_arrays
@full_precision
def euler_to_rotation(angles: Tensor) -> Tensor:
    """The rotation Rₙ₋₁,ₙ ⋯ R₂₃ R₁ₙ ⋯ R₁₂, where Rᵢⱼ turns axis i towards axis j by αᵢⱼ.

    Uniform angles do not give uniform rotations for n ≥ 3: the uniform distribution has the density
    Π cos(αᵢⱼ)^(j−i−1).

    Args:
        angles: α₁₂ … α₁ₙ, α₂₃ … αₙ₋₁,ₙ in radians, shape (..., n(n−1)/2).

    Returns:
        Shape (..., n, n).
    """
    check_real("angles", angles)
    count = angles.shape[-1] if angles.dim() else 0
    n = (1 + math.isqrt(1 + 8 * count)) // 2
    if count == 0 or n * (n - 1) // 2 != count:
        raise ValueError(
            "angles must have n(n−1)/2 entries along its last axis, such as 1, 3, 6 or 10, "
            f"but has shape {tuple(angles.shape)}."
        )
    # The transpose has the same factors in the Givens order, each turning the other way.
    return angles_to_frame(-angles, n, n).mT


@takes_arrays
@full_precision
def rotation_to_euler(rotation: Tensor) -> Tensor:
    """The inverse of `euler_to_rotation`.

    Args:
        rotation: Shape (..., n, n) with determinant +1, or its first n − 1 columns. It is checked
            as by `rotation_to_quaternion`.

    Returns:
        Shape (..., n(n−1)/2). Each αᵢ,ᵢ₊₁ lies in [−π, π] and the rest in [−π/2, π/2].
    """
    check_tall("rotation", rotation)
    n, p = rotation.shape[-2:]
    if p < n - 1:
        raise ValueError(
            f"Euler angles need n or n − 1 columns, but the shape is {tuple(rotation.shape)}. "
            "Use frame_to_angles for a thinner frame."
        )
    rotation = checked_frames("rotation", rotation, special=p == n)
    warn_if_rounded(rotation)
    if p < n:
        normal = batched.qr(rotation, complete=True)[0][..., -1:]
        rotation = torch.cat([rotation, normal], -1)
        rotation = scale_last_column(rotation, determinant_sign(rotation))
    return -reduce_to_angles(rotation.mT)
