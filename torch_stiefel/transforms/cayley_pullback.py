"""The Cayley chart and its first derivative together, for `pullbacks.pullback_of`."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.geometry import cayley
from torch_stiefel.geometry.frames import identity_like, polish
from torch_stiefel.geometry.householder import Anchor
from torch_stiefel.transforms.cayley import CayleyTransform


class CayleyPullback:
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

    def __call__(
        self, x: Tensor, with_jacobian: bool = True
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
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

        def vjp(gradient: Tensor) -> Tensor:
            half = inverse.bmm(gradient.reshape(count, n, p).mT)  # Half the gradient in Y.
            # Minus the gradient in M = I + AᵀA − B, of which (n − 1) M⁻ᵀ is the Jacobian's.
            power = (n - 1) * with_jacobian
            grad_skew = inverse.mT.bmm(
                torch.baddbmm(self.identity, spanning, half.mT, beta=power, alpha=2)
            )
            transposed = grad_skew.mT
            grad_tilt = torch.baddbmm(half[..., p:], half.bmm(mirror.mT), bottom)
            grad_tilt.baddbmm_(grad_skew + transposed, tilt, beta=2, alpha=-1)
            grad_angles = (grad_skew - transposed).flatten(1).index_select(1, self.lower)
            return torch.cat([grad_angles, grad_tilt.mT.flatten(1)], 1).view(x.shape)

        return frame.view(*batch, n, p), vjp
