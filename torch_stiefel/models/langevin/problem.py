"""What the Langevin model needs of its data, and a first estimate of its parameters."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel._warnings import warn
from torch_stiefel.geometry.observations import Observations, is_scipy_rotation, read_frames
from torch_stiefel.models.langevin.kernels import climb
from torch_stiefel.models.langevin.priors import Coordinates
from torch_stiefel.special import log_langevin_normalizer

# The exact normaliser of wider frames is too slow to spend on a starting point.
_EXACT_START_UP_TO = 6


def frames_to_observe(frames: Any) -> Tensor:
    """Checked and projected frames, unless they come from latent sites of a larger model."""
    if isinstance(frames, Tensor) and (frames.requires_grad or not has_values(frames)):
        return frames
    observed = read_frames(frames, minimum=1)
    return observed.frames.to(observed.dtype)


def read_data(data: Any, drop_invalid: bool) -> Observations:
    """The frames to fit; the models have no law that keeps to the rotations."""
    if is_scipy_rotation(data):
        raise TypeError(
            "This model's law on 3 × 3 matrices includes reflections. A rotation is the same thing "
            "as its first two columns, so pass rotations.as_matrix()[..., :2]."
        )
    return read_frames(data, drop_invalid=drop_invalid, minimum=1)


def warn_if_identical(frames: Tensor) -> None:
    """Say so when the likelihood grows without bound in every concentration."""
    if torch.linalg.svdvals(frames.mean(0))[-1] > 1 - 1e-12:
        cause = (
            "The frames are all identical" if len(frames) > 1 else "There is only one observation"
        )
        warn(f"{cause}, so only its prior keeps the concentration finite.", UserWarning)


class Problem(NamedTuple):
    """The sufficient statistics and the priors, in float64.

    Attributes:
        total: S, the sum of the observations, (n, p).
        size: N.
        frame_prior: The parameter of the Langevin prior on G, (n, p); zero if it is uniform.
        axes_prior: That on H, (p, p), or None if H is fixed at I.
        concentration: κ, (p,), if it is known.
        coordinates: The prior on each κ.
        dtype: That of the results.
    """

    total: Tensor
    size: int
    frame_prior: Tensor
    axes_prior: Tensor | None
    concentration: Tensor | None
    coordinates: Coordinates
    dtype: torch.dtype

    def estimate(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """Roughly the posterior mode: the coordinates of κ, then G and H."""
        total, axes, (n, p) = self.total, None, self.total.shape
        if self.axes_prior is not None:
            axes = torch.linalg.svd(total, full_matrices=False).Vh.mT
            if self.concentration is not None:
                axes = axes[:, self.concentration.argsort(descending=True).argsort()]
            total = total @ axes
        # With H free the order and signs of the columns are still open, so the prior is no guide.
        prior = self.frame_prior if axes is None else 0
        method = "auto" if p <= _EXACT_START_UP_TO else "saddlepoint"

        def profile(position: Tensor) -> Tensor:
            kappa = self.coordinates.concentration(position)
            best_fit = torch.linalg.svdvals(total * kappa + prior).sum()
            normalizer = self.size * log_langevin_normalizer(kappa, n, method=method)
            return self.coordinates.log_prior(position, kappa) + best_fit - normalizer

        position, kappa = total.new_ones(p), self.concentration
        if kappa is None:
            position = climb(profile, position)
            kappa = self.coordinates.concentration(position)
        left, _, right = torch.linalg.svd(total * kappa + prior, full_matrices=False)
        return position, left @ right, axes
