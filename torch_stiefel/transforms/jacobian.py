"""The log-Jacobian of any chart, by autograd."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_real, check_tall
from torch_stiefel._utils.modes import isolated
from torch_stiefel.geometry.frames import (
    log_abs_det,
    log_volume,
    manifold_dimension,
    warn_if_rounded,
)

_MAX_JACOBIAN_ENTRIES = 2**28


@takes_arrays
@isolated
def autograd_log_jacobian(chart: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The normalised log-Jacobian of your own chart, from ½ log det(JᵀJ).

    The result is the log density of `x` against Lebesgue measure when the frame is uniform, as for
    the built-in maps, provided that the chart is one-to-one and covers almost all frames (for
    n = p: one component). It is ½ log det(JᵀJ) − p(p−1)/4 · log 2 − log Vol. It is differentiable,
    costs O(n³p³) a point, and refuses Jacobians of more than 2²⁸ entries in all.

    Args:
        chart: Takes one vector of length d = np − p(p+1)/2 to one frame of shape (n, p), and
            works under `torch.func`.
        x: Coordinates of shape (..., d).

    Returns:
        Shape (...).
    """
    check_real("x", x)
    if x.dim() == 0 or x.numel() == 0:
        raise ValueError(f"x must have shape (..., d) and not be empty, but has {tuple(x.shape)}.")
    warn_if_rounded(x)
    points = x.reshape(-1, x.shape[-1])
    frame = chart(points[0])
    check_tall("The chart's result", frame)
    n, p = frame.shape[-2:]
    if frame.dim() != 2 or x.shape[-1] != manifold_dimension(n, p):
        raise ValueError(
            f"A chart takes {manifold_dimension(n, p)} coordinates to one {n} × {p} frame, but "
            f"this one takes {x.shape[-1]} to shape {tuple(frame.shape)}. A map with spare "
            "coordinates has no Jacobian determinant."
        )
    if points.numel() * n * p > _MAX_JACOBIAN_ENTRIES:
        raise ValueError(
            f"The Jacobians would have {points.numel() * n * p} entries, past the limit of 2²⁸. "
            "Pass fewer points at a time, or use a built-in map."
        )
    jacobians = torch.func.vmap(torch.func.jacfwd(chart))(points).flatten(1, 2)
    # The Frobenius norm counts each angle between two columns twice.
    volume = log_volume(n, p) + (p * (p - 1) / 4 - (n == p)) * math.log(2)
    return (log_abs_det(jacobians.mT @ jacobians) / 2 - volume).reshape(x.shape[:-1])
