"""The normaliser of the Bingham and Fisher–Bingham distributions, by one contour integral.

For gaps a ≥ 0 and x uniform on the sphere, inverting a Laplace transform gives

    E exp(−Σ aᵢxᵢ² + Σ cᵢxᵢ) = Γ(n/2) / (2πi) ∫ exp(z + Σ cᵢ² / (4(z + aᵢ))) Π (z + aᵢ)^(−1/2) dz.

On a hyperbola through the integrand's saddle the trapezoid rule converges geometrically, at a rate
that depends on neither n nor the gaps, so one fixed set of nodes serves every input.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._upstream.constants import constant_beside
from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_real
from torch_stiefel.geometry import batched

_STEP = 0.075
_SLOPE = 0.45
_NODES = _STEP * (np.arange(76) + 0.5)
_TANGENT = _STEP / math.pi * (np.cosh(_NODES) + 1j * _SLOPE * np.sinh(_NODES))
# The upper half of the hyperbola, and the logarithm of dz / (πi) there, as real rows.
_CONTOUR = np.stack(
    [_SLOPE * (1 - np.cosh(_NODES)), np.sinh(_NODES), np.log(abs(_TANGENT)), np.angle(_TANGENT)]
)
_FIXED_CONTOUR_UP_TO = 4


@takes_arrays
def log_bingham_normalizer(eigenvalues: Tensor) -> Tensor:
    """log E exp(Σ λᵢxᵢ²) for x uniform on the unit sphere, which is log ₁F₁(1/2; n/2; diag λ).

    Args:
        eigenvalues: Shape (..., n); of any sign, order and size, ties included.

    Returns:
        Shape (...), computed in float64 and differentiable to any order. The gradient is E xᵢ².
    """
    check_real("eigenvalues", eigenvalues)
    if eigenvalues.dim() == 0 or eigenvalues.shape[-1] == 0:
        raise ValueError(f"eigenvalues must have shape (..., n), not {tuple(eigenvalues.shape)}.")
    precise = eigenvalues.double()
    top = precise.amax(-1, keepdim=True)
    gaps = top - precise
    if gaps.shape[-1] <= _FIXED_CONTOUR_UP_TO:
        # The saddle lies in [1/2, n/2], and a contour that passes near it does as well.
        real, imaginary, log_weight, angle = constant_beside(gaps, _CONTOUR)
        value = _integrate(gaps, 2 * real + 2, 2 * imaginary, log_weight + math.log(2), angle)
    else:
        value = _integrate(gaps, *_contour(gaps.detach()))
    return (value + top.squeeze(-1)).to(eigenvalues.dtype)


def log_fisher_bingham_normalizer(matrix: Tensor, linear: Tensor) -> Tensor:
    """log E exp(xᵀAx + cᵀx) for float64 A (..., n, n), symmetric, and c (..., n).

    Eigenvectors have no derivative at ties, so the integrand is expanded to second order around
    a constant A. The change from it is zero in value and carries the first two derivatives.
    """
    eigenvalues, basis = batched.eigh(matrix.detach().nan_to_num(0.0, 0.0, 0.0))
    change = basis.mT @ (matrix - matrix.detach()) @ basis
    top = eigenvalues[..., -1:]
    gaps, coefficients = torch.broadcast_tensors(
        top - eigenvalues, (linear.unsqueeze(-2) @ basis).squeeze(-2)
    )
    real, imaginary, log_weight, angle = _contour(gaps, coefficients.detach())
    # Complex numbers are pairs along the first axis, because compilers take only real ones.
    across, up = real.unsqueeze(-1) + gaps.unsqueeze(-2), imaginary.unsqueeze(-1)
    resolvent = torch.stack([across, -up.expand_as(across)]) / (across.square() + up.square())
    solved = resolvent * coefficients.unsqueeze(-2)
    moved = solved @ change
    second_order = resolvent @ change.square() + _times(moved, moved)
    extra = _times(resolvent, second_order) + _times(solved, moved)
    first_order = 2 * change.diagonal(dim1=-2, dim2=-1) + coefficients.square()
    extra = (extra + resolvent * first_order.unsqueeze(-2)).sum(-1) / 4
    value = _integrate(gaps, real, imaginary, log_weight + extra[0], angle + extra[1])
    return top.squeeze(-1) + value


def _times(x: Tensor, y: Tensor) -> Tensor:
    return torch.stack([x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]])


def saddle_point(
    gaps: Tensor, linear: Tensor | None = None, counts: Tensor | None = None
) -> Tensor:
    """The z > 0, shaped (..., 1), at which N(c / (2(z + a)), 1 / (2(z + a))) has E‖x‖² = 1.

    The least gap must be zero. Newton's method rises to the root from below, at worst by a fixed
    factor a step, so a count of steps that depends on n alone is enough. Each gap may stand for
    `counts` coordinates.
    """
    steps = gaps.shape[-1].bit_length() // 2 + 4
    z = torch.full_like(gaps[..., :1], 0.5)
    if linear is not None:
        z = z.maximum((linear.abs() / 2 - gaps).amax(-1, keepdim=True))
        steps += 24
    for _ in range(steps):
        total, derivative = _squared_norm(z, gaps, linear, counts)
        z = z + total * (total - 1) / derivative
    return z


def _squared_norm(
    z: Tensor, gaps: Tensor, linear: Tensor | None, counts: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """E‖x‖² under the Gaussian of `saddle_point`, and minus its derivative in z."""
    variance = 0.5 / (z + gaps)
    total = derivative = variance if counts is None else counts * variance
    if linear is not None:
        mean_square = (linear * variance).square()
        total, derivative = total + mean_square, total + 2 * mean_square
    return total.sum(-1, keepdim=True), 2 * (derivative * variance).sum(-1, keepdim=True)


def _contour(gaps: Tensor, linear: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    z = saddle_point(gaps, linear)
    width = _squared_norm(z, gaps, linear)[1].rsqrt()
    real, imaginary, log_weight, angle = constant_beside(gaps, _CONTOUR)
    return z + width * real, width * imaginary, log_weight + width.log(), angle


def _integrate(
    gaps: Tensor, real: Tensor, imaginary: Tensor, log_weight: Tensor, angle: Tensor
) -> Tensor:
    """The trapezoid sum, in real arithmetic because compilers fuse that."""
    across, up = real.unsqueeze(-2) + gaps.unsqueeze(-1), imaginary.unsqueeze(-2)
    log_size = torch.sub(real + log_weight, torch.hypot(across, up).log().sum(-2), alpha=0.5)
    phase = torch.sub(imaginary + angle, torch.atan2(up, across).sum(-2), alpha=0.5)
    peak = log_size.detach()[..., :1]
    total = ((log_size - peak).exp() * phase.cos()).sum(-1)
    return total.log() + (peak.squeeze(-1) + math.lgamma(gaps.shape[-1] / 2))
