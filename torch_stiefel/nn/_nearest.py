"""The frames nearest to a weight."""

import math

import torch
from torch import Tensor

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.geometry.polar_factor import polar_by_svd
from torch_stiefel.nn._polar import LARGE, converged_polar

_NOISE_FROM = 1024  # Columns from which an SVD of mere noise is not worth its time.


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """`dtype`, or if it is narrower, float32 or complex64."""
    if dtype.is_complex:
        return dtype if dtype.itemsize >= 8 else torch.complex64
    return dtype if dtype.itemsize >= 4 else torch.float32


def check_weight(weight: object) -> None:
    """Refuse anything but a floating-point or complex tensor."""
    if not isinstance(weight, Tensor) or not (weight.is_floating_point() or weight.is_complex()):
        kind = weight.dtype if isinstance(weight, Tensor) else type(weight).__name__
        raise TypeError(f"The weight must be a floating-point or complex tensor, not {kind}.")


def check_values(weight: Tensor, dtype: torch.dtype) -> None:
    """Refuse values from which no weight of this dtype can be made."""
    if weight.is_complex() and not dtype.is_complex:
        raise ValueError(f"The layer is {dtype}, and would lose the weight's imaginary part.")
    if has_values(weight) and not weight.isfinite().all():
        raise ValueError(
            "The weight has NaN or infinite entries, so no frame is nearest to it. Initialise it, "
            "or if training diverged, lower the learning rate."
        )


def defect(matrices: Tensor) -> Tensor:
    """The largest entry of |QᴴQ − I| in a batch (..., n, p)."""
    return (matrices.mH @ matrices - identity_like(matrices, matrices.shape[-1])).abs().max()


def is_large_noise(weight: Tensor, columns: int) -> bool:
    """Whether this is torch's default initialisation, uniform within ±1/√fan_in, untouched.

    Among a million entries some lie at the very edge, so one step of training shows.
    """
    if columns < _NOISE_FROM or not has_values(weight):
        return False
    entries = torch.view_as_real(weight.resolve_conj()) if weight.is_complex() else weight
    edge, rounding = 1 / math.sqrt(weight[0].numel()), torch.finfo(weight.dtype).eps
    if not all(
        -1e-4 - rounding < abs(end.item()) / edge - 1 <= rounding for end in entries.aminmax()
    ):
        return False
    return abs(entries.var().item() * 3 / edge**2 - 1) < 0.01 + rounding


def nearest_frames(matrices: Tensor, dtype: torch.dtype) -> Tensor:
    """The polar factors of (..., n, p), in `dtype`. A deficient rank is completed to a frame."""
    check_values(matrices, dtype)
    if matrices.shape[-1] < LARGE or not has_values(matrices):
        return polar_by_svd(matrices.to(torch.promote_types(dtype, torch.float64))).to(dtype)
    matrices = matrices.to(dtype)
    frames = converged_polar(matrices)
    if frames is None:
        frames = converged_polar(polar_by_svd(matrices))  # The SVD leaves some rounding.
        assert frames is not None
    return frames
