"""Hand-written first derivatives of the common maps, at a fraction of autograd's cost.

A pullback takes coordinates x to the value and a function. That function takes the gradient of a
log density in the value to the gradient in x of that log density plus the log-Jacobian.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, identity_transform

from torch_stiefel.geometry import cayley, polar_factor
from torch_stiefel.geometry.frames import determinant_sign, identity_like, polish, scale_last_column
from torch_stiefel.transforms import CayleyTransform, PolarTransform

Linearised = tuple[Tensor, Callable[[Tensor], Tensor]]
Pullback = Callable[[Tensor], Linearised]


def pullback_of(transform: Transform, like: Tensor) -> Pullback:
    """The fastest pullback known for this transform, for coordinates of the kind of `like`."""
    if transform == identity_transform:
        return lambda x: (x, lambda gradient: gradient)
    if transform == biject_to(constraints.positive):
        return _exponential
    if type(transform) is PolarTransform:
        return partial(_polar, transform)
    if type(transform) is CayleyTransform:
        return _Cayley(transform, like)
    return partial(_by_autograd, transform)


def _exponential(x: Tensor) -> Linearised:
    value = x.exp()
    return value, lambda gradient: gradient * value + 1


def _polar(transform: PolarTransform, x: Tensor) -> Linearised:
    matrix = transform._expanded(x)
    frame, vectors, values = polar_factor.decompose(matrix)
    side = determinant_sign(frame) if transform.special else None

    def pull(gradient: Tensor) -> Tensor:
        gradient = gradient if side is None else scale_last_column(gradient, side)
        result = polar_factor.pull_back(gradient, frame, vectors, values) - matrix
        if transform.repulsion:
            result += frame @ (
                (vectors * (transform.repulsion / values).unsqueeze(-2)) @ vectors.mT
            )
        return result

    return frame if side is None else scale_last_column(frame, side), pull


class _Cayley:
    def __init__(self, transform: CayleyTransform, like: Tensor) -> None:
        self.n, self.p = transform.n, transform.p
        self.anchor = transform._anchor_for(like)
        self.identity = identity_like(like, self.p)
        self.rows, self.columns = torch.tril_indices(self.p, self.p, -1, device=like.device)

    def __call__(self, x: Tensor) -> Linearised:
        n, p, anchor = self.n, self.p, self.anchor
        skew, tilt = cayley.unpack(x, n, p)
        inverse = torch.linalg.inv_ex(self.identity + tilt.mT @ tilt - skew)[0]
        twice = 2 * inverse
        frame = polish(torch.cat([twice - self.identity, tilt @ twice], -2))

        def pull(gradient: Tensor) -> Tensor:
            gradient = gradient if anchor is None else anchor.undo(gradient)
            top, bottom = (gradient @ twice.mT).split([p, n - p], -2)
            # Minus the gradient in M = I + AᵀA − B, of which (n − 1) M⁻ᵀ is the Jacobian's.
            in_skew = inverse.mT @ (top + tilt.mT @ bottom).add(self.identity, alpha=n - 1)
            in_tilt = bottom - tilt @ (in_skew + in_skew.mT)
            in_angles = (in_skew - in_skew.mT)[..., self.rows, self.columns]
            return torch.cat([in_angles, in_tilt.flatten(-2)], -1)

        return frame if anchor is None else anchor.apply(frame), pull


def _by_autograd(transform: Transform, x: Tensor) -> Linearised:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = transform(x)
        jacobian = transform.log_abs_det_jacobian(x, value).sum()

    def pull(gradient: Tensor) -> Tensor:
        with torch.enable_grad():
            return torch.autograd.grad((value * gradient).sum() + jacobian, x)[0]

    return value.detach(), pull
