"""The Givens chart."""

import math

import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_dimensions
from torch_stiefel.geometry.frames import manifold_dimension
from torch_stiefel.geometry.givens import angle_planes, reduce_to_angles, turned_frame
from torch_stiefel.geometry.householder import Anchor
from torch_stiefel.transforms.base import Chart

# A circular angle's point has density r^ν exp(−νr²/2) in the plane: its radius is 1 ± 0.1, and
# the origin, where the angle is undefined, has density zero.
_RING_POWER = 50.0
_LOG_RING_MASS = (
    math.lgamma(_RING_POWER / 2 + 1)
    + (_RING_POWER / 2 + 1) * math.log(2 / _RING_POWER)
    - math.log(2)
)
_LARGEST_COORDINATE = 40.0  # Past this an angle is π/2 to rounding, and sinh could overflow.


class GivensTransform(Chart):
    """The Givens chart: (..., d + c) to frames (..., n, p), with d angles of which c are circular.

    Here d = np − p(p+1)/2 and c = min(p, n − 1). The first d coordinates follow the order of
    `geometry.angles_to_frame`. An angle in (−π/2, π/2) has tan θ = sinh x. A circular angle
    θᵢ,ᵢ₊₁ is that of the point (1 + aᵢ, x), where the aᵢ are the last c coordinates, so a chain
    passes freely through ±π. The point's radius does not affect the frame: the log-Jacobian gives
    it a proper density near 1, and the inverse sets it to 1.

    For n = p the chart covers the component of `base`, and the inverse is NaN on the other.

    Args:
        n: Rows of the frame.
        p: Columns of the frame.
        base: Frames of shape (..., n, p); by default the first p columns of the identity.
        cache_size: 1 to remember the latest value, as in `torch.distributions`.
    """

    def __init__(
        self, n: int, p: int, base: Tensor | Anchor | None = None, *, cache_size: int = 0
    ) -> None:
        check_dimensions(n, p)
        self._sizes = [manifold_dimension(n, p), min(p, n - 1)]
        super().__init__(n, p, sum(self._sizes), base, cache_size)

    def _circular_positions(self, device: torch.device) -> Tensor:
        column = torch.arange(self._sizes[1], device=device)
        return column * (2 * self.n - 1 - column) // 2

    def _frame_at_identity(self, x: Tensor) -> Tensor:
        heights, offsets = x.split(self._sizes, -1)
        circular = self._circular_positions(x.device).expand(offsets.shape)
        turns = torch.atan2(heights.gather(-1, circular), 1 + offsets)
        angles = heights.clamp(-_LARGEST_COORDINATE, _LARGEST_COORDINATE).sinh().atan()
        return turned_frame(angles.scatter(-1, circular, turns), self.n, self.p)

    def _coordinates_at_identity(self, frame: Tensor) -> Tensor:
        angles = reduce_to_angles(frame)
        circular = self._circular_positions(frame.device).expand(*angles.shape[:-1], -1)
        turns = angles.gather(-1, circular)
        # In float32 π/2 rounds upwards, and its cosine comes out negative.
        heights = (angles.sin() / angles.cos().abs()).asinh()
        return torch.cat([heights.scatter(-1, circular, turns.sin()), turns.cos() - 1], -1)

    def _log_density(self, x: Tensor) -> Tensor:
        heights, offsets = x.split(self._sizes, -1)
        powers = angle_planes(self.n, self.p, x.device)[1]
        # dθ/dx = cos θ adds one to the power of each bounded angle.
        powers = torch.where(powers > 0, powers + 1, 0)
        log_cosines = math.log(2) - torch.logaddexp(heights, -heights)
        up = heights.index_select(-1, self._circular_positions(x.device))
        squared_radius = (1 + offsets).square() + up.square()
        rings = _RING_POWER / 2 * (squared_radius.log() - squared_radius) - _LOG_RING_MASS
        return (powers * log_cosines).sum(-1) + rings.sum(-1) - self._log_volume
