"""Random resamples, drawn in batches of bounded size."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_count
from torch_stiefel._utils.random import seeded

_BATCH_ELEMENTS = 2**21
_MOST_RESAMPLES = 10**7
_MOST_ELEMENTS = 10**11  # In all the resamples together: hours of work.


def with_replacement(sample: Tensor, size: int, length: int | None = None) -> Tensor:
    """`size` bootstrap resamples along a new first axis, by default as long as the sample."""
    return sample[torch.randint(len(sample), (size, length or len(sample)), device=sample.device)]


def permuted(sample: Tensor, size: int) -> Tensor:
    """`size` random reorderings, along a new first axis."""
    return sample[sample.new_empty(size, len(sample)).uniform_().argsort(-1)]


def upper_quantile(resampled: Tensor, level: float) -> float:
    """The bound that one more resample would keep with probability `level`. NaN counts as ∞."""
    rank = math.ceil(level * (len(resampled) + 1) - 1e-9)
    if rank > len(resampled):
        raise ValueError(f"num_resamples={len(resampled)} is too few for level={level}.")
    bound = float(resampled.sort().values[rank - 1])
    return math.inf if math.isnan(bound) else bound


def resample(
    statistics: Callable[[int], Tensor], sample: Tensor, num_resamples: int | None, seed: int | None
) -> Tensor | None:
    """Join `statistics(size)` over batches; None if no resamples are asked for."""
    if num_resamples is None:
        return None
    limit = min(_MOST_RESAMPLES, _MOST_ELEMENTS // sample.numel())
    check_count("num_resamples", num_resamples, maximum=limit)
    batch = max(1, _BATCH_ELEMENTS // sample.numel())
    sizes = [min(batch, num_resamples - start) for start in range(0, num_resamples, batch)]
    with seeded(seed):
        return torch.cat([statistics(size) for size in sizes])
