"""Plain tensor functions on frames: matrices of shape (..., n, p) with orthonormal columns."""

from torch_stiefel.geometry.alignment import align_columns
from torch_stiefel.geometry.euler import euler_to_rotation, rotation_to_euler
from torch_stiefel.geometry.frames import log_volume, principal_angles
from torch_stiefel.geometry.givens import angles_to_frame, frame_to_angles
from torch_stiefel.geometry.observations import valid_frames
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.geometry.quaternions import (
    complete_rotation,
    quaternion_to_rotation,
    rotation_to_quaternion,
)
from torch_stiefel.geometry.simple_structure import varimax

__all__ = [
    "align_columns",
    "angles_to_frame",
    "complete_rotation",
    "euler_to_rotation",
    "frame_to_angles",
    "log_volume",
    "polar",
    "principal_angles",
    "quaternion_to_rotation",
    "rotation_to_euler",
    "rotation_to_quaternion",
    "valid_frames",
    "varimax",
]
