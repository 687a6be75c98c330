"""The matrix Langevin normaliser at high concentration, by integrating along the ray tκ.

Let y be the Walsh–Hadamard transform of Φ(tκ) exp(−tΣκ), and u = log t. Then
dy/du = −(eᵘ diag(g) + L) y, a stiff linear system which Radau IIA collocation follows from where
the series is short up to u = 0. The cost grows with log κ, where that of the series grows with κ.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torch_stiefel.special._series import count_bits, damping, membership, sum_series

_STAGES = 7
_STEP = 0.8
_START = 12.0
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


@lru_cache(maxsize=16)
def _system(
    n: int, bits: int, special: bool, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """The Hadamard matrix, L, and the matrix that takes κ to g."""
    members = membership(bits, device)
    hadamard = 1 - 2 * (members @ members.T % 2)
    generator = hadamard * damping(n, bits, device) @ hadamard / 2**bits
    if special:
        members = torch.cat([members, members.sum(-1, keepdim=True) % 2], -1)
    return hadamard, generator, 2 * members


def _decay_rate(kappa: Tensor, n: int, t: Tensor) -> Tensor:
    """Nearly −d log Σy / du at t (rows, steps, stages), as if columns were drawn one by one.

    y falls like t^(−np/2). Taking this out leaves a solution as smooth at n = 10000 as at n = 4,
    so one step size serves. Any error in the rate is made up by the integration.
    """
    size = kappa.abs().sort(descending=True).values[:, None, None, :] * t.unsqueeze(-1)
    half = (n - 1 - torch.arange(kappa.shape[-1], dtype=t.dtype, device=t.device)) / 2
    return (2 * half * size / (half + size + torch.hypot(half, size) + 1e-300)).sum(-1)


def by_flow(kappa: Tensor, n: int, special: bool) -> tuple[Tensor, Tensor]:
    """log Z (rows,) and its gradient (rows, p), for real or complex κ with Σ|κ| > _START."""
    rows, bits = len(kappa), count_bits(kappa.shape[-1], special)
    hadamard, generator, to_rates = _system(n, bits, special, kappa.device)
    nodes, derivative, weights = _radau(kappa.device)
    to_rates = to_rates.to(kappa.dtype)

    span = (kappa.real.abs().sum(-1, keepdim=True) / _START).log()
    start = kappa * (-span).exp()
    value, minors = sum_series(start, n, special)
    y = minors @ hadamard.to(kappa.dtype) / 2**bits

    # Errors in the shape of y die out as it goes, so only the last steps need be short.
    count = math.ceil(span.max() / _STEP)
    lengths = span.new_ones(count + 1)
    lengths[-2], lengths[-1] = 0.7, 0.3
    steps = (span * lengths / count).unsqueeze(-1)
    t = (steps.cumsum(1) + steps * (nodes - 1) - span.unsqueeze(-1)).exp()
    decay = _decay_rate(kappa.real, n, t)
    value = value + (kappa - start).sum(-1) - (steps * decay * weights).sum((1, 2))

    rates = (kappa @ to_rates.T)[:, None, None, :]
    diagonals = (steps.unsqueeze(-1) * (t.unsqueeze(-1) * rates - decay.unsqueeze(-1))).flatten(2)
    in_time = torch.kron(
        derivative.contiguous(), torch.eye(2**bits, dtype=torch.float64, device=kappa.device)
    )
    in_space = torch.block_diag(*[generator] * _STAGES)
    inflow = derivative.sum(-1, keepdim=True)
    for step, diagonal in zip(steps.unbind(1), diagonals.unbind(1), strict=True):
        matrix = torch.addcmul(in_time, step.unsqueeze(-1), in_space).to(kappa.dtype)
        matrix.diagonal(dim1=1, dim2=2).add_(diagonal)
        stages = torch.linalg.solve_ex(matrix, (inflow * y.unsqueeze(1)).view(rows, -1, 1)).result
        y = stages[:, -(2**bits) :, 0]
    total = y.sum(-1, keepdim=True)
    return value + total.log().squeeze(-1), 1 - y / total @ to_rates


def rows_at_once(bits: int) -> int:
    """How many rows of κ keep the collocation matrices to a few megabytes."""
    return max(1, _MATRIX_ENTRIES // (_STAGES * 2**bits) ** 2)
