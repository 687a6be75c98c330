"""Hand-written derivatives of the two sparse priors of `distributions`.

Each takes the sites' values for a batch of chains. It returns the frame, and a function from the
likelihood's gradient in the frame to the log prior (0 if not wanted) and the sites' gradients.
"""

import math
from collections.abc import Callable

import torch
from pyro.distributions import Gamma, HalfCauchy, InverseGamma
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.distributions.givens_priors import truncated_normal
from torch_stiefel.geometry import polar_factor
from torch_stiefel.geometry.givens import angle_planes
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.pca.spiked import LOG_TWO_PI

Pull = Callable[[Tensor, bool], tuple[Tensor | float, Values]]

SLAB_SCALE, SLAB_DF = math.pi / 4, 10.0


def standard_normal_density(noise: Tensor) -> Tensor:
    """The float64 log density of (chains, ...)."""
    return -0.5 * (
        noise.flatten(1).square().sum(-1, dtype=torch.float64) + noise[0].numel() * LOG_TWO_PI
    )


class NormalGamma:
    """`normal_gamma_prior` at the site "frame"."""

    def __init__(self, shape: float, like: Tensor) -> None:
        self.shape = shape
        self.law = Gamma(like.new_full((), shape), like.new_full((), shape), validate_args=False)

    def __call__(self, values: Values) -> tuple[Tensor, Pull]:
        variance, noise = values["frame_variance"], values["frame_noise"]
        scale = variance.sqrt()
        matrix = scale * noise
        frame, vectors, stretches = polar_factor.decompose(matrix)

        def pull(gradient: Tensor, with_density: bool) -> tuple[Tensor | float, Values]:
            gradient = polar_factor.pull_back(gradient, frame, vectors, stretches)
            in_variance = (gradient * matrix / 2 + (self.shape - 1)) / variance - self.shape
            gradients = {"frame_variance": in_variance, "frame_noise": gradient * scale - noise}
            if not with_density:
                return 0.0, gradients
            density = self.law.log_prob(variance).sum((-2, -1), dtype=torch.float64)
            return density + standard_normal_density(noise), gradients

        return frame, pull


class Horseshoe:
    """`horseshoe_prior` at the site "frame", in float64 throughout."""

    def __init__(self, n: int, p: int, global_scale: float, like: Tensor) -> None:
        self.sizes = [n - 1 - column for column in range(p)]
        self.limit = (1 + (angle_planes(n, p, like.device)[1] == 0).double()) * (math.pi / 2)
        one = self.limit.new_ones(())
        self.global_scale = global_scale
        self.laws = (
            HalfCauchy(global_scale * one, validate_args=False),
            InverseGamma(SLAB_DF / 2 * one, SLAB_DF * SLAB_SCALE**2 / 2, validate_args=False),
            HalfCauchy(one, validate_args=False),
        )

    def __call__(self, values: Values) -> tuple[Tensor, Pull]:
        names = "frame_global", "frame_slab", "frame_local", "frame_noise"
        dtype = values["frame_noise"].dtype
        overall, slab, local, noise = (values[name].double() for name in names)
        spike = overall.unsqueeze(-1) * local
        kept = 1 / (1 + spike.square() / slab.unsqueeze(-1))
        scale = spike * kept.sqrt()
        angles = truncated_normal(noise, scale, self.limit)
        frame, pull_angles = _frame_with_pullback(angles, self.sizes)

        def pull(gradient: Tensor, with_density: bool) -> tuple[Tensor | float, Values]:
            in_standard = pull_angles(gradient.double()) * scale
            # Differentiate Φ(y) = Φ(−b) + (1 − 2Φ(−b)) Φ(noise), for y and b in units of the scale.
            y, bound = angles / scale, self.limit / scale
            y_squared = y.square()
            slope = torch.erf(bound / math.sqrt(2)) * ((y_squared - noise.square()) / 2).exp()
            squeeze = torch.erf(noise / math.sqrt(2)) * ((y_squared - bound.square()) / 2).exp()
            in_log_scale = in_standard * (y - squeeze * bound)
            in_log_spike = in_log_scale * kept
            shared = in_log_spike.sum(-1)
            in_log_slab = (in_log_scale.sum(-1) - shared) / 2 - (SLAB_DF / 2 + 1)
            gradients = (
                shared / overall - 2 * overall / (self.global_scale**2 + overall.square()),
                (in_log_slab + SLAB_DF * SLAB_SCALE**2 / 2 / slab) / slab,
                in_log_spike / local - 2 * local / (1 + local.square()),
                in_standard * slope - noise,
            )
            density: Tensor | float = 0.0
            if with_density:
                density = self.laws[0].log_prob(overall) + self.laws[1].log_prob(slab)
                density += self.laws[2].log_prob(local).sum(-1) + standard_normal_density(noise)
            return density, {
                name: one.to(dtype) for name, one in zip(names, gradients, strict=True)
            }

        return frame.to(dtype), pull


def _frame_with_pullback(
    angles: Tensor, sizes: list[int]
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """`angles_to_frame` for p < n, with each sweep as one cumulative sum.

    A sweep turns a carried row t against each row w, from the last: w ← cw + st and t ← ct − sw.
    Dividing t by the product r of the cosines so far makes that a sum. It needs far fewer tensor
    operations than the general map, but r > 1e-308, which the horseshoe's small angles ensure.
    Rows are held last first, and columns along the second axis.
    """
    backwards = angles.flip(-1).unsqueeze(1)
    cosines, sines = (part.split(sizes[::-1], -1) for part in (backwards.cos(), backwards.sin()))
    frame, steps = angles.new_zeros(len(angles), 0, sizes[-1]), []
    for cosine, sine in zip(cosines, sines, strict=True):
        product = pad(cosine.cumprod(-1), (1, 0), value=1.0)
        rows = pad(frame, (0, 0, 1, 0))
        sources = pad(rows * (-sine / product[..., 1:]), (1, 0))
        sources[:, 0, 0] = 1
        carried = sources.cumsum(-1) * product
        weights = pad(sine, (0, 1), value=1.0)
        frame = torch.addcmul(pad(cosine * rows, (0, 1)), weights, carried)
        steps.append((cosine, sine, product, weights, carried, frame))

    def pull(gradient: Tensor) -> Tensor:
        gradient, parts = gradient.mT.flip(-1), []
        for cosine, sine, product, weights, carried, swept in reversed(steps):
            in_carried = (gradient * (weights * product)).flip(-1).cumsum(-1).flip(-1) / product
            in_rows, in_carried = gradient[..., :-1], in_carried[..., 1:]
            parts.append((in_rows * carried[..., 1:] - in_carried * swept[..., :-1]).sum(1))
            gradient = (cosine * in_rows - sine * in_carried)[:, 1:]
        return torch.cat(parts[::-1], -1).flip(-1)

    return frame.flip(-1).mT, pull
