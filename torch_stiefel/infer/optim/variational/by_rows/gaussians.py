"""A Gaussian for each row of a table of latent sites, and Newton's step for it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.geometry.frames import identity_like

_WIDEST_BLOCK, _MOST_ENTRIES = 16, 2**26
_LARGEST_STRETCH = 0.7
_TRUSTED_SHIFT = 3.0  # In standard deviations.


def block_size(count: int, width: int) -> int:
    """A row has a full covariance. Past the limits, each coordinate is a block of its own."""
    return width if width <= _WIDEST_BLOCK and count * width**2 <= _MOST_ENTRIES else 1


class RowGaussians(NamedTuple):
    """Draws are `mean` + `root` · noise."""

    mean: Tensor  # (rows, blocks, block)
    root: Tensor  # (rows, blocks, block, block), lower triangular.

    @classmethod
    def independent(cls, mean: Tensor, scale: Tensor, block: int) -> "RowGaussians":
        """From means and standard deviations, which have as many entries."""
        shape = len(mean), -1, block
        return cls(mean.reshape(shape), scale.reshape(shape).diag_embed())

    def take(self, indices: Tensor | slice) -> "RowGaussians":
        return RowGaussians(self.mean[indices], self.root[indices])

    @property
    def scale(self) -> Tensor:
        """The standard deviations, in the shape of `mean`."""
        return self.root.square().sum(-1).sqrt()

    @property
    def log_det(self) -> Tensor:
        """That of all the roots, in float64."""
        return self.root.diagonal(0, -2, -1).log().sum(dtype=torch.float64)

    def noise(self, count: int, generator: torch.Generator) -> Tensor:
        """Shape (rows, blocks, block, count)."""
        return self.mean.new_empty(*self.mean.shape, count).normal_(generator=generator)

    def tables(self, noise: Tensor) -> Tensor:
        """Draws (count, rows, width)."""
        return (self.mean.unsqueeze(-1) + self.root @ noise).flatten(1, 2).movedim(-1, 0)

    def log_prob(self, noise: Tensor) -> Tensor:
        """The float64 log density (count,) of the draws from `noise`."""
        squares = noise.square().sum((0, 1, 2), dtype=torch.float64)
        return -self.log_det - (squares + self.mean.numel() * math.log(2 * math.pi)) / 2

    def elbo_gradients(self, gradients: Tensor, noise: Tensor) -> Tensor:
        """The ELBO's gradient in a shift and a lower triangular map of the noise.

        From the rows' own `gradients` (count, rows · width) at `tables(noise)`, to shape
        (rows, blocks, block, 1 + block). The shift's column comes first.
        """
        white = self.root.mT @ gradients.mT.reshape(noise.shape) / len(gradients)
        stretch = (white @ noise.mT + identity_like(white, noise.shape[-2])).tril()
        return torch.cat([white.sum(-1, True), stretch], -1)

    def stepped(self, gradients: Tensor) -> "RowGaussians":
        """After Newton's step, for which a Gaussian near its optimum is its own curvature."""
        shift, stretch = gradients.nan_to_num(0, 0, 0).tensor_split([1], -1)
        identity = identity_like(stretch, stretch.shape[-1])
        # Where the density is not defined, the best guess is that the draws were wide.
        is_defined = gradients.sum((-2, -1), True).isfinite()
        stretch = (stretch * (1 - identity / 2)).where(is_defined, -identity)
        excess = (stretch.norm(dim=(-2, -1), keepdim=True) / _LARGEST_STRETCH).clamp(min=1)
        stretch = identity + stretch / excess
        root = self.root @ stretch
        shift = (root @ (stretch.mT @ shift)).squeeze(-1) / excess.squeeze(-1)
        # The step can be far too long, as from a Poisson rate that is too low.
        reach = self.mean.std(0, correction=0) / 2 + _TRUSTED_SHIFT * self.scale
        shift = shift / (shift.abs() / reach).amax(-1, True).clamp(min=1)
        return RowGaussians(self.mean + shift, root)


def matched(noise: Tensor) -> Tensor:
    """The noise with mirror images, and changed so that each row's has unit covariance exactly."""
    frames = torch.linalg.qr(noise.mT)[0].mT * math.sqrt(noise.shape[-1])
    return torch.cat([frames, -frames], -1)
