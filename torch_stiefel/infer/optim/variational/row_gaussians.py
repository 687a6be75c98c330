"""A Gaussian for each row of a table of latent sites, and its natural-gradient step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_WIDEST_BLOCK, _MOST_ENTRIES = 32, 2**26
_OVERSHOOT = 4.0  # A curvature that is this many times the fit's own shortens the mean's step.
_LARGEST_STRETCH = 0.5


class RowGaussians(NamedTuple):
    """Draws are `mean` + `root` · noise.

    A row is one block with a full covariance. Past the limits above, each of its coordinates is a
    block of its own.
    """

    mean: Tensor  # (rows, blocks, block)
    root: Tensor  # (rows, blocks, block, block)

    @classmethod
    def independent(cls, mean: Tensor, scale: Tensor) -> "RowGaussians":
        """From means and standard deviations, both (rows, width)."""
        count, width = mean.shape
        block = width if width <= _WIDEST_BLOCK and count * width**2 <= _MOST_ENTRIES else 1
        return cls(mean.reshape(count, -1, block), scale.reshape(count, -1, block).diag_embed())

    def take(self, indices: Tensor | slice) -> "RowGaussians":
        return RowGaussians(self.mean[indices], self.root[indices])

    def put_(self, indices: Tensor | slice, batch: "RowGaussians") -> None:
        self.mean[indices], self.root[indices] = batch

    @property
    def scale(self) -> Tensor:
        """The standard deviations, in the shape of `mean`."""
        return self.root.square().sum(-1).sqrt()

    def noise(self, count: int, generator: torch.Generator) -> Tensor:
        return self.mean.new_empty(count, *self.mean.shape).normal_(generator=generator)

    def offsets(self, noise: Tensor) -> Tensor:
        """Draws less the mean, in the shape of `noise`."""
        return torch.einsum("rgij,crgj->crgi", self.root, noise)

    def whitened(self, gradients: Tensor) -> Tensor:
        """Gradients (count, rows, blocks, block) in the draws, as gradients in the noise."""
        return torch.einsum("rgij,crgi->crgj", self.root, gradients)

    def mirrored(self, noise: Tensor) -> Tensor:
        """The draws from `noise`, followed by their mirror images."""
        offsets = self.offsets(noise)
        return self.mean + torch.cat([offsets, -offsets])

    def log_prob(self, noise: Tensor) -> Tensor:
        """The float64 log density (count,) of the draws from `noise`."""
        log_det = torch.linalg.slogdet(self.root)[1].sum(dtype=torch.float64)
        squares = noise.square().flatten(1).sum(1, dtype=torch.float64)
        return -log_det - (squares + self.mean.numel() * math.log(2 * math.pi)) / 2

    def advanced(self, gradients: Tensor, noise: Tensor, rate: Tensor | float) -> "RowGaussians":
        """One step on, from the rows' own gradients at `mirrored(noise)`.

        At a rate of 1 the mean takes Newton's step. The root's step vanishes for a Gaussian
        posterior once it is right, since the entropy is differentiated along the draws.
        """
        ahead, behind = self.whitened(gradients / 2).chunk(2)
        is_defined = (ahead.square() + behind.square()).sum(-1, True) < math.inf
        slope = (ahead + behind).where(is_defined, 0).mean(0)
        residual = (ahead - behind + noise).where(is_defined, -noise)
        curvature = 1 - (residual * noise).mean(0).sum(-1, True) / noise.square().mean(0).sum(
            -1, True
        )
        shift = self.offsets((rate * slope / (curvature / _OVERSHOOT).clamp(min=1))[None])[0]
        # Newton's step can be far too long, as from a Poisson rate that is too low.
        spread = (self.mean - self.mean.mean(0)).square().mean(0).sqrt()
        shift = shift / (shift.abs() / (spread / 2 + 2 * self.scale)).amax(-1, True).clamp(min=1)
        stretch = (residual.unsqueeze(-1) * noise.unsqueeze(-2)).mean(0)
        stretch = (stretch + stretch.mT) * (rate / (2 * (noise.shape[-1] + 2)))
        excess = stretch.square().sum((-2, -1), True).sqrt() / _LARGEST_STRETCH
        return RowGaussians(
            self.mean + shift, self.root + self.root @ (stretch / excess.clamp(min=1))
        )
