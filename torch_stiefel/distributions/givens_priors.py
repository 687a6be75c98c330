"""Priors on the Givens angles of a frame (Pourzanjani et al. 2021).

An angle of zero leaves an entry zero, so shrinking the angles makes the frame sparse. Each function
is called inside a Pyro model: it samples latent sites named `name_…`, records the frame as the
deterministic site `name`, and returns it. The prior is on the angles, so no Jacobian is added.
"""

import math

import pyro
import torch
from pyro.distributions import HalfCauchy, InverseGamma, Normal, TorchDistribution
from torch import Tensor

from torch_stiefel._utils.checks import check_dimensions
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.geometry.frames import manifold_dimension
from torch_stiefel.geometry.givens import angle_planes, angles_to_frame


@full_precision
def givens_prior(name: str, n: int, p: int, law: TorchDistribution) -> Tensor:
    """The frame whose Givens angles come from any distribution, at the site `name_angles`.

    Args:
        name: The name of the frame's site.
        n: Rows of the frame.
        p: Columns of the frame.
        law: The distribution of one angle, used for each, or of all np − p(p+1)/2, in the order of
            `geometry.angles_to_frame`. Uniform angles do not give a uniform frame.

    Returns:
        Frames of shape (..., n, p); rotations if n = p.
    """
    check_dimensions(n, p)
    size = manifold_dimension(n, p)
    if law.event_dim == 0 and law.batch_shape[-1:] in ((), (1,), (size,)):
        law = law.expand((*law.batch_shape[:-1], size)).to_event(1)
    if law.event_shape != (size,):
        raise ValueError(
            f"A {n} × {p} frame has {size} angles, so law must draw one angle or {size}, but it "
            f"draws shape {tuple(law.shape())}."
        )
    angles = pyro.sample(f"{name}_angles", law)
    return pyro.deterministic(name, angles_to_frame(angles, n, p), event_dim=2)


@full_precision
def horseshoe_prior(
    name: str,
    n: int,
    p: int,
    *,
    global_scale: float = 0.01,
    slab_scale: float = math.pi / 4,
    slab_df: float = 10.0,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """A sparse frame: the regularised horseshoe on its Givens angles.

    Each angle is normal with variance c²τ²λ² / (c² + τ²λ²), truncated to its range. The sites are
    `name_global` (τ ~ HalfCauchy(global_scale)), `name_local` (λ ~ HalfCauchy(1)), `name_slab`
    (c² ~ InverseGamma(slab_df/2, slab_df · slab_scale²/2)) and `name_noise`, standard normals
    that are mapped to the angles, which spares HMC the funnel. The angles are recorded at
    `name_angles`. The prior shrinks towards the first p columns of the identity, so the order of
    the rows matters. The defaults are those of Pourzanjani et al., eq. 5.8.

    Args:
        name: The name of the frame's site.
        n: Rows of the frame.
        p: Columns of the frame.
        global_scale: Smaller values expect fewer angles away from zero.
        slab_scale: The typical size, in radians, of an angle that escapes shrinkage.
        slab_df: How firmly `slab_scale` is held.
        dtype: By default torch's default. Match it to your data.
        device: Likewise.

    Returns:
        Frames of shape (..., n, p); rotations if n = p.
    """
    check_dimensions(n, p)
    for label, value in (
        ("global_scale", global_scale),
        ("slab_scale", slab_scale),
        ("slab_df", slab_df),
    ):
        if not 0 < value < math.inf:
            raise ValueError(f"{label} must be positive and finite, but is {value}.")
    one = torch.ones((), dtype=dtype, device=device)
    horseshoe = Horseshoe(n, p, global_scale * one, slab_scale, slab_df)
    sites = [pyro.sample(f"{name}_{part}", prior) for part, prior in horseshoe.priors.items()]
    angles = pyro.deterministic(f"{name}_angles", horseshoe.angles(*sites), event_dim=1)
    return pyro.deterministic(name, angles_to_frame(angles, n, p), event_dim=2)


class Horseshoe:
    """The distributions of the latent sites of `horseshoe_prior`, and the angles that they give."""

    def __init__(
        self, n: int, p: int, global_scale: Tensor, slab_scale: float, slab_df: float
    ) -> None:
        one = torch.ones_like(global_scale)
        ones = one.expand(manifold_dimension(n, p))
        self.priors = {
            "global": HalfCauchy(global_scale),
            "slab": InverseGamma(slab_df / 2 * one, slab_df * slab_scale**2 / 2 * one),
            "local": HalfCauchy(ones).to_event(1),
            "noise": Normal(0 * ones, ones).to_event(1),
        }
        is_circular = angle_planes(n, p, one.device)[1] == 0
        self.limit = (1 + is_circular.double()) * (math.pi / 2)

    def angles(self, overall: Tensor, slab: Tensor, local: Tensor, noise: Tensor) -> Tensor:
        spike = overall.double().unsqueeze(-1) * local
        scale = spike * (1 + spike.square() / slab.unsqueeze(-1)).rsqrt()
        return _truncated_normal(noise.double(), scale, self.limit).to(noise.dtype)


def _truncated_normal(noise: Tensor, scale: Tensor, limit: Tensor) -> Tensor:
    """Carry standard normal noise to N(0, scale²) within ± limit, through the nearer tail."""
    side = 1 - 2 * (noise < 0).double()
    cut = torch.erfc(limit / (scale.clamp(min=1e-3) * math.sqrt(2))) / 2
    tail = cut + (1 - 2 * cut) * torch.erfc(side * noise / math.sqrt(2)) / 2
    return -side * scale * torch.special.ndtri(tail.clamp(min=1e-300))
