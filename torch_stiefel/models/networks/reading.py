"""A graph, a matrix or a list of edges, as the entries of a matrix with named rows and columns."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from numbers import Integral, Number
from typing import Any, NamedTuple

import networkx
import numpy as np
import scipy.sparse
import torch

from torch_stiefel._upstream.sparse import listed_entries
from torch_stiefel._utils.checks import check_count
from torch_stiefel._utils.dataframes import (
    columns_of,
    is_numbering,
    is_tabular,
    labels_of,
    narrowed,
    to_numpy,
)
from torch_stiefel._utils.labels import matching_order, name_some, positions_of
from torch_stiefel._utils.warnings import warn
from torch_stiefel.models.networks.nodes import Names, Nodes, end_columns

MAX_NODES = 10**8
_NUMBER = re.compile(r"[-+.eE0-9]+")


class Entries(NamedTuple):
    """Values at places that may repeat. NaN marks a pair that was not observed."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]
    names: tuple[Names, Names]
    bipartite: bool
    is_list: bool  # An undirected edge need not be there in both directions.
    doubt: str | None = None  # Why the values may not be the weights that the user means.


class PairTable(NamedTuple):
    """A row for each pair: the two columns of nodes, and the others by name."""

    ends: list[np.ndarray]
    columns: dict[Hashable, np.ndarray]


def is_edge_list(data: Any) -> bool:
    """Whether a table starts with two columns of nodes, and so is not a matrix."""
    if end_columns(labels_of(data, 1) or ()):
        return True
    if isinstance(data, networkx.Graph) or scipy.sparse.issparse(data):
        return False
    if torch.is_tensor(data) and data.layout != torch.strided:
        return False
    table = data if hasattr(data, "shape") else np.asarray(data, dtype=object)
    if len(table.shape) != 2 or table.shape[1] not in (2, 3) or not len(table):
        return False
    ends = np.concatenate(list(_columns_of(table).values())[:2])
    if ends.dtype.kind not in "biuf":
        return True
    return table.shape[0] != table.shape[1] and _are_counts(ends) and ends.max() > 1


def read_graph(graph: networkx.Graph, weight: Hashable, bipartite: bool | None) -> Entries:
    """With `bipartite` None, the graph is so if every node has networkx's attribute for it."""
    sides = [side for _, side in graph.nodes(data="bipartite")]
    is_marked = set(sides) == {0, 1}
    if bipartite and not is_marked:
        raise ValueError('Give each node of a bipartite graph the attribute "bipartite", 0 or 1.')
    edges = list(graph.edges(data=weight or "weight", default=None))
    if weight and all(edge[2] is None for edge in edges):
        raise ValueError(f"No edge of the graph has the attribute {weight!r}. Check weight=.")
    place = {node: index for index, node in enumerate(graph)}
    ends = np.array([(place[u], place[v]) for u, v, _ in edges], dtype=np.int64).reshape(-1, 2)
    values = _numbers(np.array([1 if x is None else x for *_, x in edges]), "The weights")
    nodes, doubt = list(graph), None
    if all(edge[2] is None for edge in edges) and (unused := _numeric_attributes(graph)):
        doubt = (
            f'No edge of the graph has the attribute "weight", so each counts as 1. They do have '
            f"{name_some(unused)}: to model that, pass weight={unused[0]!r}."
        )
    if bipartite is False or not is_marked:
        if not graph.is_directed():
            ends, values = np.concatenate([ends, ends[:, ::-1]]), np.tile(values, 2)
        shape = len(nodes), len(nodes)
        return Entries(ends[:, 0], ends[:, 1], values, shape, (nodes, nodes), False, False, doubt)
    second = np.array(sides, dtype=bool)
    if (within := second[ends[:, 0]] == second[ends[:, 1]]).any():
        raise ValueError(f"The edge {edges[within.argmax()][:2]} lies within one bipartite side.")
    ends = np.where(second[ends[:, :1]], ends[:, ::-1], ends)
    rows, columns = (np.where(second, second.cumsum(), (~second).cumsum()) - 1)[ends].T
    first, last = ([x for x, s in zip(nodes, sides, strict=True) if s == side] for side in (0, 1))
    shape = len(first), len(last)
    return Entries(rows, columns, values, shape, (first, last), True, False, doubt)


def _numeric_attributes(graph: networkx.Graph) -> list[Hashable]:
    found = (x for *_, attributes in graph.edges(data=True) for x in attributes.items())
    return list({name: None for name, value in found if isinstance(value, Number)})


def labelled(table: Any) -> tuple[Any, Names, Names]:
    """A data frame's or series's values, and the labels of its rows and columns.

    Where no index names the rows, a first column of distinct texts does.
    """
    rows, columns, values = labels_of(table, 0), labels_of(table, 1), to_numpy(table)
    has_room = columns is not None and len(columns) > 1 and (rows is None or is_numbering(rows))
    first = values[:, 0].tolist() if has_room else []
    if columns and first and len({x for x in first if isinstance(x, str)}) == len(first):
        return np.stack([*map(narrowed, values.T[1:])], 1), first, columns[1:]
    return values, rows, columns


def read_matrix(data: Any, bipartite: bool | None, with_zeros: bool) -> Entries:
    """With `bipartite` None, a matrix is so if it is oblong or no row is named as a column."""
    data, row_names, column_names = labelled(data)
    matrix = _sparse(data, with_zeros)
    columns, is_square = matrix.col, matrix.shape[0] == matrix.shape[1]
    if row_names is None and column_names is not None:  # As for a pandas table with no index.
        row_names = list(range(matrix.shape[0]))
        column_names = list(range(matrix.shape[1])) if is_numbering(column_names) else column_names
    if bipartite is False and not is_square:
        raise ValueError(
            f"The adjacency matrix must be square, but has shape {matrix.shape}. BilinearModel "
            'takes a rectangular matrix, and a list of edges with few nodes needs form="edges".'
        )
    if bipartite is None and not is_square and _are_nested(row_names, column_names):
        odd = sorted(set(row_names or ()) ^ set(column_names or ()), key=str)
        warn(
            f"The rows and columns are the same nodes but for {name_some(odd)}, so the matrix is "
            "read as bipartite. Drop those, or pass bipartite=True.",
            UserWarning,
        )
    bipartite = bipartite or (None if is_square and bipartite is None else not is_square)
    if row_names is not None and column_names is not None and not bipartite:
        is_disjoint = set(map(str, row_names)).isdisjoint(map(str, column_names))
        if is_disjoint and (is_numbering(row_names) or is_numbering(column_names)):
            row_names = column_names = column_names if is_numbering(row_names) else row_names
        elif is_disjoint and bipartite is None:
            bipartite = True
        else:
            order = matching_order(column_names, "the columns", row_names, "the rows")
            columns, column_names = np.argsort(order)[columns], row_names
    names = row_names, column_names
    return Entries(matrix.row, columns, matrix.data, matrix.shape, names, bool(bipartite), False)


def _are_nested(rows: Any, columns: Any) -> bool:
    if rows is None or columns is None or is_numbering(rows) or is_numbering(columns):
        return False
    fewer, more = sorted((set(rows), set(columns)), key=len)
    return fewer < more and all(isinstance(x, str) for x in fewer)


def warn_of_lookalikes(names: tuple[Names, Names]) -> None:
    """Two spellings of one name would silently be two nodes."""
    seen: dict[str, str] = {}
    for name in (x for side in names for x in side or () if isinstance(x, str)):
        first = seen.setdefault(unicodedata.normalize("NFKC", name).strip().casefold(), name)
        if first != name:
            message = (
                f"{first!a} and {name!a} are different nodes. If they are one, clean the names."
            )
            return warn(message, UserWarning)


def read_edge_list(
    table: PairTable, weight: Hashable, nodes: Any, bipartite: bool | None
) -> Entries:
    """With `bipartite` None, the network is so if no name stands in both columns."""
    ends, others = table
    if weight is None and others:
        weight = "weight" if len(others) > 1 and "weight" in others else next(iter(others))
        if len(others) > 1 and weight != "weight":
            raise ValueError(f"Say which of {name_some([*others])} is the outcome, as weight=.")
    if weight is not None and weight not in others:
        raise ValueError(f"weight={weight!r} is not among the columns {name_some([*others])}.")
    values = np.ones(len(ends[0])) if weight is None else _numbers(others[weight], "The weights")
    if bipartite is None:
        has_names = nodes is None and ends[0].dtype.kind not in "iuf"
        bipartite = has_names and set(ends[0]).isdisjoint(ends[1])
    if bipartite:
        if nodes is not None and (isinstance(nodes, Integral) or len(nodes) != 2):
            raise ValueError("For a bipartite network, nodes must be a pair: rows, then columns.")
        (rows, n, first), (columns, m, last) = map(_numbered, ends, nodes or (None, None))
        return Entries(rows, columns, values, (n, m), (first, last), True, True)
    is_alike = ends[0].dtype.kind == ends[1].dtype.kind
    numbers, n, names = _numbered(np.concatenate(ends, dtype=None if is_alike else object), nodes)
    rows, columns = np.split(numbers, 2)
    return Entries(rows, columns, values, (n, n), (names, names), False, True)


def split_edge_list(data: Any) -> PairTable:
    """The nodes are in the columns named for them, or else in the first two."""
    columns = _columns_of(data)
    if len(columns) < 2:
        raise ValueError("A list of edges needs two columns of nodes, and a row for each edge.")
    names = list(columns)
    ends = [columns.pop(names[place]) for place in end_columns(names) or (0, 1)]
    ends = [x.astype(np.int64) if x.dtype.kind == "f" and _are_counts(x) else x for x in ends]
    return PairTable(ends, columns)


def _columns_of(table: Any) -> dict[Hashable, np.ndarray]:
    if (names := labels_of(table, 1)) is not None:
        positions_of((), names, "the table's columns")  # Refuses names that repeat.
        return dict(zip(names, columns_of(table) or (), strict=True))
    if torch.is_tensor(table):
        table = _array(table)
    array = table if isinstance(table, np.ndarray) else np.asarray(table, dtype=object)
    return dict(enumerate(map(narrowed, array.T))) if array.ndim == 2 else {}


def _are_counts(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values >= 0).all() and (values % 1 == 0).all())


def _numbered(ends: np.ndarray, nodes: Any) -> tuple[np.ndarray, int, Names]:
    """Row numbers, the count of nodes, and their names if they are not those numbers."""
    is_integer = ends.dtype.kind in "iu" and ends.min(initial=0) >= 0
    if nodes is None and is_integer and (top := int(ends.max(initial=0))) < 2 * len(ends):
        # Numbers with few gaps are row numbers, and the gaps are nodes with no edge.
        nodes = top + 1 if 2 * np.count_nonzero(np.bincount(ends.astype(np.int64))) > top else None
    if isinstance(nodes, Integral):
        check_count("nodes", nodes, maximum=MAX_NODES)
        if len(ends) and not (is_integer and ends.max() < nodes):
            raise ValueError(f"With nodes={nodes}, edges must hold whole numbers below that.")
        return ends.astype(np.int64), int(nodes), None
    listed = ends.tolist()
    if blank := [x for x in set(listed) if x is None or str(x).strip() in ("", "nan", "<NA>")]:
        raise ValueError(f"An edge has the node {blank[0]!r}. Drop the rows that lack a node.")
    nodes = to_numpy(nodes).tolist() if is_tabular(nodes) else nodes
    names: Sequence[Hashable] = list(dict.fromkeys(listed) if nodes is None else nodes)
    return np.array(positions_of(listed, names, "nodes"), dtype=np.int64), len(names), names


def _array(tensor: torch.Tensor) -> np.ndarray:
    is_half = tensor.dtype in (torch.float16, torch.bfloat16)
    return (tensor.float() if is_half else tensor).detach().cpu().numpy()


def _numbers(values: Any, what: str) -> Any:
    """As float32 if they are of that precision or less, and otherwise as float64."""
    if values.dtype == object and not any(isinstance(x, str) for x in values.flat):
        blank = [x is None or str(x) == "<NA>" for x in values.flat]
        values = np.where(np.reshape(blank, values.shape), np.nan, values).astype(np.float64)
    if values.dtype.kind not in "biuf":
        texts = (str(x) for x in getattr(values, "flat", ()) if isinstance(x, str))
        found = next((repr(x) for x in texts if not _NUMBER.fullmatch(x)), f"type {values.dtype}")
        raise TypeError(
            f"{what} must hold real numbers, not {found}. Check how the file was read, move any "
            "column of names out, and number ordered categories."
        )
    return values.astype(np.float32 if values.dtype in (np.float16, np.float32) else np.float64)


def _sparse(data: Any, with_zeros: bool) -> Any:
    """A SciPy array in coordinate form, whose repeated entries are not yet summed."""
    what = "The adjacency matrix"
    if torch.is_tensor(data) and data.layout != torch.strided and data.dim() == 2:
        places, values = map(_array, listed_entries(data.detach()))
        return scipy.sparse.coo_array((_numbers(values, what), tuple(places)), tuple(data.shape))
    if torch.is_tensor(data):
        data = _array(data)
    if len(shape := np.shape(data)) != 2:
        raise ValueError(f"{what} must have two dimensions, but has shape {shape}. Pick one layer.")
    if scipy.sparse.issparse(data):
        entries = scipy.sparse.coo_array(data)
        return scipy.sparse.coo_array((_numbers(entries.data, what), entries.coords), shape)
    values = _numbers(np.asarray(data), what)
    if np.ma.isMaskedArray(data):
        values[np.ma.getmaskarray(data)] = np.nan
    kept = np.nonzero(~np.isnan(values) if with_zeros else values)
    return scipy.sparse.coo_array((values[kept], kept), shape)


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
