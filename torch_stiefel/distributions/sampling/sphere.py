"""Exact von Mises–Fisher draws, on a sphere or on the part of it orthogonal to given columns.

Vectors are laid out as (n, draws) where that is said: with the long axis last, sums over a short
n run several times faster.
"""

import math

import torch
from torch import Tensor

# Wood's proposal is accepted at least this often, so the rounds never run out by chance.
_LEAST_ACCEPTANCE = 0.65
_MOST_ROUNDS = 100
_MOST_CANDIDATES = 12
_SMALL_BATCH = 2048
_TINY = 1e-150
_NOT_FINITE = "Cannot draw: a concentration is NaN or infinite."


def isotropic_noise(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """N(0, 1/2) entries, by inversion, which on a CPU takes half the time of a float64 `randn`."""
    return like.new_empty(shape).uniform_(2**-53 - 1, 1).erfinv_()


def length(vectors: Tensor) -> Tensor:
    """The lengths (draws,) of vectors (n, draws), raised from zero so that they can divide."""
    return (vectors * vectors).sum(0).sqrt_().clamp_(min=_TINY)


def project_off(vectors: Tensor, others: Tensor) -> Tensor:
    """Remove from vectors (n, draws) their part along the orthonormal others (k, n, draws)."""
    if len(others) == 0:
        return vectors
    return vectors - (others * (others * vectors).sum(1, keepdim=True)).sum(0)


def draw_signs(linear: Tensor) -> Tensor:
    """±1 with density ∝ exp(linear · x), elementwise."""
    return torch.ones_like(linear).copysign_((2 * linear).sigmoid_() - torch.rand_like(linear))


def _propose(
    slack: Tensor | float, shape: tuple[int, ...], dimension: int, like: Tensor
) -> tuple[Tensor, Tensor]:
    """Wood's (1994) proposals of 1 − cos θ, and which are accepted; nothing cancels as κ grows."""
    # One coordinate of a uniform point, from its angle and radius in a plane.
    coordinate = like.new_empty(shape).uniform_(0, math.pi).cos_()
    if dimension > 2:
        inside = like.new_empty(shape).uniform_().log_().mul_(2 / (dimension - 2))
        coordinate *= inside.expm1_().neg_().sqrt_()
    ratio = (coordinate * (1 - slack)).add_(1).reciprocal_()
    chance = ratio.log().sub_(ratio).add_(1).mul_(dimension - 1).exp_()
    return ratio.addcmul_(ratio, coordinate, value=-1).mul_(slack), torch.rand_like(chance) < chance


def _invert(kappa: Tensor | float, expm1: Tensor | float, count: int, like: Tensor) -> Tensor:
    """In three dimensions 1 − cos θ is a truncated exponential."""
    return like.new_empty(count).uniform_().mul_(expm1).log1p_().div_(-kappa).clamp_(max=2)


def draw_versines(concentration: Tensor, dimension: int) -> Tensor:
    """1 − cos of the angle to the mode, for each κ > 0 of (draws,), in d ≥ 2 dimensions."""
    if dimension == 3:
        return _invert(
            concentration, (-2 * concentration).expm1(), len(concentration), concentration
        )
    half = (dimension - 1) / 2
    slack = 2 * half / (half + concentration + (concentration.square() + half**2).sqrt())
    pending = torch.arange(len(slack), device=slack.device)
    versines = torch.empty_like(slack)
    for _ in range(_MOST_ROUNDS):
        if len(pending) == 0:
            return versines
        candidates = min(max(_SMALL_BATCH // len(pending), 1), _MOST_CANDIDATES)
        proposals, accepted = _propose(slack, (candidates, len(pending)), dimension, slack)
        if candidates > 1:
            accepted, first = accepted.max(0, keepdim=True)
            proposals = proposals.gather(0, first)
        versines.index_copy_(0, pending, proposals[0])
        failed = accepted[0].logical_not().nonzero().squeeze(-1)
        pending, slack = pending.index_select(0, failed), slack.index_select(0, failed)
    raise ValueError(_NOT_FINITE)


def _draw_shared_versines(kappa: float, dimension: int, count: int, like: Tensor) -> Tensor:
    """`draw_versines` for one κ, where any accepted proposal serves any draw."""
    if dimension == 3:
        return _invert(kappa, math.expm1(-2 * kappa), count, like)
    half = (dimension - 1) / 2
    slack = 2 * half / (half + kappa + math.hypot(kappa, half))
    rate = 1 - (1 - _LEAST_ACCEPTANCE) * (1 - slack) ** 2
    batches = []
    for _ in range(_MOST_ROUNDS):
        size = math.ceil((count + 2 * math.sqrt(count) + 4) / rate)
        proposals, accepted = _propose(slack, (size,), dimension, like)
        batches.append(proposals.index_select(0, accepted.nonzero()[:count, 0]))
        count -= len(batches[-1])
        if count == 0:
            return torch.cat(batches) if len(batches) > 1 else batches[0]
    raise ValueError(_NOT_FINITE)


def draw_on_sphere(linear: Tensor, count: int) -> Tensor:
    """Draws (count, rows, n) with density ∝ exp(linear · x), for linear (rows, n)."""
    rows, n = linear.shape
    if rows > 1 or n == 1:
        linears = linear.T.repeat(1, count)
        return draw_orthogonal_to(linears, linears.new_empty(0)).T.reshape(count, rows, n)
    kappa = max(float(torch.linalg.vector_norm(linear)), _TINY)
    versine = _draw_shared_versines(kappa, n, count, linear)
    sine = (2 - versine).mul_(versine).sqrt_()
    # Draw around the first axis, signed to lie far from the mode, and reflect it onto the mode.
    first = float(linear[0, 0])
    side = math.copysign(1, first)
    cosine = versine.sub_(1) if side > 0 else 1 - versine
    if n == 2:
        draws = torch.stack([cosine, sine.copysign_(torch.empty_like(sine).uniform_(-1, 1))])
    elif n == 3:
        angle = torch.empty_like(sine).uniform_(0, 2 * math.pi)
        draws = torch.stack([cosine, angle.cos().mul_(sine), angle.sin_().mul_(sine)])
    else:
        draws = isotropic_noise((count, n), linear).T
        draws *= sine.div_(torch.linalg.vector_norm(draws.T[:, 1:], dim=-1))
        draws[0] = cosine
    mirror = linear / kappa
    mirror[0, 0] = first / kappa + side
    weight = -2 / float(torch.dot(mirror[0], mirror[0]))
    return draws.addmm_(mirror.T, mirror @ draws, alpha=weight).T.unsqueeze(1)


def draw_orthogonal_to(linear: Tensor, others: Tensor) -> Tensor:
    """A draw ∝ exp(linear · x) for each linear (n, draws), orthogonal to others (k, n, draws)."""
    dimension = len(linear) - len(others)
    noise = project_off(isotropic_noise(linear.shape, linear), others)
    if dimension == 1:
        draws = noise * draw_signs((noise * linear).sum(0) / length(noise))
    else:
        # Twice, since a linear nearly along the others leaves mostly rounding the first time.
        linear = project_off(project_off(linear, others), others)
        concentration = length(linear)
        mode = linear / concentration
        tangent = noise.addcmul_(mode, (noise * mode).sum(0), value=-1)
        versine = draw_versines(concentration, dimension)
        # With no linear the mode is zero and the tangent, once rescaled, is a uniform draw.
        tangent *= (2 - versine).mul_(versine).sqrt_().div_(length(tangent))
        draws = tangent.addcmul_(mode, 1 - versine)
    draws = project_off(draws, others)
    return draws.div_(length(draws))
