"""Distribution-free summaries of a sample of rotations."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_stiefel.geometry.observations import signed_svd
from torch_stiefel.geometry.quaternions import (
    complete_rotation,
    quaternion_to_rotation,
    rotation_to_quaternion,
)
from torch_stiefel.stats.inertia import (
    Inertia,
    read_any_rotations,
    read_rotations,
    spread_quaternions,
)
from torch_stiefel.stats.results import format_report


def mean_rotation(rotations: Any, *, weights: Any = None, drop_invalid: bool = False) -> Tensor:
    """The rotation with the least mean squared Frobenius distance to the sample.

    Args:
        rotations: Shape (N, n, n), or (N, 3, 2) for frames that are first completed by the
            right-hand rule, or a SciPy `Rotation`.
        weights: Shape (N,), not negative, for a weighted mean. Only their ratios matter.
        drop_invalid: Leave out missing, reflected and non-orthonormal observations.

    Returns:
        A rotation of shape (n, n).
    """
    observed = read_any_rotations(rotations, "rotations", drop_invalid, weights)
    left, values, right = signed_svd(observed.average(observed.frames), special=True)
    if values[-2:].sum() < 1e-12:
        raise ValueError("The rotations are so evenly spread that they have no unique mean.")
    return (left @ right.mT).to(observed.dtype)


@dataclass(frozen=True, repr=False)
class RotationSummary:
    """Moments of rotations. The mean matrix is `left @ diag(singular_values) @ right.T`.

    Attributes:
        count: The number of observations used.
        mean_matrix: The entrywise mean, shaped (3, 3), which is not a rotation.
        pole: The rotation `left @ right.T`. Unless `equatorial` was set, the mean rotation.
        quaternion: The pole as (x, y, z, w).
        eigenvalues: Of the mean of qqᵀ over the quaternions, shaped (4,), the pole's first.
        eigenvalue_errors: Their standard errors.
        eigenvectors: Shape (4, 4), in columns.
        singular_values: Shape (3,). All are positive in bipolar data, negative in equatorial.
        singular_value_errors: Their standard errors.
        mean_singular_value: β in E[X] = β · pole, which holds under spherical symmetry.
        mean_singular_value_error: Its standard error.
        left: A rotation whose columns are the principal axes in the fixed coordinates.
        right: A rotation whose columns are the same axes in the object's own coordinates.
    """

    count: int
    mean_matrix: Tensor
    pole: Tensor
    quaternion: Tensor
    eigenvalues: Tensor
    eigenvalue_errors: Tensor
    eigenvectors: Tensor
    singular_values: Tensor
    singular_value_errors: Tensor
    mean_singular_value: Tensor
    mean_singular_value_error: Tensor
    left: Tensor
    right: Tensor

    def __repr__(self) -> str:
        rows = [
            ("pole", self.pole),
            ("quaternion (x, y, z, w)", self.quaternion),
            ("eigenvalues", self.eigenvalues),
            ("  standard errors", self.eigenvalue_errors),
            ("singular values", self.singular_values),
            ("  standard errors", self.singular_value_errors),
        ]
        return format_report(f"Summary of {self.count} rotations", rows)


def principal_axes(eigenvectors: Tensor) -> tuple[Tensor, Tensor]:
    """The left and right singular vectors of the mean matrix, from the 4 × 4 eigenvectors."""
    pole, *others = quaternion_to_rotation(eigenvectors.mT)
    # Each other eigenvector is the pole after a half turn about one left axis.
    axes = rotation_to_quaternion(torch.stack(others[:2]) @ pole.mT)[:, :3]
    left = complete_rotation(axes.mT)
    return left, pole.mT @ left


def axes_to_eigenvectors(left: Tensor, right: Tensor) -> Tensor:
    """The inverse of `principal_axes`, up to signs."""
    turns = left.new_tensor([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    return rotation_to_quaternion((left * turns.unsqueeze(-2)) @ right.mT).mT


def describe_rotations(
    rotations: Any, *, equatorial: bool = False, drop_invalid: bool = False
) -> RotationSummary:
    """The pole, spread and principal axes of rotations in three dimensions, with errors.

    Args:
        rotations: Shape (N, 3, 3) or (N, 3, 2), or a SciPy `Rotation`.
        equatorial: The data avoid the pole instead of gathering at it, so that it belongs to the
            least eigenvalue and the eigenvalues ascend. See `bipolarity_test`.
        drop_invalid: Leave out missing, reflected and non-orthonormal observations.
    """
    observed = read_rotations(rotations, "rotations", drop_invalid)
    inertia = Inertia.of(spread_quaternions(observed.frames, "rotations"), equatorial)
    pole = quaternion_to_rotation(inertia.pole)
    errors = inertia.standard_errors(torch.diag(torch.ones_like(inertia.eigenvalues)))
    values, value_errors = inertia.singular_values()
    fields = (
        observed.frames.mean(0),
        pole,
        rotation_to_quaternion(pole),
        inertia.eigenvalues,
        errors,
        inertia.eigenvectors,
        values,
        value_errors,
        values.mean(),
        4 / 3 * errors[0],
        *principal_axes(inertia.eigenvectors),
    )
    return RotationSummary(inertia.size, *(field.to(observed.dtype) for field in fields))
