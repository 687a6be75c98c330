"""A model's family of distributions, with κ in the unconstrained coordinates of its prior."""

import math
from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from torch_stiefel.distributions import MatrixFisher, MatrixLangevin
from torch_stiefel.geometry import batched
from torch_stiefel.geometry.frames import determinant_sign, identity_like, scale_last_column
from torch_stiefel.infer.mcmc.kernels import decide
from torch_stiefel.models.langevin.priors import prior_like
from torch_stiefel.special.langevin import log_normalizer
from torch_stiefel.special.spectral import decompose

# Positions (..., p) to log densities (...).
LogDensity = Callable[[Tensor], Tensor]

# With more columns, rejection is slow at the high concentration of a conditional.
EXACT_UP_TO = 4
# Farther out than this a coordinate has no posterior mass, and its concentration may overflow.
_LARGEST_COORDINATE = 40.0


def distribution_type(special: bool) -> type[MatrixLangevin | MatrixFisher]:
    """The distribution on the rotations, or that on all frames."""
    return MatrixFisher if special else MatrixLangevin


def to_concentration(strength: Tensor, special: bool) -> Tensor:
    """κ from the positive numbers (..., p) that have the prior. For most shapes they are κ itself.

    On SO(3) they are (κⱼ + κₖ) / 2, half the precision of turns about each axis, which reaches
    every distribution whose mode is G. On SO(2) only κ₁ + κ₂ matters, and both equal the first.
    """
    if special and strength.shape[-1] == 3:
        return strength.sum(-1, keepdim=True) - 2 * strength
    is_circle = special and strength.shape[-1] == 2
    return strength[..., :1].expand_as(strength) if is_circle else strength


def sample_concentration(
    prior: Distribution, shape: tuple[int, ...], special: bool, like: Tensor
) -> Tensor:
    """The Pyro site "concentration", of shape (..., p)."""
    priors = dist.Independent(prior_like(prior, like).expand(shape), len(shape))
    if not (special and shape[-1] in (2, 3)):
        return pyro.sample("concentration", priors)
    kappa = to_concentration(pyro.sample("axis_concentration", priors), special)
    return pyro.deterministic("concentration", kappa, len(shape))


class Family:
    """F = G diag(κ) on frames shaped as `like`, (n, p); on SO(n) if `special`."""

    def __init__(self, prior: Distribution, like: Tensor, special: bool) -> None:
        self.prior, self.special = prior_like(prior, like), special
        (self.n, self.p), self.device = like.shape, like.device
        self._transform = biject_to(self.prior.support)
        self._is_by_axes = special and self.p in (2, 3)
        # What one observation says about the logarithm of a large strength, at most.
        self.most_information = 0.5 if self._is_by_axes else max(self.n - 1, 1) / 2

    def strength(self, position: Tensor) -> Tensor:
        """The numbers that have the prior; finite wherever a trajectory has strayed."""
        bounded = position.nan_to_num().clamp(-_LARGEST_COORDINATE, _LARGEST_COORDINATE)
        return self._transform(bounded)

    def concentration(self, position: Tensor) -> Tensor:
        """κ at `position`."""
        return to_concentration(self.strength(position), self.special)

    def strength_of(self, kappa: Tensor) -> Tensor:
        """The inverse of `to_concentration`. On SO(2) the idle second one comes from its prior."""
        if self._is_by_axes and self.p == 2:
            idle = self.prior.sample(kappa.shape[:-1]).to(kappa)
            return torch.stack([kappa[..., 0], idle], -1)
        return (kappa.sum(-1, keepdim=True) - kappa) / 2 if self._is_by_axes else kappa

    def latent_site(self, strength: Tensor) -> dict[str, Tensor]:
        """Under the name by which `sample_concentration` draws it."""
        return {"axis_concentration" if self._is_by_axes else "concentration": strength}

    def separate(self, residual: Tensor, concentration: Tensor) -> tuple[Tensor, Tensor]:
        """Near this κ, the r and h for which the likelihood of a large strength s is sᴺʰ exp(−rs).

        `residual` is N less the diagonal of GᵀΣX. All have shape (..., p).
        """
        if not self._is_by_axes:
            column = concentration.unsqueeze(-1)
            shares = (column / (column + column.mT)).sum(-1)
            return residual.clamp(min=0), (self.n - self.p - 0.5 + shares) / 2
        mixing = to_concentration(identity_like(residual, self.p), self.special)
        half = mixing.any(-1).double() / 2
        return (residual @ mixing.mT).clamp(min=0), half.expand_as(residual)

    def log_prior(self, position: Tensor) -> Tensor:
        """The log density of `position`, summed over its last axis."""
        value = self.strength(position)
        density = self.prior.log_prob(value) + self._transform.log_abs_det_jacobian(position, value)
        return torch.where(position.abs() < _LARGEST_COORDINATE, density, -math.inf).sum(-1)

    def draw(self, *batch: int) -> Tensor:
        """Positions (*batch, p) from the prior."""
        strength = self.prior.sample((*batch, self.p)).to(self.device, torch.float64)
        return self._transform.inv(strength).clamp(1 - _LARGEST_COORDINATE, _LARGEST_COORDINATE - 1)

    def rough_scale(self, position: Tensor, count: Tensor | float) -> Tensor:
        """A guess at the posterior standard deviation of `position` after `count` observations."""
        information = 1 / (self.n / self.strength(position).square() + 1 / self.most_information)
        low, middle, high = (self.log_prior(position[..., None] + step) for step in (-0.1, 0, 0.1))
        return (1 + count * information).maximum((2 * middle - low - high) / 0.01).rsqrt()

    def log_normalizer(self, concentration: Tensor, method: str = "auto") -> Tensor:
        """log Z(κ), for κ (..., p)."""
        return log_normalizer(concentration, self.n, self.special, method)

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
        parameter = sums * kappa.unsqueeze(-2) + prior
        values = batched.svdvals(parameter)
        if self.special:
            values = scale_last_column(values[..., None, :], determinant_sign(parameter))[..., 0, :]
        of_sum, of_one = self.log_normalizer(torch.stack([values, kappa]))
        return of_sum - counts * of_one

    def mode(self, parameter: Tensor) -> Tensor:
        """The frames nearest to F, (..., n, p); some such frame where F has too low a rank."""
        left, _, right = decompose(parameter, self.special)
        return left @ right.mT

    def redraw(self, frames: Tensor, parameter: Tensor) -> Tensor:
        """A fresh draw for the parameter F if that is cheap, and otherwise one Gibbs sweep."""
        if self.p <= EXACT_UP_TO:
            return distribution_type(self.special)(parameter, sampler="rejection").sample()
        return distribution_type(self.special)(parameter).gibbs_sweep(frames)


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
