"""The frame's priors in `SparsePPCA`: as Pyro code, as plain tensor code, and where to start."""

import math
from collections.abc import Mapping
from functools import cached_property

import pyro
import torch
from pyro.distributions import Gamma, Normal
from torch import Tensor

from torch_stiefel.distributions import horseshoe_prior, normal_gamma_prior
from torch_stiefel.distributions.givens_priors import Horseshoe
from torch_stiefel.geometry.givens import angles_to_frame, frame_to_angles
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.infer.density.tuned import Values

_SLAB_SCALE, _SLAB_DF = math.pi / 4, 10.0


class NormalGammaFrame:
    """`normal_gamma_prior` at the site "frame"."""

    sites = "frame_variance", "frame_noise"

    def __init__(self, like: Tensor, rank: int, shape: float) -> None:
        self.size, self.shape = (len(like), rank), like.new_full((), shape)
        self.constant = shape * math.log(shape) - math.lgamma(shape) - math.log(2 * math.pi) / 2

    def sample(self) -> Tensor:
        return normal_gamma_prior("frame", *self.size, shape=self.shape)

    def frame_and_density(self, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """For a batch of chains."""
        return polar(variance.sqrt() * noise), self._log_density(variance, noise)

    def start(self, frame: Tensor) -> Values:
        matrix = frame * math.sqrt(len(frame))
        variance = matrix.square() + 0.1
        return {"frame_variance": variance, "frame_noise": matrix / variance.sqrt()}

    def _log_density(self, variance: Tensor, noise: Tensor, log_spread: Tensor | int = 0) -> Tensor:
        terms = (self.shape - 1) * variance.log() - self.shape * variance - noise.square() / 2
        return (terms - log_spread + self.constant).sum((-2, -1), dtype=torch.float64)


class ResolvedNormalGammaFrame(NormalGammaFrame):
    """The same prior, in coordinates that suit HMC.

    Where the data fix an entry √v z, they hold v and z to a narrow, curved ridge. So HMC moves
    z √(v + e²) in place of z, for the data's `resolution` e in each column. That is the entry
    itself where it is large, and a multiple of z where the data cannot tell it from zero.
    """

    sites = "frame_variance", "frame_entries"

    def __init__(self, like: Tensor, rank: int, shape: float, resolution: Tensor) -> None:
        super().__init__(like, rank, shape)
        self.floor = resolution.square().to(like.dtype)

    def sample(self) -> Tensor:
        prior = Gamma(self.shape, self.shape).expand(self.size).to_event(2)
        variance = pyro.sample("frame_variance", prior)
        spread = (variance + self.floor).sqrt()
        entries = pyro.sample("frame_entries", Normal(0 * spread, spread).to_event(2))
        noise = pyro.deterministic("frame_noise", entries / spread, event_dim=2)
        return pyro.deterministic("frame", polar(variance.sqrt() * noise), event_dim=2)

    def frame_and_density(self, variance: Tensor, entries: Tensor) -> tuple[Tensor, Tensor]:
        spread = (variance + self.floor).sqrt()
        noise = entries / spread
        return polar(variance.sqrt() * noise), self._log_density(variance, noise, spread.log())

    def converted(self, init: Mapping[str, Tensor]) -> Values:
        """Starting values for the plain sites as values for these."""
        init = dict(init)
        for name in NormalGammaFrame.sites:
            init[name] = torch.as_tensor(init[name]).to(self.floor)
            if init[name].shape[-2:] != self.size:
                raise ValueError(f"init[{name!r}] must have shape {self.size}.")
        spread = (init["frame_variance"] + self.floor).sqrt()
        init["frame_entries"] = init.pop("frame_noise") * spread
        return init


class HorseshoeFrame:
    """`horseshoe_prior` at the site "frame"."""

    sites = "frame_global", "frame_slab", "frame_local", "frame_noise"

    def __init__(self, like: Tensor, rank: int, scale: float) -> None:
        self.like, self.size, self.scale = like, (len(like), rank), scale

    def sample(self) -> Tensor:
        return horseshoe_prior(
            "frame",
            *self.size,
            global_scale=self.scale,
            slab_scale=_SLAB_SCALE,
            slab_df=_SLAB_DF,
            dtype=self.like.dtype,
            device=self.like.device,
        )

    @cached_property
    def _parts(self) -> Horseshoe:
        return Horseshoe(*self.size, self.like.new_full((), self.scale), _SLAB_SCALE, _SLAB_DF)

    def frame_and_density(self, *sites: Tensor) -> tuple[Tensor, Tensor]:
        """For a batch of chains."""
        pairs = zip(self._parts.laws.values(), sites, strict=True)
        density = torch.stack([prior.log_prob(value).double() for prior, value in pairs]).sum(0)
        return angles_to_frame(self._parts.angles(*sites), *self.size), density

    def start(self, frame: Tensor) -> Values:
        angles = frame_to_angles(_with_small_angles(frame))
        spread = angles.abs() + self.scale
        return {
            "frame_global": frame.new_tensor(self.scale),
            "frame_slab": frame.new_tensor(_SLAB_SCALE**2),
            "frame_local": spread / self.scale,
            "frame_noise": angles / spread * (1 + (spread / _SLAB_SCALE).square()).sqrt(),
        }


def _with_small_angles(frame: Tensor) -> Tensor:
    """The column signs that keep each circular angle within ±π/2: positive leading minors."""
    sizes = range(1, frame.shape[1] + 1)
    minors = torch.stack([torch.linalg.slogdet(frame[:k, :k])[0] for k in sizes])
    signs = torch.where(minors < 0, -1, 1)
    return frame * signs * torch.cat([signs.new_ones(1), signs[:-1]])
