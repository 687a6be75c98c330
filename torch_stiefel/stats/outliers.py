"""Flagging rotations that lie too far from the rest."""

from dataclasses import dataclass
from typing import Any

import torch
from scipy.stats import chi2, f
from torch import Tensor

from torch_stiefel._utils.checks import check_level
from torch_stiefel._utils.labels import name_some
from torch_stiefel.geometry import batched
from torch_stiefel.geometry.observations import as_real_tensor
from torch_stiefel.geometry.quaternions import rotation_to_quaternion
from torch_stiefel.stats.inertia import MINIMUM_COUNT, read_rotations
from torch_stiefel.stats.medians import half_distances, local_medians
from torch_stiefel.stats.results import format_report

_MAX_ROUNDS = 100
_ROUNDING = 1e-14


@dataclass(frozen=True, repr=False)
class Outliers:
    """Which observations are outliers. Rows that were dropped as invalid have NaN and no flag.

    Attributes:
        flags: Booleans of shape (N,).
        statistic: Shape (N,): the discord H of each against the others that are not flagged.
        pvalue: Shape (N,): of each H by itself, under the F distribution.
        level: About the probability that a sample without outliers gets no flag.
    """

    flags: Tensor
    statistic: Tensor
    pvalue: Tensor
    level: float

    def __repr__(self) -> str:
        rows = self.flags.nonzero().flatten().tolist()
        return format_report(
            f"{len(rows)} outliers among {len(self.flags)} rotations, at level {self.level:g}",
            [("rows", name_some(rows) or "none")],
        )


def _discord(sample: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    """H for each quaternion against the others `inside`, and its denominator's df.

    The scatter of a set about its mean is the sum of the three least eigenvalues of Σ qqᵀ.
    """
    moments = sample[inside].mT @ sample[inside]
    signs = 1 - 2 * inside.to(sample.dtype)
    toggled = moments + signs[:, None, None] * sample.unsqueeze(-1) * sample.unsqueeze(-2)
    present, changed = (batched.eigvalsh(x)[..., :3].sum(-1) for x in (moments, toggled))
    others = inside.sum() - inside.to(sample.dtype)
    without = torch.where(inside, changed, present).clamp(min=_ROUNDING * len(sample))
    return (others - 1) * (signs * (changed - present)).clamp(min=0) / without, 3 * (others - 1)


def find_outliers(rotations: Any, *, level: float = 0.95, drop_invalid: bool = False) -> Outliers:
    """Flag the rotations that lie too far from the rest to share their distribution.

    The discord H of a rotation is the scatter that it adds, over the mean scatter of m others. For
    a concentrated matrix Fisher distribution with equal spread about every axis it has the
    distribution F(3, 3m − 3), and the bound allows for N such tests. Heavier tails, or unequal
    spreads, give more flags. The others start as the rotations near the median, so that outliers
    cannot hide each other as long as they are fewer than half.

    Args:
        rotations: Shape (N, 3, 3) or (N, 3, 2), or a SciPy `Rotation`.
        level: About the probability that a sample without outliers gets no flag.
        drop_invalid: Leave out missing, reflected and non-orthonormal observations.
    """
    check_level(level)
    observed = read_rotations(rotations, "rotations", drop_invalid)
    sample = rotation_to_quaternion(observed.frames)
    size = (1 - level) / len(sample)
    median = local_medians(sample, observed.weights, "projected")[:1]
    squares = half_distances(median, sample, "projected")[0].square()
    typical = squares.kthvalue(max(len(sample) // 2 + 1, MINIMUM_COUNT - 1)).values
    inside = squares <= typical * float(chi2.isf(size, 3) / chi2.median(3)) + _ROUNDING
    for _ in range(_MAX_ROUNDS):
        statistic, df = _discord(sample, inside)
        pvalue = sample.new_tensor(f.sf(statistic.cpu().numpy(), 3, df.cpu().numpy()))
        inside, previous = pvalue >= size, inside
        if torch.equal(inside, previous) or inside.sum() < MINIMUM_COUNT - 1:
            break
    table = sample.new_full((2, len(as_real_tensor(rotations, "rotations"))), torch.nan)
    table[:, observed.rows] = torch.stack([statistic, pvalue])
    statistic, pvalue = table.to(observed.dtype)
    return Outliers(table[1] < size, statistic, pvalue, level)
