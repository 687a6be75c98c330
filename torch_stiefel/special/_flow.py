"""Normalisers at high concentration, by integrating along the ray from zero to the parameters.

Both recurrences give dy/du = −(eᵘ diag(g) + L) y along the ray, where u is the log of the distance
and Σy the normaliser. It is a stiff linear system, which Radau IIA collocation follows from where
the series is short up to u = 0. The cost grows with log g, where that of the series grows with g.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torch_stiefel.geometry.frames import identity_like

MOST_UNKNOWNS = 256
START = 12.0  # The concentration at which the series hands over.
# By the bits that number the unknowns: the count of terms past which the flow is faster.
_FLOW_FROM = {1: 150, 2: 150, 3: 250, 4: 800, 5: 2000, 6: 8000, 7: 30000, 8: 60000}
_STAGES = 7
_STEP = 0.8
_MATRIX_ENTRIES = 2**21


@lru_cache(maxsize=8)
def _radau(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes in (0, 1], the inverse of the Butcher matrix, and the quadrature weights."""
    roots = np.sort(legendre.legroots([0] * (_STAGES - 1) + [-1, 1]).real)
    integrals = legendre.legval(roots, legendre.legint(np.eye(_STAGES), lbnd=-1)).T / 2
    butcher = integrals @ np.linalg.inv(legendre.legvander(roots, _STAGES - 1))
    nodes, inverse, weights = (roots + 1) / 2, np.linalg.inv(butcher), butcher[-1]
    return (
        torch.tensor(nodes, device=device),
        torch.tensor(inverse, device=device),
        torch.tensor(weights, device=device),
    )


def follow(
    y: Tensor,
    rates: Tensor,
    generator: Tensor,
    span: Tensor,
    decay_rate: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """The log of the factor by which Σy changes, shaped (rows,), and y / Σy at the end.

    Args:
        y: Its value (rows, N) at u = −span, real or complex, with sum 1.
        rates: g, shaped (rows, N).
        generator: L, shaped (N, N).
        span: Shape (rows, 1), positive.
        decay_rate: Roughly −d log Σy / du at each t = eᵘ of (rows, steps, stages). y falls like a
            high power of t, and taking this out leaves a smooth solution, so that one step size
            serves. Any error in the rate is made up by the integration.
    """
    nodes, derivative, weights = _radau(y.device)
    rows, size = y.shape
    # Errors in the shape of y die out as it goes, so only the last steps need be short.
    count = math.ceil(span.max() / _STEP)
    lengths = span.new_ones(count + 1)
    lengths[-2], lengths[-1] = 0.7, 0.3
    steps = (span * lengths / count).unsqueeze(-1)
    t = (steps.cumsum(1) + steps * (nodes - 1) - span.unsqueeze(-1)).exp()
    decay = decay_rate(t)

    diagonals = t.unsqueeze(-1) * rates[:, None, None, :] - decay.unsqueeze(-1)
    diagonals = (steps.unsqueeze(-1) * diagonals).flatten(2)
    in_time = torch.kron(derivative.contiguous(), identity_like(derivative, size))
    in_space = torch.block_diag(*[generator] * _STAGES)
    inflow = derivative.sum(-1, keepdim=True)
    for step, diagonal in zip(steps.unbind(1), diagonals.unbind(1), strict=True):
        matrix = torch.addcmul(in_time, step.unsqueeze(-1), in_space).to(y.dtype)
        matrix.diagonal(dim1=1, dim2=2).add_(diagonal)
        right = (inflow * y.unsqueeze(1)).reshape(rows, -1, 1)
        y = torch.linalg.solve_ex(matrix, right).result[:, -size:, 0]
    total = y.sum(-1, keepdim=True)
    return total.log().squeeze(-1) - (steps * decay * weights).sum((1, 2)), y / total


def terms_worth_a_flow(size: int) -> int:
    """The length of a series past which the flow of this many unknowns is faster."""
    return _FLOW_FROM[(size - 1).bit_length()]


def rows_at_once(size: int) -> int:
    """How many systems of this many unknowns keep the collocation matrices to a few megabytes."""
    return max(1, _MATRIX_ENTRIES // (_STAGES * size) ** 2)


def similar_rows(chosen: Tensor, cost: Tensor, at_once: int) -> tuple[Tensor, ...]:
    """The chosen rows' indices in chunks of like cost: a chunk runs as long as its slowest."""
    index = chosen.nonzero().squeeze(-1)
    return index[cost[index].argsort()].split(at_once) if len(index) else ()
