"""The support of plain unit vectors, and its map for samplers, guides and optimisers."""

from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from torch_stiefel.constraints import stiefel
from torch_stiefel.transforms.polar import PolarProjection, PolarTransform


class UnitVectors(constraints.Constraint):
    """Vectors of shape (..., n) with length 1, to the tolerance of `constraints.stiefel`."""

    event_dim = 1

    def __init__(self, n: int) -> None:
        self.n = n

    def check(self, value: Tensor) -> Tensor:
        """Whether each vector is in the set; shape (...)."""
        return stiefel(self.n, 1).check(value.unsqueeze(-1))

    def __repr__(self) -> str:
        return f"UnitVectors({self.n})"


class VectorMap(Transform):
    """A polar map for n × 1 frames, with the last axis left off both sides."""

    domain = constraints.real_vector

    def __init__(self, frames: PolarTransform, cache_size: int = 0) -> None:
        super().__init__(cache_size=cache_size)
        self._frames, self.codomain = frames, UnitVectors(frames.n)

    def with_cache(self, cache_size: int = 1) -> "VectorMap":
        return VectorMap(self._frames, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        return self._frames(x.unsqueeze(-1)).squeeze(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        return self._frames.inv(y.unsqueeze(-1)).squeeze(-1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        return self._frames.log_abs_det_jacobian(x.unsqueeze(-1))


biject_to.register(UnitVectors, lambda support: VectorMap(PolarTransform(support.n, 1)))
transform_to.register(UnitVectors, lambda support: VectorMap(PolarProjection(support.n, 1)))
