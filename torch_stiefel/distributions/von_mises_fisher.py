"""The von Mises–Fisher distribution on plain vectors, with reparameterised draws."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints, register_kl

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_real
from torch_stiefel.distributions.base import validation
from torch_stiefel.distributions.batching import expanded
from torch_stiefel.distributions.sampling.pathwise import differentiable_angles
from torch_stiefel.distributions.unit_vectors import UnitVectors
from torch_stiefel.special.bessel import log_sphere_normalizer
from torch_stiefel.special.polar_angle import mean_versine


class VonMisesFisher(TorchDistribution):
    """Unit vectors (..., n) with density exp(κ locᵀx) / Z(κ) against the uniform distribution.

    Subtract `geometry.log_volume(n, 1)` from `log_prob`, and add it to `entropy`, for the surface
    measure that SciPy uses. The KL divergence from the uniform distribution is `-entropy()`.

    Args:
        loc: Unit vectors of shape (..., n), with n ≥ 2.
        concentration: κ ≥ 0, a number or of shape (...), with no axis for n. Zero is uniform.
        validate_args: Whether to check the parameters, and that values have length 1.
    """

    arg_constraints = {"loc": constraints.real, "concentration": constraints.nonnegative}
    has_rsample = True

    @takes_arrays
    def __init__(
        self, loc: Tensor, concentration: Tensor | float, *, validate_args: bool | None = None
    ) -> None:
        check_real("loc", loc)
        if loc.dim() == 0 or loc.shape[-1] < 2:
            raise ValueError(
                f"loc must have shape (..., n) with n ≥ 2, but has {tuple(loc.shape)}. "
                "For frames of shape (n, 1) use MatrixLangevin."
            )
        if not isinstance(concentration, Tensor):
            concentration = loc.new_full((), concentration)
        self.n, self._dtype = loc.shape[-1], torch.promote_types(loc.dtype, concentration.dtype)
        # `expand` leaves these alone, so a plate of observations shares one normaliser.
        self._distinct = loc, concentration
        batch_shape = torch.broadcast_shapes(loc.shape[:-1], concentration.shape)
        self.loc, self.concentration = (
            loc.expand(*batch_shape, -1),
            concentration.expand(batch_shape),
        )
        super().__init__(batch_shape, loc.shape[-1:], validation(validate_args))
        if self._validate_args:
            self._require_unit("loc", loc)

    @property
    def support(self) -> UnitVectors:
        """The unit vectors with n entries."""
        return UnitVectors(self.n)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same distribution with a larger batch shape, sharing its parameters' memory."""
        return expanded(self, batch_shape, {"loc": 1, "concentration": 0})

    def _require_unit(self, name: str, value: Tensor) -> None:
        check_real(name, value)
        if value.shape[-1:] != self.event_shape:
            raise ValueError(f"{name} must have shape (..., {self.n}), not {tuple(value.shape)}.")
        if has_values(value) and not self.support.check(value).all():
            raise ValueError(
                f"{name} must hold vectors of length 1. Use torch.nn.functional.normalize."
            )

    def _precise(self) -> tuple[Tensor, Tensor]:
        loc, kappa = (x.double() for x in self._distinct)
        return loc / loc.norm(dim=-1, keepdim=True), kappa

    @property
    def mode(self) -> Tensor:
        """`loc`, of shape (..., n)."""
        return self.loc

    @property
    def mean(self) -> Tensor:
        """The entrywise mean, shape (..., n), which lies inside the sphere."""
        loc, kappa = self._precise()
        mean = loc * (1 - mean_versine(kappa, self.n)).unsqueeze(-1)
        return mean.to(self._dtype).expand(self.shape())

    @takes_arrays
    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of unit vectors (..., n) against the uniform probability measure."""
        if self._validate_args:
            self._require_unit("value", value)
        loc, kappa = self._precise()
        # Unlike 1 − locᵀx, this is not swamped by the rounding of the vector's length.
        versine = (value.double() - loc).square().sum(-1) / 2
        density = -kappa * versine - log_sphere_normalizer(kappa, self.n, scaled=True)
        shape = torch.broadcast_shapes(density.shape, self.batch_shape)
        return density.to(torch.promote_types(self._dtype, value.dtype)).expand(shape)

    def entropy(self) -> Tensor:
        """The entropy against the uniform probability measure, which is at most 0."""
        kappa = self._distinct[1].double()
        entropy = log_sphere_normalizer(kappa, self.n, scaled=True) + kappa * mean_versine(
            kappa, self.n
        )
        return entropy.to(self._dtype).expand(self.batch_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws, sample_shape + batch_shape + (n,), with unbiased first derivatives."""
        loc, kappa = self._precise()
        # A mode that is not finite is refused along with such a concentration.
        kappa = kappa + 0 * loc.detach().sum(-1)
        shape = torch.Size((*sample_shape, *self.batch_shape, self.n))
        angle = differentiable_angles(kappa, self.n, shape[:-1]).unsqueeze(-1)
        fixed = loc.detach()
        tangent = fixed.new_empty(shape).normal_()
        tangent -= fixed * (tangent * fixed).sum(-1, keepdim=True)
        tangent /= tangent.norm(dim=-1, keepdim=True)
        # Zero in value: the tangent follows loc by the least turn, which adds the least variance.
        tangent = tangent - loc * (tangent * loc).sum(-1, keepdim=True)
        return (angle.cos() * loc + angle.sin() * tangent).to(self._dtype)


@register_kl(VonMisesFisher, VonMisesFisher)
def _kl_between(first: VonMisesFisher, second: VonMisesFisher) -> Tensor:
    if first.n != second.n:
        raise ValueError(f"A KL divergence needs one dimension, not {first.n} and {second.n}.")
    (loc, kappa), (other_loc, other_kappa) = first._precise(), second._precise()
    spread, apart = mean_versine(kappa, first.n), (loc - other_loc).square().sum(-1) / 2
    ours, theirs = (log_sphere_normalizer(x, first.n, scaled=True) for x in (kappa, other_kappa))
    divergence = (other_kappa - kappa) * spread + other_kappa * apart * (1 - spread) + theirs - ours
    shape = torch.broadcast_shapes(first.batch_shape, second.batch_shape)
    return divergence.to(torch.promote_types(first._dtype, second._dtype)).expand(shape)
