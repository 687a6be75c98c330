"""Draws from the matrix Langevin distribution with parameter base · diag(κ), after Hoff (2009).

The sequential proposal draws each column from a von Mises–Fisher distribution orthogonal to those
before. Its density is exp(tr(κ baseᵀX)) / D(X), and it is accepted with probability D(X) / D, where
D bounds D(X) (Rao, Lin and Dunson, eqs. 8 to 10). The order of the columns changes only the rate of
acceptance, which is best with κ descending. For many concentrated columns that rate is tiny, and
the envelopes of `half_angle` serve instead.
"""

import torch
from torch import Tensor

from torch_stiefel.distributions.sampling.half_angle import envelope_of
from torch_stiefel.distributions.sampling.pairs import (
    all_but,
    disjoint_pairs,
    linear_term_of_turn,
    to_columns,
    to_frames,
    turn,
)
from torch_stiefel.distributions.sampling.rejection import draw_or_sweep, rejection_sample, take
from torch_stiefel.distributions.sampling.sphere import draw_orthogonal_to, isotropic_noise
from torch_stiefel.geometry.frames import (
    determinant_sign,
    identity_like,
    scale_last_column,
    uniform_frames,
)
from torch_stiefel.special._approximate import (
    determinant_log_odds,
    saddlepoint,
    saddlepoint_special,
)
from torch_stiefel.special.bessel import log_sphere_normalizer

# A sequential proposal is the cheaper one, so it is kept wherever it is accepted this often.
_AMPLE_ACCEPTANCE = 0.2
# Acceptance rates have reached their limits by this κ, and soon after log Z loses its digits.
_SATURATED = 1e8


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


def choose_envelope(concentration: Tensor, n: int, special: bool) -> tuple[Tensor, Tensor]:
    """For descending κ (rows, p): where to use the half-angle chart, and roughly the acceptance."""
    acceptance = expected_acceptance(concentration.abs(), n)
    if special:
        acceptance = acceptance * determinant_log_odds(concentration).sigmoid()
    is_scarce = acceptance < _AMPLE_ACCEPTANCE
    if not is_scarce.any():
        return is_scarce, acceptance
    is_tighter, rate = _compare_envelopes(concentration, n, special)
    return is_tighter & is_scarce, rate.where(is_scarce, acceptance)


def _compare_envelopes(concentration: Tensor, n: int, special: bool) -> tuple[Tensor, Tensor]:
    """Whether the half-angle envelope has less mass than D, and roughly the better one's rate."""
    excess = (concentration.abs() / _SATURATED).clamp(min=1).log()
    kappa = concentration.clamp(-_SATURATED, _SATURATED) * (1 + excess)
    log_mass = envelope_of(kappa, n, special).log_mass + kappa.sum(-1)
    if special:
        sequential = log_proposal_bound(kappa[:, :-1], n) + kappa[:, -1].abs()
    else:
        sequential = log_proposal_bound(kappa, n)
    log_normalizer = saddlepoint_special(kappa) if special else saddlepoint(kappa, n)
    rate = (log_normalizer - log_mass.fmin(sequential)).clamp(max=0).exp()
    return log_mass < sequential, rate


def _draw_in_chart(
    base: Tensor, concentration: Tensor, acceptance: Tensor, count: int, special: bool
) -> Tensor:
    n, p = base.shape[-2:]
    envelope = envelope_of(concentration, n, special)
    near = envelope.to_frames(rejection_sample(envelope.propose, acceptance, count, envelope.shape))
    frames = base @ near[..., :p, :]
    if n > p:
        # The part outside the base's span points in uniform directions.
        noise = isotropic_noise((count, len(base), n, near.shape[-2] - p), base)
        frames += uniform_frames(noise - base @ (base.mT @ noise)) @ near[..., p:, :]
    # A Newton–Schulz step removes the rounding of the matrix square roots.
    return frames + frames @ ((identity_like(base, p) - frames.mT @ frames) / 2)


def draw_langevin(
    base: Tensor, concentration: Tensor, count: int, *, special: bool, sampler: str, num_sweeps: int
) -> Tensor:
    """Draws (count, rows, n, p) for base (rows, n, p) and descending κ (rows, p).

    If `special` they are rotations; so is the base, and the last κ has a sign.
    """
    n, p = base.shape[-2:]
    in_chart, acceptance = choose_envelope(concentration, n, special)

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

    def draw_sequentially(some: Tensor) -> Tensor:
        return rejection_sample(
            lambda rows: propose_and_score(some[rows]), acceptance[some], count, (n, p)
        )

    def draw_exactly(some: Tensor) -> Tensor:
        chosen = in_chart[some]
        if not chosen.any():
            return draw_sequentially(some)
        draws, tight = base.new_empty(count, len(some), n, p), some[chosen]
        draws[:, chosen] = _draw_in_chart(
            base[tight], concentration[tight], acceptance[tight], count, special
        )
        draws[:, ~chosen] = draw_sequentially(some[~chosen])
        return draws

    return draw_or_sweep(draw_exactly, run_chains, acceptance, count, (n, p), sampler)
