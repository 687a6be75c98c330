"""Newton's steps for the means of the small sites, which are often strongly correlated.

Steps in each coordinate's own units would creep along a valley such as that of a regression on
uncentred covariates. This changes the path of the fit, and not where it ends.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.response import Hessian, small_sites, unit_columns

_FIRST_WINDOW = 2  # Earlier, the curvature may be nothing like that at the end.
_LARGEST_SPACE = 10_000
_PAIRS, _RIDGE = 2, 1e-5


class Coupling(NamedTuple):
    """The Cholesky factor of the Hessian among the coordinates at `places`, and its inverse."""

    places: Tensor
    root: Tensor
    inverse: Tensor

    @classmethod
    def neutral(cls, space: Space) -> "Coupling | None":
        """One that changes nothing, if the space has any."""
        if not (names := _coupled_sites(space)):
            return None
        places = unit_columns(space, names)[0]
        identity = torch.eye(len(places), dtype=space.dtype, device=space.device)
        return cls(places, identity, identity.clone())

    @classmethod
    def at(cls, objective: Objective, gaussian: Gaussian, window: int) -> "Coupling | None":
        """For the window that follows this average. A checkpoint need not hold it."""
        space = gaussian.centre.space
        if window < _FIRST_WINDOW or not (names := _coupled_sites(space)):
            return None
        places, units = unit_columns(space, names)
        block = Hessian(objective, gaussian, range(_PAIRS)).times(units)[places]
        identity = identity_like(block, len(places))
        root, failure = torch.linalg.cholesky_ex((block + block.mT) / 2 + _RIDGE * identity)
        root = root.where((failure == 0) & root.isfinite().all(), identity)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        return cls(places, root.to(space.dtype), inverse.to(space.dtype))

    def gradient(self, rows: Tensor, own: Tensor) -> Tensor:
        """A gradient in the optimiser's layout, with the mean's row in uncorrelated coordinates.

        The scales' row loses the noise that correlation predicts from `own`, whose mean is zero.
        """
        rows, own = self._times(self.inverse, rows), own[:, self.places]
        across = own @ self.root @ self.root.mT - own * self.root.square().sum(1)
        rows[1, self.places] += (own * across).mean(0)
        return rows

    def step(self, rows: Tensor) -> Tensor:
        """A step from those coordinates back to the sites' own."""
        return self._times(self.inverse.mT, rows)

    def distance(self, shift: Tensor) -> Tensor:
        """A shift (size,) of the mean, in those coordinates."""
        return self._times(self.root.mT, shift[None])[0]

    def _times(self, matrix: Tensor, rows: Tensor) -> Tensor:
        rows = rows.clone()
        rows[0, self.places] = matrix @ rows[0, self.places]
        return rows


def _coupled_sites(space: Space) -> list[str]:
    return small_sites(space, ()) if space.size <= _LARGEST_SPACE else []
