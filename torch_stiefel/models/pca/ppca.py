"""Probabilistic PCA with an orthonormal frame."""

from collections.abc import Mapping
from typing import Any, Self

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._utils.checks import check_choice
from torch_stiefel.constraints import frame_support
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.infer.density.prior_gradients import prior_terms
from torch_stiefel.infer.density.symmetry.group import Symmetry, column_symmetry
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.pca.eigenbasis import in_eigenbasis
from torch_stiefel.models.pca.priors import PriorChoice
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spectrum import Solution, is_concentrated
from torch_stiefel.models.pca.spiked_model import Backward, Components, SpikedModel
from torch_stiefel.models.pca.wide import as_span_and_rotation
from torch_stiefel.models.plan import Plan

# With fewer features, the product with the covariance is no part of a gradient's cost.
_LEAST_FEATURES_TO_ROTATE = 32


class PPCA(SpikedModel):
    """Probabilistic PCA, also called the spiked covariance model.

    Rows are independent draws from N(mean, Q diag(variances) Qᵀ + noise_variance · I). `fit` takes
    a tensor, array or DataFrame of shape (rows, features), with NaN for values missing at random,
    or a sparse matrix; "vi" and "map" also take a `DataLoader` of rows. The posterior has the sites
    `frame` (features, rank), `variances` (rank,) in descending order, `noise_variance` and `mean`
    (features,). Each column of the frame is turned to the same side in all draws.

    With `noise="diagonal"` it is factor analysis, for columns in unlike units. The covariance is
    D Q diag(variances) Qᵀ D + diag(noise_variance), where D holds the columns' standard deviations,
    recorded as `scale`. So `frame`, `variances`, their priors and the scores are those of the
    standardised columns, while `mean` and `noise_variance` (features,) keep the data's units.

    In the Pyro model the variances are unordered, and `mean` is a deterministic function of the
    latent `mean_offset`, its distance from the column means in standard errors.

    Each prior is a distribution in the data's units, or "flat". The defaults scale with v, the sum
    of the columns' variances.

    Args:
        rank: The number of components, less than the number of features and of rows.
        noise: "isotropic" for one noise variance, or "diagonal" for one in each column.
        center: Learn a mean. Otherwise it is zero.
        variance_prior: For each variance; by default HalfCauchy(v).
        noise_prior: For the noise variance; by default HalfCauchy(v / features), or for each
            column InverseGamma(1/2, its variance / 40).
        mean_prior: For the mean, on all real numbers; by default Normal(column means, 10 √v), with
            each column's own variance for v if the noise is diagonal.
        frame_prior: A distribution on frames, of the data's dtype; by default the uniform one.
    """

    def __init__(
        self,
        rank: int,
        *,
        noise: str = "isotropic",
        center: bool = True,
        variance_prior: PriorChoice = None,
        noise_prior: PriorChoice = None,
        mean_prior: PriorChoice = None,
        frame_prior: Distribution | None = None,
    ) -> None:
        super().__init__(rank, center, variance_prior, noise_prior, mean_prior)
        if frame_prior is not None and not (
            isinstance(frame_prior, Distribution) and frame_support(frame_prior.support)
        ):
            raise TypeError(
                f"frame_prior must be a distribution on frames, such as MatrixLangevin, not "
                f"{frame_prior!r}."
            )
        check_choice("noise", noise, ("isotropic", "diagonal"))
        self.frame_prior, self.noise = frame_prior, noise
        if self._by_column:
            self.dims = {**self.dims, "noise_variance": ("feature",), "scale": ("feature",)}

    def _frame_remedy(self) -> str | None:
        return None if self.frame_prior is None else "weaken frame_prior"

    def _with_rank(self, rank: int) -> Self:
        if self.frame_prior is not None and rank != self.rank:
            raise ValueError(
                f"frame_prior fixes the rank at {self.rank}. Drop it to compare ranks."
            )
        return super()._with_rank(rank)

    def _frame_prior(self, rows: Rows) -> Any:
        like, prior = rows.like, self.frame_prior
        if prior is None:
            return StiefelUniform(rows.features, self.rank, dtype=like.dtype, device=like.device)
        if (shape := tuple(prior.batch_shape + prior.event_shape)) != (rows.features, self.rank):
            raise ValueError(
                f"frame_prior must draw one {rows.features} × {self.rank} frame, not shape {shape}."
            )
        return prior

    def _components(self, rows: Rows) -> tuple[Tensor, Tensor]:
        frame = pyro.sample("frame", self._frame_prior(rows))
        if frame.dtype != rows.like.dtype:
            raise TypeError(
                f"The frame is {frame.dtype}, but the data are {rows.like.dtype}. Build "
                "frame_prior from tensors of the data's dtype."
            )
        return frame, pyro.sample("variances", self._variance_prior(rows))

    def _handwritten_components(self, rows: Rows) -> Components:
        variance_prior = self._variance_prior(rows)

        def components(values: Values) -> tuple[Tensor, Tensor, Backward]:
            def backward(
                grad_frame: Tensor, grad_variances: Tensor, with_density: bool
            ) -> tuple[Tensor | float, Values]:
                density, gradient = variance_prior.terms(values["variances"], with_density)
                if self.frame_prior is not None:
                    share, grad_prior = prior_terms(self.frame_prior, values["frame"], with_density)
                    density = density + (0 if share is None else share)
                    grad_frame = grad_frame + grad_prior
                return density, {"frame": grad_frame, "variances": grad_variances + gradient}

            return values["frame"], values["variances"], backward

        return components

    def _start_components(self, rows: Rows, solution: Solution) -> Values:
        frame = solution.frame
        if self.frame_prior is not None:  # The likelihood cannot see signs, but the prior may.
            prior, flips = self._frame_prior(rows), 1 - 2 * identity_like(frame, self.rank)
            gain = prior.log_prob(frame * flips.unsqueeze(-2)) - prior.log_prob(frame)
            frame = torch.where(gain > 0, -frame, frame)
        return {"frame": frame, "variances": solution.variances}

    def _defaults(self, data: Rows, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
        if method != "hmc":
            return super()._defaults(data, method, options)
        start = self._start(data, method, options) | dict(options.get("init") or {})
        variances, noise = (torch.as_tensor(start[x]) for x in ("variances", "noise_variance"))
        is_one_start = variances.dim() == 1 and noise.dim() == 0
        # The chains start at the mode, so warm-up has only the tuning to do.
        return {
            "num_warmup": 300,
            "anchor": is_one_start and is_concentrated(data, variances, noise),
        }

    def _plan(self, data: Rows, method: str, options: Mapping[str, Any]) -> Plan:
        plan, is_wide = self._plain_plan(data, method, options), data.features > data.count
        if method != "hmc" or not self._gains_by_rotation(data):
            return plan
        plan = in_eigenbasis(plan)
        is_left_to_us = "anchor" not in options and "frame" not in (options.get("init") or {})
        return as_span_and_rotation(plan) if is_wide and is_left_to_us else plan

    def _gains_by_rotation(self, rows: Rows) -> bool:
        """Whether turning the rows only turns the posterior, and they are wide enough to gain."""
        has_priors = self.frame_prior is not None or isinstance(self.mean_prior, Distribution)
        is_full = isinstance(rows.matrix, Tensor) and rows.is_complete
        is_invariant = is_full and not (has_priors or self._by_column)
        return is_invariant and rows.features >= _LEAST_FEATURES_TO_ROTATE

    def _symmetry(self, *args: Any, **kwargs: Any) -> Symmetry:
        return column_symmetry(self.rank, ["frame"], ["variances"])
