"""A Gaussian in the Cayley chart at a given frame."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_real, check_tall
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.constraints import require_frames
from torch_stiefel.distributions.base import FrameDistribution
from torch_stiefel.geometry.frames import (
    determinant_sign,
    identity_like,
    log_abs_det,
    manifold_dimension,
)
from torch_stiefel.geometry.householder import Anchor
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.transforms.cayley import CayleyTransform


class CayleyNormal(FrameDistribution):
    """Frames `CayleyTransform(n, p, base)(x)` for x ~ N(0, diag(scale²) + factor factorᵀ).

    It has reparameterised draws and an exact density against the uniform probability measure, so
    it suits a variational guide. A coordinate x turns the frame by the angle 2 arctan x. For n = p
    the distribution lives on the component of `base`, and its log density on the other is −∞.

    Args:
        base: The centre, frames of shape (..., n, p).
        scale: Positive standard deviations of the d = np − p(p+1)/2 coordinates: a number, or a
            tensor of shape (..., d) or (..., 1).
        factor: Shape (..., d, rank), for a low-rank part of the covariance.
        special: For n = p, make SO(n) the support and the reference measure.
        validate_args: Whether to check the parameters, and that values are orthonormal.
    """

    arg_constraints = {"scale": constraints.independent(constraints.positive, 1)}
    has_rsample = True
    _batched = {"base": 2, "scale": 1, "factor": 2}

    @takes_arrays
    def __init__(
        self,
        base: Tensor,
        scale: Tensor | float,
        *,
        factor: Tensor | None = None,
        special: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        check_tall("base", base)
        n, p = base.shape[-2:]
        size = manifold_dimension(n, p)
        scale = scale.to(base.dtype) if isinstance(scale, Tensor) else base.new_full((), scale)
        if scale.dim() and scale.shape[-1] not in (1, size):
            raise ValueError(
                f"A {n} × {p} frame has {size} coordinates, so scale must have shape (..., {size}) "
                f"or (..., 1), but has {tuple(scale.shape)}."
            )
        shapes = [base.shape[:-2], scale.shape[:-1]]
        if factor is not None:
            check_real("factor", factor)
            if factor.dim() < 2 or factor.shape[-2] != size:
                raise ValueError(
                    f"factor must have shape (..., {size}, rank), but has {tuple(factor.shape)}."
                )
            shapes.append(factor.shape[:-2])
            factor = factor.to(base.dtype)
            self.arg_constraints = {
                **self.arg_constraints,
                "factor": constraints.independent(constraints.real, 2),
            }
        self.base, self.scale, self.factor = base, scale.expand(*scale.shape[:-1], size), factor
        # `expand` leaves these alone, so a plate of observations shares one chart.
        self._distinct = self.base, self.scale, self.factor
        super().__init__(
            n, p, torch.broadcast_shapes(*shapes), special=special, validate_args=validate_args
        )
        if self._validate_args and has_values(base):
            require_frames("base", base, self.support)

    def _anchor(self) -> Anchor:
        return Anchor.at(polar(self._distinct[0].double()))

    @full_precision
    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact, differentiable draws of shape sample_shape + batch_shape + (n, p)."""
        _, scale, factor = self._distinct
        shape = (*sample_shape, *self.batch_shape)
        x = scale * scale.new_empty((*shape, scale.shape[-1])).normal_()
        if factor is not None:
            noise = factor.new_empty((*shape, factor.shape[-1])).normal_()
            x = x + torch.einsum("...dr,...r->...d", factor, noise)
        return CayleyTransform(self.n, self.p, self._anchor())(x.double()).to(self.base.dtype)

    @takes_arrays
    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of frames (..., n, p) against the uniform probability measure."""
        if self._validate_args:
            self._validate_sample(value)
        centred = self._anchor().undo(value.double())
        # Frames that the chart misses are moved to its centre, to keep NaN out of the gradient.
        centre = identity_like(centred, self.n, self.p)
        missed = determinant_sign((centred + centre)[..., : self.p, :]) == 0
        if self.n == self.p:
            missed = missed | (determinant_sign(centred) < 0)
        missed = missed & centred.isfinite().all(-1).all(-1)
        chart = CayleyTransform(self.n, self.p)
        x = chart.inv(torch.where(missed[..., None, None], centre, centred))
        density = self._log_gaussian(x) - chart.log_abs_det_jacobian(x)
        if self.n == self.p and not self.support.special:
            density = density + math.log(2)
        density = torch.where(missed, -math.inf, density)
        shape = torch.broadcast_shapes(density.shape, self.batch_shape)
        return density.to(torch.promote_types(self.base.dtype, value.dtype)).expand(shape)

    def _log_gaussian(self, x: Tensor) -> Tensor:
        """By the Woodbury identity, with solvers that neither raise nor synchronise."""
        _, scale, factor = self._distinct
        scale = scale.double()
        white = x / scale
        twice = (
            white.square().sum(-1) + 2 * scale.log().sum(-1) + x.shape[-1] * math.log(2 * math.pi)
        )
        if factor is not None:
            factor = factor.double() / scale.unsqueeze(-1)
            capacitance = identity_like(factor, factor.shape[-1]) + factor.mT @ factor
            projected = torch.einsum("...dr,...d->...r", factor, white)
            solved = torch.einsum(
                "...rs,...s->...r", torch.linalg.inv_ex(capacitance)[0], projected
            )
            twice = twice - (projected * solved).sum(-1) + log_abs_det(capacitance)
        return -twice / 2
