"""The sets that frames lie in, as `torch.distributions` constraints."""

import copy

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from torch_stiefel._utils.arrays import from_array
from torch_stiefel._utils.checks import check_dimensions
from torch_stiefel.geometry.frames import determinant_sign, orthonormality_residual

# Wide enough for data rounded to six digits and for float32 frames cast to float64.
_TOLERANCES = {torch.float64: 2e-5, torch.float32: 1e-4}
_HALF_PRECISION_TOLERANCE = 3e-2


class stiefel(constraints.Constraint):
    """Matrices of shape (..., n, p) with orthonormal columns. For n = p this is O(n).

    `check` accepts entries of QᵀQ − I up to 2e-5 in float64 and 1e-4 in float32.
    """

    event_dim = 2
    special = False

    def __init__(self, n: int, p: int) -> None:
        check_dimensions(n, p)
        self.n, self.p = n, p
        self._transform: Transform | None = None

    def check(self, value: Tensor) -> Tensor:
        """Whether each matrix of (..., n, p) is in the set; shape (...)."""
        value = from_array(value)
        if value.shape[-2:] != (self.n, self.p) or not value.is_floating_point():
            return value.new_zeros(value.shape[:-2], dtype=torch.bool)
        valid = orthonormality_residual(value.detach()) <= _tolerance(value)
        return valid & (determinant_sign(value) > 0) if self.special else valid

    def __repr__(self) -> str:
        return f"stiefel({self.n}, {self.p})"


class special_orthogonal(stiefel):
    """Rotations: orthogonal matrices of shape (..., n, n) with determinant +1."""

    special = True

    def __init__(self, n: int) -> None:
        super().__init__(n, n)

    def __repr__(self) -> str:
        return f"special_orthogonal({self.n})"


def _tolerance(value: Tensor) -> float:
    return _TOLERANCES.get(value.dtype, _HALF_PRECISION_TOLERANCE)


def frame_constraint(n: int, p: int, special: bool) -> stiefel:
    """SO(n) if `special`, otherwise all n × p frames."""
    if special and n != p:
        raise ValueError(
            f"special=True means rotations, which are square, but n = {n} and p = {p}. "
            "Leave it out: frames with p < n have no determinant."
        )
    return special_orthogonal(n) if special else stiefel(n, p)


def frame_support(support: constraints.Constraint | None) -> stiefel | None:
    """The frame constraint inside a site's support, through `to_event`; None for other sites."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support if isinstance(support, stiefel) else None


def is_disconnected(support: stiefel) -> bool:
    """Whether this is O(n), whose two components no continuous path joins."""
    return support.n == support.p and not support.special


def with_transform(support: stiefel, transform: Transform) -> stiefel:
    """The same set, for which `biject_to` gives `transform`."""
    support = copy.copy(support)
    support._transform = transform
    return support


def chosen_transform(support: stiefel) -> Transform | None:
    """The map that `with_transform` set, if any."""
    return support._transform


def require_frames(name: str, value: Tensor, support: stiefel) -> None:
    """Raise an error that says how `value` misses `support` and how to mend it."""
    if value.shape[-2:] != (support.n, support.p):
        raise ValueError(
            f"{name} must have shape (..., {support.n}, {support.p}), but has "
            f"{tuple(value.shape)}. Frames have orthonormal columns; transpose rows with .mT."
        )
    if not value.is_floating_point():
        raise ValueError(f"{name} must be floating point, but is {value.dtype}. Use .double().")
    if support.check(value).all():
        return
    if not value.isfinite().all():
        raise ValueError(f"{name} has NaN or infinite entries. Drop or mend those frames.")
    residual = orthonormality_residual(value.detach()).max().item()
    if residual > _tolerance(value):
        raise ValueError(
            f"{name} is not in the support {support}: its columns are not orthonormal. The "
            f"residual max |QᵀQ − I| is {residual:.2g}, past the limit {_tolerance(value):.0e}. "
            "Orthonormalise it with torch_stiefel.geometry.polar."
        )
    raise ValueError(
        f"{name} is not in the support {support}: it has determinant −1, so it is a reflection. "
        "Negate one of its columns."
    )
