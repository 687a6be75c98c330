"""Sharing work among the ranks of `torch.distributed`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed
from torch import Tensor

Result = TypeVar("Result")


class Processes:
    """The ranks that take part in a run: all of them if `distributed`, otherwise this one alone."""

    def __init__(self, distributed: bool) -> None:
        if distributed and not torch.distributed.is_initialized():
            raise RuntimeError(
                "distributed=True needs a process group. Launch with torchrun, and call "
                "torch.distributed.init_process_group() first."
            )
        self.rank = torch.distributed.get_rank() if distributed else 0
        self.count = torch.distributed.get_world_size() if distributed else 1

    def gather(self, value: Result) -> list[Result]:
        """Every rank's value, in order."""
        values = [value] * self.count
        if self.count > 1:
            torch.distributed.all_gather_object(values, value)
        return values

    def agree_on(self, value: Result, rank: int = 0) -> Result:
        """One rank's value."""
        values = [value]
        if self.count > 1:
            torch.distributed.broadcast_object_list(values, rank)
        return values[0]

    def on_one(self, function: Callable[[], Result], rank: int = 0) -> Result:
        """Call a function that uses the disk on one rank; all get its result, or its error."""
        outcome: Any = None
        if self.rank == rank:
            try:
                outcome = function()
            except (OSError, ValueError, MemoryError) as error:
                outcome = error
        outcome = self.agree_on(outcome, rank)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def share(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """This rank's equal share of the rows."""
        if self.count == 1:
            return values
        return {name: value.chunk(self.count)[self.rank] for name, value in values.items()}

    def join(self, shares: dict[str, Tensor], ragged: bool = False) -> dict[str, Tensor]:
        """The rows of all ranks. If `ragged`, smaller shapes are filled up with zeros."""
        if self.count == 1:
            return shares
        if ragged:
            shapes = self.gather({name: value.shape for name, value in shares.items()})
            shares = {k: padded(x, [one[k] for one in shapes]) for k, x in shares.items()}
        # One message instead of several. Float64 holds any float32 and any count exactly.
        columns = [value.reshape(len(value), -1).double() for value in shares.values()]
        mine = torch.cat(columns, -1)
        everyone = [torch.empty_like(mine) for _ in range(self.count)]
        torch.distributed.all_gather(everyone, mine)
        parts = torch.cat(everyone).split([column.shape[1] for column in columns], -1)
        return {
            name: part.reshape(len(part), *value.shape[1:]).to(value.dtype).contiguous()
            for part, (name, value) in zip(parts, shares.items(), strict=True)
        }


def padded(value: Tensor, shapes: Sequence[Sequence[int]]) -> Tensor:
    """`value`, with zeros at the end of each dimension until it is as large as all of `shapes`."""
    largest = tuple(map(max, zip(value.shape, *shapes, strict=True)))
    if largest == value.shape:
        return value
    larger = value.new_zeros(largest)
    larger[tuple(map(slice, value.shape))] = value
    return larger
