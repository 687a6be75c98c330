"""Functional PCA: a low-rank SVD with smooth components and autocorrelated noise."""

from collections.abc import Callable, Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._warnings import ApproximationWarning, warn
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.geometry.alignment import column_signs, reorder_columns
from torch_stiefel.geometry.frames import identity_like, log_abs_det
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.infer.density.tuned import FusedDensity, Values
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.pca import curves
from torch_stiefel.models.pca.autoregression import AutoregressiveNormal, Whitening
from torch_stiefel.models.pca.curves import Curves
from torch_stiefel.models.pca.functional_gradients import FunctionalDensity
from torch_stiefel.models.pca.predictions import ComponentModel
from torch_stiefel.models.pca.priors import Arcsine, Prior, PriorChoice, check_prior
from torch_stiefel.models.pca.rows import Rows

_MOST_DRAWS_OUT_OF_RANGE = 0.05


class FunctionalPCA(ComponentModel):
    """Principal components of curves (Jauch 2019, 3.5.2): data = mean + U diag(d) Vᵀ + noise.

    U is uniform. V has the law MACG(K), with Kᵢⱼ = exp(−(tᵢ − tⱼ)² / 2ρ²), so its columns are
    smooth. Each row's noise is a stationary AR(1) series. With `smooth=False` and
    `autoregressive=False` this is the Bayesian low-rank SVD.

    `fit` takes a tensor, array or DataFrame with one curve in each row, and NaN for missing values.
    The posterior has the sites `frame` (V: points, rank), `left_frame` (U: rows, rank),
    `singular_values` (d, descending), `noise_variance`, `length_scale` (ρ), `autocorrelation` and
    `mean`. Predictions treat each row as new, with scores N(0, d² / the number of fitted rows).

    K is approximated by sine waves, whose weights are the latent site `frame_weights`. The error is
    below 1e-4 for the central 99.8% of ρ's prior; a posterior beyond that range gives a warning.

    Each prior is a distribution in the data's units. All but the length scale's may be "flat".

    Args:
        rank: The number of components, less than the number of points and of rows.
        smooth: Otherwise V is uniform, and there is no length scale.
        autoregressive: Otherwise the noise is independent.
        center: Subtract the column means. They are recorded as `mean`, with no uncertainty.
        grid: The increasing positions t of the columns; by default 0, 1, 2, …. The noise counts
            its lags in columns, whatever the grid.
        length_scale_prior: By default inverse gamma, with a mean of the grid's span over 4π and a
            standard deviation of a third of that.
        singular_value_prior: By default half-normal, with the truncated SVD's mean square.
        noise_prior: By default InverseGamma(1/2, 3s²/2), for that SVD's residual variance s².
        autocorrelation_prior: By default the arcsine law on (−1, 1).
    """

    dims: Mapping[str, tuple[str, ...]] = {
        "frame": ("point", "component"),
        "left_frame": ("row", "component"),
        "singular_values": ("component",),
        "mean": ("point",),
    }

    def __init__(
        self,
        rank: int,
        *,
        smooth: bool = True,
        autoregressive: bool = True,
        center: bool = True,
        grid: Any = None,
        length_scale_prior: Distribution | None = None,
        singular_value_prior: PriorChoice = None,
        noise_prior: PriorChoice = None,
        autocorrelation_prior: PriorChoice = None,
    ) -> None:
        super().__init__(rank, center)
        if isinstance(length_scale_prior, str):
            raise ValueError("length_scale_prior must be proper: give a distribution.")
        check_prior("length_scale_prior", length_scale_prior)
        check_prior("singular_value_prior", singular_value_prior)
        check_prior("noise_prior", noise_prior)
        check_prior("autocorrelation_prior", autocorrelation_prior, -1, 1)
        self.smooth, self.autoregressive, self.grid = smooth, autoregressive, grid
        self.length_scale_prior, self.noise_prior = length_scale_prior, noise_prior
        self.singular_value_prior = singular_value_prior
        self.autocorrelation_prior = autocorrelation_prior

    def __call__(self, data: Any) -> Tensor:
        """The Pyro model. It observes `data` at the site "data"."""
        parsed = self._parse(data)
        rows, waves, mean = parsed.rows, parsed.waves, parsed.rows.centre
        values = {name: pyro.sample(name, prior) for name, prior in parsed.priors.items()}
        kind: dict[str, Any] = {"dtype": mean.dtype, "device": mean.device}
        values["left_frame"] = pyro.sample(
            "left_frame", StiefelUniform(rows.count, self.rank, **kind)
        )
        if waves is None:
            frame = pyro.sample("frame", StiefelUniform(rows.features, self.rank, **kind))
        else:
            spread, factor = waves.scales(values["length_scale"])
            law = dist.Normal(mean.new_zeros(self.rank), spread).to_event(2)
            matrix = waves.basis @ (factor * pyro.sample("frame_weights", law))
            frame = pyro.deterministic("frame", polar(matrix), event_dim=2)
        if self.center:
            mean = pyro.deterministic("mean", mean, event_dim=1)
        with pyro.plate("rows", rows.count, dim=-1):
            law = _law_of_rows(mean, values | {"frame": frame})
            return pyro.sample("data", law, obs=rows.values)

    def _parse(self, data: Any) -> Any:
        if isinstance(data, Curves):
            return data
        rows = Rows.of(data, self.rank, self.center)
        start = curves.best_low_rank(rows, self.rank)
        sizes, noise = start["singular_values"], start["noise_variance"]
        priors = {
            "singular_values": Prior.chosen(
                "singular_value_prior",
                self.singular_value_prior,
                dist.HalfNormal(sizes.square().mean().sqrt()),
                sizes,
            ),
            "noise_variance": Prior.chosen(
                "noise_prior", self.noise_prior, dist.InverseGamma(0.5, 1.5 * noise), noise
            ),
        }
        if self.autoregressive:
            choice = self.autocorrelation_prior
            priors["autocorrelation"] = Prior.chosen(
                "autocorrelation_prior", choice, Arcsine(), noise, Arcsine.support
            )
        waves, frames = None, {"frame": start["frame"]}
        if self.smooth:
            grid = curves.checked_grid(self.grid, rows)
            default = curves.default_length_scale_prior(grid)
            prior = Prior.chosen("length_scale_prior", self.length_scale_prior, default, noise)
            waves, frames = curves.smooth_start(grid, prior, start)
            priors["length_scale"], start["length_scale"] = prior, frames["length_scale"]
        scalars = {name: prior.nearest(start[name]) for name, prior in priors.items()}
        return Curves(rows, priors, waves, scalars | frames | {"left_frame": start["left_frame"]})

    def _defaults(self, data: Curves, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
        return {"num_warmup": 300, "anchor": data.is_concentrated} if method == "hmc" else {}

    def _start(self, data: Curves, method: str, options: Mapping[str, Any]) -> Values:
        return data.start

    def _fused_density(self, data: Any) -> FusedDensity | None:
        parsed = self._parse(data)
        rows = parsed.rows
        if not rows.is_complete:
            return None
        return FunctionalDensity(rows.values - rows.centre, parsed.priors, parsed.waves)

    def _align(self, samples: Values) -> Values:
        if "singular_values" not in samples:
            return samples
        sizes, order = samples["singular_values"].sort(descending=True)
        names = [name for name in ("frame", "left_frame") if name in samples]
        frames = {name: reorder_columns(samples[name], order) for name in names}
        signs = column_signs(frames[names[0]]) if names else 1
        frames = {name: frame * signs for name, frame in frames.items()}
        return samples | frames | {"singular_values": sizes}

    def _finish(self, posterior: Posterior, data: Any) -> Posterior:
        if "frame" in posterior.samples:  # The weights are not aligned, and say no more.
            posterior.samples.pop("frame_weights", None)
        if (draws := posterior.samples.get("length_scale")) is not None:
            low, high = data.waves.shortest, data.waves.longest
            if (
                (draws < 0.9 * low) | (draws > 1.1 * high)
            ).double().mean() > _MOST_DRAWS_OUT_OF_RANGE:
                warn(
                    f"The length scale, about {draws.median():.3g}, lies beyond its prior's range "
                    f"of {low:.3g} to {high:.3g}, where the kernel is approximated less well. Give "
                    "a length_scale_prior that covers it.",
                    ApproximationWarning,
                )
        return super()._finish(posterior, data.rows)

    def _pointwise_log_likelihood(self, data: Any) -> Callable[[Values], Values]:
        rows = Rows.of(data, self.rank, self.center)

        def densities(draw: Values) -> Values:
            self._required_sites(draw)
            return {"data": _law_of_rows(rows.centre, draw).log_prob(rows.values)}

        return densities

    def _predictive_sites(self) -> list[str]:
        sites = ["frame", "left_frame", "singular_values", "noise_variance"]
        return sites + ["autocorrelation"] * self.autoregressive

    def _regress(self, residual: Tensor, draws: Values) -> tuple[Tensor, Tensor]:
        """The mean scores and the log densities of new curves."""
        noise = draws["noise_variance"].unsqueeze(-1)
        correlation = draws.get("autocorrelation", 0 * noise[:, 0]).unsqueeze(-1)
        scales = draws["singular_values"][:, None] / draws["left_frame"].shape[1] ** 0.5
        whiten = Whitening.of(residual[0].isnan().logical_not(), correlation)
        design = whiten((draws["frame"] * scales).movedim(-1, 0).unsqueeze(-2)).movedim(0, -1)
        target = whiten(residual).unsqueeze(-1)
        variance = noise[..., None, None]
        precision = design.mT @ design / variance + identity_like(design, design.shape[-1])
        standard = torch.linalg.solve_ex(precision, design.mT @ target / variance)[0]
        distance = (target - design @ standard).square().sum((-2, -1))
        penalty = standard.square().sum((-2, -1)) + log_abs_det(precision)
        return standard[..., 0] * scales, whiten.log_density(distance, noise) - penalty / 2

    def _scores(self, residual: Tensor, draws: Values) -> Tensor:
        return self._regress(residual, draws)[0]

    def _log_density(self, residual: Tensor, draws: Values) -> Tensor:
        return self._regress(residual, draws)[1]


def _law_of_rows(mean: Tensor, values: Values) -> AutoregressiveNormal:
    signal = values["left_frame"] * values["singular_values"].unsqueeze(-2) @ values["frame"].mT
    # Under a plate of particles, every site has an axis of size 1 in the rows' place.
    signal = signal.squeeze(-3) if signal.dim() > 2 else signal
    noise = values["noise_variance"]
    correlation = values.get("autocorrelation", torch.zeros_like(noise))
    return AutoregressiveNormal(mean + signal, noise, correlation)
