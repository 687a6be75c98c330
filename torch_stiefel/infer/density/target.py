"""The log density over positions that the sampler follows: a joint density through the maps."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor
from torch.distributions import identity_transform

from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.tuned import JointDensity, Values
from torch_stiefel.transforms.pullbacks import pullback_of

# Generous, because sums cancel and even a float64 model may have float32 parts.
_ROUNDING = {torch.float64: 1e-5, torch.float32: 1e-3}
_NUDGE = 0.05


class Density(Protocol):
    """A log density over positions (rows, size), as samplers, optimisers and compilers take it."""

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The float64 log density (rows,) and its gradient."""

    def gradient(self, position: Tensor) -> Tensor:
        """A surrogate gradient, which may be approximate but depends on the position alone."""


class Target:
    """The `Density` of a model.

    The joint density is `density` if given, and otherwise that of the Pyro model in `joint`.
    """

    def __init__(self, space: Space, joint: PyroJoint, density: JointDensity | None = None) -> None:
        self.space, self.joint, self.density = space, joint, density or joint
        self._names = [site.name for site in space.sites]
        self._transforms = [site.transform or identity_transform for site in space.sites]
        likes = [torch.empty(0, dtype=site.dtype, device=space.device) for site in space.sites]
        self._exact, self._surrogate = (
            [
                pullback_of(*pair, is_surrogate=is_surrogate)
                for pair in zip(self._transforms, likes, strict=True)
            ]
            for is_surrogate in (False, True)
        )

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        density, gradient = self._evaluate(position, with_density=True)
        assert density is not None
        return density, gradient

    def gradient(self, position: Tensor) -> Tensor:
        """The surrogate gradient: it may be approximate, but depends on the position alone."""
        return self._evaluate(position, with_density=False)[1]

    def log_density(self, position: Tensor) -> Tensor:
        """The first result of a call, by the Pyro code and without the cost of a gradient."""
        values, parts = self.mapped(position), self.space.split(position)
        return self._with_jacobians(self.joint.log_density(values), parts, [*values.values()])

    def mapped(self, position: Tensor) -> Values:
        """What the joint density takes: the sites' values, or coordinates for those with no map."""
        sites = zip(self._names, self._transforms, self.space.split(position), strict=True)
        return {name: transform(x) for name, transform, x in sites}

    def values(self, position: Tensor) -> Values:
        """The latent and deterministic sites at these positions, each (chains, ...)."""
        mapped = self.mapped(position)
        needs_model = self.space.derived or self.joint.unmapped
        return self.joint.site_values(mapped) if needs_model else mapped

    def _evaluate(self, position: Tensor, with_density: bool) -> tuple[Tensor | None, Tensor]:
        parts = self.space.split(position)
        pullbacks = self._exact if with_density else self._surrogate
        values, vjps = zip(*(f(x) for f, x in zip(pullbacks, parts, strict=True)), strict=True)
        density, gradients = self.density(dict(zip(self._names, values, strict=True)), with_density)
        grad_x = [vjp(gradients[name]) for vjp, name in zip(vjps, self._names, strict=True)]
        if with_density and density is not None:
            density = self._with_jacobians(density, parts, values)
        return density, self.space.join(grad_x)

    def _with_jacobians(
        self, density: Tensor, parts: Sequence[Tensor], values: Sequence[Tensor]
    ) -> Tensor:
        for transform, x, value in zip(self._transforms, parts, values, strict=True):
            if x is not value:
                jacobian = transform.log_abs_det_jacobian(x, value)
                jacobian = jacobian.reshape(len(x), jacobian.numel() // len(x))
                density = density + jacobian.sum(-1, dtype=torch.float64)
        return density


def trial_point(target: Callable[[Tensor], Sequence[Tensor]], position: Tensor) -> Tensor:
    """A point near `position` at which to compare targets. At a mode a gradient is all rounding."""
    index = torch.arange(position.shape[1], dtype=position.dtype, device=position.device)
    nudged = position + _NUDGE * (1 + index).square().sin()
    return nudged if all(part.isfinite().all() for part in target(nudged[:1])) else position


def agree(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    """Whether two evaluations, with the gradient last, differ only by rounding."""
    tolerance = _ROUNDING[first[-1].dtype]
    return all(
        bool((one - other).norm() <= tolerance * (1 + other.norm()))
        for one, other in zip(first, second, strict=True)
    )


def first_line(error: BaseException) -> str:
    """An error's type and the start of its message."""
    message = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {message[:160]}"
