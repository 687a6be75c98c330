"""What `PPCA` and `SparsePPCA` share: everything but the priors of the frame and its order."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import JointDensity, Values
from torch_stiefel.infer.optim.minibatches import (
    LoaderBatches,
    Minibatches,
    RowBatch,
    TensorBatches,
)
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.pca.components import ComponentModel
from torch_stiefel.models.pca.compressed import CompressedRows, Matrix
from torch_stiefel.models.pca.likelihoods import likelihood_of
from torch_stiefel.models.pca.mean import MeanOffset
from torch_stiefel.models.pca.priors import Prior, PriorChoice, check_prior
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spectrum import Solution, tipping_bishop, warn_if_noise_collapsed
from torch_stiefel.models.pca.spiked import Covariance, SpikedNormal
from torch_stiefel.models.prior_conflict import Influence, WatchedPrior

# From the likelihood's gradients in the frame and the variances, and whether the density is wanted,
# to the log prior of the two and the gradients of their latent sites.
Backward = Callable[[Tensor, Tensor, bool], tuple[Tensor | float, Values]]
Components = Callable[[Values], tuple[Tensor, Tensor, Backward]]

_BATCH_ENTRIES = 2**22
_LEAST_BATCH_ROWS = 64
_LARGE_FRAME_ENTRIES = 20_000
_MISFIT_DRAWS, _SPARE_PARAMETERS = 4, 10
# An inverse gamma prior keeps each column's noise from zero, where a factor would be that column.
_COLUMN_NOISE_SHAPE, _COLUMN_NOISE_RATE = 0.5, 0.025


class SpikedModel(ComponentModel):
    """Rows that are normal with a `Covariance`: of low rank, plus noise."""

    dims: Mapping[str, tuple[str, ...]] = {
        "frame": ("feature", "component"),
        "variances": ("component",),
        "mean": ("feature",),
        "mean_offset": ("feature",),
        "data": ("row", "feature"),
    }
    noise = "isotropic"
    _internal_sites = ("mean_offset",)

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

    def __call__(self, data: Any, batch: RowBatch | None = None) -> Tensor | None:
        """The Pyro model. It observes `data`, or only `batch` of them, at the site "data"."""
        rows = self._parse(data)
        frame, variances = self._components(rows)
        noise, scale = pyro.sample("noise_variance", self._noise_prior(rows)), self._scale(rows)
        if scale is None:
            noise = noise.unsqueeze(-1)
        else:
            scale = _shared_by_rows(pyro.deterministic("scale", scale, event_dim=1), 1)
        parts = _shared_by_rows(frame, 2), _shared_by_rows(variances, 1), _shared_by_rows(noise, 1)
        mean = self._offset(rows).sample() if self.center else rows.like
        distribution = SpikedNormal(mean, Covariance(*parts, scale), rows.is_complete)
        observed, weight = _observed(rows, batch) or (rows.matrix, 1.0)
        with pyro.plate("rows", len(observed), dim=-1), pyro.poutine.scale(scale=float(weight)):
            if isinstance(observed, CompressedRows):
                pyro.factor("data", distribution.log_prob(observed))
                return None
            return pyro.sample("data", distribution, obs=observed)

    def _components(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Sample the frame and the variances."""
        raise NotImplementedError

    def _handwritten_components(self, rows: Rows) -> Components:
        """The same without Pyro, for a batch of chains."""
        raise NotImplementedError

    def _start_components(self, rows: Rows, solution: Solution) -> Values:
        """The values of their latent sites that give about this solution."""
        raise NotImplementedError

    def _frame_remedy(self) -> str | None:
        """How to weaken the frame's prior, unless it is uniform."""
        raise NotImplementedError

    @property
    def _by_column(self) -> bool:
        return self.noise == "diagonal"

    def _scale(self, rows: Rows) -> Tensor | None:
        return rows.variances.sqrt().to(rows.like.dtype) if self._by_column else None

    def _variance_prior(self, rows: Rows) -> Prior:
        default = (rows.standardised if self._by_column else rows).scale_priors[0]
        like = rows.like.new_empty(self.rank)
        return Prior.chosen("variance_prior", self.variance_prior, default, like)

    def _noise_prior(self, rows: Rows) -> Prior:
        default = rows.scale_priors[1]
        like = default.scale
        if self._by_column:
            like = _COLUMN_NOISE_RATE * rows.variances.to(like.dtype)
            shape = torch.full_like(like, _COLUMN_NOISE_SHAPE)
            default = dist.InverseGamma(shape, like, validate_args=False)
        return Prior.chosen("noise_prior", self.noise_prior, default, like)

    def _offset(self, rows: Rows) -> MeanOffset:
        return MeanOffset(rows, self.mean_prior, self._by_column)

    def _parse(self, data: Any) -> Rows:
        rows = super()._parse(data)
        if self._by_column and rows is not data:
            rows.check_columns_vary()
        return rows

    def _handwritten_density(self, data: Any, batch: RowBatch | None = None) -> JointDensity | None:
        rows = self._parse(data)
        likelihood = likelihood_of(rows, _observed(rows, batch), self._by_column)
        components, scale = self._handwritten_components(rows), self._scale(rows)
        noise_prior, offset = self._noise_prior(rows), self._offset(rows)

        def density(values: Values, with_density: bool) -> tuple[Tensor | None, Values]:
            frame, variances, backward = components(values)
            noise = values["noise_variance"]
            shift = offset.unit * values["mean_offset"] if self.center else None
            covariance = Covariance(frame, variances, noise.reshape(len(noise), -1), scale)
            terms = likelihood(covariance, shift, with_density)
            total, gradients = backward(terms.frame, terms.variances, with_density)
            share, gradient = noise_prior.terms(noise, with_density)
            total = total + share
            gradients["noise_variance"] = gradient + terms.noise.view_as(noise)
            if self.center and terms.shift is not None:
                share, gradient = offset.prior.terms(values["mean_offset"], with_density)
                total += share
                gradients["mean_offset"] = gradient.addcmul(terms.shift, offset.unit)
            return torch.as_tensor(terms.density + total) if with_density else None, gradients

        return density

    def _conditionals(self, data: Any) -> dict[str, Callable[[Values], Tensor]]:
        rows = self._parse(data)
        components, offset = self._handwritten_components(rows), self._offset(rows)

        def mean_offset(values: Values) -> Tensor:
            (frame, variances, _), noise = components(values), values["noise_variance"]
            distribution = Covariance(
                frame, variances, noise.reshape(len(noise), -1), self._scale(rows)
            )
            return offset.redrawn(values["mean_offset"], distribution)

        return {"mean_offset": mean_offset} if self.center else {}

    def _classical(self, rows: Rows) -> Solution:
        if not self._by_column:
            return tipping_bishop(rows, self.rank)
        frame, variances, noise = tipping_bishop(rows.standardised, self.rank)
        unique = (1 - frame.square() @ variances).maximum(noise / 4)
        return Solution(frame, variances, unique * rows.variances.to(unique.dtype))

    def _start(self, data: Rows, method: str, options: Mapping[str, Any]) -> Values:
        solution = self._classical(data)
        variances = self._variance_prior(data).nearest(solution.variances)
        start = self._start_components(data, solution._replace(variances=variances))
        start["noise_variance"] = self._noise_prior(data).nearest(solution.noise_variance)
        if self.center:
            start["mean_offset"] = torch.zeros_like(data.like)
        return start

    def _defaults(self, data: Rows, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
        defaults: dict[str, Any] = {}
        source, width = data.source, data.features
        if isinstance(source, CompressedRows):
            width = math.ceil(source.matrix.nnz / data.count)
        size = max(_LEAST_BATCH_ROWS, _BATCH_ENTRIES // width)
        if isinstance(source, Matrix) and (size < data.count or options.get("distributed")):
            defaults["batch_size"] = size
        if method == "vi" and data.features * self.rank > _LARGE_FRAME_ENTRIES:
            defaults |= {"tolerance": 0.25, "num_samples": 200}
        return defaults

    def _minibatches(self, data: Rows, method: str, batch_size: int | None) -> Minibatches | None:
        if isinstance(data.source, Matrix):
            is_dense = isinstance(data.source, Tensor)
            items = data.values if is_dense else torch.arange(data.count, device="cpu")
            return None if batch_size is None else TensorBatches(items, batch_size)
        if batch_size is not None:
            raise ValueError("The DataLoader has its own batch size. Drop batch_size.")
        return LoaderBatches(data.source, data.like)

    def _watched_priors(self, data: Rows) -> dict[str, WatchedPrior]:
        return {
            "variances": self._variance_prior(data).watched("variance_prior"),
            "noise_variance": self._noise_prior(data).watched("noise_prior"),
        }

    def _prior_influences(self, posterior: Posterior, data: Rows) -> Iterator[Influence]:
        yield from super()._prior_influences(posterior, data)
        options = "variance_prior", "noise_prior", "mean_prior"
        remedies = [f"widen {x}" for x in options if getattr(self, x) not in (None, "flat")]
        remedies += filter(None, [self._frame_remedy()])
        info, has_sites = posterior.info, posterior.samples.keys() >= self._site_shapes(1).keys()
        is_explained = info.get("converged") is False or "overrules" in str(info.get("notes"))
        if remedies and has_sites and not (is_explained or self._is_changed):
            frame, variances, noise = self._classical(data)
            classical = Covariance(frame, variances, noise.reshape(-1), self._scale(data))
            yield _misfit(posterior.pooled(), data, classical, ", or ".join(remedies))

    def _finish(self, posterior: Posterior, data: Rows) -> Posterior:
        if "mean" in posterior.samples:
            info = posterior.info
            for key in info.keys() & {"notes", "widened"}:
                info[key] = [text.replace("mean_offset", "mean") for text in info[key]]
        if not self._by_column:
            warn_if_noise_collapsed(posterior, data, self.rank)
        return super()._finish(posterior, data)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"noise": self.noise}

    def _site_shapes(self, features: int) -> dict[str, tuple[int, ...]]:
        own = {"noise_variance": (features,), "scale": (features,)} if self._by_column else {}
        return super()._site_shapes(features) | {"variances": (self.rank,)} | own

    def _with_latent_sites(self, data: Rows, draws: Values) -> Values:
        if (mean := draws.get("mean")) is None:
            return draws
        return draws | {"mean_offset": ((mean - data.centre) / self._offset(data).unit).to(mean)}

    def _simulated(self, count: int, mean: Tensor, draws: Values) -> Tensor:
        return SpikedNormal(mean, Covariance.of(draws), True, (1, count)).sample()

    def _score_stds(self, draws: Values) -> Tensor:
        return draws["variances"].sqrt()

    def _scores(self, rows: Matrix, mean: Tensor, draws: Values) -> Tensor:
        return Covariance.of(draws).scores(rows, mean, _is_complete(rows))

    def _log_density(self, rows: Matrix, mean: Tensor, draws: Values) -> Tensor:
        return Covariance.of(draws).log_density(rows, mean, _is_complete(rows))

    def _variance_shares(self, samples: Values) -> Tensor:
        frame, variances, noise, scale = Covariance.of(samples)
        if scale is not None:
            return variances / (variances.sum(-1, True) + (noise / scale.square()).sum(-1, True))
        return (variances + noise) / (variances.sum(-1, True) + frame.shape[-2] * noise)


def _misfit(pooled: Values, rows: Rows, classical: Covariance, remedies: str) -> Influence:
    """How far the best of a few draws falls short of classical PCA. It sees priors on frames too.

    Under weak priors that is half a nat for each parameter, taken here as its own deviation.
    """
    stride = max(1, len(pooled["frame"]) // _MISFIT_DRAWS)
    draws = {name: values.flip(0)[::stride] for name, values in pooled.items()}
    shift = (draws.get("mean", rows.like[None]) - rows.centre).unsqueeze(-2)
    reached = _log_likelihood(rows, Covariance.of(draws), shift).max()
    loss = _log_likelihood(rows, classical, rows.like[None]) - reached
    count = classical.frame.numel() + len(classical.noise) + rows.features * ("mean" in draws)
    excess = (loss - count / 2).clamp(min=0)
    return Influence(
        "the shortfall in log likelihood from classical PCA",
        loss,
        -excess,
        -2 * excess / (count + _SPARE_PARAMETERS),
        f"About {{alone}} is usual. If that is not intended, {remedies}.",
    )


def _log_likelihood(rows: Rows, covariance: Covariance, shift: Tensor) -> Tensor:
    if isinstance(rows.source, CompressedRows):
        return covariance.log_density(rows.source, rows.centre + shift, True).double().sum(-1)
    parts = (
        covariance.log_density(block, shift, rows.is_complete).double().sum(-1)
        for block in rows.centred_blocks()
    )
    return torch.stack(list(parts)).sum(0)


def _observed(rows: Rows, batch: RowBatch | None) -> tuple[Matrix, float] | None:
    """A batch of sparse rows comes as their numbers."""
    if batch is None or not isinstance(rows.source, CompressedRows):
        return batch
    return rows.source[batch.rows], batch.weight


def _shared_by_rows(value: Tensor, event_dim: int) -> Tensor:
    """Under a plate of particles, every site has an axis of size 1 in the rows' place."""
    return value.squeeze(-1 - event_dim) if value.dim() > event_dim else value


def _is_complete(rows: Matrix) -> bool:
    return isinstance(rows, CompressedRows) or not rows.isnan().any()
