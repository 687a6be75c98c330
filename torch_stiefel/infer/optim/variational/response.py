"""Linear response (Giordano, Broderick and Jordan, 2018): the covariance from a mean-field fit.

Let H be the Hessian of the negative ELBO in the means and the log scales. The means' block of its
inverse is the covariance. Each of its columns takes a linear solve, so only small sites get theirs.
"""

from collections.abc import Collection

import torch
from torch import Tensor

from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.optim.objective import Objective, Stream
from torch_stiefel.infer.optim.variational.gaussian import Gaussian

_MOST_COORDINATES = 64
_MOST_ENTRIES = 2**22  # In the columns together. The solver holds a dozen copies of them.
_BLOCK_ENTRIES, _BLOCK_ROWS = 2**22, 32
_LEAST_PAIRS, _MOST_PAIRS = 2, 16
_USUAL_PRODUCTS, _MOST_PRODUCTS = 8, 20
_SETTLED = 0.01  # The share of a variance that one more product may still add.
_AGREEMENT = 0.04  # Between the variances from two sets of draws.
_DIFFERENCE = {torch.float64: 0.01, torch.float32: 0.1}  # In standard deviations.


def small_sites(space: Space, skipped: Collection[str]) -> list[str]:
    """The smallest sites but frames, for as long as their columns are affordable."""
    names = []
    room = min(_MOST_COORDINATES, _MOST_ENTRIES // space.size)
    for size, site in sorted(zip(space.sizes, space.sites, strict=True), key=lambda pair: pair[0]):
        if not site.frames and site.name not in skipped and 0 < size <= room:
            names.append(site.name)
            room -= size
    return names


def unit_columns(space: Space, names: Collection[str]) -> tuple[Tensor, Tensor]:
    """Where those sites' coordinates are, and for each a unit vector among the rows of H."""
    places = torch.arange(space.size, device=space.device).split(space.sizes)
    index = torch.cat([x for x, s in zip(places, space.sites, strict=True) if s.name in names])
    return index, (torch.arange(2 * space.size, device=space.device)[:, None] == index).double()


def corrected(
    objective: Objective, gaussian: Gaussian, names: list[str], num_gradients: int
) -> Gaussian | None:
    """The fit with those sites' true covariance, or None if it is at no maximum of the ELBO.

    The other coordinates follow those sites by their regression on them, and keep their own noise.
    The work is sized to twice the fit's `num_gradients`, which come far cheaper in batches.
    """
    space, scale = gaussian.centre.space, gaussian.scale
    index, units = unit_columns(space, names)
    most = min(num_gradients // (len(index) * _USUAL_PRODUCTS), _MOST_ENTRIES // space.size)
    most = min(max(most, _LEAST_PAIRS), _MOST_PAIRS)
    # Few draws are enough for a posterior that is nearly Gaussian.
    for pairs in (
        [most] if objective.is_sampled or most < 3 * _LEAST_PAIRS else [_LEAST_PAIRS, most]
    ):
        solutions = _solve(Hessian(objective, gaussian, range(pairs)), units)
        # They hold the soft directions of those draws and batches, so fresh ones measure them.
        basis = torch.linalg.qr(torch.cat([solutions, units], 1))[0]
        fresh = Hessian(objective, gaussian, range(pairs, 2 * pairs))
        inverse = positive_inverse(basis.mT @ fresh.times(basis))
        if inverse is not None:
            columns = basis[: space.size] @ (inverse @ basis[index].mT)
            ratios = columns[index].diagonal() / solutions[index].diagonal()
            if ((ratios - 1).abs() < _AGREEMENT).all():
                break
    return None if inverse is None else with_columns(gaussian, index, columns, scale)[0]


def with_columns(
    gaussian: Gaussian, index: Tensor, columns: Tensor, unit: Tensor
) -> tuple[Gaussian, Tensor]:
    """With these columns of the covariance, given in `unit`s, and their own block's root."""
    root = torch.linalg.cholesky_ex(columns[index])[0]
    factor = torch.linalg.solve_triangular(root, columns[: len(unit)].mT, upper=False).mT
    factors = [gaussian.factor.index_fill(0, index, 0), (unit[:, None] * factor).to(unit.dtype)]
    scale = gaussian.scale.index_fill(0, index, 0)
    return Gaussian(gaussian.centre, scale, torch.cat(factors, 1)), root


class Hessian:
    """H in units of the scales, from fixed pairs of mirrored draws, each on its own batch."""

    def __init__(self, objective: Objective, gaussian: Gaussian, pairs: range) -> None:
        self.objective, self.gaussian, self.pairs = objective, gaussian, []
        for number in pairs:
            own, shared = gaussian.noise(1, objective.generator(Stream.RESPONSE, number))
            own = own.sign()  # Signs have the variance exactly, so a few of them go further.
            offsets = gaussian.offsets(own, shared)
            positions = gaussian.centre.position + torch.stack([offsets, -offsets])
            self.pairs.append((number, own, positions, self._gradients(number, positions)))

    def times(self, vectors: Tensor) -> Tensor:
        """The products with columns (2 size, count), by differences of gradients."""
        scale = self.gaussian.scale
        lengths = vectors.abs().amax(0) / _DIFFERENCE[scale.dtype]
        in_mean, in_scale = (vectors / lengths).mT.to(scale.dtype).chunk(2, 1)
        total = scale.new_zeros(vectors.mT.shape)
        for number, own, positions, gradients in self.pairs:
            shifts = scale * torch.stack([in_mean + own * in_scale, in_mean - own * in_scale])
            ahead, behind = scale * (gradients - self._gradients(number, positions + shifts))
            total += torch.cat([ahead + behind, own * (ahead - behind)], 1)
        products = self.objective.average(total) / (2 * len(self.pairs))
        # The curvature of exp, times a gradient that balances the entropy's at the optimum.
        products[:, len(scale) :] += in_scale
        return products.mT * lengths

    def _gradients(self, number: int, positions: Tensor) -> Tensor:
        target = self.objective.target(self.gaussian.centre, number)
        rows = min(max(_BLOCK_ENTRIES // positions.shape[-1], 1), _BLOCK_ROWS)
        blocks = positions.flatten(0, 1).split(rows)
        return torch.cat([target.gradient(block) for block in blocks]).view_as(positions)


def _solve(hessian: Hessian, units: Tensor) -> Tensor:
    """Block conjugate gradients, in Dubrulle's form: the residuals are kept orthonormal."""
    solutions, residuals, directions = torch.zeros_like(units), units, units
    weights = units.mT @ units
    for _ in range(_MOST_PRODUCTS):
        products = hessian.times(directions)
        inverse = positive_inverse(directions.mT @ products)
        if inverse is None:
            break
        step = directions @ (inverse @ weights)
        solutions += step
        if ((step * units).sum(0) < _SETTLED * (solutions * units).sum(0)).all():
            break
        residuals, turn = torch.linalg.qr(residuals - products @ inverse)
        directions, weights = residuals + directions @ turn.mT, turn @ weights
    return solutions


def positive_inverse(matrix: Tensor) -> Tensor | None:
    """The inverse of a nearly symmetric matrix, if that is positive definite."""
    root, failure = torch.linalg.cholesky_ex((matrix + matrix.mT) / 2)
    return None if (failure > 0) | ~root.isfinite().all() else torch.cholesky_inverse(root)
