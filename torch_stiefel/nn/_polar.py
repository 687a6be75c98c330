"""The polar map of a layer by matrix products, since an SVD is slow.

An accelerator takes a fixed count of products, and so never synchronises with the host. The CPU
goes by the singular values: if they lie close together it takes the eigenvectors of XᴴX, or for a
large square iterates until it has converged, and otherwise it takes the SVD.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.autograd import has_values, is_ordinary, is_transformed
from torch_stiefel.geometry.frames import polish
from torch_stiefel.geometry.polar_factor import polar_by_svd, polar_vjp_factors
from torch_stiefel.geometry.polar_iteration import iterated_derivative, iterated_polar
from torch_stiefel.nn._products import add_product, diagonal, product_like, twice_skew

LARGE = 96  # Columns from which products beat the CPU's SVD.
_CONDITION = 1e6  # Up to which the fixed count converges.
_WIDEST_SPREAD = 0.6  # Of the squared singular values about their mean, for the CPU to iterate.
_MOST_STEPS, _MOST_SOLVER_STEPS = 6, 200
_MOST_CONDITION_OF_GRAM = 6  # It magnifies the rounding in XᴴX, so past it a frame is polished.
_MOST_CONDITION_TO_POLISH = 100
_BLOCK = 128
_RADIUS = 1.2  # The quintic converges for eigenvalues of XᴴX − I below 4/3.


def polar_map(x: Tensor) -> Tensor:
    """The polar factors of (..., n, p), with derivatives of every order."""
    found: list[Tensor] | None = None
    n, p = x.shape[-2:]
    if not x.is_cpu and not is_transformed(x):
        found = [iterated_polar(x.detach(), _CONDITION, torch.finfo(x.dtype).eps)]
    elif is_ordinary(x) and (p < LARGE or n >= 2 * p):
        found = _by_gram(x.detach())
    elif is_ordinary(x) and (frames := converged_polar(x.detach())) is not None:
        found = [frames]
    return polish(polar_by_svd(x)) if found is None else _WithGradient.apply(x, found)


def _by_gram(x: Tensor) -> list[Tensor] | None:
    """Q, V and s of X = Q V diag(s) Vᴴ, or None if the singular values lie too far apart."""
    gram = x.mH @ x
    try:
        squares, vectors = torch.linalg.eigh(gram)
    except torch.linalg.LinAlgError:  # It is not finite.
        return None
    least, greatest = (end.item() for end in squares.aminmax())
    if not greatest < _MOST_CONDITION_TO_POLISH * least:
        return None
    values = squares.sqrt()
    root = vectors / values.unsqueeze(-2) @ vectors.mH
    # A Newton step removes the rounding of the eigenvectors.
    frames = product_like(x, x, add_product(root, root, root @ gram @ root, False, 1.5, -0.5))
    is_exact = greatest < _MOST_CONDITION_OF_GRAM * least
    return [frames if is_exact else polish(frames), vectors, values]


def converged_polar(x: Tensor) -> Tensor | None:
    """The polar factors to rounding, or None if the singular values lie too far apart.

    Each step is X ← X(I − E/2 + 3E²/8) with E = XᴴX − I, which leaves about 5E³/8.
    """
    tolerance = torch.finfo(x.dtype).eps
    for _ in range(_MOST_STEPS):
        error = _hermitian_product(x.mH, x)
        mean = diagonal(error).mean(-1)[..., None, None]
        diagonal(error.div_(mean)).sub_(1)
        size = torch.linalg.matrix_norm(error).max().item()
        if not size <= _WIDEST_SPREAD * math.sqrt(x.shape[-1]):
            return None
        if size**2 < tolerance:  # The first order is enough.
            return (x - x @ error.mul_(0.5)).mul_(mean.rsqrt())
        square = _hermitian_product(error, error)
        radius = math.sqrt(torch.linalg.matrix_norm(square).max().item())  # At least E's.
        left = radius * diagonal(square).max().item()  # At least each entry of E³.
        # The step for X√s, whose E is sE + (s − 1)I.
        s = min(1.0, (1 + _RADIUS) / (1 + radius))
        factor = square.mul_(0.375 * s**2).add_(error, alpha=s * (0.75 * (s - 1) - 0.5))
        diagonal(factor).add_(1 - (s - 1) / 2 + 0.375 * (s - 1) ** 2)
        x = x @ factor.mul_((s / mean).sqrt())
        if left < 4 * tolerance:
            return x
    return None


def _hermitian_product(left: Tensor, right: Tensor) -> Tensor:
    """A product that is known to be Hermitian, from the blocks on and above its diagonal."""
    size = right.shape[-1]
    product = right.new_empty(*right.shape[:-2], size, size)
    for start in range(0, size, _BLOCK):
        end = start + _BLOCK
        product[..., start:end, start:] = rows = left[..., start:end, :] @ right[..., start:]
        product[..., end:, start:end] = rows[..., _BLOCK:].mH
    return product


def _solve_lyapunov(stretch: Tensor, rhs: Tensor) -> Tensor:
    """The skew Ω with SΩ + ΩS = C, by conjugate gradients: one product a step."""

    def inner(first: Tensor, second: Tensor) -> Tensor:
        return torch.linalg.vecdot(first.flatten(-2), second.flatten(-2)).real[..., None, None]

    limits = torch.finfo(rhs.dtype)
    scale = rhs.abs().amax((-2, -1), keepdim=True).clamp(min=limits.tiny)
    residual = rhs / scale
    solution, direction, size = torch.zeros_like(rhs), residual.clone(), inner(residual, residual)
    target = limits.eps**1.7 * size
    for _ in range(_MOST_SOLVER_STEPS):
        image = stretch @ direction
        image = twice_skew(image)
        step = size / inner(direction, image).clamp(min=limits.tiny)
        solution.addcmul_(step, direction)
        residual.addcmul_(step, image, value=-1)
        gain = inner(residual, residual) / size.clamp(min=limits.tiny)
        size = gain * size
        direction.mul_(gain).add_(residual)
        # One more step of the last length needs no product, and gains about as much again.
        if not (gain * size > target).any():
            break
    return solution.addcmul_(step, direction).mul_(scale)


class _WithGradient(torch.autograd.Function):
    """Attaches the polar map's derivative to frames that were found without autograd."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, found: list[Tensor]) -> Tensor:
        ctx.save_for_backward(x, *found)
        return found[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        x, frames, *factors = ctx.saved_tensors
        if torch.is_grad_enabled() or not has_values(gradient):
            return torch.func.vjp(polar_by_svd, x)[1](gradient)[0], None
        if factors:
            root, inside = polar_vjp_factors(frames.mH @ gradient, *factors)
            return add_product(product_like(x, gradient, root), frames, inside, True), None
        if not x.is_cpu:
            return iterated_derivative(gradient, x, _CONDITION, torch.finfo(x.dtype).eps), None
        stretch, overlap = _hermitian_product(frames.mH, x), frames.mH @ gradient
        spin = _solve_lyapunov(stretch, twice_skew(overlap))
        if x.shape[-2] == x.shape[-1]:
            return frames @ spin, None
        inverse = torch.linalg.inv_ex(stretch)[0]
        return gradient @ inverse + frames @ (spin - overlap @ inverse), None
