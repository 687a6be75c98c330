"""Reading a fit of one distribution: cones, angles and a predictive check."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_choice
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.results.summary import Summary
from torch_stiefel.models.langevin.base import FrameModel
from torch_stiefel.models.langevin.predictive import (
    Components,
    PredictiveCheck,
    check_predictions,
    log_density_spread,
)
from torch_stiefel.models.langevin.single.cones import Cones, summarise_angles

# With this many draws a cone's probability is right to about 0.2%.
_CONE_DRAWS = 20_000


class Reports(FrameModel):
    """The methods of `LangevinModel` that take the posterior which `fit` returned."""

    free_axes: bool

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
        return Components(
            torch.ones_like(kappa[:, :1]),
            parameter[:, None],
            kappa[:, None].double(),
            posterior.info.get("special", False),
        )

    def _settings(self) -> dict[str, Any]:
        return {"free_axes": self.free_axes}

    def _check_fitted(self, posterior: Posterior, data: Any = None) -> None:
        super()._check_fitted(posterior, data)
        if "axes" in posterior.samples and not self.free_axes:
            raise ValueError(
                "The posterior has the site 'axes'. Use the model with free_axes=True."
            )
