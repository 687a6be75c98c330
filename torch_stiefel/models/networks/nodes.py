"""The nodes of a network: how many, their names, and which of them form pairs."""

from collections.abc import Hashable, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._utils.dataframes import columns_of, labels_of
from torch_stiefel._utils.labels import positions_of

MAX_DENSE_NODES = 6000
_END_NAMES = ("source", "target"), ("from", "to"), ("sender", "receiver"), ("src", "dst")

Names = Sequence[Hashable] | None


class Twos(NamedTuple):
    """A list of directed pairs, in twos of opposite directions.

    Attributes:
        places: Shape (twos, 2): where in the list the two are.
        seen: Of the same shape. False for a direction that the list lacks.
    """

    places: Tensor
    seen: Tensor

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, n: int) -> "Twos":
        """For distinct pairs in row order."""
        back, is_listed = looked_up(rows * n + columns, columns * n + rows)
        own = ((rows > columns) | ~is_listed).nonzero()[:, 0]
        places = torch.stack([own, back[own].where(is_listed[own], own)], -1)
        return cls(places, torch.stack([torch.ones_like(is_listed[own]), is_listed[own]], -1))


def looked_up(keys: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The places of `wanted` among one or more sorted keys, and which of them are there."""
    places = torch.searchsorted(keys, wanted.contiguous()).clamp_(max=len(keys) - 1)
    return places, keys[places] == wanted


class Nodes(NamedTuple):
    """The rows and the columns of a network's matrix."""

    kind: str  # "undirected", "directed" or "bipartite".
    shape: tuple[int, int]
    names: tuple[Names, Names]

    @property
    def num_pairs(self) -> int:
        """The pairs that could be observed."""
        n, m = self.shape
        return {"undirected": n * (n - 1) // 2, "directed": n * (n - 1)}.get(self.kind, n * m)

    @property
    def allow_all_pairs(self) -> bool:
        return self.shape[0] * self.shape[1] <= MAX_DENSE_NODES**2

    def check_all_pairs(self, remedy: str) -> None:
        """Refuse work on all pairs of a network that is too large for it."""
        if not self.allow_all_pairs:
            raise ValueError(
                f"Work on all pairs is limited to {MAX_DENSE_NODES} nodes a side, or as many "
                f"pairs, and this network is {self.shape[0]} × {self.shape[1]}. {remedy}"
            )

    def place(self, row: int, column: int) -> str:
        """A pair as a message should show it."""
        ends = zip(self.names, (int(row), int(column)), strict=True)
        return repr(tuple(index if names is None else names[index] for names, index in ends))

    def numbered(self, pairs: Any, device: torch.device) -> Tensor:
        """Pairs of row numbers, checked, with shape (m, 2)."""
        if not torch.is_tensor(pairs):
            pairs = np.array(_source_first(pairs))
            if pairs.dtype.kind in "OUS":
                raise ValueError("pairs takes row numbers. Pass pairs of names as names=.")
        pairs = torch.as_tensor(pairs, device=device)
        is_integer = not pairs.is_floating_point() and pairs.dtype != torch.bool
        if pairs.dim() != 2 or pairs.shape[1] != 2 or not is_integer:
            raise ValueError(
                f"pairs must be integers of shape (m, 2), not {pairs.dtype} of "
                f"{tuple(pairs.shape)}."
            )
        for ends, size in zip(pairs.T, self.shape, strict=True):
            if ((ends < 0) | (ends >= size)).any():
                raise ValueError(
                    f"pairs must be row numbers from 0 to {size - 1}. Pass names as names=."
                )
        return pairs.long()

    def named(self, pairs: Any, device: torch.device) -> Tensor:
        """The row numbers (m, 2) of pairs of names."""
        if torch.is_tensor(pairs):
            pairs = pairs.tolist()
        listed = list(_source_first(pairs))
        if any(isinstance(x, str) or not isinstance(x, Sized) or len(x) != 2 for x in listed):
            raise ValueError('names must be a list of pairs, such as [("Ann", "Bo")].')
        ends = [
            positions_of([pair[axis] for pair in listed], self.labels(axis), "the network's nodes")
            for axis in range(2)
        ]
        return torch.tensor(ends, dtype=torch.int64, device=device).T

    def labels(self, axis: int) -> Sequence[Hashable]:
        """The names of the rows (0) or columns (1), or their numbers if they have none."""
        names = self.names[axis]
        return range(self.shape[axis]) if names is None else names


def end_columns(names: Sequence[Hashable]) -> list[int] | None:
    """The places of the columns that hold a pair's source and target, if their names say so."""
    texts = [str(name).strip().lower() for name in names]
    found = (ends for ends in _END_NAMES if set(ends) <= set(texts))
    return [texts.index(name) for name in next(found, ())] or None


def _source_first(pairs: Any) -> Any:
    """A data frame of pairs as a list of them."""
    if (names := labels_of(pairs, 1)) is None:
        return pairs
    columns = columns_of(pairs) or []
    return list(zip(*(columns[k] for k in end_columns(names) or range(len(names))), strict=True))
