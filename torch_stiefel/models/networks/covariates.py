"""Covariates of pairs and of nodes, matched to a network's nodes by their labels."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._utils.dataframes import is_numbering, labels_of, to_numpy
from torch_stiefel._utils.labels import matching_order, positions_of
from torch_stiefel.models.networks.nodes import Names, Nodes, end_columns
from torch_stiefel.models.networks.reading import PairTable, labelled, split_edge_list


class Covariates(NamedTuple):
    """Values whose last dimension runs over the covariates, and their names if they had any."""

    values: Tensor
    names: list[str] | None

    def ordered_as(self, names: list[str] | None) -> Tensor:
        """The values, in the order of other covariates' names."""
        if self.names is None or names is None:
            return self.values
        return self.values[..., matching_order(self.names, "covariates", names, "those fitted")]


def pair_covariates(given: Any, nodes: Nodes, missing: Tensor | None, **like: Any) -> Covariates:
    """Shape (n, m, k), from matrices or a table of pairs. Where `missing`, they may be NaN."""
    names = None
    if _is_table_of_pairs(given):
        values, names = _from_table(given, nodes, like)
    elif isinstance(given, Mapping) or _is_list_of_tables(given):
        names = list(map(str, given)) if isinstance(given, Mapping) else None
        matrices = given.values() if isinstance(given, Mapping) else given
        values = torch.cat([_matrix(one, nodes, like) for one in matrices], -1)
        if names is not None and len(names) != values.shape[-1]:
            raise ValueError("Each of the named covariates must be one matrix.")
    else:
        values = _matrix(given, nodes, like)
    if nodes.kind != "bipartite":
        values.diagonal().zero_()
    if missing is not None:
        values.masked_fill_(missing.unsqueeze(-1) & values.isnan(), 0)
    problems = [(~values.isfinite(), "finite", "Fill them in, or make those pairs unobserved.")]
    if nodes.kind == "undirected":
        remedy = "Average the two directions, or use BilinearModel."
        problems.append((~values.isclose(values.transpose(0, 1)), "symmetric", remedy))
    for wrong, quality, remedy in problems:
        if wrong.any():
            row, column, index = wrong.nonzero()[0].tolist()
            raise ValueError(
                f"covariates must be {quality}, but {int(wrong.sum())} entries are not, such as "
                f"{repr(names[index]) if names else f'number {index}'} at "
                f"{nodes.place(row, column)}. {remedy}"
            )
    return Covariates(values, names)


def node_covariates(given: Any, nodes: Nodes, **like: Any) -> tuple[Covariates | None, ...]:
    """Those of the rows (n, k) and of the columns (m, l), from one table or a tuple of two."""
    is_pair = isinstance(given, tuple) and len(given) == 2 and nodes.kind != "undirected"
    if given is not None and not is_pair and nodes.kind == "bipartite":
        raise ValueError(
            "For a bipartite network node_covariates must be a tuple: the rows' table and the "
            "columns' table, of which one may be None."
        )
    tables = given if is_pair else (given, given)
    return tuple(
        None if table is None else _node_table(table, nodes, axis, like)
        for axis, table in enumerate(tables)
    )


def typical_sizes(values: Tensor, count: int) -> Tensor:
    """The root mean square of each covariate over `count` places, or 1 where it is all zero."""
    scales = (values.flatten(0, -2).square().sum(0) / count).sqrt()
    return torch.where(scales > 0, scales, 1)


def as_numbers(given: Any, like: Mapping[str, Any]) -> Tensor:
    """A copy as a tensor."""
    if torch.is_tensor(given):
        return given.detach().to(**like, copy=True)
    try:
        return torch.tensor(np.array(to_numpy(given), dtype=np.float64, order="C"), **like)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"Covariates must be numbers ({error}). Turn categories into columns of 0 and 1, as "
            "pandas.get_dummies does."
        ) from error


def _is_list_of_tables(given: Any) -> bool:
    return isinstance(given, list | tuple) and bool(given) and labels_of(given[0], 1) is not None


def _order(labels: Names, reference: Names, where: str) -> Sequence[int] | slice:
    """The index that puts one axis in the network's order, and drops the nodes that it lacks."""
    if labels is None or reference is None:
        return slice(None)
    texts, wanted = set(map(str, labels)), set(map(str, reference))
    if wanted <= texts:
        return positions_of(reference, labels, where)
    if texts.isdisjoint(wanted) and (is_numbering(labels) or is_numbering(reference)):
        return slice(None)
    return matching_order(labels, where, reference, "the network")


def _reference(nodes: Nodes, axis: int, labels: Names) -> Names:
    """The nodes' names. Nodes with none are matched to labels that are their numbers, shuffled."""
    n, names = nodes.shape[axis], nodes.names[axis]
    is_shuffle = labels is not None and names is None and len(labels) == n and _are_numbers(labels)
    return range(n) if is_shuffle else names


def _are_numbers(labels: Sequence[Any]) -> bool:
    """Whether these are 0, 1, 2, … in any order, which a numbered index then matches."""
    return set(map(str, labels)) == set(map(str, range(len(labels))))


def _matrix(given: Any, nodes: Nodes, like: Mapping[str, Any]) -> Tensor:
    given, rows, columns = labelled(given)
    values = as_numbers(given, like)
    if columns is not None:
        is_square = nodes.kind != "bipartite" and len(values) == len(columns)
        if is_square and (rows is None or is_numbering(rows)) and not _are_numbers(columns):
            rows = columns  # A header alone names both.
        first, second = _reference(nodes, 0, rows), _reference(nodes, 1, columns)
        if second is None and nodes.kind != "bipartite":
            second = rows
        values = values[_order(rows, first, "the covariates' rows")]
        values = values[:, _order(columns, second, "the covariates' columns")]
    n, m = nodes.shape
    if values.dim() not in (2, 3) or values.shape[:2] != (n, m) or not values.numel():
        raise ValueError(
            f"covariates must have shape ({n}, {m}) or ({n}, {m}, k), but has "
            f"{tuple(values.shape)}. Those of single nodes go in node_covariates."
        )
    return values.reshape(n, m, -1)


def _from_table(table: Any, nodes: Nodes, like: Mapping[str, Any]) -> tuple[Tensor, list[str]]:
    ends, columns = table if isinstance(table, PairTable) else split_edge_list(table)
    if not columns:
        raise ValueError("The table of covariates has no column beside source and target.")
    places = [{str(x): index for index, x in enumerate(nodes.labels(axis))} for axis in range(2)]
    pairs = np.array(
        [[one.get(str(x), -1) for x in end] for one, end in zip(places, ends, strict=True)]
    )
    known = (pairs >= 0).all(0)
    pairs, numbers = pairs[:, known], np.stack([*columns.values()], -1)[known]
    if nodes.kind == "undirected":  # A pair's own row is written last, and so is the one checked.
        pairs, numbers = np.hstack([pairs[::-1], pairs]), np.vstack([numbers, numbers])
    values = np.full((*nodes.shape, len(columns)), np.nan)
    values[*pairs] = as_numbers(numbers, {"device": "cpu"}).numpy()
    return as_numbers(values, like), list(map(str, columns))


def _node_table(table: Any, nodes: Nodes, axis: int, like: Mapping[str, Any]) -> Covariates:
    if isinstance(table, Mapping):
        columns = [_node_table(one, nodes, axis, like).values for one in table.values()]
        return Covariates(torch.cat(columns, -1), list(map(str, table)))
    values, labels, names = labelled(table)
    if names is None and getattr(table, "name", None) not in (None, ""):
        names = [table.name]
    values, n = as_numbers(values, like), nodes.shape[axis]
    if values.dim():
        values = values[_order(labels, _reference(nodes, axis, labels), "node_covariates")]
    if values.dim() not in (1, 2) or len(values) != n or not values.numel():
        raise ValueError(
            f"node_covariates must have shape ({n},) or ({n}, k), but has {tuple(values.shape)}."
        )
    values = values.reshape(n, -1)
    if (wrong := ~values.isfinite().all(-1)).any():
        raise ValueError(
            f"node_covariates must be finite, but are not for {int(wrong.sum())} nodes, such as "
            f"{nodes.labels(axis)[int(wrong.nonzero()[0])]!r}. Fill them in."
        )
    return Covariates(values, None if names is None else list(map(str, names)))


def has_rows(given: Any, count: int, k: int, nodes: Nodes) -> bool:
    """Whether this is a row of k covariates for each of `count` pairs, and no matrix of all."""
    if (
        isinstance(given, Mapping | Covariates)
        or _is_list_of_tables(given)
        or _is_table_of_pairs(given)
    ):
        return False
    shape = tuple(np.shape(to_numpy(given)))
    return shape == (count, k) and not (k == 1 and shape == nodes.shape)


def by_row(given: Any, like: Mapping[str, Any]) -> Covariates:
    """Shape (pairs, k), named by a table's columns."""
    names, values = labels_of(given, 1), as_numbers(given, like)
    if not values.isfinite().all():
        raise ValueError("covariates must be finite. Fill them in.")
    return Covariates(values, None if names is None or is_numbering(names) else [*map(str, names)])


def _is_table_of_pairs(given: Any) -> bool:
    return isinstance(given, PairTable) or bool(end_columns(labels_of(given, 1) or ()))
