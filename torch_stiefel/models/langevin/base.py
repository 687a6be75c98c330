"""What the two models share: reading frames, and predicting new ones."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel._utils.warnings import warn
from torch_stiefel.geometry.batched import svdvals
from torch_stiefel.geometry.observations import (
    is_scipy_rotation,
    read_frames,
    row_labels,
    warn_if_one_component,
)
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.results.predictions import Observations, OneSite
from torch_stiefel.models.base import ReadyModel
from torch_stiefel.models.langevin.family import Family
from torch_stiefel.models.langevin.predictive import Components
from torch_stiefel.models.langevin.priors import WeakPrior
from torch_stiefel.models.langevin.rough_posterior import Grid
from torch_stiefel.models.prior_conflict import Influence

_LEAST_VARIANCE = 0.25**2 / 12  # Of a coordinate that keeps to one cell of the grid.


class Sample(NamedTuple):
    """Checked data in float64: frames (N, n, p), their sum, the results' dtype, and any labels."""

    frames: Tensor
    total: Tensor
    dtype: torch.dtype
    family: Family
    labels: list[str] | None
    is_summed: bool = True  # Whether the Pyro code may use the sum alone.

    def in_dtype(self, sites: Values) -> Values:
        """The floating-point sites in the dtype of the results."""
        return {name: x.to(self.dtype) if x.is_floating_point() else x for name, x in sites.items()}

    def identity(self) -> list[Tensor]:
        """Tensors by which a checkpoint knows the data and the prior on κ."""
        family, probes = self.family, self.total.new_tensor([[-2.0], [1.0], [4.0]])
        return [self.frames, family.strength(probes), family.log_prior(probes) + family.special]

    def prior_influence(self, counts: Tensor, sums: Tensor) -> Influence:
        """Compare κ under the prior and under the weak one, in groups (K,) with sums (K, n, p).

        Unlike a test on the draws, this sees a conflict with few frames and with any labelling.
        """
        weak, moments = Family(WeakPrior(self.total), self.total, self.family.special), []
        for family in (self.family, weak):
            grid = Grid(family, len(self.frames))
            found, logs = grid.posterior(counts, sums), grid.strengths.log1p()
            moments.append((found.expect(logs), found.expect(logs.square())))
        (ours, _), (free, square) = moments
        stds = (free - ours) / (square - free.square()).clamp(min=_LEAST_VARIANCE).sqrt()
        # A sum that uniform frames could give shows no concentration, though the grid finds some.
        # A few can agree about one axis, as any three rotations do, but hardly about all.
        (n, p), sizes = sums.shape[-2:], svdvals(sums)
        chance = counts.sqrt() * (1 + math.sqrt(p / n))
        is_noise = (sizes[..., 0] < chance) & (sizes[..., -1] < 0.9 * counts)
        stds = stds.masked_fill(is_noise.unsqueeze(-1) & (free > ours), 0)
        held, alone = ours.expm1(), free.expm1()
        remedy = (
            'The data alone give about {alone}. Pass concentration_prior="weak", or a '
            "distribution on the scale of the data."
        )
        return Influence("'concentration'", held, alone - held, stds, remedy)

    def warn_if_identical(self) -> None:
        """Say so when the likelihood grows without bound in every concentration."""
        count = len(self.frames)
        if torch.linalg.svdvals(self.total / count)[-1] > 1 - 1e-12:
            cause = "The frames are all identical" if count > 1 else "There is only one observation"
            warn(f"{cause}, so only its prior keeps the concentration finite.", UserWarning)


class FrameModel(ReadyModel):
    """A model whose every draw is a mixture of one or more matrix Langevin distributions."""

    concentration_prior: Distribution
    special: bool | None = None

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

    def _components(self, posterior: Posterior) -> Components:
        """The distributions of each draw."""
        raise NotImplementedError

    def _sites(self, posterior: Posterior, *names: str) -> list[Tensor]:
        """These sites with the chains joined, if the posterior is one of this model."""
        self._check_fitted(posterior)
        for name in names:
            if name not in posterior.samples:
                raise ValueError(
                    f"The posterior has no site {name!r}. Pass one that this model's fit returned, "
                    "and do not leave the site out with keep."
                )
            if posterior.samples[name].dim() != 2 + len(self.dims.get(name, ())):
                raise ValueError(f"The site {name!r} is not that of a {self._kind()}.")
        return [posterior.samples[name].flatten(0, 1) for name in names]

    def _check_fitted(self, posterior: Posterior, data: Any = None) -> None:
        super()._check_fitted(posterior, data)
        if self.special not in (None, fitted := posterior.info.get("special", False)):
            raise ValueError(f"The posterior was fitted with special={fitted}. Use that model.")

    def _is_special(self, frames: Any) -> bool:
        if isinstance(frames, Sample):
            return frames.family.special
        return is_scipy_rotation(frames) if self.special is None else self.special

    def _parse(self, data: Any, drop_invalid: bool = False) -> Sample:
        if isinstance(data, Sample):
            return data
        special, labels = self._is_special(data), row_labels(data)
        observed = read_frames(data, special=special, drop_invalid=drop_invalid, minimum=1)
        total = observed.frames.sum(0)
        labels = labels and [str(labels[row]) for row in observed.rows.tolist()]
        family = Family(self.concentration_prior, total, special)
        return Sample(observed.frames, total, observed.dtype, family, labels)

    def _warn_if_rotations(self, data: Sample) -> None:
        if self.special is None and not data.family.special:
            warn_if_one_component(data.frames)

    def _observed(self, frames: Any) -> Tensor:
        """Checked and projected frames, unless they come from latent sites of a larger model."""
        if isinstance(frames, Tensor) and (frames.requires_grad or not has_values(frames)):
            return frames
        if not isinstance(frames, Sample):
            frames = read_frames(frames, special=self._is_special(frames), minimum=1)
        return frames.frames.to(frames.dtype)

    def _data_parts(self, data: Sample) -> dict[str, Tensor]:
        return {"rotations" if data.family.special else "frames": data.frames}

    def _identity(self, data: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return super()._identity(data) | {"special": self._is_special(data)}

    def _direct_observations(
        self, posterior: Posterior, frames: Any, **description: Any
    ) -> Observations:
        data = self._parse(frames, **description)

        def components(draws: Values) -> Components:
            samples = {name: value[None] for name, value in draws.items()}
            return self._components(Posterior(samples, info=posterior.info))

        def log_density(draws: Values) -> Tensor:
            terms = components(draws).log_terms(observed)
            return torch.cat([block.logsumexp(1) for block in terms]).to(data.dtype)

        first = components({name: value[0, :1] for name, value in posterior.samples.items()})
        observed = first.read(data.frames).frames
        return OneSite(
            "frames",
            observed.to(data.dtype),
            log_density,
            lambda draws: components(draws).sample(len(observed), None),
        )
