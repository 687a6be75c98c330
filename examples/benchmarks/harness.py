"""Timing and Markdown tables for the benchmarks.

Run a benchmark from the repository's root: `python -m examples.benchmarks.NAME`.
"""

import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar
from unittest import mock

import torch

Result = TypeVar("Result")


def _now() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def time_once(call: Callable[[], Result]) -> tuple[Result, float]:
    """The result of one call and its wall time in seconds."""
    start = _now()
    result = call()
    return result, _now() - start


def time_cold(call: Callable[[], Result]) -> tuple[Result, float]:
    """`time_once` with an empty cache, so that a fit that compiles pays for it."""
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, TORCH_STIEFEL_CACHE=cache),
    ):
        return time_once(call)


def time_calls(call: Callable[[], object], rounds: int = 5, budget: float = 0.5) -> list[float]:
    """Seconds per call in each of several rounds that take about `budget` seconds in all."""
    call()
    repeats = max(1, int(budget / rounds / time_once(call)[1]))

    def one_round() -> None:
        for _ in range(repeats):
            call()

    return [time_once(one_round)[1] / repeats for _ in range(rounds)]


def figure(value: float) -> str:
    """Three significant digits, with no exponent for large values."""
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(values: Sequence[float], scale: float = 1.0) -> str:
    """`median (least–greatest)`, each times `scale`; a single value stands alone."""
    middle = figure(statistics.median(values) * scale)
    if len(values) == 1:
        return middle
    return f"{middle} ({figure(min(values) * scale)}–{figure(max(values) * scale)})"


def ratio(numerator: Sequence[float], denominator: Sequence[float]) -> str:
    """The ratio of two medians."""
    return figure(statistics.median(numerator) / statistics.median(denominator))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table under a heading, each row as soon as it is ready."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
