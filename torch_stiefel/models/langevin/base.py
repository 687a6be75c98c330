"""What the two models share: reading frames, and predicting new ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel._warnings import warn
from torch_stiefel.geometry.observations import is_scipy_rotation, read_frames
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.base import ReadyModel
from torch_stiefel.models.langevin.family import Family
from torch_stiefel.models.langevin.predictive import Components


class Sample(NamedTuple):
    """Checked data in float64: frames (N, n, p), their sum, and the dtype of the results."""

    frames: Tensor
    total: Tensor
    dtype: torch.dtype
    family: Family

    def in_dtype(self, sites: Values) -> Values:
        """The floating-point sites in the dtype of the results."""
        return {name: x.to(self.dtype) if x.is_floating_point() else x for name, x in sites.items()}

    def identity(self) -> list[Tensor]:
        """Tensors by which a checkpoint knows the data and the prior on κ."""
        probes = self.total.new_tensor([[-2.0], [1.0], [4.0]])
        return [self.frames, self.family.concentration(probes), self.family.log_prior(probes)]

    def warn_if_identical(self) -> None:
        """Say so when the likelihood grows without bound in every concentration."""
        count = len(self.frames)
        if torch.linalg.svdvals(self.total / count)[-1] > 1 - 1e-12:
            cause = "The frames are all identical" if count > 1 else "There is only one observation"
            warn(f"{cause}, so only its prior keeps the concentration finite.", UserWarning)


class FrameModel(ReadyModel):
    """A model of frames whose every draw is a mixture of matrix Langevin laws, perhaps of one."""

    concentration_prior: Distribution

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
        """The laws of each draw."""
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

    def _parse(self, data: Any, drop_invalid: bool = False) -> Sample:
        if isinstance(data, Sample):
            return data
        if is_scipy_rotation(data):
            raise TypeError(
                "This model's law on 3 × 3 matrices includes reflections. A rotation is the same "
                "thing as its first two columns, so pass rotations.as_matrix()[..., :2]."
            )
        observed = read_frames(data, drop_invalid=drop_invalid, minimum=1)
        total = observed.frames.sum(0)
        return Sample(
            observed.frames, total, observed.dtype, Family(self.concentration_prior, total)
        )

    def _observed(self, frames: Any) -> Tensor:
        """Checked and projected frames, unless they come from latent sites of a larger model."""
        if isinstance(frames, Tensor) and (frames.requires_grad or not has_values(frames)):
            return frames
        observed = frames if isinstance(frames, Sample) else read_frames(frames, minimum=1)
        return observed.frames.to(observed.dtype)

    def _data_parts(self, data: Sample) -> dict[str, Tensor]:
        return {"frames": data.frames}

    def _pointwise_log_likelihood(self, frames: Any) -> Callable[[Values], Values] | None:
        if not type(self).__call__.__module__.startswith("torch_stiefel."):
            return None
        data = self._parse(frames)

        def of_draw(draw: Values) -> Values:
            alone = Posterior({name: value[None, None] for name, value in draw.items()})
            (terms,) = self._components(alone).log_terms(data.frames)
            return {"frames": terms[0].logsumexp(0).to(data.dtype)}

        return of_draw
