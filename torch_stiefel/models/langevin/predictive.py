"""Predictions from draws of a mixture of one or more Langevin distributions."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_count
from torch_stiefel._utils.random import seeded
from torch_stiefel.geometry.observations import Observations, read_frames
from torch_stiefel.infer.results.memory import check_draws_fit
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.langevin.family import distribution_type
from torch_stiefel.models.predictive_check import PredictiveCheck
from torch_stiefel.special.langevin import log_normalizer

_ENTRIES_AT_ONCE = 2**22
_COMPONENTS_AT_ONCE = 2**11
_MOST_FRAMES = 10**8


class Components(NamedTuple):
    """For each of D draws, K components: weights (D, K), parameters (D, K, n, p) and κ (D, K, p).

    The last two are float64, and results take the dtype of the weights. With `special` the
    components are on the rotations.
    """

    weights: Tensor
    parameter: Tensor
    concentration: Tensor
    special: bool

    @classmethod
    def of(cls, posterior: Posterior, weights: Tensor, parameter: Tensor, kappa: Tensor) -> Self:
        return cls(weights, parameter, kappa.double(), posterior.info.get("special", False))

    def read(self, frames: Any) -> Observations:
        """Checked frames of the fitted shape."""
        observed = read_frames(frames, minimum=1)
        if observed.frames.shape[1:] != self.parameter.shape[2:]:
            raise ValueError(
                f"The model was fitted to frames of shape {tuple(self.parameter.shape[2:])}, but "
                f"these have {tuple(observed.frames.shape[1:])}."
            )
        if self.special:
            observed = read_frames(frames, special=True, minimum=1)
        return observed._replace(frames=observed.frames.to(self.parameter.device))

    def log_terms(self, frames: Tensor) -> Iterator[Tensor]:
        """log (weight × density) for float64 frames (M, n, p), in blocks (some draws, K, M)."""
        parts = min(_COMPONENTS_AT_ONCE, _ENTRIES_AT_ONCE // len(frames))
        size = max(1, parts // self.weights.shape[1])
        for weights, parameter, kappa in zip(*(part.split(size) for part in self[:3]), strict=True):
            offset = weights.double().log() - log_normalizer(kappa, frames.shape[1], self.special)
            yield parameter.flatten(-2) @ frames.flatten(1).mT + offset.unsqueeze(-1)

    def log_density(self, frames: Any, joint: bool) -> Tensor:
        """The log of the density's mean over draws: of each frame, or of all together."""
        observed, total = self.read(frames), None
        for terms in self.log_terms(observed.frames):
            block = terms.logsumexp(1)
            block = (block.sum(-1) if joint else block).logsumexp(0)
            total = block if total is None else total.logaddexp(block)
        assert total is not None
        return (total - math.log(len(self.weights))).to(observed.dtype)

    def sample(self, num_frames: int, seed: int | None) -> Tensor:
        """New frames of shape (D, num_frames, n, p)."""
        check_count("num_frames", num_frames, maximum=_MOST_FRAMES)
        size = num_frames * self.parameter[:, 0].numel() * self.parameter.itemsize
        check_draws_fit({"frames": size}, self.parameter.device, "Lower num_frames.")
        kind = distribution_type(self.special)
        with seeded(seed):
            if self.weights.shape[1] == 1:
                frames = kind(self.parameter[:, 0]).sample((num_frames,)).transpose(0, 1)
            else:
                chosen = torch.multinomial(self.weights, num_frames, replacement=True)
                parameter = self.parameter.take_along_dim(chosen[..., None, None], 1)
                parts = parameter.flatten(0, 1).split(_COMPONENTS_AT_ONCE * 8)
                frames = torch.cat([kind(part).sample() for part in parts]).view(parameter.shape)
        return frames.to(self.weights.dtype)


def log_density_spread(frames: Tensor, parameter: Tensor) -> Tensor:
    """The standard deviation of the log densities, which outliers and heavy tails inflate."""
    return (frames * parameter.unsqueeze(-3)).sum((-2, -1)).std(-1, correction=0)


def check_predictions(
    components: Components,
    frames: Any,
    discrepancy: Callable[[Tensor, Tensor], Tensor],
    num_samples: int,
    seed: int | None,
) -> PredictiveCheck:
    """Replicate the data at up to `num_samples` evenly spaced draws of a single distribution."""
    check_count("num_samples", num_samples)
    data = components.read(frames).frames
    parameters = components.parameter[:, 0]
    parameters = parameters[:: math.ceil(len(parameters) / num_samples)]
    kind, pairs = distribution_type(components.special), []
    with seeded(seed):
        for parameter in parameters.split(max(1, _ENTRIES_AT_ONCE // data.numel())):
            replicas = kind(parameter).sample((len(data),)).transpose(0, 1)
            pair = [discrepancy(x, parameter) for x in (data.expand_as(replicas), replicas)]
            if pair[0].shape != parameter.shape[:1]:
                raise ValueError(
                    f"discrepancy must give one number a draw, {len(parameter)} here, but gave "
                    f"shape {tuple(pair[0].shape)}."
                )
            pairs.append(torch.stack(pair))
    observed, replicated = torch.cat(pairs, 1).to(components.weights.dtype)
    return PredictiveCheck(observed, replicated, float((replicated >= observed).double().mean()))
