"""The seeds that torch keeps for a CUDA that has not started."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch


@contextmanager
def if_cuda_starts(callback: Callable[[], None]) -> Iterator[None]:
    """Call back if CUDA starts within the block, once it has taken any seeds that were waiting."""
    tracker = torch.cuda._lazy_seed_tracker
    before, waiting = dict(vars(tracker)), [entry[0] for entry in tracker.get_calls() if entry]

    def start() -> None:
        for call in (*waiting, callback):
            call()

    # Seeds are the last thing that a start runs, so only a seed's place is late enough.
    tracker.manual_seed_cb = None
    tracker.queue_seed_all(start, [])
    try:
        yield
    finally:
        vars(tracker).update(before)
