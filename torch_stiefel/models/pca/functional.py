"""Functional PCA: a low-rank SVD with smooth components and autocorrelated noise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._utils.checks import check_choice
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.infer.density.symmetry.group import Symmetry, column_symmetry
from torch_stiefel.infer.density.tuned import JointDensity, Values
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.results.predictions import Observations, OneSite
from torch_stiefel.models.pca import curves
from torch_stiefel.models.pca.autoregression import AutoregressiveNormal, regress
from torch_stiefel.models.pca.components import ComponentModel
from torch_stiefel.models.pca.compressed import Matrix, dense
from torch_stiefel.models.pca.curves import Curves
from torch_stiefel.models.pca.functional_density import FunctionalDensity
from torch_stiefel.models.pca.mean import recorded_mean
from torch_stiefel.models.pca.priors import Arcsine, Prior, PriorChoice, check_prior
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.plan import Plan
from torch_stiefel.models.prior_conflict import WatchedPrior

_OPTIONS = {
    "singular_values": "singular_value_prior",
    "noise_variance": "noise_prior",
    "autocorrelation": "autocorrelation_prior",
    "length_scale": "length_scale_prior",
}


class FunctionalPCA(ComponentModel):
    """Principal components of curves (Jauch 2019, 3.5.2): data = mean + U diag(d) Vᵀ + noise.

    U is uniform. V follows MACG(K), with Kᵢⱼ = exp(−(tᵢ − tⱼ)² / 2ρ²), so its columns are
    smooth. Each row's noise is a stationary AR(1) series. With `smooth=False` and
    `autoregressive=False` this is the Bayesian low-rank SVD.

    `fit` takes a tensor, array or DataFrame with one curve in each row, and NaN for missing values.
    The posterior has the sites `frame` (V: points, rank), `left_frame` (U: rows, rank),
    `singular_values` (d, descending), `noise_variance`, `length_scale` (ρ), `autocorrelation` and
    `mean`. Predictions treat each row as new, with scores N(0, d² / the number of fitted rows).

    K is approximated by sine waves, whose weights are the latent site `frame_weights`. The error is
    below 1e-4 for the central 99.8% of ρ's prior; a posterior beyond that range gives a warning.
    The frame is the polar factor of their sum X. For "map", XᵀX is held near its prior mean.

    Each prior is a distribution in the data's units. All but the length scale's may be "flat".

    Args:
        rank: The number of components, less than the number of points and of rows.
        smooth: Otherwise V is uniform, and there is no length scale.
        autoregressive: True for noise whose correlation φ^lag counts the lag in columns, "grid" for
            lags in units of the grid's mean spacing, or False for independent noise.
        center: Subtract the column means. They are recorded as `mean`, with no uncertainty.
        grid: The increasing positions t of the columns; by default 0, 1, 2, …. A Series is
            matched with a DataFrame's columns by its labels.
        length_scale_prior: By default inverse gamma, with a mean of the grid's span over 4π and a
            standard deviation of a third of that.
        singular_value_prior: By default half-normal, with the truncated SVD's mean square.
        noise_prior: By default InverseGamma(1/2, 3s²/2), for that SVD's residual variance s².
        autocorrelation_prior: By default the arcsine distribution on (−1, 1), or on (0, 1) if the
            noise follows the grid.
    """

    dims: Mapping[str, tuple[str, ...]] = {
        "frame": ("point", "component"),
        "left_frame": ("row", "component"),
        "singular_values": ("component",),
        "mean": ("point",),
        "data": ("row", "point"),
    }
    _internal_sites = ("frame_weights",)

    def __init__(
        self,
        rank: int,
        *,
        smooth: bool = True,
        autoregressive: bool | Literal["grid"] = True,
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
        check_choice("autoregressive", autoregressive, (True, False, "grid"))
        least = 0 if autoregressive == "grid" else -1
        check_prior("autocorrelation_prior", autocorrelation_prior, least, 1)
        self.smooth, self.autoregressive, self.grid = smooth, autoregressive, grid
        self.length_scale_prior, self.noise_prior = length_scale_prior, noise_prior
        self.singular_value_prior = singular_value_prior
        self.autocorrelation_prior = autocorrelation_prior

    def __call__(self, data: Any) -> Tensor:
        """The Pyro model. It observes `data` at the site "data"."""
        parsed = self._parse(data)
        rows, waves, like = parsed.rows, parsed.waves, parsed.rows.like
        values = {name: pyro.sample(name, prior) for name, prior in parsed.priors.items()}
        kind: dict[str, Any] = {"dtype": like.dtype, "device": like.device}
        values["left_frame"] = pyro.sample(
            "left_frame", StiefelUniform(rows.count, self.rank, **kind)
        )
        if waves is None:
            frame = pyro.sample("frame", StiefelUniform(rows.features, self.rank, **kind))
        else:
            distribution, curves_of = waves.weights(values["length_scale"], self.rank)
            matrix = curves_of(pyro.sample("frame_weights", distribution))
            frame = pyro.deterministic("frame", polar(matrix), event_dim=2)
            if parsed.seeks_mode:
                pyro.factor("frame_size", waves.hold(matrix))
        mean = recorded_mean(rows.centre, like.dtype) if self.center else like
        with pyro.plate("rows", rows.count, dim=-1):
            noisy = _row_distribution(mean, values | {"frame": frame}, parsed.places)
            return pyro.sample("data", noisy, obs=rows.values)

    def _parse(self, data: Any) -> Any:
        if isinstance(data, Curves):
            return data
        rows = Rows.of(data, self.rank, self.center)
        grid = curves.checked_grid(self.grid, rows.names, rows.like)
        start, follows_grid = curves.best_low_rank(rows, self.rank), self.autoregressive == "grid"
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
            choice, arcsine = self.autocorrelation_prior, Arcsine(follows_grid)
            priors["autocorrelation"] = Prior.chosen(
                "autocorrelation_prior", choice, arcsine, noise, arcsine.support
            )
        waves, frames = None, {"frame": start["frame"]}
        if self.smooth:
            from_zero = (grid - grid[0]).to(noise.dtype)
            default = curves.default_length_scale_prior(from_zero)
            prior = Prior.chosen("length_scale_prior", self.length_scale_prior, default, noise)
            waves, frames = curves.smooth_start(from_zero, prior, start)
            priors["length_scale"], start["length_scale"] = prior, frames["length_scale"]
        scalars = {name: prior.nearest(start[name]) for name, prior in priors.items()}
        start = scalars | frames | {"left_frame": start["left_frame"]}
        return Curves(rows, grid, curves.noise_places(grid, follows_grid), priors, waves, start)

    def _defaults(self, data: Curves, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
        if method != "hmc":
            return {}
        # The length scale and a weak component each make a funnel, whose neck needs short steps.
        anchor = data.is_concentrated and not data.has_smooth_noise
        return {"num_warmup": 300, "anchor": anchor, "target_acceptance": 0.95}

    def _start(self, data: Curves, method: str, options: Mapping[str, Any]) -> Values:
        return data.start

    def _plain_plan(self, data: Curves, method: str, options: Mapping[str, Any]) -> Plan:
        return super()._plain_plan(replace(data, seeks_mode=method == "map"), method, options)

    def _handwritten_density(self, data: Any) -> JointDensity | None:
        parsed = self._parse(data)
        return FunctionalDensity(parsed) if parsed.rows.is_complete else None

    def _symmetry(self, data: Any) -> Symmetry:
        frames = "frame", "left_frame", "frame_weights"
        return column_symmetry(self.rank, frames, ["singular_values"])

    def _finish(self, posterior: Posterior, data: Any) -> Posterior:
        posterior.info["grid"] = data.grid.tolist()
        curves.warn_of_length_scale(posterior, data)
        curves.warn_of_absorbed_components(posterior, data)
        return super()._finish(posterior, data.rows)

    def _watched_priors(self, data: Curves) -> dict[str, WatchedPrior]:
        return {name: prior.watched(_OPTIONS[name]) for name, prior in data.priors.items()}

    def _settings(self) -> dict[str, Any]:
        noise = "grid" if self.autoregressive == "grid" else bool(self.autoregressive)
        return super()._settings() | {"smooth": bool(self.smooth), "autoregressive": noise}

    def _data_parts(self, data: Any) -> dict[str, Tensor]:
        return {"curves": data.rows.values}

    def _site_shapes(self, features: int) -> dict[str, tuple[int, ...]]:
        shapes = super()._site_shapes(features)
        shapes |= {"left_frame": (self.rank,), "singular_values": (self.rank,)}
        return shapes | ({"autocorrelation": ()} if self.autoregressive else {})

    def _check_fitted(self, posterior: Posterior, data: Any = None) -> None:
        super()._check_fitted(posterior, data)
        grid, fitted = self._grid_of(posterior), posterior.info.get("grid")
        if fitted and not torch.allclose(grid.diff(), grid.new_tensor(fitted).diff(), 1e-4, 0):
            raise ValueError(
                "The posterior was fitted on another grid. Use the model that was fitted."
            )

    def _grid_of(self, posterior: Posterior) -> Tensor:
        column = posterior.samples["frame"][0, 0, :, 0]
        return curves.checked_grid(self.grid, self._fitted_names(posterior), column)

    def _constants(self, posterior: Posterior) -> Values:
        places = curves.noise_places(self._grid_of(posterior), self.autoregressive == "grid")
        return {"places": places[None]}

    def _direct_observations(self, posterior: Posterior, data: Any) -> Observations:
        """The fitted curves keep their scores, and any others get new ones."""
        if not isinstance(data, Curves):
            try:
                (data,) = self._fitted_arguments(posterior, data)
            except ValueError:
                return super()._direct_observations(posterior, data)

        def distribution(draws: Values) -> AutoregressiveNormal:
            # As under a plate of particles.
            values = {name: value[:, None] for name, value in draws.items()}
            return _row_distribution(data.rows.centre, values, data.places)

        rows = data.rows.values
        return OneSite(
            "data",
            rows,
            lambda draws: distribution(draws).log_prob(rows),
            lambda draws: distribution(draws).sample(),
        )

    def _simulated(self, count: int, mean: Tensor, draws: Values) -> Tensor:
        _, fitted, rank = (left := draws["left_frame"]).shape
        values = draws | {
            "left_frame": left.new_empty(len(left), count, rank).normal_(0, fitted**-0.5)
        }
        values = {name: value[:, None] for name, value in values.items()}
        return _row_distribution(mean, values, draws["places"][0]).sample()

    def _score_stds(self, draws: Values) -> Tensor:
        return draws["singular_values"] / draws["left_frame"].shape[-2] ** 0.5

    def _scores(self, rows: Matrix, mean: Tensor, draws: Values) -> Tensor:
        return self._as_new_curves(rows, mean, draws)[0]

    def _log_density(self, rows: Matrix, mean: Tensor, draws: Values) -> Tensor:
        return self._as_new_curves(rows, mean, draws)[1]

    def _variance_shares(self, samples: Values) -> Tensor:
        squares = samples["singular_values"].square()
        entries = samples["left_frame"].shape[2] * samples["frame"].shape[2]
        return squares / (squares.sum(-1) + entries * samples["noise_variance"]).unsqueeze(-1)

    def _as_new_curves(self, rows: Matrix, mean: Tensor, draws: Values) -> tuple[Tensor, Tensor]:
        """The mean scores and the log densities."""
        noise = draws["noise_variance"].unsqueeze(-1)
        correlation = draws.get("autocorrelation", 0 * noise[:, 0]).unsqueeze(-1)
        scales = self._score_stds(draws).unsqueeze(-2)
        residual, loadings = dense(rows) - mean, draws["frame"] * scales
        standard, density = regress(residual, loadings, noise, correlation, draws["places"][0])
        return standard * scales, density


def _row_distribution(mean: Tensor, values: Values, places: Tensor) -> AutoregressiveNormal:
    signal = values["left_frame"] * values["singular_values"].unsqueeze(-2) @ values["frame"].mT
    # Under a plate of particles, every site has an axis of size 1 in the rows' place.
    signal = signal.squeeze(-3) if signal.dim() > 2 else signal
    noise = values["noise_variance"]
    correlation = values.get("autocorrelation", torch.zeros_like(noise))
    return AutoregressiveNormal(mean + signal, noise, correlation, places)
