"""What the matrix Langevin and matrix Fisher distributions share: a density ∝ exp(tr(FᵀQ))."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

import torch
from torch import Tensor
from torch.distributions import constraints, register_kl

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_choice, check_count, check_real, check_tall
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.constraints import require_frames
from torch_stiefel.distributions.base import FrameDistribution
from torch_stiefel.distributions.batching import draw_batch, flatten_batch
from torch_stiefel.distributions.sampling.langevin import gibbs_sweep
from torch_stiefel.distributions.sampling.pathwise import differentiable_rotations
from torch_stiefel.distributions.sampling.rejection import MOST_SWEEPS, SAMPLERS, require_drawable
from torch_stiefel.distributions.uniform import StiefelUniform
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.special import spectral
from torch_stiefel.special.langevin import METHODS


class LinearExponential(FrameDistribution):
    """A subclass gives the normaliser as a function of singular values, and the sampler."""

    arg_constraints = {"parameter": constraints.independent(constraints.real, 2)}
    _batched = {"parameter": 2}
    _special = False

    @takes_arrays
    def __init__(
        self,
        parameter: Tensor,
        *,
        normalizer: str = "auto",
        sampler: str = "auto",
        num_sweeps: int = 20,
        validate_args: bool | None = None,
    ) -> None:
        check_tall("parameter", parameter)
        check_choice("normalizer", normalizer, METHODS)
        check_choice("sampler", sampler, SAMPLERS)
        check_count("num_sweeps", num_sweeps, maximum=MOST_SWEEPS)
        self.parameter = parameter
        self.normalizer, self.sampler, self.num_sweeps = normalizer, sampler, num_sweeps
        # `expand` leaves these alone, so a plate of observations shares one normaliser.
        self._distinct = parameter
        self._given_concentration: Tensor | None = None
        *batch_shape, n, p = parameter.shape
        super().__init__(n, p, batch_shape, special=self._special, validate_args=validate_args)
        self.has_rsample = self._is_rotation_of_space()

    @classmethod
    @takes_arrays
    def from_concentration(cls, base: Tensor, concentration: Tensor, **options: object) -> Self:
        """The distribution with F = base · diag(concentration), whose density needs no SVD.

        Args:
            base: Frames of shape (..., n, p), in the distribution's support.
            concentration: Shape (..., p), or (..., 1) for one value shared by the columns.
            **options: As for the constructor.
        """
        check_tall("base", base)
        check_real("concentration", concentration)
        p = base.shape[-1]
        if concentration.dim() and concentration.shape[-1] not in (1, p):
            raise ValueError(
                f"concentration must have shape (..., {p}), one entry for each column of base, "
                f"but has {tuple(concentration.shape)}."
            )
        concentration = concentration.expand(*concentration.shape[:-1], p)
        distribution = cls(base * concentration.unsqueeze(-2), **options)  # type: ignore[arg-type]
        if distribution._validate_args and has_values(base):
            require_frames("base", base, distribution.support)
        distribution._given_concentration = concentration
        return distribution

    def _is_rotation_of_space(self) -> bool:
        return self.n == 3 and (self._special or self.p == 2)

    def _of_singular_values(self, values: Tensor) -> Tensor:
        raise NotImplementedError

    def _draw(self, parameter: Tensor, count: int) -> Tensor:
        """Draws (count, rows, n, p) for float64 F (rows, n, p)."""
        raise NotImplementedError

    def _precise_log_normalizer(self) -> Tensor:
        if self._given_concentration is not None:
            return self._of_singular_values(self._given_concentration.double())
        matrix = self._distinct.double()
        return spectral.spectral_value(matrix, self._of_singular_values, self._special)

    def _precise_mean(self) -> Tensor:
        matrix = self._distinct.double()
        return spectral.spectral_gradient(matrix, self._of_singular_values, self._special)

    @property
    def log_normalizer(self) -> Tensor:
        """log E exp(tr(FᵀQ)) under the uniform distribution, with the batch shape."""
        return self._precise_log_normalizer().to(self.parameter.dtype).expand(self.batch_shape)

    @property
    @full_precision
    def concentration(self) -> Tensor:
        """The singular values of F, descending, shape (..., p). On SO(n) the last has a sign."""
        values = spectral.singular_values(self._distinct, self._special)
        return values.expand(*self.batch_shape, self.p)

    @property
    def mean(self) -> Tensor:
        """The entrywise mean, shape (..., n, p). It lies inside the manifold, not on it."""
        return self._precise_mean().to(self.parameter.dtype).expand(self.shape())

    @property
    @full_precision
    def mode(self) -> Tensor:
        """The frame nearest to F, shape (..., n, p); one of many if F has too low a rank."""
        return polar(self._distinct).expand(self.shape())

    @takes_arrays
    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of frames (..., n, p) against the uniform probability measure."""
        if self._validate_args:
            self._validate_sample(value)
        # Both terms are near Σκ, so they are subtracted in float64.
        density = _inner(self._distinct, value) - self._precise_log_normalizer()
        shape = torch.broadcast_shapes(density.shape, self.batch_shape)
        return density.to(torch.promote_types(self.parameter.dtype, value.dtype)).expand(shape)

    def entropy(self) -> Tensor:
        """The entropy against the uniform probability measure, which is at most 0."""
        entropy = self._precise_log_normalizer() - _inner(self._distinct, self._precise_mean())
        return entropy.to(self.parameter.dtype).expand(self.batch_shape)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of shape sample_shape + batch_shape + (n, p); exact unless a warning says not."""
        if self._is_rotation_of_space():
            return self.rsample(sample_shape)
        require_drawable(self._distinct)
        return self._draw_batch(self._draw, sample_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """On SO(3) and for 3 × 2 frames, exact draws with an unbiased first derivative in F."""
        if not self._is_rotation_of_space():
            raise NotImplementedError(
                f"rsample exists on SO(3) and for 3 × 2 frames, not on {self.support}. Use "
                "VonMisesFisher for one column, and otherwise CayleyNormal."
            )
        return self._draw_batch(differentiable_rotations, sample_shape)

    def _draw_batch(
        self, draw: Callable[[Tensor, int], Tensor], sample_shape: Sequence[int]
    ) -> Tensor:
        distinct = self._distinct.shape[:-2]
        rows = flatten_batch(self._distinct, distinct, 2)
        return draw_batch(self, partial(draw, rows), sample_shape, distinct, self.parameter)

    @torch.no_grad()
    @takes_arrays
    def gibbs_sweep(self, frames: Tensor) -> Tensor:
        """One step, from frames (..., n, p), of a Markov chain that keeps this distribution."""
        require_drawable(self._distinct, frames)
        self._validate_sample(frames)
        left, values, right = spectral.decompose(self._distinct.double(), self._special)
        shape = torch.broadcast_shapes(frames.shape, self.shape())
        start = (polar(frames.double()) @ right).expand(shape)
        swept = gibbs_sweep(start, left * values.unsqueeze(-2), special=self._special)
        return (swept @ right.mT).to(frames.dtype)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first.double() * second.double()).sum((-2, -1))


def _common_batch(first: FrameDistribution, second: FrameDistribution) -> torch.Size:
    if repr(first.support) != repr(second.support):
        raise ValueError(
            f"A KL divergence needs one support, not {first.support} and {second.support}."
        )
    return torch.broadcast_shapes(first.batch_shape, second.batch_shape)


@register_kl(LinearExponential, LinearExponential)
def _kl_between(first: LinearExponential, second: LinearExponential) -> Tensor:
    shape = _common_batch(first, second)
    exponent = _inner(first._distinct.double() - second._distinct, first._precise_mean())
    divergence = exponent - first._precise_log_normalizer() + second._precise_log_normalizer()
    return divergence.to(torch.promote_types(first.parameter.dtype, second.parameter.dtype)).expand(
        shape
    )


@register_kl(LinearExponential, StiefelUniform)
def _kl_to_uniform(first: LinearExponential, second: StiefelUniform) -> Tensor:
    return -first.entropy().expand(_common_batch(first, second))


@register_kl(StiefelUniform, LinearExponential)
def _kl_from_uniform(first: StiefelUniform, second: LinearExponential) -> Tensor:
    shape = _common_batch(first, second)
    return (second.log_normalizer - (second.parameter * first.mean).sum((-2, -1))).expand(shape)
