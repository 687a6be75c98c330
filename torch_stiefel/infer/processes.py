"""Sharing work among the ranks of `torch.distributed`."""

from collections.abc import Callable

import torch
import torch.distributed
from torch import Tensor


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

    def agree_on(self, value: int) -> int:
        """Rank 0's value."""
        values = [value]
        if self.count > 1:
            torch.distributed.broadcast_object_list(values)
        return values[0]

    def map_rows(
        self, function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        """Apply a row-wise function, each rank to an equal share; every rank gets all the rows."""
        if self.count == 1:
            return function(*tensors)
        results = function(*(tensor.chunk(self.count)[self.rank] for tensor in tensors))
        # One message instead of several. Float64 holds any float32 exactly.
        columns = [result.reshape(len(result), -1).double() for result in results]
        share = torch.cat(columns, -1)
        shares = [torch.empty_like(share) for _ in range(self.count)]
        torch.distributed.all_gather(shares, share)
        parts = torch.cat(shares).split([column.shape[1] for column in columns], -1)
        return tuple(
            part.reshape(-1, *result.shape[1:]).to(result.dtype).contiguous()
            for part, result in zip(parts, results, strict=True)
        )
