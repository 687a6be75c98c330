"""From entries as they were read to one value for each pair, and the kind of network."""

import numpy as np

from torch_stiefel.models.networks.nodes import Nodes
from torch_stiefel.models.networks.reading import Entries


def merged_entries(
    entries: Entries, directed: bool | None, presence_only: bool
) -> tuple[str, np.ndarray, np.ndarray]:
    """The kind, the distinct pairs (2, count) in row order, and their values."""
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
    kind = "bipartite" if entries.bipartite else "directed"
    if not entries.bipartite and not directed:
        rows, columns = np.divmod(keys, width)
        folded = np.maximum(rows, columns) * width + np.minimum(rows, columns)
        order = np.argsort(folded)
        folded, both = folded[order], values[order]
        starts = _run_starts(folded)
        first, last = both[starts], both[np.append(starts[1:], len(both))[: len(starts)] - 1]
        if not entries.is_list:  # In a matrix, the direction that is not listed is zero.
            last = np.where(np.diff(starts, append=len(both)) == 1, 0, last)
        elif presence_only:
            first = last = np.fmax(first, last)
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
    return kind, np.stack(np.divmod(keys, width)), values


def _summed(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(keys)
    starts = _run_starts(keys := keys[order])
    return keys[starts], np.add.reduceat(values[order], starts)


def _run_starts(sorted_keys: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(sorted_keys, prepend=-1))
