"""The Dirichlet process mixture of matrix Langevin distributions (Rao, Lin and Dunson, §6)."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.checks import check_choice, check_count, check_options
from torch_stiefel._utils.labels import matching_order
from torch_stiefel._utils.modes import full_precision, isolated
from torch_stiefel._utils.random import seeded
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.geometry.observations import row_labels
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.options import ChainOptions, kept_sites, option_names
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.langevin.base import FrameModel, Sample
from torch_stiefel.models.langevin.family import sample_concentration
from torch_stiefel.models.langevin.mixture import partitions
from torch_stiefel.models.langevin.mixture.clusters import Clustering, MixtureOfFrames
from torch_stiefel.models.langevin.mixture.mean_field import (
    ascend,
    fit_mean_field,
    sample_mean_field,
)
from torch_stiefel.models.langevin.mixture.restaurant import sample_restaurant
from torch_stiefel.models.langevin.predictive import Components
from torch_stiefel.models.langevin.priors import TruncatedExponential, read_prior
from torch_stiefel.models.plan import Plan
from torch_stiefel.models.prior_conflict import Influence

_SITES = ("num_clusters", "assignments", "weights", "frame", "concentration")
_MOST_CLUSTERS = 2**12
_JUDGED_SIZE = 8  # A smaller cluster may have been picked for being tight by chance.
# The variational fit passes over these, as that of every ready model does.
_FOR_CHAINS = ("num_warmup", "num_chains", "thin", "target_acceptance")


class LangevinMixture(FrameModel):
    """Frames from an unknown number of matrix Langevin clusters, with F = G diag(κ), G uniform.

    A fit has the sites `num_clusters`, `assignments` (N,), and for K components `weights` (K,),
    `frame` (K, n, p) and `concentration` (K, p). Unused components have κ = 0, which is the uniform
    distribution, and the last carries the weight of all clusters not yet seen.

    Args:
        alpha: The concentration of the Dirichlet process: about α log(1 + N/α) clusters a priori.
        shared_concentration: Give all clusters one κ (a location mixture) instead of one each.
        concentration_prior: The distribution of each κ, such as `Gamma` or `Weibull`. The default,
            `TruncatedExponential(0.1, 5)`, rules out clusters too wide to mean anything in three
            dimensions; raise its bound with n. It also holds tight clusters wide, and `fit` then
            warns. `"weak"` is weak at any scale.
        max_clusters: Where the Pyro model, and every method but `"gibbs"`, cut the process off.
        special: Fit rotations by matrix Fisher distributions, as in `LangevinModel`.
    """

    dims = {
        "assignments": ("observation",),
        "weights": ("cluster",),
        "frame": ("cluster", "row", "column"),
        "concentration": ("cluster", "column"),
        "frames": ("observation", "row", "column"),
    }
    _methods = ("gibbs", "vi", "hmc", "map")
    _general_methods = ("hmc", "map")

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        shared_concentration: bool = False,
        concentration_prior: Distribution | str | None = None,
        max_clusters: int = 20,
        special: bool | None = None,
    ) -> None:
        if not 0 < alpha < math.inf:
            raise ValueError(f"alpha must be positive and finite, but is {alpha}.")
        check_count("max_clusters", max_clusters, 2, _MOST_CLUSTERS)
        if concentration_prior is None:
            concentration_prior = TruncatedExponential(torch.tensor(0.1, dtype=torch.float64), 5.0)
        self.special = special
        self.alpha, self.shared_concentration = float(alpha), shared_concentration
        self.concentration_prior, self.max_clusters = read_prior(concentration_prior), max_clusters

    def __call__(self, frames: Any) -> None:
        """The Pyro model: truncated stick-breaking, with the assignments summed out."""
        data, special = self._observed(frames), self._is_special(frames)
        (size, n, p), slots = data.shape, self.max_clusters
        stick = dist.Beta(data.new_ones(slots - 1), data.new_full((), self.alpha))
        broken = pyro.sample("sticks", stick.to_event(1))
        log_weights = pad(broken.log(), (0, 1)) + pad((-broken).log1p().cumsum(-1), (1, 0))
        pyro.deterministic("weights", log_weights.exp(), 1)
        uniform = StiefelUniform(n, p, special=special, dtype=data.dtype, device=data.device)
        frame = pyro.sample("frame", uniform.expand((slots,)).to_event(1))
        shape = (1 if self.shared_concentration else slots, p)
        kappa = sample_concentration(self.concentration_prior, shape, special, data).double()
        with pyro.plate("observations", size):
            pyro.sample("frames", MixtureOfFrames(log_weights, frame, kappa, special), obs=data)

    @isolated
    def fit(
        self, data: Any, *, method: str = "gibbs", drop_invalid: bool = False, **options: Any
    ) -> Posterior:
        """Fit the mixture.

        Args:
            data: Frames of shape (N, n, p), or a SciPy `Rotation`; rounded ones are projected.
            method: `"gibbs"` is the Chinese restaurant sampler, with split and merge moves for p ≤
                4. It takes the options of `LangevinModel`'s chains, and records `cluster_fit`, the
                log likelihood given the clusters. `"vi"` is coordinate ascent, for large N. It
                takes `num_samples` (200), `max_steps` (200 rounds), `tolerance` (0.02 in the
                bound), `checkpoint`, `checkpoint_every` (10), `keep`, `seed` and `progress`.
                `"hmc"` and `"map"` are those of every ready model, started from that fit.
            drop_invalid: Leave out missing and non-orthonormal observations. The assignments then
                belong to the rows that `geometry.valid_frames` marks.
            options: As listed for each method.
        """
        check_choice("method", method, self._methods)
        data = self._parse(data, drop_invalid)
        data.warn_if_identical()
        self._warn_if_rotations(data)
        return super().fit(data, method=method, **options)

    @full_precision
    def co_clustering(self, posterior: Posterior, rows: Any = None) -> Tensor:
        """The probability that each pair of observations shares a cluster, of shape (N, N).

        Args:
            posterior: The fit.
            rows: Indices or a mask of the observations to compare. At most 20000 can be. A mask
                with labels is matched to those of the fitted frames.
        """
        (assignments,) = self._sites(posterior, "assignments")
        if (ours := row_labels(rows)) is not None:
            rows, fitted = np.array(rows), posterior.labels("observation")
            if fitted and rows.dtype == bool:
                rows = rows[matching_order(ours, "rows", fitted, "the fitted frames")]
        floating = (site for site in posterior.samples.values() if site.is_floating_point())
        like = next(floating, assignments.new_empty(0, dtype=torch.float64))
        return partitions.co_clustering(assignments if rows is None else assignments[:, rows], like)

    def cluster_count_probabilities(self, posterior: Posterior) -> Tensor:
        """Entry k is the posterior probability that the observations form exactly k clusters."""
        (counts,) = self._sites(posterior, "num_clusters")
        return torch.bincount(counts).double() / len(counts)

    def point_clustering(self, posterior: Posterior) -> Tensor:
        """One partition that misjudges few pairs (Binder's loss): labels (N,), 0 the largest."""
        return partitions.point_clustering(*self._sites(posterior, "assignments"))

    def _components(self, posterior: Posterior) -> Components:
        weights, frame, kappa = self._sites(posterior, "weights", "frame", "concentration")
        return Components.of(posterior, weights, frame.double() * kappa.unsqueeze(-2), kappa)

    def _clustering(self, data: Sample) -> Clustering:
        return Clustering(data, self.alpha, self.shared_concentration)

    def _start(self, data: Sample, method: str, options: Mapping[str, Any]) -> Values:
        slots, family, problem = self.max_clusters, data.family, self._clustering(data)
        with validation_off():
            *_, (state, _) = islice(ascend(problem, slots, tolerance=0.1), 50)
            draw = {name: x[0, 0] for name, x in sample_mean_field(problem, state, 1).items()}
        spare = slots - len(draw["weights"])
        weights = pad(draw["weights"], (0, spare)) + 0.1 / slots / len(data.frames)
        unused = family.draw(0 if problem.shared else spare).clamp(max=state.mean.max())
        scattered = family.mode(weights.new_empty(spare, family.n, family.p).normal_())
        start = {
            "sticks": (weights / weights.flip(0).cumsum(0).flip(0))[:-1].clamp(max=1 - 1e-6),
            "frame": torch.cat([draw["frame"], scattered]),
            **family.latent_site(family.strength(torch.cat([state.mean, unused]))),
        }
        return data.in_dtype(start)

    def _plain_plan(self, data: Sample, method: str, options: Mapping[str, Any]) -> Plan:
        kept_sites(options.get("keep"), (*_SITES, "sticks"))
        plan = super()._plain_plan(data, method, {**options, "keep": None})
        return plan.restored_by(partial(self._draw_assignments, data))

    def _plan(self, data: Sample, method: str, options: Mapping[str, Any]) -> Plan:
        if method in self._general_methods:
            return self._plain_plan(data, method, options)
        problem = self._clustering(data)
        if method == "gibbs":
            chains = ChainOptions.of(method, options, "drop_invalid")
            return Plan(problem, (chains,), {}, sample_restaurant)
        kept_sites(options.get("keep"), _SITES)
        options = {name: x for name, x in options.items() if name not in (*_FOR_CHAINS, "keep")}
        check_options(method, options, [*option_names(fit_mean_field), "keep", "drop_invalid"])
        return Plan(problem, (self.max_clusters,), options, fit_mean_field)

    def _finish(self, posterior: Posterior, data: Sample) -> Posterior:
        if data.labels:
            posterior.info["coords"] = {"observation": data.labels}
        return posterior

    def _prior_influences(self, posterior: Posterior, data: Sample) -> Iterator[Influence]:
        if "assignments" in posterior.samples:
            labels = posterior.samples["assignments"][:1, -1].long()
            counts, sums = self._clustering(data).statistics(labels, int(labels.max()) + 1)
            if (large := counts >= _JUDGED_SIZE).any():
                yield data.prior_influence(counts[large], sums[large])

    def _check_evidence(self, posterior: Posterior, data: Sample) -> None:
        raise ValueError(
            "A mixture's clusters change in number and labels, so bridge sampling cannot find its "
            "evidence. Compare models by log_predictive_density on held-out frames."
        )

    def _draw_assignments(self, data: Sample, posterior: Posterior) -> None:
        """Put back the assignments that the Pyro model sums out."""
        samples, blocks = posterior.samples, []
        posterior.info["special"] = data.family.special
        samples["concentration"] = samples["concentration"].expand_as(samples["frame"][..., 0, :])
        with seeded(posterior.info.get("seed") or 0):
            for terms in self._components(posterior).log_terms(data.frames):
                gumbel = -torch.empty_like(terms).exponential_().log()
                blocks.append((terms + gumbel * (posterior.method != "map")).argmax(1).int())
        samples["assignments"] = torch.cat(blocks).unflatten(0, (posterior.num_chains, -1))
        samples["num_clusters"] = partitions.count_clusters(samples["assignments"])
        posterior.samples = data.in_dtype(samples)
