"""Draws of frames in terms that can be read: cones around the columns, and angles."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_level, check_tall
from torch_stiefel.geometry.euler import rotation_to_euler
from torch_stiefel.geometry.givens import frame_to_angles
from torch_stiefel.infer.results.summary import Summary, summarise


class Cones(NamedTuple):
    """A circular cone around each column of a frame.

    Attributes:
        axes: Unit vectors in the columns of shape (n, p); they need not be orthogonal.
        angles: Shape (p,): the angle from each axis to its cone's edge, in radians.
        level: The probability inside each cone by itself.
    """

    axes: Tensor
    angles: Tensor
    level: float

    @classmethod
    @takes_arrays
    def around(cls, frames: Tensor, level: float = 0.9) -> "Cones":
        """The cones about the mean directions that hold this share of frames (..., n, p)."""
        check_tall("frames", frames)
        check_level(level)
        frames = frames.reshape(-1, *frames.shape[-2:])
        axes = torch.nn.functional.normalize(frames.mean(0), dim=0)
        rank = math.ceil(level * len(frames))
        return cls(axes, _angles_between(frames, axes).kthvalue(rank, 0).values, level)

    @takes_arrays
    def contains(self, frames: Tensor) -> Tensor:
        """Whether each column of frames (..., n, p) lies in its cone: shape (..., p)."""
        return _angles_between(frames, self.axes) <= self.angles

    def __repr__(self) -> str:
        degrees = ", ".join(f"{angle:.3g}°" for angle in self.angles.rad2deg().tolist())
        return f"{100 * self.level:g}% cones with half-angles {degrees}"


def _angles_between(frames: Tensor, axes: Tensor) -> Tensor:
    return 2 * torch.atan2((frames - axes).norm(dim=-2), (frames + axes).norm(dim=-2))


def summarise_angles(frames: Tensor, method: str, level: float) -> Summary:
    """The table of the angles, in degrees, of draws (chains, draws, n, p)."""
    check_level(level)
    n, p = frames.shape[-2:]
    if n == 1:
        raise ValueError("A 1 × 1 frame is a sign, and has no angles.")
    notes = [
        "Generalised Euler angles, in degrees." if p >= n - 1 else "Givens angles, in degrees."
    ]
    if n == p and (share := float((frames.det() < 0).double().mean())):
        notes.append(f"{share:.0%} of the draws are reflections; their last column is negated.")
    angles = rotation_to_euler(frames[..., : n - 1]) if p >= n - 1 else frame_to_angles(frames)
    planes = torch.triu_indices(p, n, 1, device=frames.device)
    # Cut each circular angle opposite its mean direction, so that no interval straddles the cut.
    centre = torch.atan2(angles.sin().mean((0, 1)), angles.cos().mean((0, 1)))
    unwrapped = centre + (angles - centre + math.pi) % (2 * math.pi) - math.pi
    degrees = torch.where(planes[1] == planes[0] + 1, unwrapped, angles).rad2deg()
    names = [f"angle[{i + 1},{j + 1}]" for i, j in planes.mT.tolist()]
    return summarise(dict(zip(names, degrees.unbind(-1), strict=True)), {}, method, level, 1, notes)
