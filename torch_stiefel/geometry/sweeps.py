"""A whole sweep of Givens rotations as a few matrix products.

A sweep rotates a carried row t against each row wⱼ in turn, from the last row to the first:

    wⱼ ← cos θⱼ wⱼ − sin θⱼ t,    t ← sin θⱼ wⱼ + cos θⱼ t.

That is a linear recurrence in t. Rows are cut into chunks, each chunk becomes one small matrix,
and the recurrence between chunks is solved in the same way. Only products of cosines appear, never
their ratios, so an underflow does no harm.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.geometry.frames import identity_like

ROW_CHUNK = 8
_CARRY_CHUNK = 16


class Sweeps(NamedTuple):
    """Sweeps prepared for use, with any batch shape; c is `ROW_CHUNK`."""

    within: Tensor  # (..., chunks, c, c): a chunk's rows after the sweep, from its own rows
    outflow: Tensor  # (..., chunks, 1, c): the t that leaves a chunk, from its own rows
    inflow: Tensor  # (..., chunks, c, 1): a chunk's rows after the sweep, from the t that enters
    levels: tuple[Tensor, ...]  # the recurrence between chunks, between their chunks, and so on

    @classmethod
    def prepare(cls, cosines: Tensor, sines: Tensor) -> "Sweeps":
        """From shape (..., rows), with `rows` a multiple of `ROW_CHUNK`."""
        cosines, sines = (part.unflatten(-1, (-1, ROW_CHUNK)) for part in (cosines, sines))
        sources = torch.diag_embed(pad(sines, (0, 1), value=1.0))
        leaving, carried = _carried(cosines, sources).split([1, ROW_CHUNK], -2)
        outflow, decay = leaving.split([ROW_CHUNK, 1], -1)
        mixing, inflow = (-sines.unsqueeze(-1) * carried).split([ROW_CHUNK, 1], -1)
        levels = _levels(decay.flatten(-3))
        return cls(mixing + torch.diag_embed(cosines), outflow, inflow, levels)

    def unbind(self) -> list["Sweeps"]:
        """Split the last batch dimension."""
        parts = [part.unbind(-4) for part in (self.within, self.outflow, self.inflow, *self.levels)]
        return [Sweeps(*one[:3], levels=one[3:]) for one in zip(*parts, strict=True)]

    def __call__(self, rows: Tensor) -> Tensor:
        """Sweep a matrix given in chunks, (..., chunks, c, k), starting from t = 0."""
        swept = self.within @ rows
        if not self.levels:
            return swept
        entering = _scan((self.outflow @ rows).squeeze(-2), self.levels)
        return torch.addcmul(swept, self.inflow, entering.unsqueeze(-2))


def _carried(decays: Tensor, sources: Tensor) -> Tensor:
    """Solve zⱼ = sourceⱼ + decayⱼ zⱼ₊₁ within each chunk: (..., c) to (..., c + 1, c + 1)."""
    *earlier, last = sources.unbind(-2)
    rows = [last.expand(*decays.shape[:-1], -1)]
    for decay, source in zip(decays.unsqueeze(-1).unbind(-2)[::-1], earlier[::-1], strict=True):
        rows.append(torch.addcmul(source, decay, rows[-1]))
    return torch.stack(rows[::-1], -2)


def _levels(decays: Tensor) -> tuple[Tensor, ...]:
    length = decays.shape[-1]
    if length == 1:
        return ()
    chunk = min(length, _CARRY_CHUNK)
    chunks = pad(decays, (0, -length % chunk)).unflatten(-1, (-1, chunk))
    transfer = _carried(chunks, identity_like(decays, chunk + 1))
    return (transfer, *_levels(transfer[..., 0, -1]))


def _scan(sources: Tensor, levels: tuple[Tensor, ...]) -> Tensor:
    """What enters each position from those after it: (..., length, k) to the same shape."""
    transfer = levels[0]
    length, chunk = sources.shape[-2], transfer.shape[-1] - 1
    own, through = transfer.split([chunk, 1], -1)
    chunks = pad(sources, (0, 0, 0, -length % chunk)).unflatten(-2, (-1, chunk))
    leaving, entering = (own @ chunks).split([1, chunk], -2)
    if len(levels) > 1:
        from_later = _scan(leaving.squeeze(-2), levels[1:])
        entering = torch.addcmul(entering, through[..., 1:, :], from_later.unsqueeze(-2))
    return entering.flatten(-3, -2)[..., :length, :]
