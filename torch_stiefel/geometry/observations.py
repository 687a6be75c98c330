"""Checking and projecting measured frames, which are rounded and sometimes missing or wrong."""

import sys
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._utils.dataframes import labels_of, to_numpy
from torch_stiefel._utils.labels import matching_order
from torch_stiefel._utils.warnings import warn
from torch_stiefel.geometry import batched
from torch_stiefel.geometry.frames import ROUNDING_TOLERANCE, identity_like, orthonormality_residual
from torch_stiefel.geometry.polar_factor import polar

_ROWS_LISTED = 8
_PROJECTION_STEPS = 6
_SURELY_ROTATIONS = 10  # Fewer square frames may share a determinant by chance.


class Observations(NamedTuple):
    """Frames that passed the checks.

    Attributes:
        frames: Shape (N, n, p), float64, orthonormal to rounding and detached.
        rows: Shape (N,): where each stood in the input.
        dtype: The dtype in which to hand results back.
        weights: Shape (N,), positive: how many observations each counts as.
    """

    frames: Tensor
    rows: Tensor
    dtype: torch.dtype
    weights: Tensor

    def average(self, values: Tensor) -> Tensor:
        """The weighted mean of values (N, ...), one for each frame."""
        return torch.tensordot(self.weights / self.weights.sum(), values, 1)


def is_scipy_rotation(value: object) -> bool:
    """Found without importing SciPy, which would slow the import of every layer."""
    module = sys.modules.get("scipy.spatial.transform")
    return module is not None and isinstance(value, module.Rotation)


def as_real_tensor(value: Any, name: str) -> Tensor:
    """A floating-point tensor from a tensor, an array, nested lists or a SciPy `Rotation`."""
    if is_scipy_rotation(value):
        value = value.as_matrix()
    if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
        value = torch.stack(list(value))
    if not isinstance(value, Tensor):
        try:
            array = np.ma.filled(to_numpy(value), np.nan)
            # A Series may hold a matrix in each entry.
            is_nested = array.dtype == object
            value = torch.as_tensor(np.array(array.tolist()) if is_nested else array.copy())
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be a tensor, an array of numbers or a SciPy Rotation, "
                f"but this {type(value).__name__} cannot be read as one."
            ) from error
    if value.is_complex():
        raise TypeError(f"{name} must be real, but is {value.dtype}.")
    return value.detach() if value.is_floating_point() else value.double()


def row_labels(value: Any) -> list[Any] | None:
    """The index of a Series or DataFrame, or the first coordinate of an xarray `DataArray`."""
    if hasattr(value, "indexes") and getattr(value, "dims", None):
        index = value.indexes.get(value.dims[0])
        return None if index is None else list(index)
    return labels_of(value, 0)


def in_order_of(reference: Any, reference_name: str, value: Any, name: str) -> Any:
    """`value` with its rows in the order of those of `reference`, if both carry labels."""
    ours, theirs = row_labels(value), row_labels(reference)
    if ours is None or theirs is None:
        return value
    return np.asarray(value)[matching_order(ours, name, theirs, reference_name)]


def _read_weights(weights: Any, frames: Tensor, name: str) -> Tensor:
    if weights is None:
        return frames.new_ones(len(frames), dtype=torch.float64)
    weights = as_real_tensor(weights, "weights").to(frames.device, torch.float64)
    if weights.shape != frames.shape[:1]:
        raise ValueError(
            f"weights must have shape ({len(frames)},), one for each observation in {name}, but "
            f"has {tuple(weights.shape)}."
        )
    if (bad := ~(weights.isfinite() & (weights >= 0))).any():
        raise ValueError(f"weights must be finite and not negative, but see {_locate(bad)}.")
    if not weights.any():
        raise ValueError("The weights are all zero, which leaves no observation.")
    return weights


def _looks_like_frames(frames: Tensor) -> bool:
    if frames.shape[-1] > frames.shape[-2]:
        return False
    return bool((orthonormality_residual(frames) <= ROUNDING_TOLERANCE).double().mean() > 0.5)


def _layout_advice(frames: Tensor, name: str) -> str:
    if _looks_like_frames(frames):
        return " Their axes are left-handed: negate one column of each, the same one in all."
    if _looks_like_frames(frames.mT):
        return f" The rows are orthonormal, so the input is transposed: pass {name}.mT."
    if _looks_like_frames(frames.movedim(-1, 0)):
        return f" The observations lie along the last axis: pass {name}.movedim(-1, 0)."
    return ""


def _check_layout(frames: Tensor, name: str, special: bool) -> None:
    problem = f"{name} must have shape (N, n, p) with 1 ≤ p ≤ n, but has {tuple(frames.shape)}."
    if frames.dim() == 2:
        raise ValueError(
            f"{problem} If this is one observation, pass {name}[None]; "
            f"if each row is a unit vector, pass {name}[..., None]."
        )
    if frames.dim() != 3:
        raise ValueError(f"{problem} Put all the observations along the first axis.")
    if frames.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(frames.shape)}.")
    if frames.shape[2] > frames.shape[1]:
        advice = _layout_advice(frames, name) or f" If it is transposed, pass {name}.mT."
        raise ValueError(problem + advice)
    if special and frames.shape[1] != frames.shape[2]:
        raise ValueError(
            f"special=True is for n × n rotations, but {name} has shape {tuple(frames.shape)}."
        )


def _faults(frames: Tensor, special: bool) -> dict[str, Tensor]:
    """A mask over the observations for each kind of fault; no observation is in two."""
    missing = ~frames.isfinite().all(-1).all(-1)
    frames = frames.masked_fill(missing[:, None, None], 0)
    skewed = ~missing & ~(orthonormality_residual(frames) <= ROUNDING_TOLERANCE)
    faults = {
        "missing or infinite values": missing,
        f"columns that are not orthonormal to within {ROUNDING_TOLERANCE}": skewed,
    }
    if special:
        faults["determinant −1, a reflection"] = ~missing & ~skewed & (frames.det() < 0)
    return faults


def _locate(mask: Tensor) -> str:
    rows = mask.nonzero().flatten().tolist()
    listed = ", ".join(map(str, rows[:_ROWS_LISTED])) + (", …" if len(rows) > _ROWS_LISTED else "")
    return f"row {listed}" if len(rows) == 1 else f"rows {listed}"


def valid_frames(frames: Any, *, special: bool = False) -> Tensor:
    """Which observations the estimators accept; `drop_invalid=True` leaves out the others.

    Args:
        frames: Shape (N, n, p), or a SciPy `Rotation`.
        special: Count reflections as invalid.

    Returns:
        Booleans of shape (N,): true where all values are finite and every entry of XᵀX − I is
        within 0.01 of zero.
    """
    frames = as_real_tensor(frames, "frames")
    _check_layout(frames, "frames", special)
    return ~torch.stack(list(_faults(frames.double(), special).values())).any(0)


def read_frames(
    frames: Any,
    *,
    name: str = "frames",
    special: bool = False,
    drop_invalid: bool = False,
    minimum: int = 2,
    weights: Any = None,
) -> Observations:
    """Check measured frames and replace each by the nearest exact one. Weight 0 leaves one out.

    Raises:
        ValueError: If the layout is wrong, if any observation is invalid and `drop_invalid` is
            false, or if fewer than `minimum` observations remain.
    """
    if is_scipy_rotation(frames) and frames.single:
        frames = frames.as_matrix()[None]
    given = as_real_tensor(frames, name)
    _check_layout(given, name, special)
    weights = _read_weights(in_order_of(frames, name, weights, "weights"), given, name)
    faults = _faults(given.double(), special)
    invalid = torch.stack(list(faults.values())).any(0)
    if invalid.all() or (invalid.any() and not drop_invalid):
        found = "; ".join(
            f"{int(mask.sum())} with {fault} ({_locate(mask)})"
            for fault, mask in faults.items()
            if mask.any()
        )
        remedy = _layout_advice(given, name) if invalid.all() else ""
        remedy = remedy or " Correct them" + (
            "." if invalid.all() else ", or pass drop_invalid=True to leave them out."
        )
        raise ValueError(
            f"{int(invalid.sum())} of the {len(given)} observations in {name} are invalid: "
            f"{found}.{remedy}"
        )
    rows = (~invalid & (weights > 0)).nonzero().flatten()
    check_enough(len(rows), minimum, name)
    dtype = torch.promote_types(given.dtype, torch.float32)
    return Observations(_project(given[rows].double()), rows, dtype, weights[rows])


def read_frames_or_rotations(
    frames: Any, special: bool | None, **options: Any
) -> tuple[Observations, bool]:
    """`read_frames`, and whether to work on SO(n). With `special=None`, doubts are warned of."""
    on_rotations = bool(special) or is_scipy_rotation(frames)
    observed = read_frames(frames, special=on_rotations, **options)
    if special is None and not on_rotations:
        warn_if_one_component(observed.frames)
    return observed, on_rotations


def warn_if_one_component(frames: Tensor) -> None:
    """Warn if frames (N, n, p), about to be modelled on O(n), all have one determinant."""
    count, n, p = frames.shape
    if n != p or n == 1 or count < _SURELY_ROTATIONS:
        return
    rotations = int((frames.det() > 0).sum())
    if rotations in (0, count):
        kind, remedy = (
            ("rotations", "Pass") if rotations else ("reflections", "Negate a column and pass")
        )
        warn(
            f"The frames are all {kind}, but the distribution on square frames allows both "
            f"rotations and reflections. {remedy} special=True for the one on rotations, or pass "
            "special=False to keep this one.",
            UserWarning,
        )


def _project(frames: Tensor) -> Tensor:
    """The polar factors of nearly orthonormal frames, by Newton–Schulz steps and with no SVD."""
    p = frames.shape[-1]
    if p * ROUNDING_TOLERANCE > 0.5:  # Only below this must the steps converge.
        return polar(frames)
    for _ in range(_PROJECTION_STEPS):
        frames = frames + frames @ (identity_like(frames, p) - frames.mT @ frames) / 2
    return frames


def check_enough(count: int, minimum: int, name: str) -> None:
    """Refuse a sample that is too small to show its own spread."""
    if count < minimum:
        held = "only one observation" if count == 1 else f"only {count} observations"
        raise ValueError(
            f"{name} holds {held}, but at least {minimum} are needed to estimate the spread. "
            "LangevinModel, whose prior supplies what the data lack, accepts any number."
        )


def signed_svd(matrix: Tensor, special: bool) -> tuple[Tensor, Tensor, Tensor]:
    """U, s and V with matrix = U diag(s) Vᵀ; if `special`, det UVᵀ = 1 and s[-1] has a sign."""
    left, values, right = batched.svd(matrix)
    if special:
        signs = torch.ones_like(values)
        signs[..., -1] = (left @ right).det().sign()
        left, values = left * signs.unsqueeze(-2), values * signs
    return left, values, right.mT
