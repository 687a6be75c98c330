"""What `PPCA` and `SparsePPCA` share: everything but the priors of the frame and its order."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import AffineTransform, Distribution, TransformedDistribution, constraints

from torch_stiefel.infer.density.tuned import FusedDensity, Values
from torch_stiefel.infer.optim.minibatches import (
    LoaderBatches,
    Minibatches,
    RowBatch,
    TensorBatches,
)
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.pca.likelihoods import likelihood_of
from torch_stiefel.models.pca.predictions import ComponentModel
from torch_stiefel.models.pca.priors import Prior, PriorChoice, check_prior
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spectrum import Solution, tipping_bishop
from torch_stiefel.models.pca.spiked import Scores, SpikedNormal, spiked_log_density

# From the likelihood's gradients in the frame and the variances, and whether the density is wanted,
# to the log prior of the two and the gradients of their latent sites.
Pull = Callable[[Tensor, Tensor, bool], tuple[Tensor | float, Values]]
Components = Callable[[Values], tuple[Tensor, Tensor, Pull]]

_BATCH_ENTRIES = 2**22
_LEAST_BATCH_ROWS = 64
_LARGE_FRAME_ENTRIES = 20_000


class SpikedModel(ComponentModel):
    """Rows that are normal with covariance Q diag(λ) Qᵀ + σ²I."""

    dims: Mapping[str, tuple[str, ...]] = {
        "frame": ("feature", "component"),
        "variances": ("component",),
        "mean": ("feature",),
        "mean_offset": ("feature",),
    }

    def __init__(
        self,
        rank: int,
        center: bool,
        variance_prior: PriorChoice,
        noise_prior: PriorChoice,
        mean_prior: PriorChoice,
    ) -> None:
        super().__init__(rank, center)
        check_prior("variance_prior", variance_prior)
        check_prior("noise_prior", noise_prior)
        check_prior("mean_prior", mean_prior, -math.inf, fills=True)
        if mean_prior is not None and not center:
            raise ValueError("With center=False the mean is zero. Drop mean_prior.")
        self.variance_prior, self.noise_prior = variance_prior, noise_prior
        self.mean_prior = mean_prior

    def __call__(self, data: Any, batch: RowBatch | None = None) -> Tensor:
        """The Pyro model. It observes `data`, or only `batch` of them, at the site "data"."""
        rows = self._parse(data)
        frame, variances = self._components(rows)
        noise = pyro.sample("noise_variance", self._noise_law(rows))
        mean = rows.centre
        if self.center:
            offset = pyro.sample("mean_offset", self._offset_law(rows))
            mean = pyro.deterministic("mean", mean + _mean_unit(rows) * offset, event_dim=1)
        observed, weight = (rows.values, 1.0) if batch is None else batch
        law = SpikedNormal(mean, frame, variances, noise, rows.is_complete)
        with pyro.plate("rows", len(observed), dim=-1), pyro.poutine.scale(scale=float(weight)):
            return pyro.sample("data", law, obs=observed)

    def _components(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Sample the frame and the variances."""
        raise NotImplementedError

    def _fused_components(self, rows: Rows) -> Components:
        """The same by hand, for a batch of chains."""
        raise NotImplementedError

    def _start_components(self, rows: Rows, solution: Solution) -> Values:
        """The values of their latent sites that give about this solution."""
        raise NotImplementedError

    def _variance_law(self, rows: Rows) -> Prior:
        default, like = rows.scale_priors[0], rows.centre.new_empty(self.rank)
        return Prior.chosen("variance_prior", self.variance_prior, default, like)

    def _noise_law(self, rows: Rows) -> Prior:
        default = rows.scale_priors[1]
        return Prior.chosen("noise_prior", self.noise_prior, default, default.scale)

    def _offset_law(self, rows: Rows) -> Prior:
        """The mean's prior, in the units that spare every engine the data's scale."""
        centre, unit = rows.centre, _mean_unit(rows)
        if not isinstance(self.mean_prior, Distribution):
            scale = centre.new_full((), 10 * math.sqrt(rows.total_variance) / unit)
            default = dist.Normal(0 * scale, scale, validate_args=False)
            return Prior.chosen("mean_prior", self.mean_prior, default, centre, constraints.real)
        law = Prior.chosen("mean_prior", self.mean_prior, self.mean_prior, centre).law
        assert law is not None
        if type(law) is dist.Normal:
            loc, scale = (law.loc.to(centre) - centre) / unit, law.scale.to(centre) / unit
            return Prior(dist.Normal(loc, scale, validate_args=False), centre)
        law = law if law.event_shape else law.expand(centre.shape)
        return Prior(
            TransformedDistribution(law, AffineTransform(-centre / unit, 1 / unit)), centre
        )

    def _fused_density(self, data: Any, batch: RowBatch | None = None) -> FusedDensity | None:
        rows = self._parse(data)
        likelihood, components = likelihood_of(rows, batch), self._fused_components(rows)
        noise_law, offset_law, unit = (
            self._noise_law(rows),
            self._offset_law(rows),
            _mean_unit(rows),
        )

        def density(values: Values, with_density: bool) -> tuple[Tensor | None, Values]:
            frame, variances, pull = components(values)
            noise = values["noise_variance"]
            shift = unit * values["mean_offset"] if self.center else None
            terms = likelihood(frame, variances, noise, shift, with_density)
            total, gradients = pull(terms.frame, terms.variances, with_density)
            share, gradient = noise_law.terms(noise, with_density)
            total, gradients["noise_variance"] = total + share, gradient + terms.noise
            if terms.shift is not None:
                share, gradient = offset_law.terms(values["mean_offset"], with_density)
                total += share
                gradients["mean_offset"] = gradient.add(terms.shift, alpha=unit)
            return torch.as_tensor(terms.density + total) if with_density else None, gradients

        return density

    def _start(self, data: Rows, method: str, options: Mapping[str, Any]) -> Values:
        solution = tipping_bishop(data, self.rank)
        variances = self._variance_law(data).nearest(solution.variances)
        start = self._start_components(data, solution._replace(variances=variances))
        start["noise_variance"] = self._noise_law(data).nearest(solution.noise_variance)
        if self.center:
            start["mean_offset"] = torch.zeros_like(data.centre)
        return start

    def _defaults(self, data: Rows, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
        defaults: dict[str, Any] = {}
        size = max(_LEAST_BATCH_ROWS, _BATCH_ENTRIES // data.features)
        if isinstance(data.source, Tensor) and (size < data.count or options.get("distributed")):
            defaults["batch_size"] = size
        if method == "vi" and data.features * self.rank > _LARGE_FRAME_ENTRIES:
            defaults |= {"tolerance": 0.25, "num_samples": 200}
        return defaults

    def _minibatches(self, data: Rows, method: str, batch_size: int | None) -> Minibatches | None:
        if isinstance(data.source, Tensor):
            return None if batch_size is None else TensorBatches(data.source, batch_size)
        if batch_size is not None:
            raise ValueError("The DataLoader has its own batch size. Drop batch_size.")
        return LoaderBatches(data.source, data.centre)

    def _finish(self, posterior: Posterior, data: Rows) -> Posterior:
        if "mean" in posterior.samples:
            posterior.samples.pop("mean_offset", None)
            posterior.dims.pop("mean_offset", None)
        return super()._finish(posterior, data)

    def _pointwise_log_likelihood(self, data: Any) -> Callable[[Values], Values]:
        rows = self._parse(data)

        def densities(draw: Values) -> Values:
            self._required_sites(draw)
            residual = rows.values - draw["mean"] if self.center else rows.values
            parts = draw["frame"], draw["variances"], draw["noise_variance"]
            return {"data": spiked_log_density(residual, *parts, rows.is_complete)}

        return densities

    def _predictive_sites(self) -> list[str]:
        return ["frame", "variances", "noise_variance"]

    def _scores(self, residual: Tensor, draws: Values) -> Tensor:
        frame, variances = draws["frame"], draws["variances"].unsqueeze(-2)
        noise, missing = draws["noise_variance"], residual[0].isnan()
        if not missing.any():
            return residual @ frame * (variances / (variances + noise[:, None, None]))
        seen, scales = missing.logical_not().to(frame.dtype), variances.sqrt()
        return Scores.given(residual.nan_to_num(0.0), seen, frame * scales, noise).mean * scales

    def _log_density(self, residual: Tensor, draws: Values) -> Tensor:
        parts = draws["frame"], draws["variances"], draws["noise_variance"]
        return spiked_log_density(residual, *parts, complete=not residual[0].isnan().any())


def _mean_unit(rows: Rows) -> float:
    """The standard error of a typical column's mean."""
    return math.sqrt(rows.total_variance / rows.features / rows.count)
