"""A whole sweep of Givens rotations as a few matrix products.

A sweep rotates a carried row t against each row wⱼ in turn, from the last row to the first:

    wⱼ ← cos θⱼ wⱼ − sin θⱼ t,    t ← sin θⱼ wⱼ + cos θⱼ t.

That is a linear recurrence in t. Rows are cut into chunks, each chunk becomes one small matrix,
and the recurrence between chunks is solved in the same way. Only products of cosines appear, never
their ratios, so an underflow does no harm.

A matrix of k columns is held in chunks of c rows with shape (..., chunks, k, c).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel._upstream.autograd import in_forward_mode, is_tracing

_CHUNK = 16
# A recurrence this short is one matrix, unless that matrix has to be built row by row.
_LONGEST_DIRECT = 80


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
    def prepare(cls, cosines: Tensor, sines: Tensor, differentiable: bool = True) -> "Sweeps":
        """From shape (..., rows)."""
        levels: list[_Level] = []
        decays = cosines
        while not levels or decays.shape[-1] > (_CHUNK if differentiable else _LONGEST_DIRECT):
            chunks = _cut(decays)
            size = chunks.shape[-1]
            inside, outside = _products(chunks, differentiable).split([size, 1], -2)
            leaving, between = inside.split([1, size], -1)
            decay, entering = outside.split([1, size], -1)
            levels.append(_Level(between, leaving.mT.contiguous(), entering))
            decays = decay.flatten(-3)
        last = _products(decays, differentiable)[..., :-1, 1:].mT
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

    def __call__(self, chunks: Tensor) -> tuple[Tensor, Tensor]:
        """Sweep a matrix, starting from t = 0. Also gives the t that meets each row."""
        carried = _scan(self.sines * chunks, self.levels, self.last)
        return torch.addcmul(self.cosines * chunks, self.sines, carried, value=-1), carried


def padded_length(rows: int) -> int:
    """The least number of rows, from `rows` up, that fills whole chunks."""
    return rows + -rows % min(rows, _CHUNK)


def _cut(values: Tensor) -> Tensor:
    length = values.shape[-1]
    if padded_length(length) > length:
        values = pad(values, (0, padded_length(length) - length))
    return values.unflatten(-1, (-1, min(length, _CHUNK)))


def to_chunks(matrix: Tensor) -> Tensor:
    """From (..., rows, k) to (..., chunks, k, c), padded with zeros."""
    return _cut(matrix.mT).transpose(-3, -2)


def from_chunks(chunks: Tensor, rows: int) -> Tensor:
    """The inverse of `to_chunks`."""
    return chunks.mT.flatten(-3, -2)[..., :rows, :]


def _products(decays: Tensor, differentiable: bool) -> Tensor:
    """From (..., c) to (..., c + 1, c + 1): at [l, j], decays j to l − 1 multiplied, if j ≤ l."""
    size = decays.shape[-1] + 1
    if not differentiable:  # The derivative of cumprod divides by its input, and synchronises.
        ones = decays.new_ones(size, size)
        factors = torch.addcmul(ones.triu(), ones.tril(-1), pad(decays, (1, 0)).unsqueeze(-1))
        return factors.cumprod(-2).mul_(ones.tril())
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


def sweep_columns(cosines: Tensor, sines: Tensor) -> Tensor:
    """p columns in chunks, from p sweeps given as (..., p, rows) with cos² + sin² = 1.

    Column i starts as the last unit vector, and goes through sweeps i, i − 1, …, 0. Each sweep
    must end with t = 0, which makes it orthogonal, and `rows` must be a `padded_length`.
    """
    if in_forward_mode() or is_tracing():
        return _sweep_columns(cosines, sines, differentiable=True)
    return _SweepColumns.apply(cosines, sines)


def _sweep_columns(cosines: Tensor, sines: Tensor, differentiable: bool) -> Tensor:
    sweeps, rows = Sweeps.prepare(cosines, sines, differentiable), cosines.shape[-1]
    unit = (torch.arange(rows, device=cosines.device) == rows - 1).to(cosines.dtype)
    *new_columns, columns = sweeps(_cut(unit).unsqueeze(-2))[0].unbind(-4)
    for sweep, column in zip(sweeps.unbind()[-2::-1], new_columns[::-1], strict=False):
        columns = torch.cat([column, sweep(columns)[0]], -2)
    return columns


class _SweepColumns(torch.autograd.Function):
    """The gradient undoes the sweeps one by one, so no state between them is stored.

    A sweep's adjoint is its inverse, so the columns and their gradient go back side by side.
    """

    @staticmethod
    def forward(cosines: Tensor, sines: Tensor) -> Tensor:
        return _sweep_columns(cosines, sines, differentiable=False).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        cosines, sines, columns = ctx.saved_tensors
        differentiable = not torch.compiler.is_compiling() and torch.is_grad_enabled()
        pairs = torch.stack([columns, gradient], -2).flatten(-3, -2)
        torques = []
        for undo in Sweeps.prepare(cosines, sines, differentiable).inverse().unbind():
            earlier, carried = undo(pairs)
            torque = pairs[..., 1::2, :] * carried[..., ::2, :]
            torque = torch.addcmul(torque, pairs[..., ::2, :], carried[..., 1::2, :], value=-1)
            torques.append(torque.sum(-2))
            pairs = earlier[..., 2:, :]
        in_angles = torch.stack(torques, -3).flatten(-2)
        return -sines * in_angles, cosines * in_angles

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:
        batched = (
            part.expand(info.batch_size, *part.shape) if dim is None else part.movedim(dim, 0)
            for part, dim in zip(inputs, in_dims, strict=True)
        )
        return _SweepColumns.apply(*batched), 0
