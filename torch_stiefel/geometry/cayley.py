"""The thin Cayley map: with M = I + AᵀA − B, the frame is [2M⁻¹ − I; 2AM⁻¹]."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.geometry.frames import identity_like


def unpack(coordinates: Tensor, n: int, p: int) -> tuple[Tensor, Tensor]:
    """Skew B (..., p, p) and A (..., n − p, p) from B's lower triangle then A, each by rows."""
    angles, tilt = coordinates.split([p * (p - 1) // 2, (n - p) * p], -1)
    row = torch.arange(p, device=coordinates.device).unsqueeze(-1)
    # Position 0 is the padding, which fills the diagonal and everything above it.
    positions = (row * (row - 1) // 2 + row.mT + 1).tril(-1)
    lower = pad(angles, (1, 0)).index_select(-1, positions.flatten()).unflatten(-1, (p, p))
    return lower - lower.mT, tilt.reshape(*coordinates.shape[:-1], n - p, p)


def pack(skew: Tensor, tilt: Tensor) -> Tensor:
    """The inverse of `unpack`; it reads only the lower triangle of `skew`."""
    p = skew.shape[-1]
    rows, columns = torch.tril_indices(p, p, -1, device=skew.device)
    return torch.cat([skew[..., rows, columns], tilt.flatten(-2)], -1)


def denominator(skew: Tensor, tilt: Tensor) -> Tensor:
    """M, of shape (..., p, p). Its symmetric part is at least I, so it is never singular."""
    identity = identity_like(skew, skew.shape[-1])
    return identity - skew if tilt.shape[-2] == 0 else identity + tilt.mH @ tilt - skew


def cayley_frame(skew: Tensor, tilt: Tensor) -> Tensor:
    """The frame (..., n, p) with coordinates B and A."""
    twice_inverse = 2 * torch.linalg.inv_ex(denominator(skew, tilt))[0]
    top = twice_inverse - identity_like(skew, skew.shape[-1])
    return torch.cat([top, tilt @ twice_inverse], -2)


def cayley_coordinates(frame: Tensor) -> tuple[Tensor, Tensor]:
    """B and A of a frame. They are not finite where its top block has the eigenvalue −1."""
    p = frame.shape[-1]
    half_denominator = torch.linalg.inv_ex(frame[..., :p, :] + identity_like(frame, p))[0]
    return half_denominator.mT - half_denominator, frame[..., p:, :] @ half_denominator
