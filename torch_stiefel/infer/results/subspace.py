"""The posterior of the span of a site's columns, which no flip, swap or rotation changes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_stiefel.geometry.alignment import mean_subspace
from torch_stiefel.geometry.batched import qr
from torch_stiefel.geometry.frames import principal_angles
from torch_stiefel.infer.results.diagnostics import CHECKED_ENTRIES, worst_diagnostics

_ENTRIES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Subspace:
    """What `Posterior.subspace` returns. The shapes start with that of the site's batch, if any.

    Attributes:
        mean: Shape (..., n, p): the top p eigenvectors of the mean projector QQᵀ.
        angle: Shape (...), in radians. With probability `level`, no direction of the subspace is
            further than this from the span of `mean`. NaN for a single draw.
        rhat: Shape (...): the largest R-hat among up to 128 entries of the projector and the angle.
        ess: Shape (...): their least effective sample size. Both are NaN without Markov chains.
        level: The probability.
    """

    mean: Tensor
    angle: Tensor
    rhat: Tensor
    ess: Tensor
    level: float

    def __repr__(self) -> str:
        *batch, n, p = self.mean.shape
        worst = f", the worst of {math.prod(batch)}" if batch else ""
        return (
            f"Subspace({p} of {n} dimensions{worst}: {100 * self.level:g}% within "
            f"{self.angle.max().rad2deg():.3g}° of the mean, R-hat {self.rhat.max():.3f}, "
            f"ESS {self.ess.min():.0f})"
        )


def subspace_of(
    name: str, draws: Tensor, columns: Sequence[int] | None, level: float, is_chain: bool
) -> Subspace:
    """From a site's draws (chains, draws, ..., n, p), or (chains, draws, n) for a line."""
    shape = tuple(draws.shape[2:])
    draws = draws.detach().unsqueeze(-1) if len(shape) == 1 else draws.detach()
    if shape and columns is not None:
        draws = draws[..., list(columns)]
    if not (shape and draws.is_floating_point() and 0 < draws.shape[-1] < draws.shape[-2]):
        raise ValueError(
            f"A subspace needs real columns, and fewer of them than rows, but {name!r} has shape "
            f"{shape}. For a part of a square or wide site, pass columns, such as [0, 1]."
        )
    if not draws.isfinite().all():
        raise ValueError(f"Some draws of {name!r} are not finite.")
    batch = draws.shape[2:-2]
    each = draws.reshape(*draws.shape[:2], -1, *draws.shape[-2:]).unbind(2)
    parts = zip(*(_describe(one, level, is_chain) for one in each), strict=True)
    mean, angle, rhat, ess = (torch.stack(x).reshape((*batch, *x[0].shape)) for x in parts)
    return Subspace(mean, angle, rhat, ess, level)


def _describe(draws: Tensor, level: float, is_chain: bool) -> tuple[Tensor, ...]:
    chains, length, n, p = draws.shape
    at_once = max(1, _ENTRIES_AT_ONCE // (n * p))
    blocks = draws.flatten(0, 1).split(at_once)
    frames = torch.cat([qr(block)[0] for block in blocks])
    mean = mean_subspace(frames)
    # From the draws themselves, so that dependent columns are refused.
    angles = torch.cat([principal_angles(block, mean)[:, -1] for block in blocks])
    angle = angles.quantile(level) if len(angles) > 1 else angles[0] * math.nan
    diagnostics = math.nan, math.nan
    if is_chain:
        rows, others = _some_entries(mean)
        entries = torch.cat(
            [torch.linalg.vecdot(frames[:, rows], frames[:, others]).mT, angles[None]]
        )
        # The ranks of an entry that is constant but for rounding would say nothing.
        varies = entries.std(1) > 10 * torch.finfo(draws.dtype).eps
        diagnostics = worst_diagnostics(entries[varies].mT.unflatten(0, (chains, length)))
    return mean, angle, *mean.new_tensor(diagnostics, dtype=torch.float64)


def _some_entries(mean: Tensor) -> Tensor:
    """Indices (2, entries) into the projector, among the heaviest rows and some of the rest."""
    n, most = len(mean), (math.isqrt(8 * (CHECKED_ENTRIES - 1) + 1) - 1) // 2
    rows = mean.square().sum(1).argsort(descending=True)
    if n > most:
        rows = torch.cat([rows[: most // 2], rows[most // 2 :: math.ceil(2 * n / most)]])[:most]
    return rows[torch.tril_indices(len(rows), len(rows), device=mean.device)]
