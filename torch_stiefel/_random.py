"""Repeatable randomness that leaves the caller's random state alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torch_stiefel._checks import check_count
from torch_stiefel._modes import TURN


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
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with TURN, torch.random.fork_rng(devices):
        torch.default_generator.manual_seed(seed)
        if devices:
            torch.cuda.manual_seed_all(seed)
        yield seed
