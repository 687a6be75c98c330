"""Classical PCA, which gives every fit its start."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.models.pca.noise_left import check_noise_is_left
from torch_stiefel.models.pca.rows import Rows

_EXACT_SIDE = 600
_SPARE_COLUMNS = 10
_MAX_PASSES = 12
_SETTLED = 1e-4
_CHART_ANGLE_VARIANCE, _CHART_TILT = 0.02, 0.3


class Solution(NamedTuple):
    """The maximum-likelihood PPCA of Tipping and Bishop (1999); rough if values are missing."""

    frame: Tensor  # (features, rank)
    variances: Tensor  # (rank,), descending
    noise_variance: Tensor  # ()


def tipping_bishop(rows: Rows, rank: int) -> Solution:
    """The solution, with variances kept above zero. Large data take a few passes."""
    if rank not in rows.solutions:
        rows.solutions[rank] = _solve(rows, rank)
    return rows.solutions[rank]


def _solve(rows: Rows, rank: int) -> Solution:
    is_small = isinstance(rows.source, Tensor) and min(rows.count, rows.features) <= _EXACT_SIDE
    values, frame = _exact(rows, rank) if is_small else _by_subspace_iteration(rows, rank)
    # Zeros for missing values shrink the diagonal by the share seen, the rest by its square.
    share = rows.observed_share
    total = rows.total_variance
    values = (values / rows.count - share * (1 - share) * total / rows.features) / share**2
    rest = total - float(values.sum())
    check_noise_is_left(rows, frame, values, rest)
    if not rows.is_complete:
        rest = max(rest, 0.1 * (1 - share) * total)
    noise = values.new_tensor(rest / (rows.features - rank))
    variances = (values - noise).maximum(1e-3 * noise)
    return Solution(*(part.to(rows.like.dtype) for part in (frame, variances, noise)))


def _exact(rows: Rows, rank: int) -> tuple[Tensor, Tensor]:
    if rows.features <= rows.count:
        values, vectors = torch.linalg.eigh(scatter_matrix(rows))
        return values.flip(0)[:rank], vectors.flip(1)[:, :rank]
    centred = torch.cat(list(rows.filled_blocks())).double()
    values, vectors = torch.linalg.eigh(centred @ centred.mT)
    return values.flip(0)[:rank], torch.linalg.qr(centred.mT @ vectors.flip(1)[:, :rank])[0]


def scatter_matrix(rows: Rows) -> Tensor:
    """XᵀX of the centred rows, in float64. Only for data with at least as many rows as features."""
    scatter = rows.like.new_zeros(rows.features, rows.features, dtype=torch.float64)
    for block in map(Tensor.double, rows.filled_blocks()):
        scatter.addmm_(block.mT, block)
    return scatter


def _by_subspace_iteration(rows: Rows, rank: int) -> tuple[Tensor, Tensor]:
    like = rows.like
    generator = torch.Generator(like.device).manual_seed(0)
    shape = rows.features, min(rows.features, rank + _SPARE_COLUMNS)
    image = torch.randn(shape, generator=generator, dtype=torch.float64, device=like.device)
    previous = image.new_zeros(rank)
    for _ in range(_MAX_PASSES):
        basis = torch.linalg.qr(image)[0]
        image = rows.scatter_times(basis)
        values, vectors = torch.linalg.eigh(basis.mT @ image)
        values, vectors = values.flip(0)[:rank], vectors.flip(1)[:, :rank]
        if ((values - previous).abs() <= _SETTLED * values).all():
            break
        previous = values
    return values, torch.linalg.qr(image @ vectors)[0]


def is_concentrated(rows: Rows, variances: Tensor, noise: Tensor) -> bool:
    """Whether the frame's posterior stays near these components, so that one chart suits it."""
    total = variances.double().sort(descending=True).values + noise
    return fits_one_chart(turn_variances(rows, total), tilt_variances(rows, variances, noise))


def turn_variances(rows: Rows, eigenvalues: Tensor) -> Tensor:
    """The large-sample variance of the angle by which each eigenvector turns into the next."""
    count = rows.count * rows.observed_share
    return eigenvalues[:-1] * eigenvalues[1:] / eigenvalues.diff().square() / count


def tilt_variances(rows: Rows, variances: Tensor, noise: Tensor) -> Tensor:
    """The large-sample mean square of the angle by which each column leaves the frame's span."""
    ratio, count = noise.double() / variances.double(), rows.count * rows.observed_share
    return (rows.features - len(variances)) * ratio * (1 + ratio) / count


def fits_one_chart(between: Tensor, outwards: Tensor | None = None) -> bool:
    """From the mean squared angles of columns towards their neighbours and out of their span."""
    is_upright = outwards is None or (outwards < _CHART_TILT).all()
    return bool(is_upright and (between < _CHART_ANGLE_VARIANCE).all())
