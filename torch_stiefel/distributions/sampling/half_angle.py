"""Envelopes of a concentrated matrix Langevin distribution, in the chart of half-angle sines.

A rotation is R = (C + S)², with S skew, X = SᵀS < I and C = (I − X)^½. Then tr KR = tr K − 2 tr KX
is exactly Gaussian in S, and only a mild Jacobian is left to reject on. The manual's mathematics
derives both bounds.

An envelope is for F = [diag(κ); 0], with descending κ (rows, p). Its `log_mass` is less Σκ, so the
mean acceptance is exp(log Z − Σκ − `log_mass`). `propose` gives small matrices of shape `shape`,
and `to_frames` turns the accepted ones into frames, of which it gives at most 2p rows.
"""

import math
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Chi2
from torch.nn.functional import pad

from torch_stiefel.distributions.sampling.rejection import take
from torch_stiefel.geometry import batched
from torch_stiefel.geometry.frames import (
    identity_like,
    log_volume,
    manifold_dimension,
    scale_last_column,
)

_SUPREMUM_STEPS = 128
_BENDS = 12
_MARGINS = 10


def _pair_sums(values: Tensor) -> Tensor:
    first, second = torch.triu_indices(values.shape[-1], values.shape[-1], 1, device=values.device)
    return values[..., first] + values[..., second]


def _log_gaussian_mass(precisions: Tensor) -> Tensor:
    return (math.log(2 * math.pi) - precisions.clamp(min=0).log()).sum(-1) / 2


def _draw_skew(precisions: Tensor, count: int, p: int) -> tuple[Tensor, Tensor]:
    """Gaussian skew matrices (count, p, p), and half the squared norm of their noise."""
    first, second = torch.triu_indices(p, p, 1, device=precisions.device)
    noise = precisions.new_empty(count, len(first)).normal_()
    upper = noise.new_zeros(count, p, p)
    upper[:, first, second] = noise * precisions.rsqrt()
    return upper - upper.mT, noise.square().sum(-1) / 2


def _cholesky(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The factor, the log determinant, and whether they exist. Where not, the factor is I."""
    factor, status = torch.linalg.cholesky_ex(matrices)
    factor = factor.where(status[:, None, None] == 0, identity_like(factor, factor.shape[-1]))
    return factor, 2 * factor.diagonal(0, -2, -1).log().sum(-1), status == 0


def _with_eigenvalues(axes: Tensor, values: Tensor) -> Tensor:
    return axes * values.unsqueeze(-2) @ axes.mT


def _power(matrices: Tensor, exponent: float) -> Tensor:
    values, axes = batched.eigh(matrices)
    return _with_eigenvalues(axes, values.clamp(min=1e-30) ** exponent)


class TallEnvelope:
    """For m = n − p ≥ 2: a frame is S, and an m × p matrix W that is Gaussian given S."""

    def __init__(self, kappa: Tensor, n: int) -> None:
        p = kappa.shape[-1]
        self.m, self.shape = (m := n - p), (p + min(m, p), p)
        # At m = 2 the Jacobian has the power α = 0, but a little is needed to keep W in the chart.
        self.alpha = alpha = (m - 2) / 2 or 0.05
        linear = 4 * kappa - 2
        self.tilt = 2 * m * (m > 2) / (linear + (linear.square() + 8 * alpha * m).sqrt())
        self.stiffness = 4 * kappa + 2 * alpha * self.tilt
        self.slope = bound_slope(self.tilt, self.stiffness, m, alpha)
        self.precisions = 2 * _pair_sums(2 * kappa - self.slope)
        peaks = alpha * (self.tilt - self.tilt.log1p()) - m / 2 * (self.stiffness + 2 * alpha).log()
        self.peak = peaks.sum(-1) + 2 * alpha * (m == 2)
        constant = manifold_dimension(n, p) * math.log(2) + m * p / 2 * math.log(2 * math.pi)
        self.log_mass = (
            constant - log_volume(n, p) + self.peak + _log_gaussian_mass(self.precisions)
        )

    def propose(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """S above a factor of WᵀW, which is all that matters of W, and the log acceptance."""
        m, p, count = self.m, self.shape[1], len(rows)
        skew = _draw_skew(take(self.precisions, rows), count, p)[0]
        identity, squares = identity_like(skew, p), skew.mT @ skew
        factor, log_cosines, is_inside = _cholesky(identity - squares)
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        secants = root.mT @ root
        precision = take(self.stiffness, rows).diag_embed() + 2 * self.alpha * secants
        factor, log_precision, _ = _cholesky(precision)
        tall = torch.linalg.solve_triangular(factor, self._bartlett(count), upper=False, left=False)
        gram = tall.mT @ tall
        _, log_rest, fits = _cholesky(identity - squares - gram)
        tangent = (gram * (secants + take(self.tilt, rows).diag_embed())).sum((-2, -1))
        log_jacobian = (m - 2) / 2 * (log_rest - log_cosines) - log_cosines / 4
        bound = take(self.peak, rows) + (take(self.slope, rows) * skew.square().sum(-1)).sum(-1)
        log_acceptance = log_jacobian + self.alpha * tangent - m / 2 * log_precision - bound
        return torch.cat([skew, tall], -2), log_acceptance.where(is_inside & fits, -math.inf)

    def _bartlett(self, count: int) -> Tensor:
        """The triangular factors of m × p standard normal matrices."""
        size, p = self.shape[0] - self.shape[1], self.shape[1]
        degrees = self.m - torch.arange(size, dtype=self.peak.dtype, device=self.peak.device)
        factors = degrees.new_empty(count, size, p).normal_().triu_()
        factors.diagonal(0, -2, -1).copy_(Chi2(degrees, False).sample((count,)).sqrt())
        return factors

    def to_frames(self, proposals: Tensor) -> Tensor:
        """2 [H; W] (I + C⁻¹S) H less the mode, where H² = C² − WᵀW."""
        p = self.shape[1]
        skew, tall = proposals[..., :p, :], proposals[..., p:, :]
        identity = identity_like(skew, p)
        cosines = identity - skew.mT @ skew
        top = _power(cosines - tall.mT @ tall, 0.5)
        turn = (identity + _power(cosines, -0.5) @ skew) @ top
        return 2 * torch.cat([top, tall], -2) @ turn - identity_like(skew, *self.shape)


def bound_slope(tilt: Tensor, stiffness: Tensor, m: int, alpha: float) -> Tensor:
    """An upper bound on φ(x) / x over 0 < x < 1, where φ is one column's share of the log ratio.

    Past the first, φ has the power series Σ eₖxᵏ / k with eₖ falling. So in y = −log(1 − x), φ / x
    rises no faster than e₂, which bounds it between the points of a grid. Past the grid φ falls.
    """
    tilt, ratio = tilt.unsqueeze(-1), stiffness.unsqueeze(-1) / (2 * alpha)
    near, far = ratio / (1 + ratio), tilt / (1 + tilt)
    step = (ratio.log1p() + 5) / _SUPREMUM_STEPS
    y = step * torch.arange(1, _SUPREMUM_STEPS + 1, device=step.device)
    x, rest = -(-y).expm1(), (-y).exp()
    phi = y / 4 - m / 2 * (y.expm1() / (1 + ratio)).log1p() - alpha * tilt * x
    phi = phi - alpha * ((tilt * rest).log1p() - tilt.log1p())
    at_zero = 0.25 - m / 2 / (1 + ratio) - alpha * tilt * far
    rise = (0.25 - m / 2 * (1 + near) / (1 + ratio) + alpha * far.square()).clamp(min=0) * step
    return torch.cat([at_zero + rise, phi / x + rise, phi[..., -1:]], -1).amax(-1)


class SquareEnvelope:
    """For SO(n), O(n) and n × (n − 1) frames, which are rotations without their last column.

    The Jacobian is unbounded at half turns, so the chart is bent by ε: the Gaussian matrix T has
    the planes of S, with t² = s² + ε(1 − c). Each proposal on O(n) picks a component afresh.
    """

    def __init__(self, kappa: Tensor, n: int, special: bool) -> None:
        self.p, self.shape = kappa.shape[-1], (n, n)
        self.components = 1 if special or self.p < n else 2
        mirrored = torch.cat([kappa[:, :-1], -kappa[:, -1:]], -1)
        both = torch.stack([kappa, mirrored][: self.components], 1)
        self.kappa = pad(both, (0, n - self.p)).flatten(0, 1)
        self.bend, margin = _least_mass(self.kappa)
        self.precisions, self.lift, masses = _bent_gaussian(self.kappa, self.bend, margin)
        masses = masses.view(len(kappa), -1) + (both - kappa.unsqueeze(1)).sum(-1)
        self.log_mass = masses.logsumexp(-1) - math.log(self.components)
        self.unmirrored = masses.softmax(-1)[:, 0]

    def propose(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Orthogonal matrices, and the log acceptance."""
        n, chance = self.shape[0], self.unmirrored[rows]
        is_mirrored = torch.rand_like(chance) >= chance
        rows = self.components * rows + is_mirrored
        bent, noise_energy = _draw_skew(self.precisions[rows], len(rows), n)
        bend, (squares, axes) = self.bend[rows], batched.eigh(bent.mT @ bent)
        is_inside = squares[:, -1:] < 1 + bend
        cosines = ((1 + bend / 2).square() - squares * is_inside).sqrt() - bend / 2
        shrink = 1 / (1 + bend / (1 + cosines))
        skew = bent @ _with_eigenvalues(axes, shrink.sqrt())
        # The sums run over all n eigenvalues, so each plane counts twice.
        pairs = (bend.unsqueeze(-1) / (cosines.unsqueeze(-1) + cosines.unsqueeze(-2))).log1p()
        each = (n - 1) * (bend / 2).log1p() - pairs.sum(-1) - (cosines.square() * shrink).log()
        energy = 2 * (self.kappa[rows] * skew.square().sum(-1)).sum(-1)
        log_acceptance = each.sum(-1) / 4 - energy + noise_energy - 2 * self.lift[rows]
        half = skew + _with_eigenvalues(axes, cosines)
        frames = scale_last_column(half @ half, 1 - 2 * is_mirrored.to(half.dtype))
        return frames, log_acceptance.where(is_inside.squeeze(-1), -math.inf)

    def to_frames(self, proposals: Tensor) -> Tensor:
        """Their first p columns."""
        return proposals[..., : self.p]


def _bent_gaussian(kappa: Tensor, bend: Tensor, margin: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The precisions of T, the total lift of κ, and the log mass on SO(n) less Σκ.

    A plane's log Jacobian is convex in s², and so below its chord. The least κ are lifted until
    every pair outweighs that chord's slope by the `margin`. That and ε are shaped (..., 1).
    """
    n = kappa.shape[-1]
    chord = (4 * (1 + bend) * (1 + bend / 2) / bend.square()).log() / 4
    others = kappa[..., :-1].maximum((chord + margin) / 2)
    last = kappa[..., -1:].maximum(chord + margin - others[..., -1:])
    lifted, dimension = torch.cat([others, last], -1), manifold_dimension(n, n)
    precisions, lift = 4 * (_pair_sums(lifted) - chord) / (1 + bend), (lifted - kappa).sum(-1)
    constant = (dimension + 1) * math.log(2) - log_volume(n, n)
    scaling = dimension / 2 * (bend.squeeze(-1) / 2).log1p()
    return precisions, lift, constant + 2 * lift - scaling + _log_gaussian_mass(precisions)


def _least_mass(kappa: Tensor) -> tuple[Tensor, Tensor]:
    """The ε and margin (rows, 1) with the least mass on a small grid. Any others are as exact."""
    n, grid = kappa.shape[-1], partial(torch.linspace, dtype=kappa.dtype, device=kappa.device)
    bends = grid(math.log(0.2 / n**2), math.log(4), _BENDS).exp().unsqueeze(-1)
    margins = grid(math.log(0.25), math.log(2 * n), _MARGINS).exp().unsqueeze(-1)
    masses = [_bent_gaussian(kappa.unsqueeze(1), bends, margin)[2] for margin in margins]
    best = torch.cat(masses, -1).argmin(-1)
    return bends[best % _BENDS], margins[best // _BENDS]


def envelope_of(kappa: Tensor, n: int, special: bool) -> TallEnvelope | SquareEnvelope:
    """The envelope that suits the shape. If `special`, the last κ has a sign."""
    return TallEnvelope(kappa, n) if n - kappa.shape[-1] > 1 else SquareEnvelope(kappa, n, special)
