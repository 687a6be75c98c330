"""The Bayesian model of frames drawn from one matrix Langevin distribution."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.checks import check_choice
from torch_stiefel._utils.modes import full_precision, isolated
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.geometry.observations import as_real_tensor
from torch_stiefel.infer.density.symmetry.group import Symmetry, column_symmetry
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.options import ChainOptions
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.results.summary import Summary
from torch_stiefel.models.langevin.base import FrameModel, Sample
from torch_stiefel.models.langevin.family import distribution_type, sample_concentration
from torch_stiefel.models.langevin.predictive import (
    Components,
    check_predictions,
    log_density_spread,
)
from torch_stiefel.models.langevin.priors import read_prior
from torch_stiefel.models.langevin.single.chain import METHODS, rough_mode, sample_posterior
from torch_stiefel.models.langevin.single.cones import Cones, summarise_angles
from torch_stiefel.models.langevin.single.orientation import Orientation
from torch_stiefel.models.plan import Plan
from torch_stiefel.models.predictive_check import PredictiveCheck
from torch_stiefel.models.prior_conflict import Influence
from torch_stiefel.special.spectral import decompose

# With this many draws a cone's probability is right to about 0.2%.
_CONE_DRAWS = 20_000


class LangevinModel(FrameModel):
    """Frames X₁ … X_N with the density exp tr(FᵀX) / Z(κ), where F = G diag(κ) Hᵀ.

    The sites are `frame` (G), `concentration` (κ) and, with `free_axes`, `axes` (H) and the derived
    `parameter` (F).

    Args:
        free_axes: Learn H. Otherwise H = I, and each κ belongs to one column of the data. With H
            free and uniform priors, draws are sorted by descending κ and their signs aligned.
        concentration: κ, of shape (p,), if it is known.
        concentration_prior: For each κ. The default, exponential with mean 10, holds back
            concentrations above about N, and `fit` then warns. `"weak"` is weak at any scale.
        frame_prior: The parameter, (n, p), of a matrix Langevin prior on G; by default uniform.
        axes_prior: The same, (p, p), for H.
        special: Fit rotations, (N, n, n), by the matrix Fisher distribution. By default only a
            SciPy `Rotation` is. On SO(3) the prior is that of each (κⱼ + κₖ) / 2, half the
            precision of turns about an axis, so one κ may be negative. On SO(2) the two are equal.
    """

    dims = {
        "frame": ("row", "column"),
        "concentration": ("column",),
        "axes": ("data_column", "column"),
        "parameter": ("row", "data_column"),
        "frames": ("observation", "row", "data_column"),
    }
    _methods = (*METHODS, "vi", "map")

    def __init__(
        self,
        *,
        free_axes: bool = False,
        concentration: Any = None,
        concentration_prior: Distribution | str | None = None,
        frame_prior: Any = None,
        axes_prior: Any = None,
        special: bool | None = None,
    ) -> None:
        if axes_prior is not None and not free_axes:
            raise ValueError("axes_prior is a prior on H, which is fixed unless free_axes=True.")
        if concentration is not None and concentration_prior is not None:
            raise ValueError("Pass a known concentration or a concentration_prior, not both.")
        if concentration_prior is None:
            concentration_prior = dist.Exponential(torch.tensor(0.1, dtype=torch.float64))
        self.free_axes, self.special = free_axes, special
        self.concentration_prior = read_prior(concentration_prior)
        self.concentration = _finite("concentration", concentration)
        self.frame_prior = _finite("frame_prior", frame_prior)
        self.axes_prior = _finite("axes_prior", axes_prior)
        if self.concentration is not None and (self.concentration < 0).any():
            raise ValueError(f"concentration must not be negative, but is {self.concentration}.")

    def __call__(self, frames: Any) -> None:
        """The Pyro model, which observes frames (N, n, p) at the site `frames`."""
        summed = isinstance(frames, Sample) and frames.is_summed
        data = frames.total.to(frames.dtype) if summed else self._observed(frames)
        (n, p), special = data.shape[-2:], self._is_special(frames)
        self._check_shapes(n, p)
        frame = pyro.sample("frame", _frame_prior(self.frame_prior, n, p, special, data))
        if self.concentration is None:
            kappa = sample_concentration(self.concentration_prior, (p,), special, data)
        else:
            kappa = pyro.deterministic("concentration", self.concentration.to(data))
        if self.free_axes:
            axes = pyro.sample("axes", _frame_prior(self.axes_prior, p, p, special, data))
            frame = pyro.deterministic("parameter", frame * kappa.unsqueeze(-2) @ axes.mT, 2)
        if summed:
            parameter = frame if self.free_axes else frame.double() * kappa.unsqueeze(-2)
            normalizer = len(frames.frames) * frames.family.log_normalizer(kappa.double())
            pyro.factor("frames", (parameter * frames.total).sum((-2, -1)) - normalizer)
            return
        kind = distribution_type(special)
        distribution = kind(frame) if self.free_axes else kind.from_concentration(frame, kappa)
        with pyro.plate("observations", len(data)):
            pyro.sample("frames", distribution, obs=data)

    @isolated
    def fit(
        self, data: Any, *, method: str = "hmc", drop_invalid: bool = False, **options: Any
    ) -> Posterior:
        """Fit the model. Only the sum of the frames is used.

        Args:
            data: Frames of shape (N, n, p), or a SciPy `Rotation`; rounded ones are projected.
            method: `"hmc"` moves κ by HMC with the exact normaliser. It integrates G out where that
                is cheap (H = I, and n ≤ 3 or p = 1), and is otherwise the same as `"gibbs"`, which
                alternates with conjugate draws of G and H. `"exchange"`, `"rejected_metropolis"`
                and `"rejected_hmc"` are exact with no normaliser, at a cost that grows with N.
                `"asymptotic"` uses the large-κ normaliser and is approximate. `"vi"` and `"map"`
                are those of every ready model.
            drop_invalid: Leave out missing and non-orthonormal observations.
            options: `num_warmup`, `num_samples`, `num_chains`, `thin`, `keep`, `seed`, `progress`,
                `target_acceptance`, `checkpoint`, `checkpoint_every` and `distributed`, as in
                `infer.sample`; `"hmc"` warms up for 150 iterations if H is fixed. With any other
                option of that function, or in a subclass that changes the Pyro model, `"hmc"` is
                that function.
        """
        check_choice("method", method, self._methods)
        data = self._parse(data, drop_invalid)
        self._check_shapes(*data.total.shape)
        self._check_rotations(data, method)
        if self.concentration is None:
            data.warn_if_identical()
        with warnings.catch_warnings():
            if self.frame_prior is None and self.axes_prior is None:
                # Negating a column of both G and H changes nothing, so either side will do.
                warnings.filterwarnings("ignore", "The site 'axes' is on O")
            return super().fit(data, method=method, **options)

    def predictive_check(
        self,
        posterior: Posterior,
        frames: Any,
        discrepancy: Callable[[Tensor, Tensor], Tensor] = log_density_spread,
        *,
        num_samples: int = 500,
        seed: int | None = None,
    ) -> PredictiveCheck:
        """Compare the data with data sets of the same size that the fitted model simulates.

        Args:
            posterior: The fit.
            frames: The data, (N, n, p).
            discrepancy: Takes data sets (draws, N, n, p) and F (draws, n, p) to shape (draws,). The
                default is the standard deviation of the log densities, which outliers inflate.
            num_samples: The most draws to use.
            seed: Seeds the simulation.
        """
        components = self._components(posterior)
        return check_predictions(components, frames, discrepancy, num_samples, seed)

    @full_precision
    def credible_cones(self, posterior: Posterior, *, level: float = 0.9) -> Cones:
        """Cones that hold each column of the mode G Hᵀ with posterior probability `level`."""
        if not self.free_axes:
            return Cones.around(self._sites(posterior, "frame")[0], level)
        frame, axes = self._sites(posterior, "frame", "axes")
        return Cones.around(frame @ axes.mT, level)

    def predictive_cones(
        self, posterior: Posterior, *, level: float = 0.9, seed: int | None = None
    ) -> Cones:
        """Cones that hold each column of a new observation with probability `level`."""
        components = self._components(posterior)
        num_frames = -(-_CONE_DRAWS // len(components.weights))
        return Cones.around(components.sample(num_frames, seed), level)

    def angle_summary(
        self, posterior: Posterior, site: str = "frame", *, level: float = 0.9
    ) -> Summary:
        """The table of `Posterior.summary` for the angles, in degrees, of `frame` or `axes`.

        They are those of `geometry.rotation_to_euler` or, for frames with fewer than n − 1 columns,
        of `geometry.frame_to_angles`. The row `angle[i,j]` is the turn of axis i towards axis j.
        """
        check_choice("site", site, ("frame", "axes"))
        self._sites(posterior, site)
        return summarise_angles(posterior.samples[site], posterior.method, level)

    def _components(self, posterior: Posterior) -> Components:
        frame, kappa = self._sites(posterior, "frame", "concentration")
        parameter = frame.double() * kappa.unsqueeze(-2)
        if self.free_axes:
            parameter = parameter @ self._sites(posterior, "axes")[0].double().mT
        weights = torch.ones_like(kappa[:, :1])
        return Components.of(posterior, weights, parameter[:, None], kappa[:, None])

    def _pointwise(self, *args: Any, **kwargs: Any) -> Callable[[], object]:
        return partial(self, self._parse(*args, **kwargs)._replace(is_summed=False))

    def _with_latent_sites(self, data: Sample, draws: Values) -> Values:
        if self.concentration is not None or "concentration" not in draws:
            return draws
        return data.family.latent_site(data.family.strength_of(draws["concentration"])) | draws

    def _settings(self) -> dict[str, Any]:
        return {"free_axes": self.free_axes}

    def _check_fitted(self, posterior: Posterior, data: Any = None) -> None:
        super()._check_fitted(posterior, data)
        if "axes" in posterior.samples and not self.free_axes:
            raise ValueError(
                "The posterior has the site 'axes'. Use the model with free_axes=True."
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

    def _check_rotations(self, data: Sample, method: str) -> None:
        self._warn_if_rotations(data)
        if not data.family.special:
            return
        if method.startswith("rejected"):
            raise ValueError(f'method={method!r} is for frames. For rotations use "exchange".')
        if self.free_axes and (self.frame_prior is not None or self.axes_prior is not None):
            raise ValueError(
                "For rotations with free_axes, priors on G and H make modes that no sampler here "
                "moves between. Drop those priors, or free_axes."
            )

    def _orientation(self, data: Sample) -> Orientation:
        (n, p), total = data.total.shape, data.total
        priors = total.new_zeros(n + p * self.free_axes, p)
        for rows, prior in ((priors[:n], self.frame_prior), (priors[n:], self.axes_prior)):
            if prior is not None:
                rows.copy_(prior)
        known = None if self.concentration is None else self.concentration.to(total)
        return Orientation(data, priors, known)

    def _start(self, data: Sample, method: str, options: Mapping[str, Any]) -> Values:
        with validation_off():
            start = rough_mode(self._orientation(data))
        site = data.family.latent_site(data.family.strength(start.pop("position")))
        return data.in_dtype(start | (site if self.concentration is None else {}))

    def _plan(self, data: Sample, method: str, options: Mapping[str, Any]) -> Plan:
        if method not in METHODS or (method == "hmc" and options.keys() - ChainOptions.names()):
            return self._plain_plan(data, method, options)
        if method == "hmc" and not self.free_axes:
            # The chains start at the mode, with a good guess at its spread.
            options = {"num_warmup": 150, **options}
        chains = ChainOptions.of(method, options, "drop_invalid")
        align = partial(self._aligned, data)
        return Plan(self._orientation(data), (method, chains, align), {}, sample_posterior)

    def _prior_influences(self, posterior: Posterior, data: Sample) -> Iterator[Influence]:
        if self.concentration is None:
            total = data.total
            total = total @ decompose(total, data.family.special)[2] if self.free_axes else total
            yield data.prior_influence(total.new_tensor([len(data.frames)]), total[None])

    def _symmetry(self, frames: Any) -> Symmetry:
        if not self.free_axes or self.frame_prior is not None or self.axes_prior is not None:
            return Symmetry()
        family = self._parse(frames).family
        is_ordered = self.concentration is not None or (family.special and family.p == 2)
        scales = [] if is_ordered else ["concentration", "axis_concentration"]
        symmetry = column_symmetry(family.p, ["axes", "frame"], scales)
        if not family.special:
            return symmetry
        # G and H stay rotations if another column is negated with each flip and each swap.
        *flips, last = symmetry.flips
        signed = frozenset(axis for axis, _ in last)
        exchanges = tuple(one._replace(signed=signed) for one in symmetry.exchanges)
        return replace(symmetry, flips=tuple(flip | last for flip in flips), exchanges=exchanges)


def _finite(name: str, value: Any) -> Tensor | None:
    if value is None:
        return None
    tensor = as_real_tensor(value, name).clone()
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, but is {tensor}.")
    return tensor


def _frame_prior(parameter: Tensor | None, n: int, p: int, special: bool, like: Tensor) -> Any:
    if parameter is None:
        return StiefelUniform(n, p, special=special, dtype=like.dtype, device=like.device)
    return distribution_type(special)(parameter.to(like))
