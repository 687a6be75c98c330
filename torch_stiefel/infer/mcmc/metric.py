"""The inverse mass matrix: a diagonal with a low-rank correction, learnt in warm-up.

For a Gaussian with covariance Σ, draws have covariance Σ and gradients Σ⁻¹. The geometric mean of
the first and the inverse of the second recovers Σ from far fewer draws than either does alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

_MAX_RANK = 48
_DRAWS_PER_DIRECTION = 6
_LEAST_LOG_CORRECTION = 0.3
_RIDGE = 1e-12
_BLIND_GROWTH = 30
_LEAST_OWN_DRAWS = 64
_APART, _LEAST_SHARE_APART = 1, 0.1  # A ratio of variances, and the coordinates that exceed it.


class Metric(NamedTuple):
    """LLᵀ with L = diag(scale) (I + Uᵀ diag(stretch − 1) U), for orthonormal rows U.

    Where each chain has its own, all three have a leading dimension of chains.
    """

    scale: Tensor  # (size,)
    directions: Tensor  # U, (rank, size)
    stretch: Tensor  # (rank,)

    @classmethod
    def diagonal(cls, scale: Tensor) -> "Metric":
        return cls(scale, scale.new_zeros(0, len(scale)), scale.new_zeros(0))

    @property
    def is_shared(self) -> bool:
        return self.scale.dim() == 1

    def shared(self) -> "Metric":
        """Itself, or a diagonal one in the midst of the chains' own."""
        return self if self.is_shared else Metric.diagonal(self.scale.log().mean(0).exp())

    def _stretched(self, vectors: Tensor, factors: Tensor) -> Tensor:
        if not factors.shape[-1]:
            return vectors
        if not self.is_shared:
            along = (self.directions @ vectors.unsqueeze(-1)).mT * (factors - 1).unsqueeze(-2)
            return vectors + (along @ self.directions).squeeze(-2)
        return torch.addmm(vectors, vectors @ self.directions.mT * (factors - 1), self.directions)

    def momentum(self, noise: Tensor) -> Tensor:
        """L⁻ᵀ noise: a draw of the momentum from standard normal noise (chains, size)."""
        return self._stretched(noise, 1 / self.stretch) / self.scale

    def colour(self, noise: Tensor) -> Tensor:
        """L noise: a move of about one standard deviation."""
        return self._stretched(noise, self.stretch) * self.scale

    def whiten(self, offset: Tensor) -> Tensor:
        """L⁻¹ offset."""
        return self._stretched(offset / self.scale, 1 / self.stretch)

    def kinetic_energy(self, momentum: Tensor) -> Tensor:
        """In float64, shape (chains,)."""
        whitened = self._stretched(momentum * self.scale, self.stretch)
        return whitened.square().sum(-1, dtype=torch.float64) / 2

    def velocity(self, momentum: Tensor) -> Tensor:
        """LLᵀ momentum."""
        return self._stretched(momentum * self.scale, self.stretch.square()) * self.scale

    def factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """d, A and B such that a shared metric's velocity is momentum · d + (momentum A) B."""
        scaled = self.directions * self.scale
        return self.scale.square(), scaled.mT, scaled * (self.stretch.square() - 1).unsqueeze(-1)


def estimate_metric(previous: Metric, positions: Tensor, gradients: Tensor, dense: bool) -> Metric:
    """A metric from draws and gradients, each (draws, chains, size); diagonal unless `dense`."""
    # Each chain is centred by itself, so that chains in different modes do not look like spread.
    draws, scores = ((part - part[0]).double() for part in (positions, gradients))
    draws, scores = draws - draws.mean(0), scores - scores.mean(0)
    scale = _scales(previous.scale.double(), draws, scores, gradients[-1].double())
    draws, scores = draws.flatten(0, 1), scores.flatten(0, 1)
    rank = min(_MAX_RANK, len(draws) // _DRAWS_PER_DIRECTION)
    if not dense or rank < 2 or len(scale) == 1:
        return Metric.diagonal(scale.to(positions.dtype))
    draws, scores = draws / scale, scores * scale
    if len(scale) <= rank:
        basis = torch.eye(len(scale), dtype=draws.dtype, device=draws.device)
    else:
        # Directions and their scales come from different draws, or noise would pass for shape.
        half = len(draws) // 2
        basis = _unusual_directions(draws[:half], scores[:half], rank)
        draws, scores = draws[half:] @ basis.mT, scores[half:] @ basis.mT
    variances, vectors = torch.linalg.eigh(_geometric_mean(draws, scores))
    kept = variances.log().abs() > _LEAST_LOG_CORRECTION
    parts = scale, vectors.mT[kept] @ basis, variances[kept].sqrt()
    return Metric(*(part.to(positions.dtype) for part in parts))


def sit_apart(positions: Tensor) -> bool:
    """Whether chains (draws, chains, size) are in different modes, with draws enough for each.

    No one metric suits such modes, even if they differ only in the order and signs of columns.
    """
    if len(positions) < _LEAST_OWN_DRAWS or positions.shape[1] == 1:
        return False
    is_apart = positions.mean(0).var(0) > _APART * positions.var(0).mean(0)
    return bool(is_apart.double().mean() >= _LEAST_SHARE_APART)


def own_metrics(shared: Metric, positions: Tensor, gradients: Tensor) -> Metric:
    """`estimate_metric` for each chain alone."""
    pairs = zip(positions.split(1, 1), gradients.split(1, 1), strict=True)
    scales, directions, stretches = zip(
        *(estimate_metric(shared, *pair, dense=True) for pair in pairs), strict=True
    )
    return Metric(
        torch.stack(scales),
        pad_sequence(list(directions), True),
        pad_sequence(list(stretches), True, 1),
    )


def _scales(previous: Tensor, draws: Tensor, scores: Tensor, gradient: Tensor) -> Tensor:
    """The geometric mean of the chains' own estimates, so that none far out can swamp the rest."""
    spread, steepness = draws.square().sum(0).sqrt(), scores.square().sum(0).sqrt()
    # Where rounding hides the move, or the gradient is constant, the scale was far too small.
    by_gradient = (1 / gradient.abs()).clamp(max=_BLIND_GROWTH * previous)
    estimate = torch.where(steepness > 0, (spread / steepness).sqrt(), by_gradient)
    estimate = torch.where(spread > 0, estimate, _BLIND_GROWTH * previous)
    scale = estimate.log().where((spread > 0).any(1, keepdim=True), torch.nan).nanmean(0).exp()
    return scale.where(scale.isfinite() & (scale > 0), previous)


def covariance_metric(previous: Metric, positions: Tensor) -> Metric:
    """A metric of a few coordinates from draws (draws, chains, size) alone."""
    draws = (positions - positions.mean(0)).flatten(0, 1)
    # A slow walk understates the spread, so the old scale counts as a few draws.
    scale = ((draws.square().sum(0) + 5 * previous.scale.square()) / (len(draws) + 5)).sqrt()
    if len(scale) > _MAX_RANK:
        return Metric.diagonal(scale)
    variances, vectors = torch.linalg.eigh((draws / scale).mT @ (draws / scale))
    doubt = 10 * len(scale)
    return Metric(scale, vectors.mT, ((variances + doubt) / (len(draws) + doubt)).sqrt())


def between_walls(estimate: Metric, positions: Tensor, dense: bool) -> Metric:
    """The estimate, unless walls keep the draws in less room than the gradients suggest."""
    room = 3 * positions.std(0).mean(0)
    if not ((room > 0) & (room < estimate.scale)).any():
        return estimate
    narrow = Metric.diagonal(estimate.scale.minimum(room).where(room > 0, estimate.scale))
    return covariance_metric(narrow, positions) if dense else narrow


def _unusual_directions(draws: Tensor, scores: Tensor, rank: int) -> Tensor:
    """Orthonormal rows along which draws and gradients differ most in variance."""
    basis = torch.linalg.qr(torch.cat([draws, scores]).mT)[0]
    draws, scores = draws @ basis, scores @ basis
    contrast, vectors = torch.linalg.eigh(draws.mT @ draws - scores.mT @ scores)
    return (basis @ vectors[:, contrast.abs().topk(rank).indices]).mT


def _geometric_mean(draws: Tensor, scores: Tensor) -> Tensor:
    """Σ with Σ cov(scores) Σ = cov(draws)."""

    def power(matrix: Tensor, exponent: float) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        return vectors * values.clamp(min=_RIDGE**2) ** exponent @ vectors.mT

    ridge = _RIDGE * torch.eye(draws.shape[1], dtype=draws.dtype, device=draws.device)
    size = (draws.square().mean() * scores.square().mean()).sqrt().clamp(min=1e-200)
    spread, steepness = (part.mT @ part / (len(part) * size) + ridge for part in (draws, scores))
    root, inverse_root = power(steepness, 0.5), power(steepness, -0.5)
    return inverse_root @ power(root @ spread @ root, 0.5) @ inverse_root
