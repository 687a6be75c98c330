"""Classical PCA, which gives every fit its start, and refuses a rank that leaves no noise."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel._utils.warnings import ConvergenceWarning, warn_and_note
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spiked import Scores

_EXACT_SIDE = 600
_SPARE_COLUMNS = 10
_MAX_PASSES = 12
_SETTLED = 1e-4
_CHART_ANGLE_VARIANCE, _CHART_TILT = 0.02, 0.3
# Less than this share of the total variance is rounding, in float64 and in float32.
_LEAST_NOISE = {torch.float64: 1e-13, torch.float32: 5e-7}
_COLLAPSED_NOISE = {torch.float64: 1e-9, torch.float32: 1e-5}  # A fit stops short of rounding.
_MAX_EM_PASSES = 300
_STALLED = 0.95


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
    _check_noise_is_left(rows, frame, values, rest)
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


def _check_noise_is_left(rows: Rows, frame: Tensor, variances: Tensor, rest: float) -> None:
    """From the classical components, and the variance that they leave of complete rows."""
    floor = _rounding_variance(rows, frame)
    if rows.is_complete and rest >= floor:
        return
    loadings = frame * variances.clamp(min=floor).sqrt()
    if rows.is_complete or _can_be_completed(rows, loadings, floor):
        constant = int((rows.variances == 0).sum())
        remedy = (
            f"drop the {constant} constant columns"
            if constant
            else "standardise the columns if their sizes differ widely"
        )
        raise ValueError(
            f"rank={frame.shape[1]} is too high: to rounding, that many components leave no noise. "
            f"Lower it, or {remedy}{', or use float64' * (rows.like.dtype == torch.float32)}."
        )


def warn_if_noise_collapsed(posterior: Posterior, rows: Rows, rank: int) -> None:
    """Where few rows have more values than the rank, a fit may find what the check above missed."""
    if rows.is_complete or (draws := posterior.samples.get("noise_variance")) is None:
        return
    share = float(draws[:, -1].min()) * rows.features / rows.total_variance
    if share < _COLLAPSED_NOISE[rows.like.dtype]:
        note = (
            f"rank={rank} seems too high: the components fit the observed values exactly, and the "
            f"noise has shrunk to {share:.0e} of the variance. Lower it, or give a noise_prior "
            "that keeps away from zero, or standardise the columns if their sizes differ widely."
        )
        warn_and_note(posterior.info, note, ConvergenceWarning)


def _rounding_variance(rows: Rows, frame: Tensor) -> float:
    """What arithmetic leaves outside the frame's span, and storing values far from zero."""
    spacing = torch.finfo(rows.like.dtype).eps * rows.centre
    spacing = spacing if rows.divisors is None else spacing / rows.divisors
    stored = (spacing.square() / 8).minimum(rows.variances) @ (1 - frame.square().sum(-1))
    return _LEAST_NOISE[rows.like.dtype] * rows.total_variance + float(stored)


def _can_be_completed(rows: Rows, loadings: Tensor, floor: float) -> bool:
    """Whether the observed values lie in a matrix of this rank, and not merely by being few."""
    varies = rows.variances > 0
    loadings, floor = loadings[varies], floor / rows.features

    def every_block() -> Iterable[Tensor]:
        return (block[:, varies].double() for block in rows.centred_blocks())

    first = [next(iter(every_block()))]
    has_mean = bool(rows.centre.any())
    # Noise in the first block settles it, which spares large data the passes.
    is_exact = _is_exact(lambda: first, loadings, has_mean, floor)
    if is_exact is not False and len(first[0]) < rows.count:
        is_exact = _is_exact(every_block, loadings, has_mean, floor)
    # So few values always fit. That is no harm unless constant columns drive the noise to zero.
    return bool((~varies & (rows.observed > 1)).any()) if is_exact is None else is_exact


def _is_exact(
    blocks: Callable[[], Iterable[Tensor]], loadings: Tensor, has_mean: bool, floor: float
) -> bool | None:
    """Whether EM drives the residual variance below `floor`; None if any values could be fitted."""
    features, rank = loadings.shape
    spare = sum(int(((~block.isnan()).sum(-1) - rank).clamp(min=0).sum()) for block in blocks())
    if spare <= max(0, features - rank) * (rank + has_mean):
        return None
    mean = torch.zeros_like(loadings[:, 0])
    noise, previous = 0.01 * float(loadings.square().sum(-1).mean()), math.inf
    for _ in range(_MAX_EM_PASSES):
        grams, products, squares = loadings.new_zeros(()), loadings.new_zeros(()), 0.0
        for block in blocks():
            block = block[(~block.isnan()).sum(-1) > rank]
            seen, unit = (~block.isnan()).double(), math.sqrt(noise)
            scores = Scores.given((block - mean).nan_to_num(0.0) / unit, seen, loadings / unit)
            design = pad(scores.mean, (0, 1), value=float(has_mean))
            moments = design[:, :, None] * design[:, None] + pad(scores.covariance, (0, 1, 0, 1))
            grams = grams + seen.mT @ moments.flatten(1)
            products = products + scores.error.mT @ design * unit
            squares += noise * float(scores.error.square().sum())
        noise = squares / spare
        if not floor < noise < _STALLED * previous:
            break
        grams = grams.unflatten(1, (rank + 1, rank + 1))
        step = torch.linalg.solve(grams + 1e-6 * identity_like(grams, rank + 1), products)
        loadings, mean, previous = loadings + step[:, :-1], mean + step[:, -1], noise
    return noise <= floor
