"""A saddlepoint approximation to the matrix Bingham normaliser, from columns and pairs of them.

The usual saddlepoint (Kume, Preston and Wood 2013) lets every column settle on the top eigenvector,
so its error grows in proportion to the concentration. Here each column has the exact constant of a
sphere without the rows that heavier columns claim, and each pair adds a saddlepoint correction.
That is right to first order at zero, and as distinct eigenvalues and weights grow.
"""

import torch
from torch import Tensor

from torch_stiefel.special.bingham import log_bingham_normalizer, saddle_point

_NUDGE = 1e-3


def saddlepoint(eigenvalues: Tensor, weights: Tensor) -> Tensor:
    """log Z (...), for float64 eigenvalues (..., n) and weights (..., p) with 1 < p < n."""
    a = eigenvalues.sort(descending=True).values
    # Positive weights claim rows from the top, and negative ones from the bottom.
    up = weights.masked_fill(weights < 0, 0).sort(descending=True).values
    down = (-weights).masked_fill(weights >= 0, 0).sort(descending=True).values
    alike = _of_one_sign(torch.stack([a, -a.flip(-1)]), torch.stack([up, down])).sum(0)
    return alike + _of_opposite_signs(a, up, down)


def _saddle(gaps: Tensor, counts: Tensor) -> Tensor:
    """The saddle (..., 1) for gaps that each stand for `counts` rows, with two derivatives."""
    z = saddle_point(gaps.detach(), counts=counts)
    for _ in range(2):
        variances = 0.5 / (z + gaps)
        excess = (counts * variances).sum(-1, keepdim=True) - 1
        z = z + excess / (2 * counts * variances.square()).sum(-1, keepdim=True)
    return z


def _of_one_sign(a: Tensor, b: Tensor) -> Tensor:
    """For descending eigenvalues, and descending weights that are not negative.

    For complex frames, columns k < j have the exact factor 1 + bⱼ(1 − exp(−δ)) / (bₖ − bⱼ), where δ
    is how much more the log constant gains from row k at weight bₖ than at bⱼ. To leading order, a
    real constant is the square root of the complex one at twice the weights.
    """
    n, p = a.shape[-1], b.shape[-1]
    columns = sum(log_bingham_normalizer(b[..., j, None] * a[..., j:]) for j in range(p))
    k, j = torch.triu_indices(p, p, 1, device=a.device)
    rows = torch.arange(n, device=a.device)
    # The rows from j on stand for all n − 1 others.
    without = (rows >= j[:, None]) * ((n - 1) / (n - j[:, None]).to(a.dtype))
    counts = torch.stack([without + (rows == k[:, None]), without])
    tops = torch.stack([a[..., k], a[..., j]], -2)
    gaps = (tops.unsqueeze(-1) - a[..., None, None, :]).masked_fill(counts == 0, 0)
    # Pulled apart, so that equal weights give a derivative instead of 0 / 0.
    spread = (a[..., :1] - a[..., -1:]).clamp(min=1e-50)
    heavy, light = b[..., k] + _NUDGE * (b[..., k] + 1 / spread), b[..., j]
    scaled = torch.stack([heavy, light])[..., None, :, None] * gaps
    z = _saddle(scaled, counts)
    energies = z.squeeze(-1) - (counts * (z + scaled).log()).sum(-1) / 2
    gains = energies[..., 0, :] - energies[..., 1, :]
    slope = 2 * (a[..., k] - a[..., j] + (gains[0] - gains[1]) / (heavy - light))
    return columns + (light * slope * _mean_decay(slope * (b[..., k] - light))).log1p().sum(-1) / 2


def _mean_decay(x: Tensor) -> Tensor:
    """(1 − exp(−x)) / x, for x that is not below zero by more than rounding."""
    large, small = x.clamp(min=1e-4), x.clamp(max=1e-4)
    return torch.where(x < 1e-4, 1 - small / 2 + small.square() / 6, -(-large).expm1() / large)


def _of_opposite_signs(a: Tensor, up: Tensor, down: Tensor) -> Tensor:
    """The chance that two Gaussian columns on the rows left to both are orthogonal."""
    n, p = a.shape[-1], up.shape[-1]
    k, total = torch.triu_indices(p - 1, p - 1, device=a.device)
    j, rows = total - k, torch.arange(n, device=a.device)
    counts = ((rows >= k[:, None]) & (rows < n - j[:, None])).to(a.dtype)
    below = up[..., k, None] * (a[..., k, None] - a.unsqueeze(-2))
    above = down[..., j, None] * (a.unsqueeze(-2) - a[..., n - 1 - j, None])
    gaps = torch.stack([below, above]) * counts
    first, second = 0.5 / (_saddle(gaps, counts) + gaps)
    size = counts.sum(-1)
    overlap = size * (counts * first * second).sum(-1)
    # What a Gaussian lacks of the sphere's constant, once the columns have moved apart.
    shortfall = ((size - 1) / 2).lgamma() - (size / 2).lgamma() + (size / 2).log() / 2
    return (shortfall * (1 - overlap) - overlap.log() / 2).sum(-1)
