"""Random resamples, drawn in batches of bounded size from a generator of their own."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_stiefel._checks import check_count

_BATCH_ELEMENTS = 2**21


class Resampler:
    """Draws on the device and in the dtype of `like`, from the global generator if no seed."""

    def __init__(self, like: Tensor, seed: int | None) -> None:
        self.like = like
        self.generator = None if seed is None else torch.Generator(like.device).manual_seed(seed)

    def uniform(self, *shape: int) -> Tensor:
        return self.like.new_empty(shape).uniform_(generator=self.generator)

    def normal(self, *shape: int) -> Tensor:
        return self.like.new_empty(shape).normal_(generator=self.generator)

    def bootstrap(self, sample: Tensor, size: int) -> Tensor:
        """`size` resamples with replacement, along a new first axis."""
        shape = (size, len(sample))
        rows = torch.randint(len(sample), shape, generator=self.generator, device=sample.device)
        return sample[rows]

    def permute(self, sample: Tensor, size: int) -> Tensor:
        """`size` random reorderings, along a new first axis."""
        return sample[self.uniform(size, len(sample)).argsort(-1)]


def resample(
    statistics: Callable[[Resampler, int], Tensor],
    sample: Tensor,
    num_resamples: int | None,
    seed: int | None,
) -> Tensor | None:
    """Join `statistics(resampler, size)` over batches; None if no resamples are asked for."""
    if num_resamples is None:
        return None
    check_count("num_resamples", num_resamples)
    resampler = Resampler(sample, seed)
    batch = max(1, _BATCH_ELEMENTS // sample.numel())
    sizes = [min(batch, num_resamples - start) for start in range(0, num_resamples, batch)]
    return torch.cat([statistics(resampler, size) for size in sizes])
