"""The laws that a model ranges over, with κ in the unconstrained coordinates of its prior."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.geometry import batched
from torch_stiefel.infer.mcmc.moves import decide
from torch_stiefel.models.langevin.priors import prior_like
from torch_stiefel.special import log_langevin_normalizer
from torch_stiefel.special.spectral import decompose

# Positions (..., p) to log densities (...).
LogDensity = Callable[[Tensor], Tensor]

# With more columns, rejection is slow at the high concentration of a conditional.
EXACT_UP_TO = 4
# Farther out than this a coordinate has no posterior mass, and its concentration may overflow.
_LARGEST_COORDINATE = 40.0


class Family:
    """The laws with F = G diag(κ) on frames shaped as `like`, (n, p), and a prior on each κ."""

    def __init__(self, prior: Distribution, like: Tensor) -> None:
        self.prior, self._like, (self.n, self.p) = prior_like(prior, like), like, like.shape
        self._transform = biject_to(self.prior.support)

    def concentration(self, position: Tensor) -> Tensor:
        """κ at `position`; finite wherever a trajectory has strayed."""
        bounded = position.nan_to_num().clamp(-_LARGEST_COORDINATE, _LARGEST_COORDINATE)
        return self._transform(bounded)

    def log_prior(self, position: Tensor) -> Tensor:
        """The log density of `position`, summed over its last axis."""
        value = self.concentration(position)
        density = self.prior.log_prob(value) + self._transform.log_abs_det_jacobian(position, value)
        return torch.where(position.abs() < _LARGEST_COORDINATE, density, -math.inf).sum(-1)

    def draw(self, *batch: int) -> Tensor:
        """Positions (*batch, p) from the prior."""
        position = self._transform.inv(self.prior.sample((*batch, self.p)).to(self._like))
        return position.clamp(1 - _LARGEST_COORDINATE, _LARGEST_COORDINATE - 1)

    def rough_scale(self, position: Tensor, count: Tensor | float) -> Tensor:
        """A guess at the posterior standard deviation of `position` after `count` observations."""
        information = 1 / (self.n / self.concentration(position).square() + 2 / max(self.n - 1, 1))
        low, middle, high = (self.log_prior(position[..., None] + step) for step in (-0.1, 0, 0.1))
        return (1 + count * information).maximum((2 * middle - low - high) / 0.01).rsqrt()

    def log_normalizer(self, concentration: Tensor, method: str = "auto") -> Tensor:
        """log Z(κ), for κ (..., p)."""
        return log_langevin_normalizer(concentration, self.n, method=method)

    def conditional(self, alignment: Tensor, normalizer: Callable[[Tensor], Tensor]) -> LogDensity:
        """The posterior of `position` given G: from the diagonal of GᵀΣX, and N log Z(κ)."""

        def log_density(position: Tensor) -> Tensor:
            kappa = self.concentration(position)
            return self.log_prior(position) + (kappa * alignment).sum(-1) - normalizer(kappa)

        return log_density

    def marginal(
        self, position: Tensor, counts: Tensor | int, sums: Tensor, prior: Tensor | float = 0.0
    ) -> Tensor:
        """The log likelihood with G integrated out, Z(ΣX diag(κ) + prior) / Z(κ)ᴺ: shape (...)."""
        kappa = self.concentration(position)
        values = batched.svdvals(sums * kappa.unsqueeze(-2) + prior)
        of_sum, of_one = self.log_normalizer(torch.stack([values, kappa]))
        return of_sum - counts * of_one

    def mode(self, parameter: Tensor) -> Tensor:
        """The frames nearest to F, (..., n, p); some such frame where F has too low a rank."""
        left, _, right = decompose(parameter, False)
        return left @ right.mT

    def redraw(self, frames: Tensor, parameter: Tensor) -> Tensor:
        """A move that keeps the law of F: a fresh draw if that is cheap, else one Gibbs sweep."""
        if self.p <= EXACT_UP_TO:
            return MatrixLangevin(parameter, sampler="rejection").sample()
        return MatrixLangevin(parameter).gibbs_sweep(frames)


def metropolis(
    log_density: LogDensity, position: Tensor, propose: Callable[[Tensor], Tensor], num_steps: int
) -> tuple[Tensor, Tensor]:
    """Positions (..., p) after symmetric proposals, and their mean acceptance probability (...)."""
    density, acceptances = log_density(position), []
    for _ in range(num_steps):
        proposal = propose(position)
        proposed = log_density(proposal)
        taken, acceptance = decide(proposed - density)
        position = proposal.where(taken.unsqueeze(-1), position)
        density = proposed.where(taken, density)
        acceptances.append(acceptance)
    return position, torch.stack(acceptances).mean(0)
