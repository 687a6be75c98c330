"""What can be asked of the posterior of the Langevin mixture."""

from typing import Any

import torch
from torch import Tensor

from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.langevin import partitions
from torch_stiefel.models.langevin.predictive import Components, pooled_sites


class MixtureQueries:
    """The methods of `LangevinMixture` that take the posterior which `fit` returned."""

    def co_clustering(self, posterior: Posterior, rows: Any = None) -> Tensor:
        """The probability that each pair of observations shares a cluster, of shape (N, N).

        Args:
            posterior: The fit.
            rows: Indices or a mask of the observations to compare. At most 20000 can be.
        """
        (assignments,) = pooled_sites(posterior, "assignments")
        floating = (site for site in posterior.samples.values() if site.is_floating_point())
        like = next(floating, assignments.new_empty(0, dtype=torch.float64))
        return partitions.co_clustering(assignments if rows is None else assignments[:, rows], like)

    def cluster_count_probabilities(self, posterior: Posterior) -> Tensor:
        """Entry k is the posterior probability that the observations form exactly k clusters."""
        (counts,) = pooled_sites(posterior, "num_clusters")
        return torch.bincount(counts).double() / len(counts)

    def point_clustering(self, posterior: Posterior) -> Tensor:
        """One partition that misjudges few pairs (Binder's loss): labels (N,), 0 the largest."""
        return partitions.point_clustering(*pooled_sites(posterior, "assignments"))

    def log_predictive_density(
        self, posterior: Posterior, frames: Any, *, joint: bool = False
    ) -> Tensor:
        """The log density of new frames (M, n, p), against the uniform probability measure.

        Returns:
            Shape (M,). With `joint`, one number: the frames as independent given each draw.
        """
        return mixture_components(posterior).log_density(frames, joint)

    def sample_predictive(
        self, posterior: Posterior, num_frames: int = 1, *, seed: int | None = None
    ) -> Tensor:
        """New observations for each draw, of shape (chains, draws, num_frames, n, p)."""
        frames = mixture_components(posterior).sample(num_frames, seed)
        return frames.unflatten(0, (posterior.num_chains, -1))


def mixture_components(posterior: Posterior) -> Components:
    """The laws that a posterior's draws mix."""
    weights, frame, kappa = pooled_sites(posterior, "weights", "frame", "concentration")
    kappa = kappa.double()
    return Components(weights, frame.double() * kappa.unsqueeze(-2), kappa)
