"""The ways to update the concentrations, which differ in how they deal with the normaliser."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_stiefel.models.langevin.auxiliary import augmented_normalizer, simulated_alignment
from torch_stiefel.models.langevin.kernels import Kernel, LogDensity, Point, decide, recorded
from torch_stiefel.models.langevin.priors import Coordinates
from torch_stiefel.special import log_langevin_normalizer

# Once the rejected proposals are drawn, further random-walk steps are comparatively cheap.
_METROPOLIS_STEPS = 3


class Update:
    """Holds the chains' positions (chains, p), and moves them given the diagonal of GᵀSH."""

    target_acceptance = 0.8

    def __init__(self, coordinates: Coordinates, position: Tensor, n: int, count: int) -> None:
        self.coordinates, self.position, self.n, self.count = coordinates, position, n, count

    @property
    def concentration(self) -> Tensor:
        return self.coordinates.concentration(self.position)

    def step(self, kernel: Kernel, alignment: Tensor) -> Tensor:
        """Move, and return each chain's acceptance probability."""
        raise NotImplementedError

    def _conditional(self, alignment: Tensor, normalizer: Callable[[Tensor], Tensor]) -> LogDensity:
        def log_density(position: Tensor) -> Tensor:
            kappa = self.coordinates.concentration(position)
            likelihood = (kappa * alignment).sum(-1) - normalizer(kappa)
            return self.coordinates.log_prior(position, kappa) + likelihood

        return log_density

    def _hamiltonian(self, kernel: Kernel, log_density: LogDensity) -> Tensor:
        point_at = partial(Point.at, log_density)
        end, acceptance = kernel.hamiltonian(point_at, point_at(self.position))
        self.position = end.position
        return acceptance

    def _metropolis(self, proposal: Tensor, log_ratio: Tensor) -> tuple[Tensor, Tensor]:
        taken, acceptance = decide(log_ratio)
        self.position = torch.where(taken.unsqueeze(-1), proposal, self.position)
        return taken, acceptance


class Direct(Update):
    """HMC with the normaliser itself, computed by `method`."""

    method = "auto"

    def step(self, kernel: Kernel, alignment: Tensor) -> Tensor:
        def normalizer(kappa: Tensor) -> Tensor:
            return self.count * log_langevin_normalizer(kappa, self.n, method=self.method)

        return self._hamiltonian(kernel, self._conditional(alignment, normalizer))


class Saddlepoint(Direct):
    method = "saddlepoint"


class Asymptotic(Direct):
    method = "asymptotic"


class Marginal(Update):
    """HMC with G integrated out. For H = I that leaves Z(S diag(κ) + prior) / Z(κ)ᴺ."""

    def __init__(
        self, coordinates: Coordinates, position: Tensor, count: int, total: Tensor, prior: Tensor
    ) -> None:
        super().__init__(coordinates, position, len(total), count)
        self._total, self._prior = total, prior
        self._weights = total.new_tensor([1, -count])
        self._point_at = recorded(self._log_density, position)
        self._point = self._point_at(position)

    def frame_parameter(self, kappa: Tensor) -> Tensor:
        """The parameter of the Langevin law of G given κ."""
        return torch.addcmul(self._prior, self._total, kappa.unsqueeze(-2))

    def _log_density(self, position: Tensor) -> Tensor:
        kappa = self.coordinates.concentration(position)
        both = torch.stack([torch.linalg.svdvals(self.frame_parameter(kappa)), kappa], 1)
        likelihood = log_langevin_normalizer(both, self.n) @ self._weights
        return self.coordinates.log_prior(position, kappa) + likelihood

    def move(self, kernel: Kernel) -> Tensor:
        """`step`, with no need of G."""
        self._point, acceptance = kernel.hamiltonian(self._point_at, self._point)
        self.position = self._point.position
        return acceptance


class Exchange(Update):
    """The exchange sampler of Murray, Ghahramani and MacKay (2006)."""

    target_acceptance = 0.25

    def step(self, kernel: Kernel, alignment: Tensor) -> Tensor:
        proposal, old = kernel.random_walk(self.position), self.concentration
        new = self.coordinates.concentration(proposal)
        surplus = alignment - simulated_alignment(new, self.n, self.count)
        log_prior = self.coordinates.log_prior
        prior_ratio = log_prior(proposal, new) - log_prior(self.position, old)
        return self._metropolis(proposal, prior_ratio + ((new - old) * surplus).sum(-1))[1]


class RejectedHamiltonian(Update):
    """HMC on the joint density of the data and the proposals that were rejected before them."""

    def __init__(self, coordinates: Coordinates, position: Tensor, n: int, count: int) -> None:
        super().__init__(coordinates, position, n, count)
        # Fewest proposals are rejected when the tightest column comes first.
        self._order = position.mean(0).argsort(descending=True)

    def _augmented(self, alignment: Tensor) -> LogDensity:
        stand_in = augmented_normalizer(self.concentration, self.n, self.count, self._order)
        return self._conditional(alignment, stand_in)

    def step(self, kernel: Kernel, alignment: Tensor) -> Tensor:
        return self._hamiltonian(kernel, self._augmented(alignment))


class RejectedMetropolis(RejectedHamiltonian):
    """Random-walk steps on the same joint density."""

    target_acceptance = 0.35

    def step(self, kernel: Kernel, alignment: Tensor) -> Tensor:
        log_density = self._augmented(alignment)
        density, acceptances = log_density(self.position), []
        for _ in range(_METROPOLIS_STEPS):
            proposal = kernel.random_walk(self.position)
            proposed = log_density(proposal)
            taken, acceptance = self._metropolis(proposal, proposed - density)
            density = torch.where(taken, proposed, density)
            acceptances.append(acceptance)
        return torch.stack(acceptances).mean(0)


UPDATES: dict[str, type[Update]] = {
    "hmc": Direct,
    "gibbs": Direct,
    "exchange": Exchange,
    "rejected_metropolis": RejectedMetropolis,
    "rejected_hmc": RejectedHamiltonian,
    "asymptotic": Asymptotic,
}
