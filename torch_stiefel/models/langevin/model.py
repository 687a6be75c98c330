"""The Bayesian model of frames drawn from one matrix Langevin law."""

from collections.abc import Callable, Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._checks import check_choice
from torch_stiefel._random import seeded
from torch_stiefel._upstream.sites import validation_off
from torch_stiefel.distributions import MatrixLangevin, StiefelUniform
from torch_stiefel.geometry.alignment import column_signs, reorder_columns
from torch_stiefel.geometry.observations import as_real_tensor
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.diagnostics import warn_about_mixing
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.base import ReadyModel
from torch_stiefel.models.langevin.chain import run_chains
from torch_stiefel.models.langevin.options import ChainOptions, in_dtype
from torch_stiefel.models.langevin.predictive import pointwise
from torch_stiefel.models.langevin.priors import Coordinates, check_concentration_prior, prior_like
from torch_stiefel.models.langevin.problem import (
    Problem,
    frames_to_observe,
    read_data,
    warn_if_identical,
)
from torch_stiefel.models.langevin.queries import LangevinQueries
from torch_stiefel.models.langevin.updates import UPDATES
from torch_stiefel.special import log_langevin_normalizer


class LangevinModel(LangevinQueries, ReadyModel):
    """Frames X₁ … X_N from the law with density exp tr(FᵀX) / Z(κ), where F = G diag(κ) Hᵀ.

    The sites are `frame` (G), `concentration` (κ) and, with `free_axes`, `axes` (H) and the derived
    `parameter` (F). For rotations, pass their first n − 1 columns.

    Args:
        free_axes: Learn H. Otherwise H = I, and each κ belongs to one column of the data. With H
            free and uniform priors, draws are sorted by descending κ and their signs aligned.
        concentration: κ, of shape (p,), if it is known.
        concentration_prior: The law of each κ; by default exponential with mean 10, which holds
            back concentrations above about N.
        frame_prior: The parameter, (n, p), of a matrix Langevin prior on G; by default uniform.
        axes_prior: The same, (p, p), for H.
    """

    dims = {
        "frame": ("row", "column"),
        "concentration": ("column",),
        "axes": ("data_column", "column"),
        "parameter": ("row", "data_column"),
    }

    def __init__(
        self,
        *,
        free_axes: bool = False,
        concentration: Any = None,
        concentration_prior: Distribution | None = None,
        frame_prior: Any = None,
        axes_prior: Any = None,
    ) -> None:
        if axes_prior is not None and not free_axes:
            raise ValueError("axes_prior is a prior on H, which is fixed unless free_axes=True.")
        if concentration is not None and concentration_prior is not None:
            raise ValueError("Pass a known concentration or a concentration_prior, not both.")
        if concentration_prior is None:
            concentration_prior = dist.Exponential(torch.tensor(0.1, dtype=torch.float64))
        check_concentration_prior(concentration_prior)
        self.free_axes, self.concentration_prior = free_axes, concentration_prior
        self.concentration = _finite("concentration", concentration)
        self.frame_prior = _finite("frame_prior", frame_prior)
        self.axes_prior = _finite("axes_prior", axes_prior)
        if self.concentration is not None and (self.concentration < 0).any():
            raise ValueError(f"concentration must not be negative, but is {self.concentration}.")

    def __call__(self, frames: Any) -> None:
        """The Pyro model, which observes frames (N, n, p) at the site `frames`."""
        summed = isinstance(frames, Problem)
        data = frames.total.to(frames.dtype) if summed else frames_to_observe(frames)
        n, p = data.shape[-2:]
        self._check_shapes(n, p)
        frame = pyro.sample("frame", _frame_law(self.frame_prior, n, p, data))
        if self.concentration is None:
            prior = prior_like(self.concentration_prior, data)
            kappa = pyro.sample("concentration", dist.Independent(prior.expand((p,)), 1))
        else:
            kappa = pyro.deterministic("concentration", self.concentration.to(data))
        if self.free_axes:
            axes = pyro.sample("axes", _frame_law(self.axes_prior, p, p, data))
            frame = pyro.deterministic("parameter", frame * kappa.unsqueeze(-2) @ axes.mT, 2)
        if summed:
            parameter = frame if self.free_axes else frame.double() * kappa.unsqueeze(-2)
            normalizer = frames.size * log_langevin_normalizer(kappa.double(), n)
            pyro.factor("frames", (parameter * frames.total).sum((-2, -1)) - normalizer)
            return
        law = (
            MatrixLangevin(frame)
            if self.free_axes
            else MatrixLangevin.from_concentration(frame, kappa)
        )
        with pyro.plate("observations", len(data)):
            pyro.sample("frames", law, obs=data)

    def fit(
        self, data: Any, *, method: str = "hmc", drop_invalid: bool = False, **options: Any
    ) -> Posterior:
        """Fit the model. Only the sum of the frames is used.

        Args:
            data: Frames of shape (N, n, p); rounded ones are projected.
            method: `"hmc"` moves κ by HMC with the exact normaliser. It integrates G out where that
                is cheap (H = I, and n ≤ 3 or p = 1), and is otherwise the same as `"gibbs"`, which
                alternates with conjugate draws of G and H. `"exchange"`, `"rejected_metropolis"`
                and `"rejected_hmc"` are exact with no normaliser, at a cost that grows with N.
                `"asymptotic"` uses the large-κ normaliser and is approximate. `"vi"` and `"map"`
                are those of every ready model.
            drop_invalid: Leave out missing and non-orthonormal observations.
            options: `num_warmup`, `num_samples`, `num_chains`, `thin`, `keep`, `seed`, `progress`
                and `target_acceptance`, as in `infer.sample`. With any other option of that
                function, or in a subclass that changes the Pyro model, `"hmc"` is that function.
        """
        check_choice("method", method, (*UPDATES, "vi", "map"))
        problem = self._summarise(data, drop_invalid)
        is_changed = self._is_changed_from(LangevinModel)
        needs_engine = is_changed or not set(options) <= set(ChainOptions.names())
        if method in ("vi", "map") or (method == "hmc" and needs_engine):
            return super().fit(problem, method=method, **options)
        self._check_unchanged_from(LangevinModel, method)
        settings = ChainOptions.of(method, options)
        sites = ["frame", "concentration", *(("axes", "parameter") if self.free_axes else ())]
        wanted = settings.check_keep(sites)
        with seeded(settings.seed), torch.no_grad(), validation_off():
            samples, stats, notes = run_chains(problem, method, settings)
        if self.free_axes:
            scaled = samples["frame"] * samples["concentration"].unsqueeze(-2)
            samples["parameter"] = scaled @ samples["axes"].mT
        samples = in_dtype(self._align(samples), problem.dtype)
        samples = {name: samples[name] for name in wanted}
        warn_about_mixing(samples)
        info = settings.info() | {"notes": notes}
        return Posterior(samples, method=method, stats=stats, dims=self.dims, info=info)

    def _summarise(self, data: Any, drop_invalid: bool) -> Problem:
        observed = read_data(data, drop_invalid)
        (size, n, p), total = observed.frames.shape, observed.frames.sum(0)
        self._check_shapes(n, p)
        if self.concentration is None:
            warn_if_identical(observed.frames)
        frame_prior = torch.zeros_like(total) if self.frame_prior is None else self.frame_prior
        axes_prior = total.new_zeros(p, p) if self.axes_prior is None else self.axes_prior
        return Problem(
            total,
            size,
            frame_prior.to(total),
            axes_prior.to(total) if self.free_axes else None,
            None if self.concentration is None else self.concentration.to(total),
            Coordinates(self.concentration_prior, total),
            observed.dtype,
        )

    def _check_shapes(self, n: int, p: int) -> None:
        for name, shape in (
            ("concentration", (p,)),
            ("frame_prior", (n, p)),
            ("axes_prior", (p, p)),
        ):
            value = getattr(self, name)
            if value is not None and value.shape != shape:
                raise ValueError(
                    f"For {n} × {p} frames {name} must have shape {shape}, "
                    f"but it has {tuple(value.shape)}."
                )

    def _start(self, data: Problem, method: str, options: Mapping[str, Any]) -> Values:
        with validation_off():
            position, frame, axes = data.estimate()
        start = {"frame": frame} | ({} if axes is None else {"axes": axes})
        if self.concentration is None:
            start["concentration"] = data.coordinates.concentration(position)
        return in_dtype(start, data.dtype)

    def _pointwise_log_likelihood(self, frames: Any) -> Callable[[Values], Values] | None:
        return None if self._is_changed_from(LangevinModel) else pointwise(self._components, frames)

    def _align(self, samples: Values) -> Values:
        has_priors = self.frame_prior is not None or self.axes_prior is not None
        if has_priors or not {"axes", "concentration"} <= set(samples):
            return samples
        aligned = {name: samples[name] for name in ("frame", "axes") if name in samples}
        kappa = samples["concentration"]
        if self.concentration is None:
            kappa, order = kappa.sort(-1, descending=True)
            aligned = {name: reorder_columns(value, order) for name, value in aligned.items()}
        signs = column_signs(aligned["axes"])
        return samples | {name: x * signs for name, x in aligned.items()} | {"concentration": kappa}


def _finite(name: str, value: Any) -> Tensor | None:
    if value is None:
        return None
    tensor = as_real_tensor(value, name).clone()
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, but is {tensor}.")
    return tensor


def _frame_law(parameter: Tensor | None, n: int, p: int, like: Tensor) -> Any:
    if parameter is None:
        return StiefelUniform(n, p, dtype=like.dtype, device=like.device)
    return MatrixLangevin(parameter.to(like))
