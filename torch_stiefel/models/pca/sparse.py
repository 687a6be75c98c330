"""Probabilistic PCA with a sparse frame."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyro
import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_choice
from torch_stiefel.infer.density.symmetry.group import Symmetry, column_symmetry
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.pca.priors import Gaps, PriorChoice, check_prior
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.sparse_priors import (
    HorseshoeFrame,
    NormalGammaFrame,
    ResolvedNormalGammaFrame,
)
from torch_stiefel.models.pca.spectrum import Solution, tilt_variances
from torch_stiefel.models.pca.spiked_model import Backward, Components, SpikedModel
from torch_stiefel.models.plan import Plan

_DEFAULT_SCALES = {"horseshoe": 0.01, "normal_gamma": 0.2}
_LEAST_GAP = 0.01
_RESOLUTION = 1.7  # In standard errors of a loading.


class SparsePPCA(SpikedModel):
    """`PPCA` with a prior under which most entries of the frame are near zero.

    It takes the same data, and its posterior has the same sites beside those of the prior. The
    variances are ordered in the model itself, as sums of the latent `variance_gaps`, so no draw
    exchanges two sparse columns.

    Args:
        rank: The number of components, less than the number of features and of rows.
        prior: "normal_gamma" for `distributions.normal_gamma_prior`, which treats all features
            alike, or "horseshoe" for `distributions.horseshoe_prior` on the Givens angles, which
            suits data whose feature k has a large loading on component k.
        scale: Smaller is sparser: the gamma's shape, by default 0.2, or the horseshoe's global
            scale, by default 0.01.
        center: As in `PPCA`.
        variance_prior: As in `PPCA`, and on all positive numbers.
        noise_prior: As in `PPCA`.
        mean_prior: As in `PPCA`.
    """

    def __init__(
        self,
        rank: int,
        *,
        prior: str = "normal_gamma",
        scale: float | None = None,
        center: bool = True,
        variance_prior: PriorChoice = None,
        noise_prior: PriorChoice = None,
        mean_prior: PriorChoice = None,
    ) -> None:
        super().__init__(rank, center, variance_prior, noise_prior, mean_prior)
        check_prior("variance_prior", variance_prior, fills=True)
        check_choice("prior", prior, tuple(_DEFAULT_SCALES))
        self.prior, self.scale = prior, _DEFAULT_SCALES[prior] if scale is None else float(scale)
        if not 0 < self.scale < math.inf:
            raise ValueError(f"scale must be positive and finite, but is {scale}.")

    def _frame_prior(self, rows: Rows) -> Any:
        if rows.resolution is not None:
            return ResolvedNormalGammaFrame(rows.like, self.rank, self.scale, rows.resolution)
        kind = HorseshoeFrame if self.prior == "horseshoe" else NormalGammaFrame
        return kind(rows.like, self.rank, self.scale)

    def _components(self, rows: Rows) -> tuple[Tensor, Tensor]:
        frame = self._frame_prior(rows).sample()
        gaps = pyro.sample("variance_gaps", Gaps(self._variance_prior(rows)))
        return frame, pyro.deterministic("variances", Gaps.summed(gaps), event_dim=1)

    def _handwritten_components(self, rows: Rows) -> Components:
        gaps, prior = Gaps(self._variance_prior(rows)), self._frame_prior(rows)

        def components(values: Values) -> tuple[Tensor, Tensor, Backward]:
            variances = Gaps.summed(values["variance_gaps"])
            leaves = [values[name].detach().requires_grad_() for name in prior.sites]
            with torch.enable_grad():
                frame, share = prior.frame_and_density(*leaves)

            def backward(
                grad_frame: Tensor, grad_variances: Tensor, with_density: bool
            ) -> tuple[Tensor | float, Values]:
                density, grad_prior = gaps.prior.terms(variances, with_density)
                cotangents = grad_frame, torch.ones_like(share)
                products = torch.autograd.grad((frame, share), leaves, cotangents)
                gradients = dict(zip(prior.sites, products, strict=True))
                gradients["variance_gaps"] = (grad_variances + grad_prior).cumsum(-1)
                return density + share.detach() + gaps.log_orders, gradients

            return frame.detach(), variances, backward

        return components

    def _start_components(self, rows: Rows, solution: Solution) -> Values:
        frame, variances, _ = solution
        gaps = Gaps.between(variances).maximum(_LEAST_GAP * variances)
        return self._frame_prior(rows).start(frame) | {"variance_gaps": gaps}

    def _frame_remedy(self) -> str:
        return "raise scale" + ', or use prior="normal_gamma"' * (self.prior == "horseshoe")

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"prior": self.prior}

    def _defaults(self, data: Rows, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
        if method != "hmc":
            return super()._defaults(data, method, options)
        # A large loading pins the product of its scale and its noise to a narrow, curved ridge.
        return {"target_acceptance": 0.95}

    def _plan(self, data: Rows, method: str, options: Mapping[str, Any]) -> Plan:
        if method != "hmc" or self.prior == "horseshoe":
            return self._plain_plan(data, method, options)
        plan = self._plain_plan(data, method, {"target_acceptance": 0.9, **options})
        return _in_resolved_coordinates(plan)

    def _symmetry(self, *args: Any, **kwargs: Any) -> Symmetry:
        signed = ["frame_noise", "frame_entries"] if self.prior == "normal_gamma" else []
        return column_symmetry(self.rank, ["frame", *signed])


def _in_resolved_coordinates(plan: Plan) -> Plan:
    """Sample `ResolvedNormalGammaFrame`, and report the sites of the plain prior."""
    model, (rows,), init = plan.model, plan.args, plan.options["init"]
    errors = tilt_variances(rows, *model._classical(rows)[1:]).sqrt()
    rows = replace(rows, resolution=_RESOLUTION * errors)
    plan = replace(plan, args=(rows,)).with_options(init=model._frame_prior(rows).converted(init))
    if plan.options.get("keep") is None:
        return plan.with_options(keep=[*init, "frame", "variances", *["mean"] * model.center])
    return plan
