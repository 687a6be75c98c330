"""Exact Bingham and Fisher–Bingham draws on a sphere, and Hoff's (2009) Gibbs sweep for frames."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torch_stiefel.distributions.sampling.pairs import (
    all_but,
    disjoint_pairs,
    linear_term_of_turn,
    to_columns,
    to_frames,
    turn,
)
from torch_stiefel.distributions.sampling.rejection import draw_or_sweep, rejection_sample, take
from torch_stiefel.distributions.sampling.sphere import (
    draw_signs,
    isotropic_noise,
    length,
    project_off,
)
from torch_stiefel.geometry import batched
from torch_stiefel.geometry.frames import uniform_frames
from torch_stiefel.special.bingham import saddle_point

_MATRIX_ENTRIES = 2**21
_TRIAL_PROPOSALS = 1024


def _propose(gaps: Tensor, saddle: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Kent, Ganeiber and Mardia's angular Gaussian envelope of exp(−Σ gapᵢxᵢ²), for these rows."""
    n = gaps.shape[-1]
    noise = isotropic_noise((n, len(rows)), gaps)
    proposals = noise * take((gaps + saddle).rsqrt(), rows).T
    lengths = length(proposals)
    ratio = (length(noise) / lengths).square_().mul_(2 / n)
    return proposals.div_(lengths).T, ratio.log().sub_(ratio).add_(1).mul_(n / 2)


def _expected_acceptance(gaps: Tensor, saddle: Tensor) -> Tensor:
    """The spread of ‖x‖² for an isotropic Gaussian, over that for the one behind the envelope."""
    return 0.85 * (gaps.shape[-1] * (0.5 / (gaps + saddle)).square().sum(-1)).rsqrt()


def draw_bingham(gaps: Tensor, count: int) -> Tensor:
    """Draws (count, rows, n) ∝ exp(−Σ gapᵢxᵢ²), for gaps (rows, n) whose least is zero."""
    saddle = saddle_point(gaps)
    return rejection_sample(
        lambda rows: _propose(gaps, saddle, rows),
        _expected_acceptance(gaps, saddle),
        count,
        gaps.shape[-1:],
    )


def _gaps_and_axes(quadratic: Tensor) -> tuple[Tensor, Tensor]:
    eigenvalues, axes = batched.eigh(quadratic)
    return eigenvalues[..., -1:] - eigenvalues, axes


def _along(axes: Tensor, coordinates: Tensor) -> Tensor:
    """Vectors (count, rows, n) from coordinates (count, rows, m) on axes (rows, n, m)."""
    return (coordinates.transpose(0, 1) @ axes.mT).transpose(0, 1)


def draw_fisher_bingham(quadratic: Tensor, linear: Tensor | None, count: int) -> Tensor:
    """Draws (count, rows, n) ∝ exp(xᵀAx + cᵀx), for symmetric A (rows, n, n) and c (rows, n).

    Up to its sign, x has density ∝ exp(xᵀAx) cosh(cᵀx). As log cosh t is concave in t², its
    tangent at a typical t bounds that by a Bingham density.
    """
    gaps, axes = _gaps_and_axes(quadratic)
    if linear is None:
        return _along(axes, draw_bingham(gaps, count))
    coefficients = (linear.unsqueeze(-2) @ axes).squeeze(-2)
    spread = (coefficients.square() / (2 * (gaps + saddle_point(gaps, coefficients)))).sum(
        -1, keepdim=True
    )
    typical = (spread * (spread + 1)).sqrt().clamp(min=1e-100)
    slope = typical.tanh() / (2 * typical)
    gaps, tilted = _gaps_and_axes(
        (slope * coefficients).unsqueeze(-1) * coefficients.unsqueeze(-2) - gaps.diag_embed()
    )
    coefficients, saddle = (coefficients.unsqueeze(-2) @ tilted).squeeze(-2), saddle_point(gaps)

    def propose(rows: Tensor) -> tuple[Tensor, Tensor]:
        proposals, log_acceptance = _propose(gaps, saddle, rows)
        t, at = (take(coefficients, rows) * proposals).sum(-1, keepdim=True), take(typical, rows)
        # log cosh t less its tangent, arranged not to cancel when t is large.
        offset, shortfall = t.abs() - at, 2 * (-2 * at).sigmoid()
        excess = offset * (shortfall - take(slope, rows) * offset)
        excess += softplus(-2 * t.abs()) - softplus(-2 * at)
        return proposals * draw_signs(t), log_acceptance + excess.squeeze(-1)

    n = gaps.shape[-1]
    acceptance = _expected_acceptance(gaps, saddle) / math.sqrt(math.sqrt(n))
    return _along(axes, _along(tilted, rejection_sample(propose, acceptance, count, (n,))))


def _redraw_column(others: Tensor, quadratic: Tensor, coefficients: Tensor | None) -> Tensor:
    """A column (n, draws) given the others (p − 1, n, draws)."""
    free = batched.qr(others.permute(2, 1, 0), complete=True)[0][..., len(others) :]
    linear = None if coefficients is None else (coefficients.T.unsqueeze(-2) @ free).squeeze(-2)
    column = _along(free, draw_fisher_bingham(free.mT @ quadratic @ free, linear, 1))[0]
    column = project_off(column.T, others)
    return column / length(column)


@torch.no_grad()
def gibbs_sweep(
    frames: Tensor, quadratic: Tensor, weights: Tensor, linear: Tensor | None
) -> Tensor:
    """One sweep that leaves the distribution ∝ exp(tr(diag(b) QᵀAQ + CᵀQ)) as it is.

    Every column is redrawn exactly given the others, and then every pair is turned in its plane.

    Args:
        frames: Shape (draws, n, p).
        quadratic: A, symmetric, shaped (draws, n, n); here and below, draws may also be 1.
        weights: b, shaped (draws, p).
        linear: C, shaped (draws, n, p), or None for zero.
    """
    columns, linears = to_columns(frames), None if linear is None else to_columns(linear)
    for index in range(len(columns)):
        weighted = weights[:, index, None, None] * quadratic
        coefficients = None if linears is None else linears[index]
        columns[index] = _redraw_column(all_but(columns, index), weighted, coefficients)
    for first, second in disjoint_pairs(len(columns)):
        planes, current = (
            torch.tensor([first, second], device=frames.device).T,
            columns.permute(2, 1, 0),
        )
        blocks = (current.mT @ quadratic @ current)[:, planes[:, :, None], planes[:, None, :]]
        blocks = blocks * (weights[:, first] - weights[:, second])[..., None, None]
        coefficients = (
            None
            if linears is None
            else linear_term_of_turn(columns, linears, first, second).flatten(1).T
        )
        circle = draw_fisher_bingham(blocks.transpose(0, 1).flatten(0, 1), coefficients, 1)[0]
        turn(columns, first, second, circle.T.reshape(2, len(first), -1))
    return to_frames(columns, frames.shape)


def draw_frames(
    quadratic: Tensor,
    weights: Tensor,
    linear: Tensor | None,
    count: int,
    sampler: str,
    num_sweeps: int,
) -> Tensor:
    """Draws (count, rows, n, p) from the target of `gibbs_sweep`; each parameter has all rows."""
    n, p = quadratic.shape[-1], weights.shape[-1]
    if p == 1:
        coefficients = None if linear is None else linear.squeeze(-1)
        return draw_fisher_bingham(
            weights.unsqueeze(-1) * quadratic, coefficients, count
        ).unsqueeze(-1)
    # The quadratic term is largest when weights and eigenvalues are paired in order.
    padded = pad(weights, (0, n - p)).sort().values
    bound = (padded * batched.eigvalsh(quadratic)).sum(-1)
    if linear is not None:
        bound += batched.svdvals(linear).sum(-1)

    def propose(rows: Tensor) -> tuple[Tensor, Tensor]:
        frames = uniform_frames(isotropic_noise((len(rows), n, p), quadratic))
        scores = []
        for part, some in zip(frames.split(at_once), rows.split(at_once), strict=True):
            coefficients = take(quadratic, some) @ part * take(weights, some).unsqueeze(-2)
            coefficients = coefficients if linear is None else coefficients + take(linear, some)
            scores.append((part * coefficients).sum((-2, -1)) - bound[some])
        return frames, torch.cat(scores)

    def run_chains(rows: Tensor) -> Tensor:
        ends = []
        for some in rows.split(at_once):
            frames = uniform_frames(isotropic_noise((len(some), n, p), quadratic))
            linears = None if linear is None else take(linear, some)
            for _ in range(num_sweeps):
                frames = gibbs_sweep(frames, take(quadratic, some), take(weights, some), linears)
            ends.append(frames)
        return torch.cat(ends)

    at_once = max(1, _MATRIX_ENTRIES // n**2)
    acceptance = torch.zeros_like(bound)
    if sampler != "gibbs":
        trial = min(max(_MATRIX_ENTRIES // (len(bound) * n * n), 16), _TRIAL_PROPOSALS)
        scores = propose(torch.arange(len(bound), device=bound.device).repeat(trial))[1]
        # Without its luckiest proposal the trial errs low, which costs time but never fails.
        acceptance = scores.view(trial, -1).sort(0).values[:-1].exp().mean(0)

    def draw_exactly(some: Tensor) -> Tensor:
        return rejection_sample(lambda rows: propose(some[rows]), acceptance[some], count, (n, p))

    return draw_or_sweep(draw_exactly, run_chains, acceptance, count, (n, p), sampler)
