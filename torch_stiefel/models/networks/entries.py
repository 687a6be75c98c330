"""From entries as they were read to one value for each pair, and the kind of network."""

from typing import NamedTuple

import numpy as np

from torch_stiefel.models.networks.nodes import Nodes
from torch_stiefel.models.networks.reading import Entries


class Merged(NamedTuple):
    """The distinct pairs (2, count) in row order, and their values."""

    kind: str
    pairs: np.ndarray
    values: np.ndarray
    doubt: str | None  # As for `Entries`.
    is_binary_each_way: bool  # Values are 2 only where two directions of 1 were added.


def merged_entries(entries: Entries, directed: bool | None, presence_only: bool) -> Merged:
    """Parallel entries add up, and so do a pair's two directions in an undirected list.

    But a list that has every pair in both directions is a symmetric matrix, written out.
    """
    nodes, width = Nodes("directed", entries.shape, entries.names), max(1, entries.shape[1])
    kept = (entries.rows != entries.columns) | entries.bipartite
    keys = (entries.rows.astype(np.int64) * width + entries.columns)[kept]
    values = entries.values[kept]
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"The network must be finite, but {infinite.sum()} entries are inf, such as that at "
            f"{nodes.place(*divmod(keys[infinite.argmax()], width))}. Make them NaN."
        )
    # Sizes are summed, so that parallel edges of opposite signs do not cancel.
    keys, values = _summed(keys, np.abs(values) if presence_only else values)
    if presence_only:
        values = np.sign(values)
    doubt, is_binary_each_way = None if presence_only else entries.doubt, False
    kind = "bipartite" if entries.bipartite else "directed"
    if not entries.bipartite and not directed:
        rows, columns = np.divmod(keys, width)
        folded = np.maximum(rows, columns) * width + np.minimum(rows, columns)
        order = np.argsort(folded)
        folded, both = folded[order], values[order]
        starts = _run_starts(folded)
        is_twice = np.diff(starts, append=len(both)) == 2
        # A direction that is not listed is zero.
        first, last = both[starts], np.where(is_twice, both[starts + is_twice], 0)
        if entries.is_list and presence_only:
            first = last = np.where(is_twice, np.fmax(first, last), first)
        elif entries.is_list and not is_twice.all():
            first = last = first + last
            if is_twice.any():
                is_binary_each_way = bool((np.isin(both, (0, 1)) | np.isnan(both)).all())
                doubt = (
                    f"The list is not symmetric, yet has {is_twice.sum()} pairs in both "
                    "directions, which were added up as parallel edges. If those are one tie each, "
                    "list them once. If direction matters, BilinearModel takes it."
                )
        rounding = 8 * np.finfo(values.dtype).eps
        unequal = ~np.isclose(first, last, rtol=rounding, atol=0, equal_nan=True)
        if not unequal.any():
            kind, keys, values = "undirected", folded[starts], first
        elif directed is False or entries.is_list:
            row, column = divmod(folded[starts][unequal.argmax()], width)
            raise ValueError(
                f"The network must be symmetric, but {unequal.sum()} pairs differ, such as "
                f"{nodes.place(row, column)} from {nodes.place(column, row)}. BilinearModel takes "
                "a directed network, as Network(..., directed=True). To ignore direction, pass the "
                "maximum of the matrix and its transpose, or graph.to_undirected()."
            )
    return Merged(kind, np.stack(np.divmod(keys, width)), values, doubt, is_binary_each_way)


def _summed(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(keys)
    starts = _run_starts(keys := keys[order])
    return keys[starts], np.add.reduceat(values[order], starts)


def _run_starts(sorted_keys: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(sorted_keys, prepend=-1))
