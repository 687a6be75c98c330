"""What the mixture's two engines share: the problem, cluster statistics and a first partition."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.langevin.kernels import LogDensity, climb
from torch_stiefel.models.langevin.priors import Coordinates
from torch_stiefel.special import log_langevin_normalizer


class MixtureProblem(NamedTuple):
    """The data (N, n, p) in float64, and the model's settings."""

    frames: Tensor
    alpha: float
    shared: bool
    coordinates: Coordinates
    dtype: torch.dtype

    def log_normalizer(self, concentration: Tensor) -> Tensor:
        return log_langevin_normalizer(concentration, self.frames.shape[1])

    def statistics(self, labels: Tensor, slots: int) -> tuple[Tensor, Tensor]:
        """The counts (chains, K) and sums (chains, K, n, p) under labels (chains, N)."""
        chains, frames = len(labels), self.frames
        index = (labels + slots * torch.arange(chains, device=labels.device)[:, None]).flatten()
        counts = torch.bincount(index, minlength=chains * slots).to(frames.dtype)
        sums = frames.new_zeros(chains * slots, *frames.shape[1:])
        sums.index_add_(0, index, frames.repeat(chains, 1, 1))
        return counts.view(chains, slots), sums.unflatten(0, (chains, slots))

    def pool(self, counts: Tensor, alignment: Tensor) -> tuple[Tensor, Tensor]:
        """The counts (..., K) and diagonals of GᵀS (..., K, p) behind each distinct κ."""
        if self.shared:
            return counts.sum(-1, keepdim=True), alignment.sum(-2, keepdim=True)
        return counts, alignment

    def conditional(self, counts: Tensor, alignment: Tensor) -> LogDensity:
        """The log density of the coordinates of each distinct κ, from pooled statistics."""

        def log_density(position: Tensor) -> Tensor:
            kappa = self.coordinates.concentration(position)
            likelihood = (kappa * alignment).sum(-1) - counts * self.log_normalizer(kappa)
            return self.coordinates.log_prior(position, kappa) + likelihood

        return log_density

    def start(self, chains: int, slots: int) -> tuple[Tensor, Tensor, Tensor]:
        """Labels around seeds spread as in k-means++, and each cluster's G and κ coordinates."""
        flat = self.frames.flatten(1)
        distance = flat.new_full((chains, len(flat)), 8.0 * self.frames.shape[-1])
        labels = torch.zeros_like(distance, dtype=torch.long)
        for slot in range(slots):
            seeds = flat[torch.multinomial(distance + 1e-300, 1).squeeze(-1)]
            to_seed = torch.cdist(seeds, flat).square()
            labels = torch.where(to_seed < distance, slot, labels)
            distance = distance.minimum(to_seed)
        counts, sums = self.statistics(labels, slots)
        left, _, right = torch.linalg.svd(sums, full_matrices=False)
        counts, alignment = self.pool(counts, (left @ right * sums).sum(-2))
        position = climb(self.conditional(counts, alignment), torch.ones_like(alignment), 25)
        return labels, left @ right, position


def pad_components(samples: Values, slots: int) -> Values:
    """Fill up to `slots` components with uniform laws, the last of which takes the spare weight.

    A cluster not yet seen has a uniform G, so its predictive law is the one with κ = 0.
    """
    frame, weights = samples["frame"], samples["weights"]
    *batch, used, n, p = frame.shape
    filler = identity_like(frame, n, p).expand(*batch, slots - used, n, p)
    weights = torch.nn.functional.pad(weights, (0, slots - used))
    weights[..., -1] = (1 - weights.sum(-1)).clamp(min=0)
    kappa = samples["concentration"].expand(*batch, used, p) * (samples["weights"] > 0)[..., None]
    return samples | {
        "weights": weights,
        "frame": torch.cat([frame, filler], -3),
        "concentration": torch.nn.functional.pad(kappa, (0, 0, 0, slots - used)),
    }
