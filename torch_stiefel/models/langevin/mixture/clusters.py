"""What the mixture's engines share: its distribution, cluster statistics and a start."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.distributions import FrameDistribution
from torch_stiefel.geometry.batched import add_at_
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.hmc import Differentiated
from torch_stiefel.infer.optim.lbfgs import maximise
from torch_stiefel.models.langevin.base import Sample
from torch_stiefel.models.langevin.family import LogDensity, distribution_type
from torch_stiefel.special.langevin import log_normalizer


class MixtureOfFrames(FrameDistribution):
    """One observation, given log weights (..., K), G (..., K, n, p) and float64 κ (..., K or 1, p).

    As under Pyro's plates, their batch shape is empty or ends in 1, where the observations go.
    """

    def __init__(self, log_weights: Tensor, frame: Tensor, kappa: Tensor, special: bool) -> None:
        self.log_weights, self.kappa, self.special = log_weights, kappa, special
        self.parameter, (n, p) = frame * kappa.unsqueeze(-2), frame.shape[-2:]
        super().__init__(n, p, self.parameter.shape[:-3], special=special, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        offset = self.log_weights - log_normalizer(self.kappa, self.n, self.special)
        parameter = self.parameter.squeeze(-4) if self.parameter.dim() > 3 else self.parameter
        return (value.flatten(-2).double() @ parameter.flatten(-2).mT + offset).logsumexp(-1)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = torch.Size((*sample_shape, *self.batch_shape))
        chosen = torch.distributions.Categorical(logits=self.log_weights).expand(shape).sample()
        parameters = self.parameter.expand(*shape, -1, -1, -1)
        parameter = parameters.take_along_dim(chosen[..., None, None, None], -3).squeeze(-3)
        return distribution_type(self.special)(parameter).sample().to(self.log_weights.dtype)


class Clustering(NamedTuple):
    """The data, the concentration of the Dirichlet process, and whether clusters share one κ."""

    data: Sample
    alpha: float
    shared: bool

    def identity(self) -> list[Tensor]:
        """Tensors by which a checkpoint knows this problem."""
        return [*self.data.identity(), self.data.total.new_tensor([self.alpha, self.shared])]

    def statistics(self, labels: Tensor, slots: int) -> tuple[Tensor, Tensor]:
        """The counts (chains, K) and sums (chains, K, n, p) under labels (chains, N)."""
        chains, frames = len(labels), self.data.frames
        index = (labels + slots * torch.arange(chains, device=labels.device)[:, None]).flatten()
        counts = torch.bincount(index, minlength=chains * slots).to(frames.dtype)
        sums = frames.new_zeros(chains * slots, *frames.shape[1:])
        add_at_(sums, 0, index, frames.repeat(chains, 1, 1))
        return counts.view(chains, slots), sums.unflatten(0, (chains, slots))

    def pool(self, counts: Tensor, alignment: Tensor) -> tuple[Tensor, Tensor]:
        """The counts (..., K) and diagonals of GᵀS (..., K, p) behind each distinct κ."""
        if self.shared:
            return counts.sum(-1, keepdim=True), alignment.sum(-2, keepdim=True)
        return counts, alignment

    def conditional(self, counts: Tensor, alignment: Tensor) -> LogDensity:
        """The log density of the coordinates of each distinct κ, from pooled statistics."""
        family = self.data.family
        return family.conditional(alignment, lambda kappa: counts * family.log_normalizer(kappa))

    def start(self, chains: int, slots: int) -> Values:
        """Clusters around seeds spread as in k-means++: "labels", "frame", "position" of κ."""
        flat = self.data.frames.flatten(1)
        distance = flat.new_full((chains, len(flat)), 8.0 * self.data.family.p)
        labels = torch.zeros_like(distance, dtype=torch.long)
        for slot in range(slots):
            seeds = flat[torch.multinomial(distance + 1e-300, 1).squeeze(-1)]
            to_seed = torch.cdist(seeds, flat).square()
            labels = torch.where(to_seed < distance, slot, labels)
            distance = distance.minimum(to_seed)
        counts, sums = self.statistics(labels, slots)
        frame = self.data.family.mode(sums)
        counts, alignment = self.pool(counts, (frame * sums).sum(-2))
        density = Differentiated(self.conditional(counts, alignment))
        position = maximise(density, torch.ones_like(alignment), longest_step=2.0).position
        return {"labels": labels, "frame": frame, "position": position}


def with_unseen_cluster(samples: Values) -> Values:
    """Add a last component with the spare weight, and make every unused one uniform.

    A cluster not yet seen has a uniform G, so its predictive distribution is the one with κ = 0.
    """
    weights, changes = samples["weights"], {}
    used = pad(weights > 0, (0, 1)).unsqueeze(-1)
    if (kappa := samples.get("concentration")) is not None:
        changes["concentration"] = pad(kappa.expand(*weights.shape, -1), (0, 0, 0, 1)) * used
    if (frame := samples.get("frame")) is not None:
        filler = identity_like(frame, *frame.shape[-2:])
        changes["frame"] = pad(frame, (0, 0, 0, 0, 0, 1)).where(used.unsqueeze(-1), filler)
    spare = (1 - weights.sum(-1, keepdim=True)).clamp(min=0)
    return samples | changes | {"weights": torch.cat([weights, spare], -1)}
