"""The polar map."""

import math

from torch import Tensor
from torch.distributions import Transform, biject_to, transform_to

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.geometry.frames import (
    determinant_sign,
    identity_like,
    log_abs_det,
    log_multigamma,
    scale_last_column,
)
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.transforms.base import FrameTransform
from torch_stiefel.transforms.supports import (
    chosen_transform,
    frame_constraint,
    special_orthogonal,
    stiefel,
)

# The least singular value s of X has density s^(n − p + ν) near 0, where the map is singular.
_LEAST_BARRIER_POWER = 20
# With none the density would peak at X = 0, to which a Laplace guide would converge.
_LEAST_REPULSION = 4


class PolarTransform(FrameTransform):
    """The polar map: coordinates (..., n, p) to frames (..., n, p), with no seam and no centre.

    The frame is the polar factor of X = x + √(n + ν) Iₙₚ. The shift makes zero a regular point.
    The map discards XᵀX, so it is not a bijection: the inverse picks X = √(n + ν) Q, and the
    "log-Jacobian" is a proper density for X under which the frame is uniform. That is all HMC
    and variational inference need, but a `TransformedDistribution` over it is no density on frames.

    Args:
        n: Rows of the frame.
        p: Columns of the frame.
        repulsion: The ν ≥ 0 of the density N(X; 0, I) det(XᵀX)^(ν/2), which keeps X away from
            singular matrices. The default is max(4, 20 − (n − p)). With 0, HMC diverges when n − p
            is small.
        special: Map to SO(n), by negating the last column where the determinant is negative.
        cache_size: 1 to remember the latest value, as in `torch.distributions`.
    """

    def __init__(
        self,
        n: int,
        p: int,
        *,
        repulsion: float | None = None,
        special: bool = False,
        cache_size: int = 0,
    ) -> None:
        super().__init__(n, p, (n, p), frame_constraint(n, p, special), cache_size)
        if repulsion is None:
            repulsion = max(_LEAST_REPULSION, _LEAST_BARRIER_POWER - (n - p))
        if not 0 <= repulsion < math.inf:
            raise ValueError(f"repulsion must be finite and at least 0, but is {repulsion}.")
        self.repulsion = float(repulsion)
        self.special = special
        self._radius = math.sqrt(n + repulsion)
        self._log_mass = (
            n * p / 2 * math.log(2 * math.pi)
            + p * repulsion / 2 * math.log(2)
            + log_multigamma((n + repulsion) / 2, p)
            - log_multigamma(n / 2, p)
        )

    def _expanded(self, x: Tensor) -> Tensor:
        self._check_coordinates(x)
        return x.add(identity_like(x, self.n, self.p), alpha=self._radius)

    def _call(self, x: Tensor) -> Tensor:
        frame = polar(self._expanded(x))
        return scale_last_column(frame, determinant_sign(frame)) if self.special else frame

    def _inverse(self, y: Tensor) -> Tensor:
        self._check_frames(y)
        return self._radius * (y - identity_like(y, self.n, self.p))

    @takes_arrays
    @full_precision
    def log_abs_det_jacobian(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        """The log density of `x` against Lebesgue measure that makes the frame uniform.

        Its exponential integrates to 1. It has the batch shape of `x`, and `y` is not read.
        """
        matrix = self._expanded(x)
        density = -0.5 * matrix.square().sum((-2, -1)) - self._log_mass
        if self.repulsion == 0:
            return density
        return density + self.repulsion / 2 * log_abs_det(matrix.mT @ matrix)


class PolarProjection(PolarTransform):
    """The polar map for optimisers: X = x + Iₙₚ, so a step in x is a like step in the frame."""

    def __init__(self, n: int, p: int, *, special: bool = False) -> None:
        super().__init__(n, p, repulsion=0, special=special)
        self._radius = 1.0


@biject_to.register(stiefel)
@biject_to.register(special_orthogonal)
def _map_for_densities(support: stiefel) -> Transform:
    chosen = chosen_transform(support)
    return chosen or PolarTransform(support.n, support.p, special=support.special)


@transform_to.register(stiefel)
@transform_to.register(special_orthogonal)
def _map_for_optimisers(support: stiefel) -> Transform:
    return PolarProjection(support.n, support.p, special=support.special)
