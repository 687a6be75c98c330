"""The table that `Posterior.summary` returns."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torch_stiefel.infer.results.diagnostics import (
    CHECKED_ENTRIES,
    effective_sample_size,
    rhat,
    worst_diagnostics,
)

_FORMATS = {"ess": ".0f", "rhat": ".3f"}


class Summary(Mapping[str, dict[str, float]]):
    """A printable table, and a mapping such as `summary["eigenvalues[0]"]["mean"]`."""

    def __init__(self, rows: dict[str, dict[str, float]], notes: Sequence[str]) -> None:
        self._rows, self._notes = rows, notes

    def __getitem__(self, label: str) -> dict[str, float]:
        return self._rows[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        columns = max((list(row) for row in self._rows.values()), key=len, default=list[str]())
        cells = [["", *columns]] + [
            [label, *(_format(row.get(column, math.nan), column) for column in columns)]
            for label, row in self._rows.items()
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([label.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
            for label, *rest in cells
        ]
        return "\n".join([*lines, *self._notes])


def summarise(
    samples: Mapping[str, Tensor], method: str, level: float, max_rows: int, notes: Sequence[str]
) -> Summary:
    """One row an entry; a site with more than `max_rows` entries gets one row in all."""
    is_markov_chain = method not in ("vi", "map")
    rows: dict[str, dict[str, float]] = {}
    folded = False
    for name, draws in samples.items():
        shape = draws.shape[2:]
        if 0 < shape.numel() <= max_rows:
            columns = _columns(draws.detach().double(), method, level, is_markov_chain)
            for position, index in enumerate(itertools.product(*map(range, shape))):
                label = f"{name}[{','.join(map(str, index))}]" if index else name
                rows[label] = {column: values[position] for column, values in columns.items()}
            continue
        folded, label = True, f"{name} ({' × '.join(map(str, shape))})"
        rows[label] = {}
        if is_markov_chain:
            largest_rhat, least_ess = worst_diagnostics(draws)
            rows[label] = {"ess": least_ess, "rhat": largest_rhat}
    if folded and is_markov_chain:
        notes = [*notes, f"A large site shows the worst of up to {CHECKED_ENTRIES} of its entries."]
    return Summary(rows, notes)


def _columns(
    draws: Tensor, method: str, level: float, is_markov_chain: bool
) -> dict[str, list[float]]:
    draws = draws.reshape(*draws.shape[:2], -1)
    pooled = draws.flatten(0, 1)
    if method == "map":
        return {"mode": pooled[0].tolist()}
    columns = {
        "mean": pooled.mean(0),
        "sd": pooled.std(0) if len(pooled) > 1 else torch.full_like(pooled[0], math.nan),
    }
    for probability in ((1 - level) / 2, (1 + level) / 2):
        columns[f"{100 * probability:.4g}%"] = pooled.quantile(probability, 0)
    if is_markov_chain:
        columns |= {"ess": effective_sample_size(draws), "rhat": rhat(draws)}
    return {column: values.tolist() for column, values in columns.items()}


def _format(value: float, column: str) -> str:
    return "" if math.isnan(value) else format(value, _FORMATS.get(column, ".4g"))
