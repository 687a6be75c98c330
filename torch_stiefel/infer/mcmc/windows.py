"""The plan of a warm-up, and the rule that adapts a step size within each of its windows."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from torch import Tensor

_INITIAL_WINDOW = 12
_EXTRA_WINDOWS, _MOST_EXTRA = (12, 12, 12, 24, 24), 48
# Where the windows end, as shares of the warm-up: the first is cut into initial windows.
_INITIAL_END, _LEARNING_ENDS, _LENGTH_END = 0.2, (0.3, 0.48, 0.8), 0.88
_HISTORY_STATES = 640  # Over all chains: it bounds the memory and the linear algebra of a window.
_HISTORY_ENTRIES = 2**26


class Window(NamedTuple):
    """A run of iterations with one mass matrix.

    In the initial windows, each chain has its own step size and trajectories are short.
    Learning windows then fit the mass and the length. Of the last two windows, which keep the mass,
    one fixes the length and the other the step size.
    """

    start: int
    stop: int
    purpose: str  # "initial", "learn", "length" or "step"

    def remembered(self, state: Mapping[str, Tensor]) -> range:
        """The iterations whose states, which are like this one, are kept to learn from."""
        chains = len(next(iter(state.values())))
        entries = sum(value.numel() for value in state.values()) // chains
        room = min(_HISTORY_STATES, _HISTORY_ENTRIES // entries)
        stride = math.ceil((self.stop - self.start) / max(4, room // chains))
        return range(self.stop - 1, self.start - 1, -stride)


def schedule(num_warmup: int) -> list[Window]:
    """The windows of a warm-up of this many iterations."""
    initial = round(_INITIAL_END * num_warmup) if num_warmup >= 100 else num_warmup * 2 // 5
    count = max(1, initial // _INITIAL_WINDOW)
    ends = [(initial * (index + 1) // count, "initial") for index in range(count)]
    if num_warmup >= 100:
        ends += [(round(share * num_warmup), "learn") for share in _LEARNING_ENDS]
    elif num_warmup >= 40:
        ends += [(round(0.7 * num_warmup), "learn")]
    ends += [(round((_LENGTH_END if num_warmup >= 100 else 0.8) * num_warmup), "length")]
    ends += [(num_warmup, "step")]
    starts = [0, *(stop for stop, _ in ends)]
    return [Window(start, *end) for start, end in zip(starts, ends, strict=False) if end[0] > start]


def extra_windows(num_warmup: int, after: Window) -> Iterator[Window]:
    """For chains that are still on their way after a planned window.

    They lengthen, so that correlations can be learnt too. Their iterations have negative numbers.
    """
    most = (
        0 if num_warmup < 100 else 2 * num_warmup if after.purpose == "initial" else num_warmup // 2
    )
    origin = -1 - 2 * num_warmup * after.start
    lengths = itertools.chain(_EXTRA_WINDOWS, itertools.repeat(_MOST_EXTRA))
    for spent, until in itertools.pairwise(itertools.accumulate(lengths, initial=0)):
        if until > most:
            return
        yield Window(origin - until, origin - spent, "initial")


class DualAveraging:
    """Nesterov's rule (Hoffman and Gelman, 2014), on the host, for step sizes (chains, 1)."""

    def __init__(self, step_size: Tensor, target: float, is_shared: bool) -> None:
        self._like, self._target, self._is_shared = step_size, target, is_shared
        self._centre = self._average = np.log(step_size.double().cpu().numpy())
        self._shortfall, self._count = np.zeros_like(self._centre), 0

    def update(self, acceptance: Tensor) -> Tensor:
        """The next step size, after a transition with these acceptance probabilities (chains,)."""
        rates = acceptance.cpu().numpy()[:, None]
        self._count += 1
        self._shortfall += self._target - (rates.sum() / rates.size if self._is_shared else rates)
        gain = (5 if self._is_shared else 10) * self._count**0.5 / (self._count + 10)
        latest = self._centre - gain * self._shortfall
        self._average = self._average + (latest - self._average) * self._count**-0.75
        return self._like.new_tensor(np.exp(latest))

    def settled(self) -> Tensor:
        """The step size with its fluctuations averaged out."""
        return self._like.new_tensor(np.exp(self._average))
