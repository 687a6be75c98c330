"""Hand-written first derivatives of the common maps, at a fraction of autograd's cost.

A pullback takes coordinates x to the value and a function. That function takes the gradient of a
log density in the value to the gradient in x of that log density plus the log-Jacobian.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, identity_transform
from torch.nn.functional import pad

from torch_stiefel.geometry import cayley, polar_factor
from torch_stiefel.geometry.frames import determinant_sign, identity_like, polish, scale_last_column
from torch_stiefel.geometry.householder import Anchor
from torch_stiefel.transforms import CayleyTransform, PolarTransform

Linearised = tuple[Tensor, Callable[[Tensor], Tensor]]
Pullback = Callable[[Tensor], Linearised]

# From here on the polar map's own density keeps the condition number of X below about 5.
_TALL_ASPECT, _TALL_ROWS = 4, 20


def pullback_of(transform: Transform, like: Tensor) -> Pullback:
    """The fastest pullback known for this transform, for coordinates of the kind of `like`."""
    if transform == identity_transform:
        return lambda x: (x, lambda gradient: gradient)
    if transform == biject_to(constraints.positive):
        return _exponential
    if type(transform) is PolarTransform:
        n, p = transform.n, transform.p
        is_tall = n >= max(_TALL_ASPECT * p, _TALL_ROWS - transform.repulsion)
        return _TallPolar(transform, like) if is_tall else partial(_polar, transform)
    if type(transform) is CayleyTransform:
        return _Cayley(transform, like)
    return partial(_by_autograd, transform)


def _exponential(x: Tensor) -> Linearised:
    value = x.exp()
    return value, lambda gradient: (gradient * value).add_(1)


def _polar(transform: PolarTransform, x: Tensor) -> Linearised:
    matrix = transform._expanded(x)
    frame, vectors, values = polar_factor.decompose(matrix)
    side = determinant_sign(frame) if transform.special else None

    def pull(gradient: Tensor) -> Tensor:
        gradient = gradient if side is None else scale_last_column(gradient, side)
        pulled = polar_factor.pull_back(gradient, frame, vectors, values, transform.repulsion)
        return pulled.sub_(matrix)

    return frame if side is None else scale_last_column(frame, side), pull


class _TallPolar:
    """The polar map from the eigenvectors of XᵀX, which costs far less than an SVD.

    That squares the condition number, so it serves only tall X. It is held transposed, as below.
    """

    def __init__(self, transform: PolarTransform, like: Tensor) -> None:
        self.n, self.p, self.repulsion = transform.n, transform.p, transform.repulsion
        self.shift = transform._expanded(like.new_zeros(self.n, self.p)).mT.contiguous()

    def __call__(self, x: Tensor) -> Linearised:
        def flat(matrices: Tensor) -> Tensor:
            return (matrices if x.dim() == 3 else matrices.reshape(-1, self.n, self.p)).mT

        def shaped(matrices: Tensor) -> Tensor:
            return matrices.mT if x.dim() == 3 else matrices.mT.reshape(x.shape)

        matrix = self.shift + flat(x)
        # eigh would raise for the whole batch. The zeros make that chain's frame NaN.
        squares, vectors = torch.linalg.eigh(matrix.bmm(matrix.mT).nan_to_num_(0.0, 0.0, 0.0))
        inverses = squares.rsqrt().unsqueeze(1)
        scaled = vectors * inverses
        whiten = scaled.mT
        left = whiten.bmm(matrix)

        def pull(gradient: Tensor) -> Tensor:
            turned = whiten.bmm(flat(gradient))
            overlap = left.bmm(turned.mT)
            inside = (overlap + overlap.mT).div_(inverses + inverses.mT)
            inside.diagonal(0, 1, 2).add_(squares - self.repulsion)
            return shaped(vectors.bmm(turned).baddbmm_(scaled.bmm(inside), left, alpha=-1))

        return shaped(vectors.bmm(left)), pull


class _Cayley:
    """Q = 2YM⁻¹ − G with Y = H[I; A], in few operations, since they cost more than their flops.

    Tall matrices are held transposed, as (batch, p, n), where BLAS is several times faster.
    """

    def __init__(self, transform: CayleyTransform, like: Tensor) -> None:
        self.n, self.p = n, p = transform.n, transform.p
        anchor = transform._anchor_for(like) or Anchor.at(identity_like(like, n, p))
        self.base = anchor.base
        # H[0; A] = [0; A] + mirror · G₂ᵀA.
        corner = pad(torch.diag_embed(anchor.signs.squeeze(-1)), (0, 0, 0, n - p))
        self.mirror = (corner - anchor.base) @ anchor.core
        self.identity = identity_like(like, p)
        rows, columns = torch.tril_indices(p, p, -1, device=like.device)
        self.lower = rows * p + columns
        order = torch.arange(1, len(rows) + 1, device=like.device)
        signed = cayley.unpack(order, p, p)[0].flatten()
        self.sources, self.signs = (signed.abs() - 1).clamp(min=0), -signed.sign().to(like.dtype)
        self._batch: torch.Size | None = None

    def _constants(self, batch: torch.Size) -> tuple[Tensor, ...]:
        if batch != self._batch:
            base, mirror = (
                part.expand(*batch, -1, -1).reshape(-1, self.n, self.p).mT.contiguous()
                for part in (self.base, self.mirror)
            )
            self._batch, self._expanded = batch, (base, base[..., self.p :].contiguous(), mirror)
        return self._expanded

    def __call__(self, x: Tensor) -> Linearised:
        n, p, batch = self.n, self.p, x.shape[:-1]
        base, bottom, mirror = self._constants(batch)
        count, angles = base.shape[0], self.lower.shape[0]
        flat = x.reshape(count, x.shape[-1])
        tilt = flat[:, angles:].view(count, n - p, p).mT.contiguous()
        shifted = self.identity
        if p > 1:
            entries = flat.index_select(1, self.sources)
            shifted = torch.addcmul(shifted.view(-1), entries, self.signs).view(-1, p, p)
        inverse = torch.linalg.inv_ex(torch.baddbmm(shifted, tilt, tilt.mT))[0]
        spanning = torch.baddbmm(base, tilt.bmm(bottom.mT), mirror)
        spanning[..., p:].add_(tilt)
        frame = polish(torch.baddbmm(base, inverse.mT, spanning, beta=-1, alpha=2).mT)

        def pull(gradient: Tensor) -> Tensor:
            half = inverse.bmm(gradient.reshape(count, n, p).mT)  # Half the gradient in Y.
            # Minus the gradient in M = I + AᵀA − B, of which (n − 1) M⁻ᵀ is the Jacobian's.
            in_skew = inverse.mT.bmm(
                torch.baddbmm(self.identity, spanning, half.mT, beta=n - 1, alpha=2)
            )
            transposed = in_skew.mT
            in_tilt = torch.baddbmm(half[..., p:], half.bmm(mirror.mT), bottom)
            in_tilt.baddbmm_(in_skew + transposed, tilt, beta=2, alpha=-1)
            in_angles = (in_skew - transposed).flatten(1).index_select(1, self.lower)
            return torch.cat([in_angles, in_tilt.mT.flatten(1)], 1).view(x.shape)

        return frame.view(*batch, n, p), pull


def _by_autograd(transform: Transform, x: Tensor) -> Linearised:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = transform(x)
        jacobian = transform.log_abs_det_jacobian(x, value).sum()

    def pull(gradient: Tensor) -> Tensor:
        with torch.enable_grad():
            return torch.autograd.grad((value * gradient).sum() + jacobian, x)[0]

    return value.detach(), pull
