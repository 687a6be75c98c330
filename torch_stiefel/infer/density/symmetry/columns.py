"""Columns of latent sites, and the three ways in which they can change together."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Values = dict[str, Tensor]


class Axis(NamedTuple):
    """One dimension of a site, or of one entry of its batch. With no `dim`, all is one column."""

    site: str
    size: int
    dim: int | None = -1
    entry: tuple[int, ...] = ()
    is_vector: bool = False  # Each column is one number.
    is_special: bool = False  # The site is on SO(n), so its columns can only be negated in pairs.

    def of(self, values: Values) -> Tensor:
        """A view (draws, columns, ...) of values (draws, ...)."""
        part = values[self.site]
        for index in self.entry:
            part = part[:, index]
        return part[:, None] if self.dim is None else part.movedim(self.dim, 1)


Column = tuple[Axis, int]
Flip = frozenset[Column]  # Columns that are negated together. Two flips compose by `^`.


class Block(NamedTuple):
    """Some columns of an axis."""

    axis: Axis
    columns: tuple[int, ...]

    def matrix(self, values: Values) -> Tensor:
        """The columns as (draws, columns, entries)."""
        part = self.axis.of(values)
        if self.columns != tuple(range(self.axis.size)):
            part = part[:, list(self.columns)]
        return part.reshape(*part.shape[:2], -1)

    def reorder_(self, values: Values, order: Tensor) -> None:
        """Give each draw its own order (draws, columns)."""
        view, rows = self.axis.of(values), torch.arange(len(order), device=order.device)
        view[:, list(self.columns)] = view[rows[:, None], order.new_tensor(self.columns)[order]]

    def rotate_(self, values: Values, rotation: Tensor) -> None:
        """Multiply each draw's columns on the right by its own (draws, columns, columns)."""
        view, columns = self.axis.of(values), list(self.columns)
        turned = rotation.mT @ self.matrix(values).to(rotation.dtype)
        view[:, columns] = turned.reshape(len(view), len(columns), *view.shape[2:]).to(view.dtype)


class Exchange(NamedTuple):
    """Columns that may come in any order, if all the blocks take it.

    After an odd permutation, a column must be negated in the axes `signed`, to stay on SO(n).
    """

    blocks: tuple[Block, ...]
    signed: frozenset[Axis] = frozenset()

    @property
    def parity_flip(self) -> Flip:
        """What an odd permutation negates."""
        return frozenset((x.axis, x.columns[0]) for x in self.blocks if x.axis in self.signed)


class Rotation(NamedTuple):
    """Columns that may be multiplied by any rotation, if all the blocks take it."""

    blocks: tuple[Block, ...]

    def flip(self, places: Collection[int]) -> Flip:
        """Negate these places of each block. For an even number, that is one of the rotations."""
        return frozenset((x.axis, x.columns[j]) for x in self.blocks for j in places)


class Change(NamedTuple):
    """Swap the two columns of each of `pairs`, or turn them by `angle`. Then negate `flipped`."""

    flipped: Flip = frozenset()
    pairs: Sequence[Block] = ()
    angle: float | None = None

    def apply_(self, values: Values) -> None:
        """Change values (draws, ...) in place."""
        for axis, (j, k) in self.pairs:
            view = axis.of(values)
            first, second = view[:, j].clone(), view[:, k].clone()
            if self.angle is None:
                view[:, j], view[:, k] = second, first
            else:
                cos, sin = math.cos(self.angle), math.sin(self.angle)
                view[:, j], view[:, k] = cos * first + sin * second, cos * second - sin * first
        for axis, column in self.flipped:
            axis.of(values)[:, column].neg_()


def negate_(values: Values, flip: Flip, where: Tensor) -> None:
    """Apply a flip to the draws marked in `where`."""
    signs = 1 - 2 * where.to(torch.int8)
    for axis, column in flip:
        view = axis.of(values)[:, column]
        view.mul_(signs.view(-1, *[1] * (view.dim() - 1)))
