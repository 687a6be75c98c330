"""The Markov chains of the Langevin model: their start, their kernels, and what they record.

The methods differ in how their kernel of κ, given G and H, deals with the normaliser.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.warnings import ApproximationWarning, warn
from torch_stiefel.geometry.alignment import reorder_columns
from torch_stiefel.geometry.frames import determinant_sign, scale_last_column
from torch_stiefel.infer.density.target import Density
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.audit import Audit, until_verified
from torch_stiefel.infer.mcmc.hamiltonian import ConditionalHamiltonian, Hamiltonian
from torch_stiefel.infer.mcmc.hmc import Differentiated
from torch_stiefel.infer.mcmc.kernels import Kernel, RandomWalk, decide
from torch_stiefel.infer.mcmc.run import run_chains
from torch_stiefel.infer.optim.lbfgs import maximise
from torch_stiefel.infer.options import ChainOptions
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.speed.routes import Route, fastest_route
from torch_stiefel.models.langevin.base import Sample
from torch_stiefel.models.langevin.family import LogDensity, metropolis
from torch_stiefel.models.langevin.single.auxiliary import augmented_normalizer, simulated_alignment
from torch_stiefel.models.langevin.single.orientation import Orientation
from torch_stiefel.special._exact import exact_reach
from torch_stiefel.special.spectral import decompose

# The exact normaliser of wider frames is too slow to spend on a starting point.
_EXACT_START_UP_TO = 6
Proposer = Callable[[Tensor], Tensor]

METHODS = ("hmc", "gibbs", "exchange", "rejected_metropolis", "rejected_hmc", "asymptotic")
_WITHOUT_NORMALIZER = ("exchange", "rejected_metropolis", "rejected_hmc")
_TRAJECTORY_LENGTH = 1.7  # Just over a quarter of the period of a standard normal.
# Once the rejected proposals are drawn, further random-walk steps are comparatively cheap.
_METROPOLIS_STEPS = 3


def rough_mode(orientation: Orientation) -> Values:
    """The "position" of κ, "frame" and, if H is free, "axes" near the posterior mode."""
    (data, prior, known), mode = orientation, {}
    family, total, position = data.family, data.total, data.total.new_ones(data.family.p)
    if orientation.has_free_axes:
        axes = decompose(total, family.special)[2]
        axes = axes if known is None else axes[:, known.argsort(descending=True).argsort()]
        mode["axes"] = scale_last_column(axes, determinant_sign(axes)) if family.special else axes
        # The order and signs of the columns are still open, so the prior is no guide.
        total, prior = total @ mode["axes"], torch.zeros_like(total)
    form = "auto" if family.p <= _EXACT_START_UP_TO else "saddlepoint"

    def profile(position: Tensor) -> Tensor:
        kappa = family.concentration(position)
        parameter = total * kappa + prior
        fit = (family.mode(parameter) * parameter).sum()
        return (
            family.log_prior(position) + fit - len(data.frames) * family.log_normalizer(kappa, form)
        )

    if known is None:
        position = maximise(Differentiated(profile), position, longest_step=2.0).position
    frame = family.mode(total * orientation.concentration(position) + prior)
    return mode | {"position": position, "frame": frame}


@validation_off()
def sample_posterior(
    orientation: Orientation,
    method: str,
    options: ChainOptions,
    align: Callable[[Values], Values],
) -> Posterior:
    """Alternate the kernel of G and H with this method's kernel of κ, or sample κ alone."""
    data, priors, known = orientation
    family, count, mode = data.family, len(data.frames), rough_mode(orientation)
    position, scale = mode["position"], family.rough_scale(mode["position"], count)
    # Integrating G out needs the normaliser at N times κ, which only these shapes give cheaply.
    is_cheap = not orientation.has_free_axes and (family.n <= 3 or family.p == 1)
    is_marginal = method == "hmc" and known is None and is_cheap
    form = "auto"
    notes: list[str] = []
    if known is None and not is_marginal:
        form, notes = _choose_normalizer(data, method, family.concentration(position + 4 * scale))
    tuning: dict[str, Any] = {"scale": scale, "length": _TRAJECTORY_LENGTH, "max_steps": 32}
    tuning["target_acceptance"] = options.target_acceptance or 0.8

    def start(chains: int) -> Values:
        state = mode | {"labels": torch.arange(family.p, device=position.device)}
        state = {name: x.expand(chains, *x.shape).contiguous() for name, x in state.items()}
        return state | {"position": position + 2 * scale * torch.randn_like(state["position"])}

    def record(state: Values) -> Values:
        kappa = orientation.concentration(state["position"])
        if not orientation.has_free_axes:
            frame = orientation.redraw(state)["frame"] if is_marginal else state["frame"]
            return data.in_dtype({"frame": frame, "concentration": kappa})
        frame, axes, order = state["frame"], state["axes"], state["labels"].argsort(-1)
        sites = {
            "frame": reorder_columns(frame, order),
            "concentration": kappa.gather(-1, order),
            "axes": reorder_columns(axes, order),
            "parameter": frame * kappa.unsqueeze(-2) @ axes.mT,
        }
        return data.in_dtype(sites)

    identity = [*data.identity(), priors, *([] if known is None else [known])]
    run = partial(
        run_chains, method, options, start=start, record=record, data=identity, finish=align
    )

    def marginal(x: Tensor) -> Tensor:
        return family.log_prior(x) + family.marginal(x, count, data.total, priors)

    def conditional(both: Tensor) -> Tensor:
        x, alignment = both.chunk(2, -1)
        return family.conditional(alignment, lambda k: count * family.log_normalizer(k, form))(x)

    def run_on(route: Route[Differentiated]) -> Posterior:
        if is_marginal:
            return run(moves=[Hamiltonian(route.target, **tuning), Audit(route, options)])
        kernel = ConditionalHamiltonian(lambda x: _Given(route.target, x["alignment"]), **tuning)
        return run(
            moves=[orientation.redraw, kernel, Audit(route, options, ("position", "alignment"))]
        )

    if known is not None:
        posterior = run(moves=[orientation.redraw])
    elif method in _WITHOUT_NORMALIZER:
        kernel = _concentration_kernel(data, method, position, options, tuning)
        posterior = run(moves=[orientation.redraw, kernel])
    else:
        density = Differentiated(marginal if is_marginal else conditional)
        example = position.repeat(options.num_chains, 1 if is_marginal else 2)
        posterior = until_verified(fastest_route(density, example), run_on)
    posterior.info["notes"] = notes
    for name in () if is_marginal else ("log_density", "energy"):  # Those of a conditional.
        posterior.stats.pop(name, None)
    return posterior


def _choose_normalizer(data: Sample, method: str, largest: Tensor) -> tuple[str, list[str]]:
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


def _concentration_kernel(
    data: Sample, method: str, mode: Tensor, options: ChainOptions, tuning: dict[str, Any]
) -> Kernel:
    """The kernel of a method with no normaliser, first tuned for coordinates near `mode` (p,)."""
    family, count, target_acceptance = data.family, len(data.frames), options.target_acceptance
    scale = family.rough_scale(mode, count)
    # Fewest proposals are rejected when the tightest column comes first.
    order = mode.argsort(descending=True)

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
    return ConditionalHamiltonian(lambda state: Differentiated(augmented(state)), **tuning)


class _Given(NamedTuple):
    """Holds the alignment in a density of it and the position, so one recording serves a run."""

    of_both: Density
    alignment: Tensor

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.of_both(torch.cat([position, self.alignment], -1))
        return value, gradient[:, : position.shape[1]]

    def gradient(self, position: Tensor) -> Tensor:
        return self(position)[1]
