"""An undirected binary network, checked once and held as a list of edges."""

from functools import cached_property
from typing import Any, NamedTuple

import networkx
import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torch_stiefel._checks import check_choice

MAX_DENSE_NODES = 6000


class Dyads(NamedTuple):
    """The observed pairs of nodes, each once with row > column."""

    rows: Tensor
    columns: Tensor
    labels: Tensor  # 1 for an edge, otherwise 0.
    covariates: Tensor | None  # (dyads, k)


class Network:
    """The data of an `Eigenmodel`: edges, unobserved pairs and covariates. The diagonal is ignored.

    Args:
        adjacency: A symmetric n × n matrix of 0 and 1, with NaN where a pair is unobserved: a
            dense or sparse tensor, a NumPy or SciPy sparse array, a DataFrame, or a networkx graph.
        covariates: Symmetric dyadic covariates of shape (n, n) or (n, n, k).
        presence_only: Count any non-zero weight as an edge. Otherwise weights are refused.
        dtype: float32 or float64. By default that of a floating-point matrix, otherwise float64.
        device: By default that of a tensor, otherwise torch's default.

    Attributes:
        n: The number of nodes.
        nodes: Their labels in row order, for a graph or DataFrame; otherwise None.
        edges: Shape (2, edges): rows and columns, with row > column.
        missing: The unobserved pairs in the same form.
        covariates: Shape (n, n, k), or None.
    """

    def __init__(
        self,
        adjacency: Any,
        *,
        covariates: Any = None,
        presence_only: bool = False,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        is_graph = isinstance(adjacency, networkx.Graph)
        self.nodes = list(adjacency) if is_graph or hasattr(adjacency, "columns") else None
        matrix = _sparse_matrix(adjacency)
        self.n = matrix.shape[0]
        is_single = matrix.dtype == np.float32 and not is_graph
        self.dtype = dtype or (torch.float32 if is_single else torch.float64)
        check_choice("dtype", self.dtype, (torch.float32, torch.float64))
        if device is None:
            device = adjacency.device if torch.is_tensor(adjacency) else torch.get_default_device()
        self.device = torch.device(device)
        self.edges, self.missing = (
            torch.as_tensor(np.stack(pairs), dtype=torch.int64, device=self.device)
            for pairs in self._edges_and_missing(matrix, presence_only)
        )
        if self.num_dyads == 0:
            raise ValueError(
                "The network has no observed pair of nodes, so there is nothing to fit."
            )
        self.covariates = None if covariates is None else self._checked_covariates(covariates)

    @property
    def num_dyads(self) -> int:
        """The number of observed pairs of nodes."""
        return self.n * (self.n - 1) // 2 - self.missing.shape[1]

    def _signs(self) -> Tensor:
        """The symmetric n × n matrix of +1 for an edge, −1 for none and 0 for no observation."""
        check_dense_size(self.n, 'Use fit(method="vi"), which samples the pairs with no edge.')
        signs = torch.full((self.n, self.n), -1, dtype=torch.int8, device=self.device)
        for (rows, columns), value in ((self.edges, 1), (self.missing, 0)):
            signs[rows, columns] = signs[columns, rows] = value
        return signs.fill_diagonal_(0)

    @cached_property
    def _dyads(self) -> Dyads:
        signs = self._signs()
        rows, columns = signs.tril().nonzero().T.contiguous()
        covariates = None if self.covariates is None else self.covariates[rows, columns]
        return Dyads(rows, columns, (signs[rows, columns] > 0).to(self.dtype), covariates)

    @cached_property
    def _covariate_scales(self) -> Tensor:
        """Each covariate's root mean square, or 1 where it is all zero."""
        assert self.covariates is not None
        scales = (self.covariates.square().sum((0, 1)) / (self.n * (self.n - 1))).sqrt()
        return torch.where(scales > 0, scales, 1)

    def _place(self, row: int, column: int) -> str:
        return repr(
            (self.nodes[row], self.nodes[column]) if self.nodes else (int(row), int(column))
        )

    def _edges_and_missing(self, matrix: Any, presence_only: bool) -> tuple[Any, Any]:
        listed = (matrix.row != matrix.col) & (matrix.data != 0)
        rows, columns, values = matrix.row[listed], matrix.col[listed], matrix.data[listed]
        unobserved = np.isnan(values)
        refused = np.isinf(values) if presence_only else ~unobserved & (values != 1)
        if refused.any():
            first = refused.argmax()
            remedy = (
                ""
                if presence_only
                else " If any non-zero weight is an edge, pass presence_only=True."
            )
            raise ValueError(
                f"The network must be binary, but {refused.sum()} entries are not 0, 1 or NaN, "
                f"such as {values[first]:g} at {self._place(rows[first], columns[first])}.{remedy}"
            )
        codes = scipy.sparse.csr_array((1 + unobserved, (rows, columns)), shape=matrix.shape)
        unequal = scipy.sparse.tril(codes != codes.T).nonzero()
        if len(unequal[0]):
            row, column = unequal[0][0], unequal[1][0]
            raise ValueError(
                f"The network must be symmetric, but {len(unequal[0])} pairs differ, such as "
                f"{self._place(row, column)} from {self._place(column, row)}. To ignore direction, "
                "pass the maximum of the matrix and its transpose, or graph.to_undirected()."
            )
        lower = scipy.sparse.tril(codes, format="csr")
        return (lower == 1).nonzero(), (lower == 2).nonzero()

    def _checked_covariates(self, covariates: Any) -> Tensor:
        if not torch.is_tensor(covariates):
            covariates = np.array(covariates, dtype=np.float64)
        values = torch.as_tensor(covariates, dtype=self.dtype, device=self.device).detach()
        if values.dim() not in (2, 3) or values.shape[:2] != (self.n, self.n) or not values.numel():
            raise ValueError(
                f"covariates must have shape ({self.n}, {self.n}) or ({self.n}, {self.n}, k), but "
                f"has {tuple(values.shape)}."
            )
        values = values.reshape(self.n, self.n, -1).clone()
        values.diagonal().zero_()
        problems = (
            (~values.isfinite(), "finite", "Fill them in, also for unobserved pairs."),
            (~values.isclose(values.transpose(0, 1)), "symmetric", "Average the two directions."),
        )
        for wrong, quality, remedy in problems:
            if wrong.any():
                row, column, index = wrong.nonzero()[0].tolist()
                raise ValueError(
                    f"covariates must be {quality}, but {int(wrong.sum())} entries are not, "
                    f"such as number {index} at {self._place(row, column)}. {remedy}"
                )
        return values

    def __repr__(self) -> str:
        return f"Network({self.n} nodes, {self.edges.shape[1]} edges)"


def check_dense_size(n: int, remedy: str) -> None:
    """Refuse work on all pairs of a network that is too large for it."""
    if n > MAX_DENSE_NODES:
        raise ValueError(
            f"Work on all pairs of nodes is limited to {MAX_DENSE_NODES} nodes, and this network "
            f"has {n}. {remedy}"
        )


def _sparse_matrix(adjacency: Any) -> Any:
    """Any accepted input as a square SciPy array in coordinate form, float32 or float64."""
    if isinstance(adjacency, networkx.Graph):
        adjacency = (
            networkx.to_scipy_sparse_array(adjacency) if len(adjacency) else np.zeros((0, 0))
        )
    elif torch.is_tensor(adjacency):
        adjacency = adjacency.detach().cpu()
        if adjacency.dtype in (torch.float16, torch.bfloat16):
            adjacency = adjacency.float()
        if adjacency.layout != torch.strided and adjacency.dim() == 2:
            entries = adjacency.to_sparse_coo().coalesce()
            places = tuple(entries.indices().numpy())
            adjacency = scipy.sparse.coo_array((entries.values().numpy(), places), entries.shape)
    if not scipy.sparse.issparse(adjacency):
        masked = np.ma.getmask(adjacency) if np.ma.isMaskedArray(adjacency) else False
        adjacency = np.asarray(adjacency)
        if adjacency.dtype.kind not in "biuf":
            raise TypeError(
                f"The adjacency matrix must hold real numbers, but holds {adjacency.dtype}. Move "
                "any column of names out of it."
            )
        if np.any(masked):
            adjacency = np.where(masked, np.nan, adjacency)
    if len(adjacency.shape) != 2 or adjacency.shape[0] != adjacency.shape[1]:
        raise ValueError(
            f"The adjacency matrix must be square, but has shape {adjacency.shape}. For a list of "
            "edges, pass networkx.Graph(edges)."
        )
    dtype = np.float32 if adjacency.dtype in (np.float16, np.float32) else np.float64
    matrix = scipy.sparse.coo_array(adjacency.astype(dtype))
    matrix.sum_duplicates()
    return matrix
