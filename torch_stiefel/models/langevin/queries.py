"""What can be asked of the posterior of the Langevin model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._checks import check_choice
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.results.summary import Summary
from torch_stiefel.models.langevin.predictive import (
    Components,
    PredictiveCheck,
    check_predictions,
    log_density_spread,
    pooled_sites,
)
from torch_stiefel.models.langevin.summaries import Cones, summarise_angles

# With this many draws a cone's probability is right to about 0.2%.
_CONE_DRAWS = 20_000


class LangevinQueries:
    """The methods of `LangevinModel` that take the posterior which `fit` returned."""

    free_axes: bool

    def sample_predictive(
        self, posterior: Posterior, num_frames: int = 1, *, seed: int | None = None
    ) -> Tensor:
        """New observations for each draw, of shape (chains, draws, num_frames, n, p)."""
        frames = self._components(posterior).sample(num_frames, seed)
        return frames.unflatten(0, (posterior.num_chains, -1))

    def log_predictive_density(
        self, posterior: Posterior, frames: Any, *, joint: bool = False
    ) -> Tensor:
        """The log density of held-out frames (M, n, p), against the uniform probability measure.

        Returns:
            Shape (M,), each frame by itself; or with `joint` one number for all together, which
            needs more draws the larger M is.
        """
        return self._components(posterior).log_density(frames, joint)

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

    def credible_cones(self, posterior: Posterior, *, level: float = 0.9) -> Cones:
        """Cones that hold each column of the mode G Hᵀ with posterior probability `level`."""
        if not self.free_axes:
            return Cones.around(pooled_sites(posterior, "frame")[0], level)
        frame, axes = pooled_sites(posterior, "frame", "axes")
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
        pooled_sites(posterior, site)
        return summarise_angles(posterior.samples[site], posterior.method, level)

    def _components(self, posterior: Posterior) -> Components:
        frame, kappa = (x.double() for x in pooled_sites(posterior, "frame", "concentration"))
        parameter = frame * kappa.unsqueeze(-2)
        if self.free_axes:
            parameter = parameter @ pooled_sites(posterior, "axes")[0].double().mT
        weights = torch.ones_like(posterior.samples["concentration"].flatten(0, 1)[:, :1])
        return Components(weights, parameter.unsqueeze(1), kappa.unsqueeze(1))
