"""Draws from the matrix Langevin distribution with parameter base · diag(κ), after Hoff (2009).

The sequential proposal draws each column from a von Mises–Fisher distribution orthogonal to those
before. Its density is exp(tr(κ baseᵀX)) / D(X), and it is accepted with probability D(X) / D, where
D bounds D(X) (Rao, Lin and Dunson, eqs. 8 to 10). The order of the columns changes only the rate of
acceptance, which is best with κ descending.
"""

import torch
from torch import Tensor

from torch_stiefel.distributions.sampling.pairs import (
    all_but,
    disjoint_pairs,
    linear_term_of_turn,
    to_columns,
    to_frames,
    turn,
)
from torch_stiefel.distributions.sampling.rejection import draw_or_sweep, take
from torch_stiefel.distributions.sampling.sphere import draw_orthogonal_to
from torch_stiefel.geometry.frames import determinant_sign, scale_last_column
from torch_stiefel.special._approximate import determinant_log_odds
from torch_stiefel.special.bessel import log_sphere_normalizer


@torch.no_grad()
def propose(base: Tensor, concentration: Tensor) -> Tensor:
    """One proposal (..., n, p) for each base (..., n, p) and κ (..., p), broadcast together."""
    parameter = base * concentration.unsqueeze(-2)
    columns = to_columns(parameter)
    for index, coefficients in enumerate(columns):
        columns[index] = draw_orthogonal_to(coefficients, columns[:index])
    return to_frames(columns, parameter.shape)


def log_proposal_bound(concentration: Tensor, n: int) -> Tensor:
    """log D, shaped (...), for κ (..., p). The mean acceptance is Z / D."""
    terms = [
        log_sphere_normalizer(kappa, n - i) for i, kappa in enumerate(concentration.unbind(-1))
    ]
    return torch.stack(terms).sum(0)


def log_acceptance(frames: Tensor, base: Tensor, concentration: Tensor) -> Tensor:
    """log D(X) − log D ≤ 0, shaped (...), accurate at any κ ≥ 0 and differentiable in it."""
    n, p = frames.shape[-2:]
    # The share of each column of the base that the earlier columns of the frame have used up.
    used = torch.einsum("...ni,...nj->...ij", base, frames).tril(-1).square().sum(-1).clamp(max=1)
    remaining = (1 - used).clamp(min=1e-300).sqrt()
    total = -(concentration * used / (1 + remaining)).sum(-1)
    for i in range(1, p):
        kappa = concentration[..., i]
        total = total + log_sphere_normalizer(kappa * remaining[..., i], n - i, scaled=True)
        total = total - log_sphere_normalizer(kappa, n - i, scaled=True)
    return total


def expected_acceptance(concentration: Tensor, n: int) -> Tensor:
    """Z / D to within a small factor, from Gaussian moments, for κ (..., p) of any size."""
    p = concentration.shape[-1]
    half = (n - torch.arange(p, dtype=concentration.dtype, device=concentration.device)) / 2
    variance = 1 / (half + torch.hypot(concentration, half))
    stiffness = concentration.square() * variance
    return (
        (stiffness.unsqueeze(-1) * variance.unsqueeze(-2))
        .log1p()
        .tril(-1)
        .sum((-2, -1))
        .mul(-0.5)
        .exp()
    )


@torch.no_grad()
def gibbs_sweep(frames: Tensor, parameter: Tensor, *, special: bool = False) -> Tensor:
    """One sweep from frames (..., n, p) that leaves the distribution ∝ exp(tr(FᵀQ)) as it is.

    Every column is redrawn given the others, unless `special`, and then every pair is turned. It
    is valid for any F, and mixes fastest when the columns of F are orthogonal.
    """
    frames, parameter = torch.broadcast_tensors(frames, parameter)
    columns, linears, p = to_columns(frames), to_columns(parameter), frames.shape[-1]
    for index in range(0 if special else p):
        columns[index] = draw_orthogonal_to(linears[index], all_but(columns, index))
    for first, second in disjoint_pairs(p):
        coefficients = linear_term_of_turn(columns, linears, first, second)
        circle = draw_orthogonal_to(coefficients.flatten(1), coefficients.new_empty(0))
        turn(columns, first, second, circle.view(coefficients.shape))
    return to_frames(columns, frames.shape)


def draw_langevin(
    base: Tensor, concentration: Tensor, count: int, *, special: bool, sampler: str, num_sweeps: int
) -> Tensor:
    """Draws (count, rows, n, p) for base (rows, n, p) and descending κ (rows, p).

    If `special` they are rotations; so is the base, and the last κ has a sign.
    """
    n, p = base.shape[-2:]
    acceptance = expected_acceptance(concentration.abs(), n)
    if special:
        acceptance = acceptance * determinant_log_odds(concentration).sigmoid()

    def start(rows: Tensor) -> Tensor:
        frames = propose(take(base, rows), take(concentration, rows).expand(len(rows), -1))
        return scale_last_column(frames, determinant_sign(frames)) if special else frames

    def propose_and_score(rows: Tensor) -> tuple[Tensor, Tensor]:
        frames = start(rows)
        centre, kappa = take(base, rows), take(concentration, rows)
        if not special:
            return frames, log_acceptance(frames, centre, kappa)
        # The other columns fix the last, so its whole factor in the density is left to accept.
        miss = centre[..., -1] * kappa[:, -1:].sign() - frames[..., -1]
        last = -kappa[:, -1].abs() * miss.square().sum(-1) / 2
        return frames, last + log_acceptance(frames[..., :-1], centre[..., :-1], kappa[:, :-1])

    def run_chains(rows: Tensor) -> Tensor:
        frames, parameter = start(rows), take(base * concentration.unsqueeze(-2), rows)
        for _ in range(num_sweeps):
            frames = gibbs_sweep(frames, parameter, special=special)
        return frames

    return draw_or_sweep(propose_and_score, run_chains, acceptance, count, (n, p), sampler)
