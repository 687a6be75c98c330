"""Random resamples, drawn in batches of bounded size."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_stiefel._checks import check_count
from torch_stiefel._random import seeded

_BATCH_ELEMENTS = 2**21


def with_replacement(sample: Tensor, size: int) -> Tensor:
    """`size` bootstrap resamples, along a new first axis."""
    return sample[torch.randint(len(sample), (size, len(sample)), device=sample.device)]


def permuted(sample: Tensor, size: int) -> Tensor:
    """`size` random reorderings, along a new first axis."""
    return sample[sample.new_empty(size, len(sample)).uniform_().argsort(-1)]


def resample(
    statistics: Callable[[int], Tensor], sample: Tensor, num_resamples: int | None, seed: int | None
) -> Tensor | None:
    """Join `statistics(size)` over batches; None if no resamples are asked for."""
    if num_resamples is None:
        return None
    check_count("num_resamples", num_resamples)
    batch = max(1, _BATCH_ELEMENTS // sample.numel())
    sizes = [min(batch, num_resamples - start) for start in range(0, num_resamples, batch)]
    with seeded(seed):
        return torch.cat([statistics(size) for size in sizes])
