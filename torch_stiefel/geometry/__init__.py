"""Plain tensor functions on frames: matrices of shape (..., n, p) with orthonormal columns."""

from torch_stiefel.geometry.alignment import align_columns
from torch_stiefel.geometry.frames import log_volume, principal_angles
from torch_stiefel.geometry.givens import angles_to_frame, frame_to_angles
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.geometry.quaternions import quaternion_to_rotation, rotation_to_quaternion

__all__ = [
    "align_columns",
    "angles_to_frame",
    "frame_to_angles",
    "log_volume",
    "polar",
    "principal_angles",
    "quaternion_to_rotation",
    "rotation_to_quaternion",
]
