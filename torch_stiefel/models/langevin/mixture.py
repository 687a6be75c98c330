"""The Dirichlet process mixture of matrix Langevin laws (Rao, Lin and Dunson, section 6)."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch.distributions import Distribution

from torch_stiefel._checks import check_choice, check_count
from torch_stiefel._random import seeded
from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._warnings import ApproximationWarning, ConvergenceWarning, warn
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.diagnostics import warn_about_mixing
from torch_stiefel.infer.results.memory import check_draws_fit
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.base import ReadyModel
from torch_stiefel.models.langevin.clusters import MixtureProblem, pad_components
from torch_stiefel.models.langevin.mean_field import fit_mean_field, sample_mean_field
from torch_stiefel.models.langevin.mixture_queries import MixtureQueries, mixture_components
from torch_stiefel.models.langevin.options import ChainOptions, in_dtype
from torch_stiefel.models.langevin.partitions import count_clusters
from torch_stiefel.models.langevin.predictive import pointwise
from torch_stiefel.models.langevin.priors import (
    Coordinates,
    TruncatedExponential,
    check_concentration_prior,
    prior_like,
)
from torch_stiefel.models.langevin.problem import frames_to_observe, read_data, warn_if_identical
from torch_stiefel.models.langevin.restaurant import run_restaurant
from torch_stiefel.special import log_langevin_normalizer

_SITES = ("num_clusters", "cluster_fit", "assignments", "weights", "frame", "concentration")
_LABEL_NOTE = "Clusters can change labels between draws: judge mixing by the label-free sites."


class LangevinMixture(MixtureQueries, ReadyModel):
    """Frames from an unknown number of matrix Langevin laws, with F = G diag(κ) and G uniform.

    A fit has the sites `num_clusters`, `assignments` (N,), and for K components `weights` (K,),
    `frame` (K, n, p) and `concentration` (K, p). Unused components have κ = 0, which is the uniform
    law, and the last carries the weight of all clusters not yet seen.

    Args:
        alpha: The concentration of the Dirichlet process: about α log(1 + N/α) clusters a priori.
        shared_concentration: Give all clusters one κ (a location mixture) instead of one each.
        concentration_prior: The law of each κ, such as `Gamma` or `Weibull`. The default,
            `TruncatedExponential(0.1, 5)`, rules out clusters too wide to mean anything in three
            dimensions; raise its bound with n.
        max_clusters: Where the Pyro model, and every method but `"gibbs"`, cut the process off.
    """

    dims = {
        "assignments": ("observation",),
        "weights": ("cluster",),
        "frame": ("cluster", "row", "column"),
        "concentration": ("cluster", "column"),
    }

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        shared_concentration: bool = False,
        concentration_prior: Distribution | None = None,
        max_clusters: int = 20,
    ) -> None:
        if not 0 < alpha < math.inf:
            raise ValueError(f"alpha must be positive and finite, but is {alpha}.")
        check_count("max_clusters", max_clusters, minimum=2)
        if concentration_prior is None:
            concentration_prior = TruncatedExponential(torch.tensor(0.1, dtype=torch.float64), 5.0)
        check_concentration_prior(concentration_prior)
        self.alpha, self.shared_concentration = float(alpha), shared_concentration
        self.concentration_prior, self.max_clusters = concentration_prior, max_clusters

    def __call__(self, frames: Any) -> None:
        """The Pyro model: truncated stick-breaking, with the assignments summed out."""
        is_parsed = isinstance(frames, MixtureProblem)
        data = frames.frames.to(frames.dtype) if is_parsed else frames_to_observe(frames)
        (size, n, p), slots = data.shape, self.max_clusters
        stick = dist.Beta(data.new_ones(slots - 1), data.new_full((), self.alpha))
        broken = pyro.sample("sticks", stick.to_event(1))
        pad = torch.nn.functional.pad
        log_weights = pad(broken.log(), (0, 1)) + pad((-broken).log1p().cumsum(-1), (1, 0))
        pyro.deterministic("weights", log_weights.exp(), 1)
        uniform = StiefelUniform(n, p, dtype=data.dtype, device=data.device)
        frame = pyro.sample("frame", uniform.expand((slots,)).to_event(1))
        prior = prior_like(self.concentration_prior, data)
        shape = (1 if self.shared_concentration else slots, p)
        kappa = pyro.sample("concentration", dist.Independent(prior.expand(shape), 2)).double()
        offset = log_weights - log_langevin_normalizer(kappa, n)
        scores = (frame * kappa.unsqueeze(-2)).flatten(-2) @ data.flatten(1).mT.double()
        densities = (scores + offset.unsqueeze(-1)).logsumexp(-2)
        with pyro.plate("observations", size):
            pyro.factor("frames", densities.squeeze(-2) if densities.dim() > 1 else densities)

    def fit(
        self, data: Any, *, method: str = "gibbs", drop_invalid: bool = False, **options: Any
    ) -> Posterior:
        """Fit the mixture.

        Args:
            data: Frames of shape (N, n, p); rounded ones are projected.
            method: `"gibbs"` is the Chinese restaurant sampler, with split and merge moves for p ≤
                4. It takes `num_warmup`, `num_samples`, `num_chains`, `thin`, `keep`, `seed` and
                `progress`, and records `cluster_fit`, the log likelihood given the clusters. `"vi"`
                is coordinate ascent, for large N. It takes `num_samples` (200), `max_steps` (200
                rounds), `tolerance` (0.02 in the bound), `keep`, `seed` and `progress`. `"hmc"` and
                `"map"` are those of every ready model, started from the variational fit.
            drop_invalid: Leave out missing and non-orthonormal observations. The assignments then
                belong to the rows that `geometry.valid_frames` marks.
            options: As listed for each method.
        """
        check_choice("method", method, ("gibbs", "vi", "hmc", "map"))
        observed = read_data(data, drop_invalid)
        frames = observed.frames
        warn_if_identical(frames)
        coordinates = Coordinates(self.concentration_prior, frames)
        problem = MixtureProblem(
            frames, self.alpha, self.shared_concentration, coordinates, observed.dtype
        )
        sites = [name for name in _SITES if method == "gibbs" or name != "cluster_fit"]
        if method in ("hmc", "map"):
            wanted = ChainOptions(keep=options.pop("keep", None), seed=0).check_keep(sites)
            posterior = super().fit(problem, method=method, **options)
        else:
            self._check_unchanged_from(LangevinMixture, method)
            limits = {"max_steps": 200, "tolerance": 0.02} if method == "vi" else {}
            limits = {name: options.pop(name, default) for name, default in limits.items()}
            options = ({"num_samples": 200} if limits else {}) | options
            settings = ChainOptions.of(method, options, *limits)
            wanted = settings.check_keep(sites)
            with seeded(settings.seed), torch.no_grad(), validation_off():
                run: Any = self._fit_mean_field if method == "vi" else self._fit_restaurant
                posterior = run(problem, settings, **limits)
        dropped = set(_SITES) - set(wanted)
        samples = {name: x for name, x in posterior.samples.items() if name not in dropped}
        samples, stats, info = in_dtype(samples, problem.dtype), posterior.stats, posterior.info
        return Posterior(samples, method=method, stats=stats, dims=self.dims, info=info)

    def _fit_restaurant(self, problem: MixtureProblem, settings: ChainOptions) -> Posterior:
        samples = run_restaurant(problem, settings)
        warn_about_mixing({name: samples[name] for name in _SITES[:2]})
        return Posterior(samples, info=settings.info() | {"notes": [_LABEL_NOTE]})

    def _fit_mean_field(
        self, problem: MixtureProblem, settings: ChainOptions, max_steps: int, tolerance: float
    ) -> Posterior:
        check_count("max_steps", max_steps)
        sizes = {"assignments": 4 * len(problem.frames) * settings.num_samples}
        check_draws_fit(sizes, problem.frames.device, "Lower num_samples.")
        state, converged = fit_mean_field(
            problem, self.max_clusters, max_steps, tolerance, settings.progress
        )
        if not converged:
            warn(
                f"The bound still moved after max_steps={max_steps}. Raise it.", ConvergenceWarning
            )
        if len(state.responsibilities) == self.max_clusters:
            warn(
                f"All max_clusters={self.max_clusters} components are in use, so the truncation "
                "shapes the result. Raise it.",
                ApproximationWarning,
            )
        samples = sample_mean_field(problem, state, settings.num_samples)
        samples = pad_components(samples, len(state.responsibilities) + 1)
        info = {"seed": settings.seed, "elbo": state.elbo, "converged": converged}
        return Posterior(
            {"num_clusters": count_clusters(samples["assignments"])} | samples, info=info
        )

    def _start(self, data: MixtureProblem, method: str, options: Mapping[str, Any]) -> Values:
        slots, (_, n, p) = self.max_clusters, data.frames.shape
        with validation_off():
            state, _ = fit_mean_field(data, slots, 50, 0.1, progress=False)
            draw = {name: x[0, 0] for name, x in sample_mean_field(data, state, 1).items()}
        spare = slots - len(draw["weights"])
        weights = torch.nn.functional.pad(draw["weights"], (0, spare)) + 0.1 / slots / len(
            data.frames
        )
        uniform = StiefelUniform(n, p, dtype=weights.dtype, device=weights.device)
        unused = data.coordinates.concentration(
            data.coordinates.draw(0 if data.shared else spare, p)
        )
        start = {
            "sticks": (weights / weights.flip(0).cumsum(0).flip(0))[:-1].clamp(max=1 - 1e-6),
            "frame": torch.cat([draw["frame"], uniform.sample((spare,))]),
            "concentration": torch.cat([draw["concentration"], unused]),
        }
        return in_dtype(start, data.dtype)

    def _pointwise_log_likelihood(self, frames: Any) -> Callable[[Values], Values] | None:
        is_changed = self._is_changed_from(LangevinMixture)
        return None if is_changed else pointwise(mixture_components, frames)

    def _finish(self, posterior: Posterior, data: MixtureProblem) -> Posterior:
        """Put back the assignments that the Pyro model sums out."""
        samples = posterior.samples
        samples["concentration"] = samples["concentration"].expand_as(samples["frame"][..., 0, :])
        blocks = []
        with seeded(posterior.info.get("seed") or 0):
            for terms in mixture_components(posterior).log_terms(data.frames):
                gumbel = -torch.empty_like(terms).exponential_().log()
                blocks.append((terms + gumbel * (posterior.method != "map")).argmax(1).int())
        samples["assignments"] = torch.cat(blocks).unflatten(0, (posterior.num_chains, -1))
        samples["num_clusters"] = count_clusters(samples["assignments"])
        return posterior
