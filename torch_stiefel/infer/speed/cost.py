"""Whether compiling a density will repay its time, and a sign of life while it goes on.

The answer comes from counts, not from clocks or the cache, so that a seed always takes one route.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor
from tqdm.auto import tqdm

from torch_stiefel._upstream.dispatch import Call, tensors_in, watching
from torch_stiefel._utils.modes import TURN
from torch_stiefel.infer.density.target import Density

# Seconds, on a desktop core. Only their ratios matter.
_REPLAYED_CALL, _COMPILED_CALL = 2e-6, 1e-8  # The second is paid for each row.
_SAVED_PER_ENTRY = 4e-10
_LEAST_BUILD, _BUILD_PER_CALL = 0.7, 1e-3
_KEPT_SHARE = 0.6  # Of a run's operators, those that a recording cannot fold or drop.


class Cost(NamedTuple):
    """Estimates in seconds."""

    build: float
    saving: float  # For each gradient, against a replay.


def estimate_cost(density: Density, position: Tensor, is_row_by_row: bool) -> Cost:
    """From one gradient at `position`, whose operators are counted."""
    operators = entries = 0

    def count(call: Call) -> Any:
        nonlocal operators, entries
        result = call.operator(*call.args, **call.kwargs)
        if not call.is_view:
            operators += 1
            entries += sum(one.numel() for one in tensors_in(result))
        return result

    with TURN, watching(count, lambda *_: None):
        density.gradient(position[:1])
    calls, rows = _KEPT_SHARE * operators, len(position)
    overhead = calls * ((rows if is_row_by_row else 1) * _REPLAYED_CALL - rows * _COMPILED_CALL)
    saving = overhead + _KEPT_SHARE * rows * entries * _SAVED_PER_ENTRY
    return Cost(_LEAST_BUILD + _BUILD_PER_CALL * calls, saving)


@contextmanager
def status(text: str, is_shown: bool, delay: float = 2) -> Iterator[None]:
    """A line with the time so far, which appears once the block has taken `delay` seconds."""
    if not is_shown:
        yield
        return
    done, start = threading.Event(), time.monotonic()

    def show() -> None:
        if not done.wait(delay):
            layout = "{desc}: {n:.0f} s"
            with tqdm(desc=text, bar_format=layout, initial=delay, leave=False) as line:
                while not done.wait(1):
                    line.update(time.monotonic() - start - line.n)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
