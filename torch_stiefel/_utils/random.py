"""Repeatable randomness that leaves the caller's random state alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torch_stiefel._upstream.cuda_start import if_cuda_starts
from torch_stiefel._utils.checks import check_count
from torch_stiefel._utils.modes import TURN


def resolve_seed(seed: int | None) -> int:
    """`seed` itself, or one drawn from torch's global generator, so `torch.manual_seed` rules."""
    if seed is None:
        return int(torch.randint(2**31, (), dtype=torch.int64, device="cpu"))
    check_count("seed", seed, minimum=0)
    return int(seed)


@contextmanager
def seeded(seed: int | None) -> Iterator[int]:
    """Seed torch's global generators for a block, and put them back afterwards."""
    seed = resolve_seed(seed)
    saved: list[tuple[torch.Generator, torch.Tensor]] = []

    def take_over(*generators: torch.Generator) -> None:
        for generator in generators:
            saved.append((generator, generator.get_state()))
            generator.manual_seed(seed)

    # Starting CUDA here would break a fit on the CPU in any process that is forked later.
    with TURN, if_cuda_starts(lambda: take_over(*torch.cuda.default_generators)):
        try:
            take_over(torch.default_generator)
            if torch.cuda.is_initialized():
                take_over(*torch.cuda.default_generators)
            yield seed
        finally:
            for generator, state in saved:
                generator.set_state(state)
