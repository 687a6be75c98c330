"""Elementary facts about frames: volume, uniform draws, orthonormality and principal angles."""

import math

import torch
from torch import Tensor

from torch_stiefel._upstream.autograd import has_values, in_forward_mode
from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_dimensions, check_tall
from torch_stiefel._utils.modes import full_precision
from torch_stiefel._utils.precision import warn_if_reduced_precision
from torch_stiefel.geometry import batched

# Rounding to three decimals moves the entries of XᵀX by about 0.001.
ROUNDING_TOLERANCE = 0.01


def manifold_dimension(n: int, p: int) -> int:
    """The number of free parameters of an n × p frame."""
    return n * p - p * (p + 1) // 2


def log_multigamma(a: float, p: int) -> float:
    """log Γ_p(a)."""
    return p * (p - 1) / 4 * math.log(math.pi) + sum(math.lgamma(a - j / 2) for j in range(p))


def log_volume(n: int, p: int) -> float:
    """The log volume of the manifold of n × p frames, 2ᵖ π^(np/2) / Γ_p(n/2).

    Subtract it from one of this library's log densities to get a surface density such as SciPy's.
    For n = p it is the volume of O(n), twice that of SO(n).
    """
    check_dimensions(n, p)
    return p * math.log(2) + n * p / 2 * math.log(math.pi) - log_multigamma(n / 2, p)


def identity_like(like: Tensor, n: int, p: int | None = None) -> Tensor:
    """The first p columns of the n × n identity, with the dtype and device of `like`."""
    return torch.eye(n, n if p is None else p, dtype=like.dtype, device=like.device)


def orthonormality_residual(frames: Tensor) -> Tensor:
    """The largest entry of |QᵀQ − I|, computed in float64: (..., n, p) to (...)."""
    frames = frames.double()
    return (frames.mT @ frames - identity_like(frames, frames.shape[-1])).abs().amax((-2, -1))


def refuse_where(invalid: Tensor, value: Tensor, message: str) -> Tensor:
    """`value`, with NaN for each member of the batch that is `invalid`. On the CPU, an error.

    Reading the mask elsewhere would synchronise with the host, or break a recording.
    """
    if invalid.is_cpu and has_values(invalid):
        if invalid.any():
            raise ValueError(message)
        return value
    return value.masked_fill(invalid[(..., *[None] * (value.dim() - invalid.dim()))], math.nan)


def checked_frames(name: str, frames: Tensor, special: bool = False) -> Tensor:
    """Frames (..., n, p), refused unless orthonormal to rounding and, if `special`, rotations."""
    given = frames.detach()
    tolerance = max(ROUNDING_TOLERANCE, 4 * torch.finfo(frames.dtype).eps)
    frames = refuse_where(
        orthonormality_residual(given) > tolerance,
        frames,
        f"The columns of {name} are not orthonormal to within {tolerance:g}. "
        "Take the nearest frame with geometry.polar.",
    )
    if not special:
        return frames
    if given.shape[-1] == 3:
        determinant = (torch.linalg.cross(given[..., 0], given[..., 1]) * given[..., 2]).sum(-1)
    else:
        determinant = determinant_sign(given.double())
    return refuse_where(
        determinant < 0,
        frames,
        f"{name} holds a reflection, with determinant −1, which is no rotation. Negate one column.",
    )


def warn_if_rounded(like: Tensor) -> None:
    """Say so, once, if matrix products of tensors such as `like` may run in TF32."""
    warn_if_reduced_precision(like, "frames and their densities may be right only to about 1e-3")


def polish(frames: Tensor) -> Tensor:
    """Remove the rounding that a chart accumulates in float32, by one Newton–Schulz step.

    The correction is zero in exact arithmetic, so it is no part of any derivative.
    """
    if frames.dtype in (torch.float64, torch.complex128):
        return frames
    rough, p = frames.detach(), frames.shape[-1]
    # Near the identity, one running sum would lose the many small rows against the top ones.
    top, bottom = rough[..., :p, :], rough[..., p:, :]
    product = torch.bmm if frames.dim() == 3 else torch.matmul  # bmm is leaner.
    defect = identity_like(rough, p) - product(top.mH, top) - product(bottom.mH, bottom)
    return frames + product(rough, 0.5 * defect)


def scale_last_column(frames: Tensor, factor: Tensor) -> Tensor:
    """Multiply the last column of (..., n, p) by `factor` of shape (...)."""
    return torch.cat([frames[..., :-1], frames[..., -1:] * factor[..., None, None]], -1)


def determinant_sign(matrices: Tensor) -> Tensor:
    """±1, of shape (...), for (..., n, n)."""
    return torch.linalg.slogdet(matrices.detach())[0]


def log_abs_det(matrices: Tensor) -> Tensor:
    """log |det|, of shape (...), for (..., n, n)."""
    if in_forward_mode():
        # slogdet treats its own LU factors as constants when forward mode is nested.
        factors = torch.linalg.lu_factor_ex(matrices)[0]
        return factors.diagonal(0, -2, -1).abs().log().sum(-1)
    return torch.linalg.slogdet(matrices)[1]


def uniform_frames(noise: Tensor, special: bool = False) -> Tensor:
    """Uniform frames from standard normal `noise` of shape (..., n, p); rotations if `special`."""
    frames, triangle = batched.qr(noise)
    frames = torch.where(triangle.diagonal(0, -2, -1).real.unsqueeze(-2) < 0, -frames, frames)
    if special:
        frames = scale_last_column(frames, determinant_sign(frames))
    return frames.contiguous()


@takes_arrays
@full_precision
def principal_angles(first: Tensor, second: Tensor) -> Tensor:
    """The angles between the subspaces that two sets of columns span, in radians, ascending.

    Args:
        first: Shape (..., n, p). The columns need not be orthonormal, only independent: dependent
            ones raise an error on the CPU, and give NaN on other devices and in compiled code.
        second: Likewise, of shape (..., n, q). Batch shapes broadcast.

    Returns:
        Shape (..., min(p, q)), accurate near 0 as well as near π/2.
    """
    check_tall("first", first)
    check_tall("second", second)
    if first.shape[-2] != second.shape[-2]:
        raise ValueError(
            f"Both frames need the same number of rows, but have {first.shape[-2]} "
            f"and {second.shape[-2]}."
        )
    dtype = torch.promote_types(first.dtype, second.dtype)
    (first, flat_first), (second, flat_second) = (_basis(x.to(dtype)) for x in (first, second))
    warn_if_rounded(first)
    if first.shape[-1] < second.shape[-1]:
        first, second = second, first
    overlap = first.mT @ second
    sines = batched.svdvals(second - first @ overlap).flip(-1)
    return refuse_where(
        flat_first | flat_second,
        torch.atan2(sines, batched.svdvals(overlap)),
        "The columns of first or second are linearly dependent. Drop the redundant ones.",
    )


def _basis(columns: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal basis of the columns' span, and whether they are dependent to rounding."""
    basis, triangle = batched.qr(columns)
    sizes = triangle.detach().abs()
    least = 1000 * torch.finfo(columns.dtype).eps * sizes.amax(-2)
    return basis, (sizes.diagonal(0, -2, -1) <= least).any(-1)
