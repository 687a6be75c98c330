"""Probabilistic PCA with a sparse frame."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pyro
import torch
from pyro.distributions import Gamma, Normal
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._checks import check_choice
from torch_stiefel.distributions import horseshoe_prior, normal_gamma_prior
from torch_stiefel.distributions.givens_priors import Horseshoe
from torch_stiefel.geometry.alignment import column_signs
from torch_stiefel.geometry.givens import angles_to_frame, frame_to_angles
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.infer.density.prior_gradients import prior_terms
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.pca.priors import Gaps, PriorChoice, check_prior
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spectrum import Solution
from torch_stiefel.models.pca.spiked_model import Components, Pull, SpikedModel

_DEFAULT_SCALES = {"horseshoe": 0.01, "normal_gamma": 0.2}
_SLAB_SCALE, _SLAB_DF = math.pi / 4, 10.0
_LEAST_GAP = 0.01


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

    def _components(self, rows: Rows) -> tuple[Tensor, Tensor]:
        n, p = rows.features, self.rank
        kind: dict[str, Any] = {"dtype": rows.like.dtype, "device": rows.like.device}
        if self.prior == "horseshoe":
            slab: dict[str, Any] = {"slab_scale": _SLAB_SCALE, "slab_df": _SLAB_DF}
            frame = horseshoe_prior("frame", n, p, global_scale=self.scale, **slab, **kind)
        else:
            frame = normal_gamma_prior("frame", n, p, shape=self.scale, **kind)
        gaps = pyro.sample("variance_gaps", Gaps(self._variance_law(rows)))
        return frame, pyro.deterministic("variances", Gaps.summed(gaps), event_dim=1)

    def _frame_parts(self, rows: Rows) -> tuple[dict[str, Distribution], Callable[..., Tensor]]:
        """The laws of the frame's latent sites, and the function from those sites to the frame."""
        n, p, scale = rows.features, self.rank, rows.like.new_full((), self.scale)
        if self.prior == "normal_gamma":
            laws = {
                "frame_variance": Gamma(scale, scale),
                "frame_noise": Normal(0 * scale, scale**0),
            }
            return laws, lambda variance, noise: polar(variance.sqrt() * noise)
        horseshoe = Horseshoe(n, p, scale, _SLAB_SCALE, _SLAB_DF)
        laws = {f"frame_{part}": law for part, law in horseshoe.laws.items()}
        return laws, lambda *sites: angles_to_frame(horseshoe.angles(*sites), n, p)

    def _fused_components(self, rows: Rows) -> Components:
        gaps, (laws, frame_of) = Gaps(self._variance_law(rows)), self._frame_parts(rows)

        def components(values: Values) -> tuple[Tensor, Tensor, Pull]:
            variances = Gaps.summed(values["variance_gaps"])
            leaves = [values[name].detach().requires_grad_() for name in laws]
            with torch.enable_grad():
                frame = frame_of(*leaves)

            def pull(
                in_frame: Tensor, in_variances: Tensor, with_density: bool
            ) -> tuple[Tensor | float, Values]:
                density, gradient = gaps.prior.terms(variances, with_density)
                gradients = {"variance_gaps": (in_variances + gradient).cumsum(-1)}
                pulled = torch.autograd.grad(frame, leaves, in_frame)
                for (name, law), gradient in zip(laws.items(), pulled, strict=True):
                    share, slope = prior_terms(law, values[name], with_density)
                    density = density if share is None else density + share
                    gradients[name] = gradient + slope
                return density + gaps.log_orders, gradients

            return frame.detach(), variances, pull

        return components

    def _frame_remedy(self) -> str:
        return "raise scale" + ', or use prior="normal_gamma"' * (self.prior == "horseshoe")

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"prior": self.prior}

    def _start_components(self, rows: Rows, solution: Solution) -> Values:
        frame, variances, _ = solution
        start = {"variance_gaps": Gaps.between(variances).maximum(_LEAST_GAP * variances)}
        if self.prior == "normal_gamma":
            matrix = frame * math.sqrt(rows.features)
            variance = matrix.square() + 0.1
            return start | {"frame_variance": variance, "frame_noise": matrix / variance.sqrt()}
        angles = frame_to_angles(_with_small_angles(frame))
        spread = angles.abs() + self.scale
        return start | {
            "frame_global": frame.new_tensor(self.scale),
            "frame_slab": frame.new_tensor(_SLAB_SCALE**2),
            "frame_local": spread / self.scale,
            "frame_noise": angles / spread * (1 + (spread / _SLAB_SCALE).square()).sqrt(),
        }

    def _defaults(self, data: Rows, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
        # A large loading pins the product of its scale and its noise to a narrow, curved ridge.
        return (
            {"target_acceptance": 0.95}
            if method == "hmc"
            else super()._defaults(data, method, options)
        )

    def _align(self, samples: Values) -> Values:
        if "frame" not in samples:
            return samples
        return samples | {"frame": samples["frame"] * column_signs(samples["frame"])}


def _with_small_angles(frame: Tensor) -> Tensor:
    """The column signs that keep each circular angle within ±π/2: positive leading minors."""
    sizes = range(1, frame.shape[1] + 1)
    minors = torch.stack([torch.linalg.slogdet(frame[:k, :k])[0] for k in sizes])
    signs = torch.where(minors < 0, -1, 1)
    return frame * signs * torch.cat([signs.new_ones(1), signs[:-1]])
