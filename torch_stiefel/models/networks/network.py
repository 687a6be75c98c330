"""A network, checked once and held as a list of edges."""

import copy
import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import networkx
import numpy as np
import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_choice
from torch_stiefel._utils.labels import positions_of
from torch_stiefel.geometry.batched import add_at_
from torch_stiefel.infer.processes import Processes
from torch_stiefel.models.networks import covariates as tables
from torch_stiefel.models.networks import reading
from torch_stiefel.models.networks.nodes import Nodes, Twos, looked_up


class Dyads(NamedTuple):
    """Observed pairs of nodes. An undirected pair is there once, with row > column."""

    rows: Tensor
    columns: Tensor
    labels: Tensor  # The outcomes.
    covariates: Tensor | None  # (dyads, k)


class Network:
    """The data of `Eigenmodel` and `BilinearModel`. A node's tie to itself is ignored.

    Args:
        adjacency: A networkx graph; or a matrix, as a dense or sparse tensor, a NumPy or SciPy
            array, or a data frame (pandas, polars, Arrow); or a list of edges, as a data frame or
            array with two columns of nodes and perhaps one of weights. NaN marks a pair that was
            not observed. Parallel edges add up, as do (a, b) and (b, a) in an undirected list,
            unless it has every pair both ways. Rows and columns are matched by their labels.
        covariates: Of pairs: shape (n, m) or (n, m, k), a DataFrame, a dict of named matrices, a
            table with the columns "source" and "target", or names of columns of the edge list.
        node_covariates: Shape (n,) or (n, k), a DataFrame or a dict. A tuple gives the senders
            (rows) and the receivers (columns) a table each.
        presence_only: Count any non-zero weight as an edge of weight 1.
        weight: The column or edge attribute with the outcome, if it is not the only one or
            "weight".
        nodes: For a list of edges: the number of nodes, or all their names in order, or a pair of
            either if it is bipartite. By default whole numbers with few gaps are row numbers, and
            other names are numbered as they first appear, sources first.
        unlisted: What a pair is that a list, graph or sparse matrix leaves out: "zero", or
            "missing", as for ratings.
        directed: By default a list of edges or a symmetric matrix is undirected.
        bipartite: Whether rows and columns are different nodes. By default a matrix is so if it is
            oblong or its two sets of labels are disjoint. With `directed=True`, so is a list whose
            two columns share no name, and a graph whose nodes have the attribute "bipartite".
        form: "matrix" or "edges". By default an oblong table of two or three columns is a list of
            edges if the first two hold names, or whole numbers that pass 1.
        distributed: These edges are this rank's share, which no other rank of `torch.distributed`
            holds. All ranks must give the same nodes and covariates.
        dtype: float32 or float64. By default that of a floating-point matrix, otherwise float64.
        device: By default that of a tensor, otherwise torch's default.

    Attributes:
        kind: "undirected", "directed" or "bipartite".
        n: The number of nodes, or of rows if it is bipartite.
        nodes: Their names in row order, or None. `column_nodes` has those of the columns.
        edges: Shape (2, edges): the rows and columns of the outcomes other than 0. An undirected
            edge is there once, with row > column.
        weights: Those outcomes, or None if all are 1.
        missing: The pairs marked as unobserved, in the form of `edges`.
        covariates: Shape (n, m, k), or None.
    """

    # The defaults serve networks that were pickled before these attributes existed.
    kind = "undirected"
    weights: Tensor | None = None
    _columns: tuple[int, Any] | None = None  # Their count and names, if they are not the rows.
    _zeros: Tensor | None = None  # The observed zeros, if not all unlisted pairs are such.
    _zero_weight = 1.0  # Below 1 if a random share of the zeros is deemed held out.
    _covariate_names: list[str] | None = None
    _node_covariates: tuple[tables.Covariates | None, ...] = (None, None)
    _is_share = _is_binary_each_way = False
    _doubt: str | None = None  # Why the weights may not be those that the user means.

    def __init__(
        self,
        adjacency: Any,
        *,
        covariates: Any = None,
        node_covariates: Any = None,
        presence_only: bool = False,
        weight: Hashable = None,
        nodes: Any = None,
        unlisted: str = "zero",
        directed: bool | None = None,
        bipartite: bool | None = None,
        form: str | None = None,
        distributed: bool = False,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        check_choice("unlisted", unlisted, ("zero", "missing"))
        check_choice("form", form, (None, "matrix", "edges"))
        if bipartite and directed is False:
            raise ValueError(
                "A bipartite network needs BilinearModel, and takes no directed=False."
            )
        is_graph = isinstance(adjacency, networkx.Graph)
        is_list = form == "edges" if form else reading.is_edge_list(adjacency)
        if bipartite is None and (directed is False or ((is_graph or is_list) and not directed)):
            bipartite = False
        if is_list:
            table, covariates = _own_columns(reading.split_edge_list(adjacency), covariates)
            entries = reading.read_edge_list(table, weight, nodes, bipartite)
        elif nodes is not None or (weight is not None and not is_graph):
            raise ValueError(
                'nodes and weight describe a list of edges. Pass form="edges" for one.'
            )
        elif is_graph:
            entries = reading.read_graph(adjacency, weight, bipartite)
        else:
            entries = reading.read_matrix(adjacency, bipartite, unlisted == "missing")
        reading.warn_of_lookalikes(entries.names)
        is_single = entries.values.dtype == np.float32 and not is_graph
        self.dtype = dtype or (torch.float32 if is_single else torch.float64)
        check_choice("dtype", self.dtype, (torch.float32, torch.float64))
        if device is None:
            device = adjacency.device if torch.is_tensor(adjacency) else torch.get_default_device()
        self.device, self._is_share = torch.device(device), distributed
        merged = reading.merged_entries(entries, directed, presence_only)
        self.kind, pairs, values, self._doubt, self._is_binary_each_way = merged
        self.n, self.nodes = entries.shape[0], entries.names[0]
        if entries.bipartite:
            self._columns = entries.shape[1], entries.names[1]
        self._keep(pairs, values, unlisted)
        self.covariates = None
        if covariates is not None:
            self._nodes.check_all_pairs("Use node_covariates, which need no such matrix.")
            unobserved = None if distributed else self._matrix().isnan()
            self.covariates, self._covariate_names = tables.pair_covariates(
                covariates, self._nodes, unobserved, **self._like
            )
        self._node_covariates = tables.node_covariates(node_covariates, self._nodes, **self._like)

    def _keep(self, pairs: np.ndarray, values: np.ndarray, unlisted: str) -> None:
        is_edge = (values != 0) & ~np.isnan(values)
        self.edges, self.missing, zeros = (
            torch.as_tensor(np.ascontiguousarray(pairs[:, chosen]), device=self.device)
            for chosen in (is_edge, np.isnan(values), values == 0)
        )
        if (values[is_edge] != 1).any():
            self.weights = torch.as_tensor(values[is_edge], **self._like)
        self._zeros = zeros if unlisted == "missing" else None
        if self._is_share:
            sizes = torch.tensor(self.shape, device=self.device)
            if self._total((self._total(sizes) != sizes * Processes(True).count).long()).any():
                raise ValueError(
                    "The ranks have different numbers of nodes. Give each the same nodes=."
                )
        if self.num_dyads == 0:
            raise ValueError("The network has no observed pair of nodes, so nothing to fit.")

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of its matrix."""
        return self.n, self._columns[0] if self._columns else self.n

    @property
    def column_nodes(self) -> Any:
        """The names of the columns, which are `nodes` unless the network is bipartite."""
        return self._columns[1] if self._columns else self.nodes

    @property
    def num_dyads(self) -> int:
        """The number of observed pairs of nodes."""
        edges, missing, zeros = self._counts
        return self._nodes.num_pairs - missing if self._zeros is None else edges + zeros

    @property
    def _nodes(self) -> Nodes:
        return Nodes(self.kind, self.shape, (self.nodes, self.column_nodes))

    @property
    def _like(self) -> dict[str, Any]:
        return {"dtype": self.dtype, "device": self.device}

    @property
    def _values(self) -> Tensor:
        """The outcomes of `edges`."""
        ones = torch.ones((), **self._like).expand(self.edges.shape[1])
        return ones if self.weights is None else self.weights

    @property
    def _pair_table(self) -> tables.Covariates | None:
        if self.covariates is None:
            return None
        return tables.Covariates(self.covariates, self._covariate_names)

    @cached_property
    def _presence(self) -> "Network":
        """The same with every weight 1."""
        plain = self._copy()
        plain.weights, plain._doubt, plain._is_binary_each_way = None, None, False
        return plain

    def _copy(self) -> "Network":
        """One whose edges may be replaced."""
        other = copy.copy(self)
        for cache in ("_counts", "_dyads", "_presence", "_listed", "_twos", "_skeleton"):
            vars(other).pop(cache, None)
        return other

    @cached_property
    def _counts(self) -> list[int]:
        """Of the edges, the missing pairs and the listed zeros, over all shares."""
        counts = [0 if x is None else x.shape[1] for x in (self.edges, self.missing, self._zeros)]
        if self._is_share:
            return self._total(torch.tensor(counts, device=self.device)).tolist()
        return counts

    @cached_property
    def _outcome_facts(self) -> dict[str, dict[str, Any]]:
        """What each kind of outcome has found out about these data, once it has checked them."""
        return {}

    @cached_property
    def _covariate_sizes(self) -> list[Tensor | None]:
        """The root mean squares of the covariates of pairs, of rows and of columns."""
        count = self._nodes.num_pairs * (2 if self.kind == "undirected" else 1)
        sizes = [None if self.covariates is None else tables.typical_sizes(self.covariates, count)]
        return sizes + [
            x and tables.typical_sizes(x.values, len(x.values)) for x in self._node_covariates
        ]

    def _digest(self) -> Tensor:
        """A few numbers that tell these outcomes from others, however the edges are shared."""
        sums = []
        for pairs, values in ((self.edges, self._values), (self.missing, 1), (self._zeros, 1)):
            rows, columns = self.edges[:, :0] if pairs is None else pairs
            marks = (rows * 7919 + columns * 104729 + rows * columns) % 1009 + 1
            sizes = torch.as_tensor(values, device=self.device).float().double()
            # Whole numbers add up exactly, and the leading digits outlast a change of dtype.
            fraction, exponent = sizes.frexp()
            sums.append((marks * ((fraction * 2**16).round().long() + 2**17 * exponent)).sum())
        totals = self._total(torch.stack(sums) % 1_000_003) % 1_000_003
        return torch.cat([totals, totals.new_tensor([*self.shape, self._nodes.num_pairs % 1009])])

    def _total(self, part: Tensor) -> Tensor:
        """A sum over this rank's edges as the sum over all."""
        if self._is_share:
            part = part.clone(memory_format=torch.contiguous_format)
            torch.distributed.all_reduce(part)
        return part

    def _sums_by_node(self, pairs: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """The sums of the values of these pairs by row and by column, over all shares."""
        rows, columns = (
            self._total(add_at_(values.new_zeros(size), 0, ends, values))
            for size, ends in zip(self.shape, pairs, strict=True)
        )
        return (rows + columns,) * 2 if self.kind == "undirected" else (rows, columns)

    def _matrix(self) -> Tensor:
        """The outcomes of all pairs, with NaN where there is none, as on the diagonal."""
        self._nodes.check_all_pairs('Use fit(method="vi"), which samples the pairs.')
        if self._is_share:
            raise ValueError('A share of the edges serves only fit(method="vi", distributed=True).')
        matrix = torch.full(self.shape, 0 if self._zeros is None else math.nan, **self._like)
        for pairs, value in (
            (self.edges, self._values),
            (self.missing, math.nan),
            (self._zeros, 0),
        ):
            if pairs is not None:
                matrix[*pairs] = value
                if self.kind == "undirected":
                    matrix[*pairs.flip(0)] = value
        return matrix if self.kind == "bipartite" else matrix.fill_diagonal_(math.nan)

    @cached_property
    def _dyads(self) -> Dyads:
        """Every observed pair, in row order."""
        if self._zeros is None:
            matrix = self._matrix()
            observed = ~matrix.isnan()
            pairs = (observed.tril() if self.kind == "undirected" else observed).nonzero().T
            values = matrix[*pairs]
        else:
            pairs = torch.cat([self.edges, self._zeros], 1)
            values = torch.cat([self._values, self._values.new_zeros(self._zeros.shape[1])])
            order = (pairs[0] * self.shape[1] + pairs[1]).argsort()
            pairs, values = pairs[:, order], values[order]
        covariates = None if self.covariates is None else self.covariates[*pairs]
        rows, columns = pairs.contiguous()
        return Dyads(rows, columns, values, covariates)

    @cached_property
    def _listed(self) -> tuple[Tensor, Tensor]:
        """The sorted keys of the pairs that are not left out, and their outcomes or NaN."""
        zeros = self.edges[:, :0] if self._zeros is None else self._zeros
        rows, columns = torch.cat([self.edges, self.missing, zeros], 1)
        blanks = self._values.new_full(self.missing.shape[1:], math.nan)
        values = torch.cat([self._values, blanks, blanks.new_zeros(zeros.shape[1])])
        keys, order = (rows * self.shape[1] + columns).sort()
        return keys, values[order]

    def _outcomes_at(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Those of any pairs of two nodes, with NaN where there is none."""
        if self.kind == "undirected":
            rows, columns = rows.maximum(columns), rows.minimum(columns)
        (keys, values), unlisted = self._listed, 0 if self._zeros is None else math.nan
        if not len(keys):
            return values.new_full(rows.shape, unlisted)
        places, is_listed = looked_up(keys, rows * self.shape[1] + columns)
        return values[places].where(is_listed, unlisted)

    @cached_property
    def _twos(self) -> Twos:
        """Of the `_dyads` of a directed network."""
        return Twos.of(self._dyads.rows, self._dyads.columns, self.n)

    @cached_property
    def _skeleton(self) -> "Network":
        """The network without directions: an edge is a pair that is not 0 or NaN both ways."""
        rows, columns = self._listed[0] // self.n, self._listed[0] % self.n
        keys = (rows.maximum(columns) * self.n + rows.minimum(columns)).unique()
        pairs, plain = torch.stack([keys // self.n, keys % self.n]), self._copy()
        both = self._outcomes_at(pairs, pairs.flip(0))
        is_missing, is_zero = both.isnan().all(0), (both == 0).all(0)
        plain.kind, plain.weights = "undirected", None
        plain.edges, plain.missing = pairs[:, ~is_missing & ~is_zero], pairs[:, is_missing]
        plain._zeros = None if self._zeros is None else pairs[:, is_zero]
        return plain

    def __repr__(self) -> str:
        size = " × ".join(map(str, self.shape)) if self._columns else self.n
        kind = "" if self.kind == "undirected" else f", {self.kind}"
        return f"Network({size} nodes, {self.edges.shape[1]} edges{kind})"


def _own_columns(table: reading.PairTable, covariates: Any) -> tuple[reading.PairTable, Any]:
    """The list without the columns that `covariates` may name, and the covariates."""
    names = [covariates] if isinstance(covariates, str) else covariates
    if not (isinstance(names, list | tuple) and names and all(isinstance(x, str) for x in names)):
        return table, covariates
    keys, rest = list(table.columns), dict(table.columns)
    places = positions_of(names, keys, "the columns of the edge list")
    taken: dict[Hashable, Any] = {keys[place]: rest.pop(keys[place]) for place in places}
    return table._replace(columns=rest), table._replace(columns=taken)
