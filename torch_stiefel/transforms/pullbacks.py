"""First derivatives of the maps for samplers and optimisers, by hand where that pays.

A pullback takes coordinates x to the value and a function. That function takes the gradient of a
log density in the value to the gradient in x of that log density plus the log-Jacobian.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Transform, identity_transform

from torch_stiefel.geometry import batched, polar_factor
from torch_stiefel.geometry.frames import determinant_sign, scale_last_column
from torch_stiefel.geometry.polar_iteration import linearised_polar
from torch_stiefel.transforms.cayley import CayleyTransform
from torch_stiefel.transforms.cayley_pullback import CayleyPullback
from torch_stiefel.transforms.polar import PolarTransform

Linearised = tuple[Tensor, Callable[[Tensor], Tensor]]
Pullback = Callable[[Tensor], Linearised]

_RARE = 1e-6
_MOST_CONDITION_TO_SQUARE = 12
_SURROGATE_ERROR = 1e-9


def pullback_of(transform: Transform, like: Tensor, *, is_surrogate: bool = False) -> Pullback:
    """The fastest pullback known for this transform, for coordinates of the kind of `like`.

    One that `is_surrogate` never synchronises with the host, and may be wrong at rare points.
    """
    if transform == identity_transform:
        return lambda x: (x, lambda gradient: gradient)
    if type(transform) is PolarTransform:
        condition = _likely_condition(transform)
        if is_surrogate and not like.is_cpu:
            return partial(_polar, transform, partial(_by_products, condition))
        is_mild = condition <= _MOST_CONDITION_TO_SQUARE
        decompose = _decompose_gram if is_mild else polar_factor.decompose
        return partial(_polar, transform, partial(_by_factors, decompose))
    if type(transform) is CayleyTransform:
        return CayleyPullback(transform, like)
    return partial(_by_autograd, transform)


def _likely_condition(transform: PolarTransform) -> float:
    """A bound on the condition number of X that fails rarely, whatever the frame's distribution.

    XᵀX is Wishart with n + ν degrees of freedom, and its least eigenvalue has a power-law tail.
    """
    degrees, p = transform.n + transform.repulsion, transform.p
    typical = (math.sqrt(degrees) + math.sqrt(p)) / (math.sqrt(degrees) - math.sqrt(p - 1))
    return 2 * typical * _RARE ** (-1 / (degrees - p + 1))


def _polar(
    transform: PolarTransform, linearise: Callable[[Tensor, float], Linearised], x: Tensor
) -> Linearised:
    matrix = transform._expanded(x).reshape(-1, transform.n, transform.p)
    frame, frame_vjp = linearise(matrix, transform.repulsion)
    side = None
    if transform.special:
        side = scale_last_column(torch.ones_like(frame[:, :1]), determinant_sign(frame))

    def vjp(gradient: Tensor) -> Tensor:
        gradient = gradient.reshape(matrix.shape)
        return (frame_vjp(gradient if side is None else gradient * side) - matrix).view(x.shape)

    return (frame if side is None else frame * side).view(x.shape), vjp


def _by_factors(
    decompose: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]], matrix: Tensor, repulsion: float
) -> Linearised:
    factors = decompose(matrix)
    return factors[0], lambda gradient: polar_factor.polar_vjp(gradient, *factors, repulsion)


def _decompose_gram(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`polar_factor.decompose` from XᵀX, which costs far less but squares the condition number."""
    # eigh would raise for the whole batch. The zeros make that chain's frame NaN.
    squares, vectors = batched.eigh(matrix.mT.bmm(matrix).nan_to_num(0.0, 0.0, 0.0))
    values = squares.sqrt()
    return matrix.bmm((vectors / values.unsqueeze(1)).bmm(vectors.mT)), vectors, values


def _by_products(condition: float, matrix: Tensor, repulsion: float) -> Linearised:
    tolerance = max(_SURROGATE_ERROR, torch.finfo(matrix.dtype).eps)
    frame, vjp = linearised_polar(matrix, condition, tolerance)
    if not repulsion:
        return frame, vjp
    inverse = torch.linalg.inv_ex(frame.mT.bmm(matrix))[0]
    return frame, lambda gradient: vjp(gradient).baddbmm_(frame, inverse, alpha=repulsion)


def _by_autograd(transform: Transform, x: Tensor) -> Linearised:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = transform(x)
        jacobian = transform.log_abs_det_jacobian(x, value).sum()

    def vjp(gradient: Tensor) -> Tensor:
        with torch.enable_grad():
            return torch.autograd.grad((value * gradient).sum() + jacobian, x)[0]

    return value.detach(), vjp
