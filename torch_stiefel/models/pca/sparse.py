"""Probabilistic PCA with a sparse frame, and its priors: as Pyro code and as tensor code."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import pyro
import torch
from pyro.distributions import Gamma, Normal
from torch import Tensor

from torch_stiefel._utils.checks import check_choice
from torch_stiefel.distributions import horseshoe_prior, normal_gamma_prior
from torch_stiefel.distributions.givens_priors import Horseshoe
from torch_stiefel.geometry.givens import angles_to_frame, frame_to_angles
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.infer.density.symmetry.group import Symmetry, column_symmetry
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.pca.priors import Gaps, PriorChoice, check_prior
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spectrum import Solution, tilt_variances
from torch_stiefel.models.pca.spiked_model import Backward, Components, SpikedModel
from torch_stiefel.models.plan import Plan

_DEFAULT_SCALES = {"horseshoe": 0.01, "normal_gamma": 0.2}
_LEAST_GAP = 0.01
_RESOLUTION = 1.7  # In standard errors of a loading.
_SLAB_SCALE, _SLAB_DF = math.pi / 4, 10.0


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


class NormalGammaFrame:
    """`normal_gamma_prior` at the site "frame"."""

    sites = "frame_variance", "frame_noise"

    def __init__(self, like: Tensor, rank: int, shape: float) -> None:
        self.size, self.shape = (len(like), rank), like.new_full((), shape)
        self.constant = shape * math.log(shape) - math.lgamma(shape) - math.log(2 * math.pi) / 2

    def sample(self) -> Tensor:
        return normal_gamma_prior("frame", *self.size, shape=self.shape)

    def frame_and_density(self, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """For a batch of chains."""
        return polar(variance.sqrt() * noise), self._log_density(variance, noise)

    def start(self, frame: Tensor) -> Values:
        matrix = frame * math.sqrt(len(frame))
        variance = matrix.square() + 0.1
        return {"frame_variance": variance, "frame_noise": matrix / variance.sqrt()}

    def _log_density(self, variance: Tensor, noise: Tensor, log_spread: Tensor | int = 0) -> Tensor:
        terms = (self.shape - 1) * variance.log() - self.shape * variance - noise.square() / 2
        return (terms - log_spread + self.constant).sum((-2, -1), dtype=torch.float64)


class ResolvedNormalGammaFrame(NormalGammaFrame):
    """The same prior, in coordinates that suit HMC.

    Where the data fix an entry √v z, they hold v and z to a narrow, curved ridge. So HMC moves
    z √(v + e²) in place of z, for the data's `resolution` e in each column. That is the entry
    itself where it is large, and a multiple of z where the data cannot tell it from zero.
    """

    sites = "frame_variance", "frame_entries"

    def __init__(self, like: Tensor, rank: int, shape: float, resolution: Tensor) -> None:
        super().__init__(like, rank, shape)
        self.floor = resolution.square().to(like.dtype)

    def sample(self) -> Tensor:
        prior = Gamma(self.shape, self.shape).expand(self.size).to_event(2)
        variance = pyro.sample("frame_variance", prior)
        spread = (variance + self.floor).sqrt()
        entries = pyro.sample("frame_entries", Normal(0 * spread, spread).to_event(2))
        noise = pyro.deterministic("frame_noise", entries / spread, event_dim=2)
        return pyro.deterministic("frame", polar(variance.sqrt() * noise), event_dim=2)

    def frame_and_density(self, variance: Tensor, entries: Tensor) -> tuple[Tensor, Tensor]:
        spread = (variance + self.floor).sqrt()
        noise = entries / spread
        return polar(variance.sqrt() * noise), self._log_density(variance, noise, spread.log())

    def converted(self, init: Mapping[str, Tensor]) -> Values:
        """Starting values for the plain sites as values for these."""
        init = dict(init)
        for name in NormalGammaFrame.sites:
            init[name] = torch.as_tensor(init[name]).to(self.floor)
            if init[name].shape[-2:] != self.size:
                raise ValueError(f"init[{name!r}] must have shape {self.size}.")
        spread = (init["frame_variance"] + self.floor).sqrt()
        init["frame_entries"] = init.pop("frame_noise") * spread
        return init


class HorseshoeFrame:
    """`horseshoe_prior` at the site "frame"."""

    sites = "frame_global", "frame_slab", "frame_local", "frame_noise"

    def __init__(self, like: Tensor, rank: int, scale: float) -> None:
        self.like, self.size, self.scale = like, (len(like), rank), scale

    def sample(self) -> Tensor:
        return horseshoe_prior(
            "frame",
            *self.size,
            global_scale=self.scale,
            slab_scale=_SLAB_SCALE,
            slab_df=_SLAB_DF,
            dtype=self.like.dtype,
            device=self.like.device,
        )

    @cached_property
    def _parts(self) -> Horseshoe:
        return Horseshoe(*self.size, self.like.new_full((), self.scale), _SLAB_SCALE, _SLAB_DF)

    def frame_and_density(self, *sites: Tensor) -> tuple[Tensor, Tensor]:
        """For a batch of chains."""
        pairs = zip(self._parts.priors.values(), sites, strict=True)
        density = torch.stack([prior.log_prob(value).double() for prior, value in pairs]).sum(0)
        return angles_to_frame(self._parts.angles(*sites), *self.size), density

    def start(self, frame: Tensor) -> Values:
        angles = frame_to_angles(_with_small_angles(frame))
        spread = angles.abs() + self.scale
        return {
            "frame_global": frame.new_tensor(self.scale),
            "frame_slab": frame.new_tensor(_SLAB_SCALE**2),
            "frame_local": spread / self.scale,
            "frame_noise": angles / spread * (1 + (spread / _SLAB_SCALE).square()).sqrt(),
        }


def _with_small_angles(frame: Tensor) -> Tensor:
    """The column signs that keep each circular angle within ±π/2: positive leading minors."""
    sizes = range(1, frame.shape[1] + 1)
    minors = torch.stack([torch.linalg.slogdet(frame[:k, :k])[0] for k in sizes])
    signs = torch.where(minors < 0, -1, 1)
    return frame * signs * torch.cat([signs.new_ones(1), signs[:-1]])
