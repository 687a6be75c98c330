"""Maximum likelihood for the matrix Bingham distribution with several columns.

The data enter through Mⱼ, the mean of qⱼqⱼᵀ. Given the weights b, the axes of A are those of
Σ bⱼMⱼ, which leaves its eigenvalues a, and b. Their likelihood has a local maximum for each order
of the columns, so many starts are tried on the saddlepoint approximation first.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.geometry import batched
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.special import log_matrix_bingham_normalizer
from torch_stiefel.stats.newton import derivatives, gradient_at, invert_information

_STARTS_PER_COLUMN, _SEARCH_STEPS, _SEARCH_ROUNDS = 16, 40, 5
_FINALISTS = 6
_MAX_STEPS, _MAX_HALVINGS, _RESTART_EVERY = 300, 20, 25
_LARGEST_EIGENVALUE = 1e12  # Past this a spread is lost in the rounding of the moments.

Objective = Callable[[Tensor], Tensor]


class FrameEstimate(NamedTuple):
    """Descending a from 0, then b with its largest at 1; their variances; the axes of A."""

    parameters: Tensor
    variances: Tensor
    axes: Tensor
    log_likelihood: float


def estimate(moments: Tensor) -> FrameEstimate:
    """From M (p, n, n). Variances and the log likelihood are for one observation."""
    n = moments.shape[-1]
    with torch.inference_mode(False):
        moments = moments.clone()  # Autograd refuses a tensor made in inference mode.
    rough, exact = (partial(_log_likelihood, moments, method) for method in ("saddlepoint", "auto"))
    x = _standard_form(_search(exact, rough, moments), n)
    x = _standard_form(_maximise(exact, rough, x, _free(x, n)), n)
    value, _, hessian = derivatives(exact, x)
    axes = batched.eigh(torch.tensordot(x[n:], moments, 1))[1].flip(-1)
    free = _free(x, n)
    variances = free * invert_information((1 - free).diag() - hessian * free.outer(free)).diagonal()
    return FrameEstimate(x, variances.clamp(min=0), axes, float(value))


def _log_likelihood(moments: Tensor, method: str, x: Tensor) -> Tensor:
    """At the best axes, for a and b joined as (..., n + p)."""
    a, b = x.split([moments.shape[-1], len(moments)], -1)
    spectrum = batched.eigvalsh(torch.tensordot(b, moments, 1))
    return (a.sort().values * spectrum).sum(-1) - log_matrix_bingham_normalizer(a, b, method=method)


def _standard_form(x: Tensor, n: int) -> Tensor:
    """The one form of a distribution that `BinghamFit` describes."""
    a, b = x[:n], x[n:]
    if len(b) == n:
        a, b = (a, b - b.min()) if b[0] >= b[-1] else (-a, b.max() - b)
    largest = b[b.abs().argmax()]
    a = (a * largest).sort(descending=True).values
    return torch.cat([a - a[0], b / largest])


def _free(x: Tensor, n: int) -> Tensor:
    """0 for the entries that the standard form fixes, and otherwise 1."""
    free = torch.ones_like(x)
    free[0] = free[n + x[n:].argmax()] = 0
    if len(x) == 2 * n:
        free[n + x[n:].argmin()] = 0
    return free


def _search(exact: Objective, rough: Objective, moments: Tensor) -> Tensor:
    """Ascend from random orders of the weights and zero, then from the best with one moved."""
    p, n, _ = moments.shape
    generator = torch.Generator().manual_seed(0)
    ranks = torch.rand(_STARTS_PER_COLUMN * p, p + 1, generator=generator, device="cpu").argsort()
    best, value = _ascend(exact, rough, moments, ranks.to(moments) / p)
    for _ in range(_SEARCH_ROUNDS if p > 2 else 0):
        levels = pad(best[n:], (1, 0))
        levels = (levels - levels.min()) / (levels.max() - levels.min())
        edges = pad(pad(levels.sort().values, (1, 0), value=-1), (0, 1), value=2)
        places = (edges[1:] + edges[:-1])[:, None, None] / 2
        moved = torch.where(identity_like(levels, p + 1) > 0, places, levels).flatten(0, 1)
        found, found_value = _ascend(exact, rough, moments, moved)
        if not found_value > value + 1e-3:
            break
        best, value = found, found_value
    return best


def _ascend(
    exact: Objective, rough: Objective, moments: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor]:
    """The best end and its value, after steps in b and the log gaps of a that need only signs.

    A start (p + 1,) has the weight of the frame's complement first, and then those of its columns.
    """
    (p, n, _), b = moments.shape, levels[:, 1:] - levels[:, :1]
    # Each gap starts at the inverse of how far the data are from keeping its two sides apart.
    spectrum = batched.eigvalsh(torch.tensordot(b, moments, 1))
    cost = (spectrum - pad(b, (0, n - p)).sort().values).cumsum(-1)[:, :-1].clamp(min=1e-15)
    position = torch.cat([-cost.log(), b], -1)

    def parameters(position: Tensor) -> Tensor:
        gaps, weights = position.split([n - 1, p], -1)
        return torch.cat([pad(gaps.exp().cumsum(-1), (1, 0)), weights], -1)

    steps = torch.cat([torch.full_like(cost, 0.5), torch.full_like(b, 0.05)], -1)
    previous = torch.zeros_like(position)
    for _ in range(_SEARCH_STEPS):
        signs = gradient_at(lambda y: rough(parameters(y)), position)[1].sign()
        steps = steps * torch.where(signs * previous < 0, 0.5, 1.15)
        position, previous = position + steps * signs, signs
    ends = parameters(position)
    ends = ends[rough(ends).nan_to_num(-torch.inf).topk(_FINALISTS).indices]
    value, index = exact(ends).max(0)
    return ends[index], value


def _maximise(exact: Objective, rough: Objective, x: Tensor, free: Tensor) -> Tensor:
    """BFGS, restarted now and then from the size of the approximation's curvature."""
    value, gradient = gradient_at(exact, x)
    for count in range(_MAX_STEPS):
        if x.abs().max() > _LARGEST_EIGENVALUE:
            break
        if count % _RESTART_EVERY == 0:
            hessian = derivatives(rough, x)[2].nan_to_num(0, 0, 0)
            scales = free * hessian.diagonal().abs().clamp(min=1e-100).rsqrt()
            curvatures, axes = batched.eigh(hessian * scales.outer(scales))
            axes = scales.unsqueeze(-1) * axes
            inverse = axes / curvatures.abs().clamp(min=1e-9) @ axes.mT
        step = inverse @ gradient
        if step @ gradient < 1e-13:
            return x
        for _ in range(_MAX_HALVINGS):
            new_value, new_gradient = gradient_at(exact, x + step)
            if new_value > value + step @ gradient / 100:
                break
            step = step / 2
        else:
            return x  # The gain is lost in rounding.
        fall = gradient - new_gradient
        if step @ fall > 0:
            turn = identity_like(x, len(x)) - step.outer(fall) / (step @ fall)
            inverse = turn @ inverse @ turn.mT + step.outer(step) / (step @ fall)
        x, value, gradient = x + step, new_value, new_gradient
    raise ValueError(
        "The likelihood has no maximum that could be found: the frames are too few, or a column "
        "is the same in all or confined to a subspace. Add observations, or fit fewer columns."
    )
