"""An orthogonal matrix with given first columns, applied without ever forming it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.geometry.frames import identity_like


class Anchor(NamedTuple):
    """The n × n orthogonal matrix H whose first p columns are the frame G.

    H is a product of p Householder reflections, in the compact form (I − W K Wᵀ) diag(S, I), with
    W = G − [S; 0], K = (I − G₁ᵀS)⁻¹, G₁ the top p rows of G, and S a diagonal of signs.
    """

    base: Tensor  # G, (..., n, p)
    signs: Tensor  # S, (..., p, 1)
    core: Tensor  # K, (..., p, p)

    @classmethod
    def at(cls, base: Tensor) -> "Anchor":
        """Build H from an orthonormal `base` of shape (..., n, p); differentiable in it."""
        return cls.with_signs(base, _pivot_signs(base[..., : base.shape[-1], :].detach()))

    @classmethod
    def with_signs(cls, base: Tensor, signs: Tensor) -> "Anchor":
        """Build H with the signs of a nearby anchor, so that it varies smoothly with `base`."""
        p = base.shape[-1]
        core = torch.linalg.inv_ex(identity_like(base, p) - (signs * base[..., :p, :]).mT)[0]
        return cls(base, signs, core)

    def apply(self, matrix: Tensor) -> Tensor:
        """H · matrix, for shape (..., n, k), in O(npk)."""
        n, p = self.base.shape[-2:]
        if n == p:
            return self.base @ matrix
        top, bottom = matrix.split([p, n - p], -2)
        reflected = self.core @ (self.base[..., p:, :].mT @ bottom)
        bottom = bottom.expand(*reflected.shape[:-2], -1, -1)
        return self.base @ (top - reflected) + torch.cat([self.signs * reflected, bottom], -2)

    def undo(self, matrix: Tensor) -> Tensor:
        """Hᵀ · matrix, for shape (..., n, k), in O(npk)."""
        n, p = self.base.shape[-2:]
        overlap = self.base.mT @ matrix
        if n == p:
            return overlap
        top, bottom = matrix.split([p, n - p], -2)
        reflected = self.core.mT @ (overlap - self.signs * top)
        return torch.cat([overlap, bottom - self.base[..., p:, :] @ reflected], -2)


def _pivot_signs(block: Tensor) -> Tensor:
    """Householder's signs: those that make every pivot of the LU of G₁ − S at least 1 in size."""
    signs = []
    for _ in range(block.shape[-1]):
        corner = block[..., :1, :1]
        sign = 2 * (corner < 0).to(block.dtype) - 1
        signs.append(sign)
        block = block[..., 1:, 1:] - block[..., 1:, :1] / (corner - sign) * block[..., :1, 1:]
    return torch.cat(signs, -2)
