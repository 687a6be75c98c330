"""A quick approximation, on a grid, to the posterior of κ for frames from one distribution.

G is fitted, at the price of one observation, and each coordinate is taken to be the concentration
of a distribution on a sphere. It proposes κ for new clusters, and shows a prior's influence.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.models.langevin.family import Family

_FIRST, _LAST, _WIDTH = -6.0, 30.0, 0.25
# A prior's tail is cut off where it costs this many nats for each entry of the data.
_TAIL = 2.0


class RoughPosterior(NamedTuple):
    """Independent coordinates, each in one of the `cells`, with `log_masses` (..., p, cells)."""

    cells: Tensor
    log_masses: Tensor

    def draw(self) -> Tensor:
        """Positions (..., p)."""
        shares = torch.rand_like(self.log_masses[..., 0])
        index = (self.log_masses.exp().cumsum(-1)[..., :-1] < shares.unsqueeze(-1)).sum(-1)
        return self.cells[index] + _WIDTH * (torch.rand_like(shares) - 0.5)

    def log_prob(self, position: Tensor) -> Tensor:
        """The log density (...) of `draw`."""
        index = ((position - self.cells[0]) / _WIDTH).round().long()
        inside = index.clamp(0, len(self.cells) - 1)
        masses = self.log_masses.gather(-1, inside.unsqueeze(-1)).squeeze(-1)
        return (masses - math.log(_WIDTH)).where(index == inside, -math.inf).sum(-1)

    def expect(self, values: Tensor) -> Tensor:
        """The mean, (..., p), of a function with these values at the cells."""
        return self.log_masses.exp() @ values


class Grid:
    """The cells that `size` frames can reach under a family's prior, and that prior's density."""

    def __init__(self, family: Family, size: int) -> None:
        cells = torch.arange(_FIRST, _LAST, _WIDTH, dtype=torch.float64, device=family.device)
        density = family.log_prior(cells.unsqueeze(-1))
        reached = density > density.max() - 50 - _TAIL * size * family.n
        # Lower cells all stay: towards them a likelihood can grow without such a bound.
        count = int(reached.nonzero().max()) + 1
        self.family, self.cells, self._log_prior = family, cells[:count], density[:count]
        self.strengths = family.strength(self.cells)

    def posterior(self, counts: Tensor, sums: Tensor, sharpest: float = math.inf) -> RoughPosterior:
        """For groups of `counts` (...) frames with these `sums` (..., n, p).

        The likelihood is tempered where the precision of log κ would exceed `sharpest`.
        """
        family, counts = self.family, counts.unsqueeze(-1)

        def near(kappa: Tensor) -> RoughPosterior:
            alignment = (family.mode(sums * kappa.unsqueeze(-2)) * sums).sum(-2)
            residual, half = family.separate(counts - alignment, kappa)
            temper = (sharpest / ((counts - 1) * half)).clamp(max=1).unsqueeze(-1)
            half, strength = half.unsqueeze(-1), self.strengths
            # Nearly log Z − κ on a sphere of dimension 2 · half.
            root = (strength.square() + half.square()).sqrt()
            normalizer = half * (half / (root + strength) - (half + root).log())
            cost = residual.unsqueeze(-1) * strength + (counts - 1).unsqueeze(-1) * normalizer
            return RoughPosterior(self.cells, (self._log_prior - temper * cost).log_softmax(-1))

        # The second pass allows for columns of unlike concentration.
        first = near(torch.ones_like(sums[..., 0, :]))
        return near(family.concentration(first.expect(self.cells)))
