"""A whole sweep of Givens rotations as a few matrix products.

A sweep rotates a carried row t against each row wⱼ in turn, from the last row to the first:

    wⱼ ← cos θⱼ wⱼ − sin θⱼ t,    t ← sin θⱼ wⱼ + cos θⱼ t.

That is a linear recurrence in t. Rows are cut into chunks, each chunk becomes one small matrix,
and the recurrence between chunks is solved in the same way. Only products of cosines appear, never
their ratios, so an underflow does no harm.

A matrix of k columns is held in chunks of c rows with shape (..., chunks, k, c).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.geometry.frames import manifold_dimension

CHUNK = 16


class _Level(NamedTuple):
    """The products of cosines within each chunk, for a t that travels from row l to row j."""

    between: Tensor  # (..., chunks, c, c): at [l, j], over the rows strictly between them
    leaving: Tensor  # (..., chunks, 1, c): from l out of the chunk
    entering: Tensor  # (..., chunks, 1, c): from outside the chunk to j


class Sweeps(NamedTuple):
    """Sweeps prepared for use, with any batch shape."""

    cosines: Tensor  # (..., chunks, 1, c)
    sines: Tensor  # (..., chunks, 1, c)
    levels: tuple[_Level, ...]  # the recurrence within chunks, within their chunks, and so on
    last: Tensor  # (..., m, m): at [j, l], the recurrence between the largest chunks

    @classmethod
    def prepare(cls, cosines: Tensor, sines: Tensor) -> "Sweeps":
        """From shape (..., rows)."""
        levels: list[_Level] = []
        decays = cosines
        while not levels or decays.shape[-1] > CHUNK:
            chunks = _cut(decays)
            size = chunks.shape[-1]
            inside, outside = _products(chunks).split([size, 1], -2)
            leaving, between = inside.split([1, size], -1)
            decay, entering = outside.split([1, size], -1)
            levels.append(_Level(between, leaving.mT.contiguous(), entering))
            decays = decay.flatten(-3)
        last = _products(decays)[..., :-1, 1:].mT
        return cls(_cut(cosines).unsqueeze(-2), _cut(sines).unsqueeze(-2), tuple(levels), last)

    def inverse(self) -> "Sweeps":
        """The sweeps that undo these: the same recurrence, run from the first row to the last."""
        levels = (_Level(one.between.mT, one.entering, one.leaving) for one in self.levels)
        return Sweeps(self.cosines, self.sines, tuple(levels), self.last.mT)

    def unbind(self) -> list["Sweeps"]:
        """Split the last batch dimension."""
        levels = [
            [_Level(*one) for one in zip(*(part.unbind(-4) for part in level), strict=True)]
            for level in self.levels
        ]
        parts = self.cosines.unbind(-4), self.sines.unbind(-4), self.last.unbind(-3), *levels
        return [Sweeps(c, s, tuple(own), last) for c, s, last, *own in zip(*parts, strict=True)]

    def __call__(self, chunks: Tensor) -> Tensor:
        """Sweep a matrix, starting from t = 0."""
        carried = _scan(self.sines * chunks, self.levels, self.last)
        return torch.addcmul(self.cosines * chunks, self.sines, carried, value=-1)


def padded_length(rows: int) -> int:
    """The least number of rows, from `rows` up, that fills whole chunks."""
    return rows + -rows % min(rows, CHUNK)


def _cut(values: Tensor) -> Tensor:
    length = values.shape[-1]
    if padded_length(length) > length:
        values = pad(values, (0, padded_length(length) - length))
    return values.unflatten(-1, (-1, min(length, CHUNK)))


def to_chunks(matrix: Tensor) -> Tensor:
    """From (..., rows, k) to (..., chunks, k, c), padded with zeros."""
    return _cut(matrix.mT).transpose(-3, -2)


def from_chunks(chunks: Tensor, rows: int) -> Tensor:
    """The inverse of `to_chunks`."""
    return chunks.mT.flatten(-3, -2)[..., :rows, :]


def _products(decays: Tensor) -> Tensor:
    """From (..., c) to (..., c + 1, c + 1): at [l, j], decays j to l − 1 multiplied, if j ≤ l."""
    size = decays.shape[-1] + 1
    # Not cumprod, whose derivative divides by its input, and synchronises.
    first, *units = torch.eye(size, dtype=decays.dtype, device=decays.device).unbind()
    rows = [first.expand(*decays.shape[:-1], -1)]
    for decay, unit in zip(decays.unsqueeze(-1).unbind(-2), units, strict=True):
        rows.append(torch.addcmul(unit, decay, rows[-1]))
    return torch.stack(rows, -2)


def _scan(sources: Tensor, levels: tuple[_Level, ...], last: Tensor) -> Tensor:
    """What reaches each row from the `sources` of the rows before it in the sweep."""
    between, leaving, entering = levels[0]
    within, count = sources @ between, sources.shape[-3]
    if count == 1:
        return within
    outflow = (sources * leaving).sum(-1)
    if len(levels) == 1:
        inflow = last @ outflow
    else:
        inflow = from_chunks(_scan(to_chunks(outflow), levels[1:], last), count)
    return torch.addcmul(within, inflow.unsqueeze(-1), entering)


def angle_table(n: int, p: int, device: torch.device) -> Tensor:
    """At [i, j], which angle sweep i turns row j by. Three more follow the frame's own: `spread`.

    Every sweep gets the same shape. Row i takes a right angle, which deposits the carried row
    there; a spare last row takes the opposite one, which picks up the new column.
    """
    rows, count = padded_length(n + 1), manifold_dimension(n, p)
    pick_up, unmoved, deposit = count, count + 1, count + 2
    i, j = torch.arange(p, device=device).unsqueeze(-1), torch.arange(rows, device=device)
    table = torch.where((j > i) & (j < n), i * n - i * (i + 1) // 2 + j - i - 1, unmoved)
    return table.masked_fill(j == i, deposit).masked_fill(j == rows - 1, pick_up)


def spread(angles: Tensor, table: Tensor) -> Tensor:
    """From the frame's angles to (..., p, rows)."""
    extra = torch.arange(-1, 2, dtype=angles.dtype, device=angles.device) * (math.pi / 2)
    angles = torch.cat([angles, extra.expand(*angles.shape[:-1], 3)], -1)
    return angles.index_select(-1, table.flatten()).unflatten(-1, table.shape)


def sweep_frame(angles: Tensor, n: int, p: int) -> Tensor:
    """The frame (..., n, p), in steps that can be traced and differentiated to any order.

    Column i starts as the last unit vector, and goes through sweeps i, i − 1, …, 0.
    """
    turns = spread(angles, angle_table(n, p, angles.device))
    sweeps, rows = Sweeps.prepare(turns.cos(), turns.sin()), padded_length(n + 1)
    unit = (torch.arange(rows, device=angles.device) == rows - 1).to(angles.dtype)
    *new_columns, columns = sweeps(_cut(unit).unsqueeze(-2)).unbind(-4)
    for sweep, column in zip(sweeps.unbind()[-2::-1], new_columns[::-1], strict=False):
        columns = torch.cat([column, sweep(columns)], -2)
    return from_chunks(columns, n)
