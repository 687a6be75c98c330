"""The table that `Posterior.summary` returns."""

import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.extras import require
from torch_stiefel.infer.results.diagnostics import (
    CHECKED_ENTRIES,
    effective_sample_size,
    rhat,
    worst_diagnostics,
)

_FORMATS = {"ess": ".0f", "rhat": ".3f"}


class Summary(Mapping[str, dict[str, float]]):
    """A printable table, and a mapping such as `summary["eigenvalues[0]"]["mean"]`.

    Where the data had labels, rows are shown by them, as `coefficients[distance]`. A row can be
    looked up either way; the mapping's own keys go by position.
    """

    _names: Mapping[str, str] = {}

    def __init__(
        self, rows: dict[str, dict[str, float]], notes: Sequence[str], names: Mapping[str, str]
    ) -> None:
        self._rows, self._notes, self._names = rows, notes, names

    def to_dataframe(self) -> Any:
        """The table as a pandas DataFrame, indexed by the rows' printed names."""
        table = require("pandas", "examples").DataFrame(
            list(self._rows.values()),
            index=[self._names.get(key, key) for key in self._rows],
            columns=self._columns(),
        )
        table.attrs["notes"] = list(self._notes)
        return table

    def _columns(self) -> list[str]:
        return max((list(row) for row in self._rows.values()), key=len, default=list[str]())

    def __getitem__(self, label: str) -> dict[str, float]:
        if label not in self._rows:
            label = next((key for key, name in self._names.items() if name == label), label)
        return self._rows[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        columns = self._columns()
        cells = [["", *columns]] + [
            [self._names.get(key, key), *(_format(row.get(c, math.nan), c) for c in columns)]
            for key, row in self._rows.items()
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([label.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
            for label, *rest in cells
        ]
        return "\n".join([*lines, *self._notes])


def summarise(
    samples: Mapping[str, Tensor],
    labels: Mapping[str, Sequence[Sequence[str] | None]],
    method: str,
    level: float,
    max_rows: int,
    notes: Sequence[str],
) -> Summary:
    """One row an entry; a site with more than `max_rows` entries gets one row in all.

    `labels` has, for some sites, the labels along each dimension, or None where it has none.
    """
    is_markov_chain = method not in ("vi", "map", "prior")
    rows: dict[str, dict[str, float]] = {}
    names: dict[str, str] = {}
    folded = False
    for name, draws in samples.items():
        shape = draws.shape[2:]
        if 0 < shape.numel() <= max_rows:
            columns = _columns(draws.detach().double(), method, level, is_markov_chain)
            axes = list(map(_shown, shape, labels.get(name, ())))
            for position, index in enumerate(itertools.product(*map(range, shape))):
                label = f"{name}[{','.join(map(str, index))}]" if index else name
                rows[label] = {column: values[position] for column, values in columns.items()}
                if index and len(axes) == len(index):
                    names[label] = f"{name}[{','.join(map(operator.getitem, axes, index))}]"
            continue
        folded, label = True, f"{name} ({' × '.join(map(str, shape))})"
        rows[label] = {}
        if is_markov_chain:
            largest_rhat, least_ess = worst_diagnostics(draws)
            rows[label] = {"ess": least_ess, "rhat": largest_rhat}
    if folded and is_markov_chain:
        notes = [*notes, f"A large site shows the worst of up to {CHECKED_ENTRIES} of its entries."]
    return Summary(rows, notes, names)


def _shown(size: int, labels: Sequence[str] | None) -> list[str]:
    """Labels that could be taken for other positions are quoted."""
    positions = list(map(str, range(size)))
    texts = list(map(str, labels or ()))
    if len(set(texts)) != size or len(texts) != size or texts == positions:
        return positions
    return list(map(repr, texts)) if any(map(str.isdigit, texts)) else texts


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
