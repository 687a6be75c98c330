"""Exact matrix Fisher draws on SO(2) and SO(3), where the distribution is one on a sphere."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.distributions.sampling.bingham import draw_bingham
from torch_stiefel.distributions.sampling.sphere import draw_on_sphere
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.geometry.quaternions import quaternion_form
from torch_stiefel.special.spectral import decompose


def entry_forms(like: Tensor) -> Tensor:
    """Shape (3, 3, 4, 4): each entry of a rotation as a quadratic form in its quaternion."""
    return quaternion_form(identity_like(like, 9).view(3, 3, 3, 3))


def draw_plane_rotations(parameter: Tensor, count: int) -> Tensor:
    """Draws (count, rows, 2, 2) for F (rows, 2, 2): the angle has a von Mises distribution."""
    a, b, c, d = parameter.flatten(1).unbind(-1)
    cosine, sine = draw_on_sphere(torch.stack([a + d, c - b], -1), count).unbind(-1)
    return torch.stack([cosine, -sine, sine, cosine], -1).unflatten(-1, (2, 2))


def draw_space_rotations(parameter: Tensor, count: int) -> Tensor:
    """Draws (count, rows, 3, p) for F (rows, 3, p), p = 2 or 3, through Bingham quaternions.

    A 3 × 2 frame is a rotation without its last column.
    """
    rows, _, p = parameter.shape
    left, values, right = decompose(pad(parameter, (0, 3 - p)), special=True)
    gaps = pad(2 * (values.roll(1, -1) + values.roll(2, -1)), (0, 1))
    quaternions = draw_bingham(gaps, count).permute(1, 2, 0).contiguous()
    products = (quaternions.unsqueeze(1) * quaternions.unsqueeze(2)).flatten(1, 2)
    forms = left.unsqueeze(1) @ entry_forms(left).view(3, 3, 16).permute(2, 0, 1)
    forms = forms @ right[:, None, :p].mT
    return (products.mT @ forms.flatten(2)).view(rows, count, 3, p).transpose(0, 1)
