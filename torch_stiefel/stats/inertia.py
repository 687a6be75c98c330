"""Second and fourth moments of quaternions, and the statistics of Prentice (1986) built on them.

Everything here takes leading batch axes, so a whole bootstrap is one call. Component 0 is always
the pole.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stiefel.geometry import batched
from torch_stiefel.geometry.observations import Observations, as_real_tensor, read_frames
from torch_stiefel.geometry.quaternions import complete_rotation, rotation_to_quaternion

# Three quaternions lie in a hyperplane, so their moment matrix is singular.
MINIMUM_COUNT = 4
_LEAST_EIGENVALUE = 1e-13


def read_rotations(
    rotations: Any, name: str, drop_invalid: bool, minimum: int = MINIMUM_COUNT, weights: Any = None
) -> Observations:
    """Checked rotations of shape (N, 3, 3), with 3 × 2 frames completed."""
    shape = as_real_tensor(rotations, name).shape
    observed = read_frames(
        rotations,
        name=name,
        special=shape[-2:] == (3, 3),
        drop_invalid=drop_invalid,
        minimum=minimum,
        weights=weights,
    )
    if shape[-2:] == (3, 2):
        return observed._replace(frames=complete_rotation(observed.frames))
    if shape[-2:] != (3, 3):
        raise ValueError(
            f"{name} must have shape (N, 3, 3) or (N, 3, 2), but has {tuple(shape)}. "
            "Convert quaternions with geometry.quaternion_to_rotation."
        )
    return observed


def read_any_rotations(
    rotations: Any, name: str, drop_invalid: bool, weights: Any = None
) -> Observations:
    """One or more checked rotations (N, n, n), in any dimension."""
    shape = as_real_tensor(rotations, name).shape
    if len(shape) != 3 or shape[1] != shape[2]:
        return read_rotations(rotations, name, drop_invalid, minimum=1, weights=weights)
    return read_frames(
        rotations, name=name, special=True, drop_invalid=drop_invalid, minimum=1, weights=weights
    )


def read_rotation(rotation: Any, name: str, like: Tensor) -> Tensor:
    """One checked rotation of shape (3, 3), on the device of `like`."""
    matrix = as_real_tensor(rotation, name).to(like.device)
    if matrix.shape not in ((3, 3), (3, 2)):
        raise ValueError(f"{name} must have shape (3, 3) or (3, 2), but has {tuple(matrix.shape)}.")
    return read_rotations(matrix[None], name, False, minimum=1).frames[0]


def spread_quaternions(rotations: Tensor, name: str) -> Tensor:
    """The quaternions of rotations, provided that they vary about all three axes."""
    quaternions = rotation_to_quaternion(rotations)
    eigenvalues = torch.linalg.eigvalsh(quaternions.mT @ quaternions / len(quaternions))
    if eigenvalues[2] < _LEAST_EIGENVALUE:
        raise ValueError(f"The {name} are all identical, so they have no spread to estimate.")
    if eigenvalues[0] < _LEAST_EIGENVALUE:
        raise ValueError(
            f"The {name} do not vary about all three axes, so their covariance is singular. "
            "If they share one axis, analyse the angles about it as circular data."
        )
    return quaternions


class Inertia(NamedTuple):
    """The spectral decomposition of the mean of qqᵀ, with the fourth moments on its axes.

    Attributes:
        size: N.
        eigenvalues: Shape (..., 4), the pole's first.
        eigenvectors: Shape (..., 4, 4), in columns.
        fourth: Shape (..., 4, 4): means of yₖ² yₗ², where y is q on the principal axes.
    """

    size: int
    eigenvalues: Tensor
    eigenvectors: Tensor
    fourth: Tensor

    @classmethod
    def of(cls, quaternions: Tensor, equatorial: bool = False) -> "Inertia":
        """From quaternions of shape (..., N, 4)."""
        size = quaternions.shape[-2]
        vectors = batched.eigh(quaternions.mT @ quaternions)[1]
        vectors = vectors if equatorial else vectors.flip(-1)
        squares = (quaternions @ vectors).square()
        # Means of squares keep the relative accuracy of tiny eigenvalues, which `eigh` does not.
        return cls(size, squares.mean(-2), vectors, squares.mT @ squares / size)

    @property
    def pole(self) -> Tensor:
        return self.eigenvectors[..., 0]

    @property
    def covariance(self) -> Tensor:
        """N times the covariance of the last three eigenvalues, shaped (..., 3, 3)."""
        rest = self.eigenvalues[..., 1:]
        return self.fourth[..., 1:, 1:] - rest.unsqueeze(-1) * rest.unsqueeze(-2)

    def standard_errors(self, weights: Tensor) -> Tensor:
        """Of the combinations of the four eigenvalues in the rows of `weights`."""
        # The eigenvalues sum to 1; leaving out the first avoids cancellation when it is near 1.
        weights = weights[:, 1:] - weights[:, :1]
        return (((weights @ self.covariance) * weights).sum(-1) / (self.size - 1)).sqrt()

    def singular_values(self) -> tuple[Tensor, Tensor]:
        """The signed singular values of the mean matrix and their standard errors, (..., 3)."""
        weights = self.fourth.new_tensor([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
        return self.eigenvalues @ weights.mT, self.standard_errors(weights)

    def pole_precisions(self, symmetric: bool = False) -> Tensor:
        """The precision of the pole, per observation, towards each other axis: (..., 3)."""
        gaps = self.eigenvalues[..., :1] - self.eigenvalues[..., 1:]
        fourth = self.fourth[..., 0, 1:]
        if symmetric:
            return (gaps.mean(-1, True).square() / fourth.mean(-1, True)).expand_as(gaps)
        return gaps.square() / fourth

    def pole_statistic(self, pole: Tensor, symmetric: bool = False) -> Tensor:
        """Prentice's (5.1), or (5.3) if `symmetric`: χ² on 3 df at the true pole."""
        offsets = (pole.unsqueeze(-2) @ self.eigenvectors[..., 1:]).squeeze(-2)
        return self.size * (offsets.square() * self.pole_precisions(symmetric)).sum(-1)

    def pole_form(self) -> Tensor:
        """The matrix, shaped (..., 4, 4), whose quadratic form is `pole_statistic`."""
        axes = self.eigenvectors[..., 1:]
        return self.size * (axes * self.pole_precisions().unsqueeze(-2)) @ axes.mT

    def eigenvalue_statistic(self, eigenvalues: Tensor) -> Tensor:
        """χ² on 3 df at the true eigenvalues."""
        rest = self.eigenvalues[..., 1:]
        # Prentice's differences λ̂ − λ, taken on the log scale, where they are far less skewed.
        offsets = rest * (rest / eigenvalues[..., 1:]).log()
        solved = torch.linalg.solve_ex(self.covariance, offsets.unsqueeze(-1)).result.squeeze(-1)
        return (self.size - 1) * (offsets * solved).sum(-1)

    def axes_statistic(self, eigenvectors: Tensor) -> Tensor:
        """χ² on 6 df at the true eigenvectors, whatever their signs."""
        gaps = self.eigenvalues.unsqueeze(-1) - self.eigenvalues.unsqueeze(-2)
        cosines = self.eigenvectors.mT @ eigenvectors
        return self.size / 2 * ((gaps * cosines).square() / self.fourth).sum((-2, -1))

    def symmetry_statistic(self) -> Tensor:
        """Prentice's (5.4), with its denominator corrected: χ² on 5 df under symmetry."""
        rest = self.eigenvalues[..., 1:]
        scatter = (rest - rest.mean(-1, True)).square().sum(-1)
        return 7.5 * self.size * scatter / self.fourth[..., 1:, 1:].sum((-2, -1))
