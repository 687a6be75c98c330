"""The kernels of κ given G and H, which differ in how they deal with the normaliser."""

from collections.abc import Callable

from torch import Tensor

from torch_stiefel._utils.warnings import ApproximationWarning, warn
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.hamiltonian import ConditionalHamiltonian
from torch_stiefel.infer.mcmc.hmc import Differentiated
from torch_stiefel.infer.mcmc.moves import Move, RandomWalk, decide
from torch_stiefel.models.langevin.base import Sample
from torch_stiefel.models.langevin.family import LogDensity, metropolis
from torch_stiefel.models.langevin.single.auxiliary import augmented_normalizer, simulated_alignment
from torch_stiefel.special._exact import exact_reach

Proposer = Callable[[Tensor], Tensor]

METHODS = ("hmc", "gibbs", "exchange", "rejected_metropolis", "rejected_hmc", "asymptotic")
TRAJECTORY_LENGTH = 1.7  # Just over a quarter of the period of a standard normal.
# Once the rejected proposals are drawn, further random-walk steps are comparatively cheap.
_METROPOLIS_STEPS = 3


def choose_normalizer(data: Sample, method: str, largest: Tensor) -> tuple[str, list[str]]:
    """How to compute log Z for κ up to about `largest`, and what to say if that is not exact."""
    n, p = data.total.shape
    if method == "asymptotic":
        form, note = method, f"the asymptotic normaliser is biased unless every κ is far above {n}."
    elif method in ("hmc", "gibbs") and largest.sum() > exact_reach(p, data.family.special):
        form = "saddlepoint"
        note = (
            f"the exact normaliser is out of reach for {p} columns at these concentrations, and a "
            'saddlepoint form is used. method="exchange" is exact.'
        )
    else:
        return "auto", []
    warn(f"Approximate: {note}", ApproximationWarning)
    return form, [f"Approximate: {note}"]


def concentration_kernel(
    data: Sample, method: str, form: str, mode: Tensor, target_acceptance: float | None
) -> Move:
    """The kernel of this method, tuned at first for coordinates near `mode` (p,)."""
    family, count = data.family, len(data.frames)
    scale = family.rough_scale(mode, count)
    # Fewest proposals are rejected when the tightest column comes first.
    order = mode.argsort(descending=True)

    def direct(state: Values) -> LogDensity:
        return family.conditional(
            state["alignment"], lambda kappa: count * family.log_normalizer(kappa, form)
        )

    def augmented(state: Values) -> LogDensity:
        """The joint density of the data and the proposals that were rejected before them."""
        kappa = family.concentration(state["position"])
        normalizer = augmented_normalizer(kappa, family.n, count, order)
        return family.conditional(state["alignment"], normalizer)

    def exchange(state: Values, propose: Proposer) -> Values:
        """The exchange sampler of Murray, Ghahramani and MacKay (2006)."""
        position, proposal = state["position"], propose(state["position"])
        old, new = family.concentration(position), family.concentration(proposal)
        surplus = state["alignment"] - simulated_alignment(new, family, count)
        prior_ratio = family.log_prior(proposal) - family.log_prior(position)
        taken, acceptance = decide(prior_ratio + ((new - old) * surplus).sum(-1))
        return {"position": proposal.where(taken[:, None], position), "acceptance": acceptance}

    def walk(state: Values, propose: Proposer) -> Values:
        position, acceptance = metropolis(
            augmented(state), state["position"], propose, _METROPOLIS_STEPS
        )
        return {"position": position, "acceptance": acceptance}

    if method == "exchange":
        return RandomWalk(exchange, scale, target_acceptance or 0.33)
    if method == "rejected_metropolis":
        return RandomWalk(walk, scale, target_acceptance or 0.35)
    given = augmented if method == "rejected_hmc" else direct
    return ConditionalHamiltonian(
        lambda state: Differentiated(given(state)),
        scale=scale,
        length=TRAJECTORY_LENGTH,
        target_acceptance=target_acceptance or 0.8,
    )
