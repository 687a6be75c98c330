"""The eigenmodel as a Pyro model, with its fit and predictions."""

import math
from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._checks import check_choice, check_count, check_options
from torch_stiefel._random import seeded
from torch_stiefel._upstream.sites import validation_off
from torch_stiefel.distributions.uniform import StiefelUniform
from torch_stiefel.geometry.alignment import align_columns
from torch_stiefel.infer.density.preparation import Problem
from torch_stiefel.infer.density.tuned import FusedDensity, Values, prior_terms
from torch_stiefel.infer.options import option_names
from torch_stiefel.infer.results.diagnostics import warn_about_mixing
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.base import ReadyModel
from torch_stiefel.models.eigenmodel.batch_likelihood import BatchLikelihood
from torch_stiefel.models.eigenmodel.batches import (
    DyadBatch,
    DyadBatches,
    default_batch_size,
    is_large,
)
from torch_stiefel.models.eigenmodel.gibbs import gibbs_draws
from torch_stiefel.models.eigenmodel.likelihood import FusedLikelihood
from torch_stiefel.models.eigenmodel.links import LINKS, LinkedBernoulli
from torch_stiefel.models.eigenmodel.modes import compare_modes, spectral_starts
from torch_stiefel.models.eigenmodel.network import Network
from torch_stiefel.models.eigenmodel.prediction import edge_probabilities
from torch_stiefel.models.eigenmodel.sparse_start import sparse_start

_WIDE_SCALE = 10.0


class Eigenmodel(ReadyModel):
    """Hoff's eigenmodel of an undirected network: P(i ~ j) = F(c + βᵀxᵢⱼ + (QΛQᵀ)ᵢⱼ).

    Its sites are `frame` (Q, n × rank, uniform), `eigenvalues` (Λ, signed; descending in a fit),
    `intercept` (c), `coefficients` (β, if there are covariates) and the observed `edges`, one for
    each observed pair i > j in row order. A positive eigenvalue means that like nodes attract,
    and a negative one that opposites do.

    Args:
        rank: Columns of the frame, fewer than the nodes.
        link: "probit" or "logit".
        eigenvalue_prior: A scalar law for each eigenvalue; by default N(0, n).
        intercept_prior: By default N(0, 10²).
        coefficient_prior: A law for each coefficient; by default N(0, 10²) for a covariate scaled
            to a root mean square of 1.
    """

    _methods = (*ReadyModel._methods, "gibbs")
    dims = {
        "frame": ("node", "component"),
        "eigenvalues": ("component",),
        "coefficients": ("covariate",),
    }

    def __init__(
        self,
        rank: int,
        *,
        link: str = "probit",
        eigenvalue_prior: Distribution | None = None,
        intercept_prior: Distribution | None = None,
        coefficient_prior: Distribution | None = None,
    ) -> None:
        check_count("rank", rank)
        check_choice("link", link, tuple(LINKS))
        self.rank, self.link = rank, link
        self.eigenvalue_prior, self.intercept_prior = eigenvalue_prior, intercept_prior
        self.coefficient_prior = coefficient_prior

    def __call__(self, data: Any, batch: DyadBatch | None = None) -> Tensor:
        """The Pyro model. Pass a `Network`, or the data are checked anew in every call.

        `batch` is how `fit` passes a sample of the pairs.
        """
        network = self._parse(data)
        uniform = StiefelUniform(network.n, self.rank, dtype=network.dtype, device=network.device)
        frame = pyro.sample("frame", uniform)
        values = {name: pyro.sample(name, prior) for name, prior in self._priors(network).items()}
        dyads, weights = (network._dyads, 1.0) if batch is None else batch.as_dyads(network)
        # Plates outside the model, such as particles, leave a spare dimension for the dyads.
        spare = (lambda x, dim: x.squeeze(dim)) if frame.dim() > 2 else (lambda x, dim: x)
        frame, eigenvalues = spare(frame, -3), spare(values["eigenvalues"], -2)
        scaled = frame * eigenvalues.unsqueeze(-2)
        if batch is None:
            low_rank = (scaled @ frame.mT)[..., dyads.rows, dyads.columns]
        else:
            low_rank = (scaled[..., dyads.rows, :] * frame[..., dyads.columns, :]).sum(-1)
        predictor = values["intercept"] + low_rank
        if dyads.covariates is not None:
            predictor = predictor + spare(values["coefficients"], -2) @ dyads.covariates.mT
        plate = pyro.plate("dyads", len(dyads.labels), dim=-1, device=str(network.device))
        with plate, pyro.poutine.scale(scale=weights):
            return pyro.sample("edges", LinkedBernoulli(predictor, self.link), obs=dyads.labels)

    def fit(
        self,
        data: Any,
        *,
        method: str = "hmc",
        covariates: Any = None,
        presence_only: bool = False,
        **options: Any,
    ) -> Posterior:
        """Find the dominant mode, and fit the model from there.

        The search optimises from a spectral estimate for each count of negative eigenvalues. The
        optima are listed in `posterior.info["modes"]`, and a close call raises a
        `ConvergenceWarning`. An `init` with a frame replaces the search.

        Args:
            data: A `Network`, or anything that `Network` takes. HMC and MAP take up to 6000
                nodes. On a large sparse network VI uses the edges and a sample of the non-edges.
            method: "hmc", "vi", "map", or "gibbs" for Hoff's sampler, which is much slower.
            covariates: Symmetric dyadic covariates of shape (n, n) or (n, n, k).
            presence_only: Count any non-zero weight as an edge.
            options: Those of `infer.sample`, or of the other engines: see the manual.

        Returns:
            A `Posterior` with aligned draws of shape (chains, draws, ...).
        """
        if method == "gibbs":
            check_options(method, options, [*option_names(gibbs_draws), "num_starts"])
            self._check_unchanged_from(Eigenmodel, method)
        if not isinstance(data, Network):
            data = Network(data, covariates=covariates, presence_only=presence_only)
        elif covariates is not None:
            raise ValueError("Give the covariates to Network(...) when you build it.")
        return super().fit(data, method=method, **options)

    def edge_probabilities(
        self, posterior: Posterior, pairs: Any = None, *, covariates: Any = None
    ) -> Tensor:
        """Posterior mean probabilities of edges, unobserved pairs included.

        Args:
            posterior: The result of `fit`.
            pairs: Row numbers of shape (m, 2). By default all pairs, for up to 6000 nodes.
            covariates: Needed if the fit had them: shape (n, n, k), or (m, k) with `pairs`.

        Returns:
            Shape (m,), or (n, n) with a zero diagonal.
        """
        return edge_probabilities(posterior.pooled(), LINKS[self.link], pairs, covariates)

    def _parse(self, data: Any) -> Network:
        network = data if isinstance(data, Network) else Network(data)
        if self.rank >= network.n:
            raise ValueError(
                f"rank={self.rank} is too high for a network of {network.n} nodes. It must be "
                f"below {network.n}, and is usually 2 to 5."
            )
        return network

    def _priors(self, network: Network) -> dict[str, Any]:
        """The laws of all sites but the frame."""
        one = torch.ones((), dtype=network.dtype, device=network.device)
        eigenvalue = self.eigenvalue_prior or dist.Normal(0 * one, math.sqrt(network.n) * one)
        priors = {
            "eigenvalues": dist.Independent(eigenvalue.expand(torch.Size([self.rank])), 1),
            "intercept": self.intercept_prior or dist.Normal(0 * one, _WIDE_SCALE * one),
        }
        if network.covariates is not None:
            scale = _WIDE_SCALE / network._covariate_scales
            coefficient = self.coefficient_prior or dist.Normal(0 * one, scale)
            priors["coefficients"] = dist.Independent(coefficient.expand(scale.shape), 1)
        return priors

    def _fused_density(self, data: Any, batch: DyadBatch | None = None) -> FusedDensity:
        network, link = self._parse(data), LINKS[self.link]
        likelihood: FusedDensity = (
            FusedLikelihood(network, link)
            if batch is None
            else BatchLikelihood(network, link, batch)
        )
        priors = self._priors(network)

        def density(values: Values, with_density: bool) -> tuple[Tensor | None, Values]:
            total, gradients = likelihood(values, with_density)
            for name, prior in priors.items():
                term, gradient = prior_terms(prior, values[name], with_density)
                gradients[name] = gradients[name] + gradient
                total = None if total is None or term is None else total + term
            return total, gradients

        return density

    def _align(self, samples: Values) -> Values:
        if "frame" not in samples:
            return samples | {"eigenvalues": samples["eigenvalues"].sort(descending=True).values}
        frame, eigenvalues = align_columns(samples["frame"], samples["eigenvalues"])
        return samples | {"frame": frame, "eigenvalues": eigenvalues}

    def _defaults(self, data: Network, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
        if method == "hmc":
            return {"num_warmup": 200}
        if method == "vi" and is_large(data):
            return {"batch_size": default_batch_size(data), "tolerance": 0.25, "num_samples": 200}
        return {"batch_size": data.num_dyads} if options.get("distributed") else {}

    def _minibatches(
        self, data: Network, method: str, batch_size: int | None
    ) -> DyadBatches | None:
        return None if batch_size is None else DyadBatches(data, batch_size)

    def _run(self, data: Network, method: str, options: dict[str, Any]) -> Posterior:
        findings: dict[str, Any] = {}
        if "frame" not in options["init"]:
            start, findings = self._dominant_mode(data, method, options.pop("num_starts", 0))
            options["init"] = start | options["init"]
        if method == "gibbs":
            options.pop("num_starts", None)
            draws = self._align(gibbs_draws(data, self.link, self._priors(data), **options))
            warn_about_mixing(draws)
            posterior = Posterior(draws, method="gibbs", dims=self.dims)
        else:
            posterior = super()._run(data, method, options)
        findings["notes"] = posterior.info.get("notes", []) + findings.get("notes", [])
        posterior.info |= findings
        if data.nodes is not None:
            posterior.info["coords"] = {"node": [str(node) for node in data.nodes]}
        return posterior

    def _dominant_mode(
        self, network: Network, method: str, random_starts: int
    ) -> tuple[Values, dict[str, Any]]:
        """The best optimum, and entries for `Posterior.info` on how it compares with the others."""
        check_count("num_starts", random_starts, minimum=0)
        link, priors = LINKS[self.link], self._priors(network)

        def allowed(starts: Values) -> Values:  # A user's prior may exclude a sign.
            return {
                name: value
                for name, value in starts.items()
                if name == "frame" or priors[name].support.check(value).all()
            }

        if method == "vi" and is_large(network):
            if random_starts:
                raise ValueError(
                    "A large sparse network starts from its spectrum. Drop num_starts."
                )
            start, findings = sparse_start(network, self.rank, link, priors["eigenvalues"].support)
            return allowed(start), findings
        starts = allowed(spectral_starts(network, self.rank, link))
        with seeded(0), torch.no_grad():
            problem = Problem(self, (network,), {})
            with validation_off():
                optima, heights = problem.optima(starts, self.rank + 1, random_starts)
        return {name: value[0] for name, value in optima.items()}, compare_modes(optima, heights)
