"""The Bayesian model of frames drawn from one matrix Langevin distribution."""

import warnings
from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.checks import check_choice
from torch_stiefel._utils.modes import isolated
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.geometry.alignment import column_signs, reorder_columns
from torch_stiefel.geometry.frames import determinant_sign, scale_last_column
from torch_stiefel.geometry.observations import as_real_tensor
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.options import ChainOptions
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.checkpoint import CheckpointFile
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.langevin.base import Sample
from torch_stiefel.models.langevin.family import distribution_type, sample_concentration
from torch_stiefel.models.langevin.priors import read_prior
from torch_stiefel.models.langevin.single.chain import rough_mode, sample_posterior
from torch_stiefel.models.langevin.single.concentration import METHODS
from torch_stiefel.models.langevin.single.orientation import Orientation
from torch_stiefel.models.langevin.single.reports import Reports
from torch_stiefel.special.spectral import decompose


class LangevinModel(Reports):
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
        summed = isinstance(frames, Sample)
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
                `infer.sample`. With any other option of that function, or in a subclass that
                changes the Pyro model, `"hmc"` is that function.
        """
        check_choice("method", method, self._methods)
        if method in METHODS[1:]:
            self._check_unchanged_from(LangevinModel, method)
            ChainOptions.of(method, options, "drop_invalid")
        data = self._parse(data, drop_invalid)
        self._check_shapes(*data.total.shape)
        self._check_rotations(data, method)
        if self.concentration is None:
            data.warn_if_identical()
        return super().fit(data, method=method, **options)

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

    def _has_own_chain(self, method: str, options: Mapping[str, Any]) -> bool:
        if method != "hmc":
            return method in METHODS
        if self._is_changed_from(LangevinModel) or not options.keys() <= set(ChainOptions.names()):
            return False
        if options.get("checkpoint") is None:
            return True
        # In version 0.1 every checkpoint was the general sampler's, which must then resume it.
        processes = Processes(options.get("distributed", False))
        saved = CheckpointFile(
            options["checkpoint"], "sampler checkpoint", {"seed": 0}, (), processes
        )
        return not saved.fields or "method" in saved.fields["settings"]

    def _start(self, data: Sample, method: str, options: Mapping[str, Any]) -> Values:
        if self._has_own_chain(method, options):
            return {}
        with validation_off():
            start = rough_mode(self._orientation(data))
        site = data.family.latent_site(start.pop("position"))
        return data.in_dtype(start | (site if self.concentration is None else {}))

    def _run(self, data: Sample, method: str, options: dict[str, Any]) -> Posterior:
        if options["init"]:  # Only the general engines have been given a start.
            with warnings.catch_warnings():
                if self.frame_prior is None and self.axes_prior is None:
                    # Negating a column of both G and H changes nothing, so either side will do.
                    warnings.filterwarnings("ignore", "The site 'axes' is on O")
                return super()._run(data, method, options)
        del options["init"]
        with validation_off():
            settings = ChainOptions(**options)
            return sample_posterior(
                self._orientation(data), method, settings, self._align, self.dims
            )

    def _finish(self, posterior: Posterior, data: Sample) -> Posterior:
        special, samples, total = data.family.special, posterior.samples, data.total
        if special and self.free_axes:  # Sorting and signs may have made reflections of both.
            for name in samples.keys() & {"frame", "axes"}:
                samples[name] = scale_last_column(samples[name], determinant_sign(samples[name]))
        if self.concentration is None:
            total = total @ decompose(total, special)[2] if self.free_axes else total
            data.warn_of_overruling_prior(
                posterior, total.new_tensor([len(data.frames)]), total[None]
            )
        return posterior

    def _align(self, samples: Values) -> Values:
        has_priors = self.frame_prior is not None or self.axes_prior is not None
        if has_priors or not {"axes", "concentration"} <= set(samples):
            return samples
        aligned = {name: samples[name] for name in ("frame", "axes") if name in samples}
        kappa = samples["concentration"]
        if self.concentration is None:
            kappa, order = kappa.sort(-1, descending=True)
            aligned = {name: reorder_columns(value, order) for name, value in aligned.items()}
            if "axis_concentration" in samples:
                samples = samples | {
                    "axis_concentration": samples["axis_concentration"].gather(-1, order)
                }
        signs = column_signs(aligned["axes"])
        return samples | {name: x * signs for name, x in aligned.items()} | {"concentration": kappa}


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
