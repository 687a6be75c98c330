"""Every library's data frames are read alike, by the names of their columns."""

from decimal import Decimal

import networkx
import numpy as np
import pandas
import polars
import pyarrow
import pytest
import torch

from torch_stiefel import geometry, stats
from torch_stiefel.infer import Posterior
from torch_stiefel.models import PPCA, BilinearModel, Network

LIBRARIES = {
    "pandas": pandas.DataFrame,
    "pandas on Arrow": lambda x: pyarrow.table(x).to_pandas(types_mapper=pandas.ArrowDtype),
    "polars": polars.DataFrame,
    "Arrow": pyarrow.table,
    "Arrow batch": pyarrow.record_batch,
}
each_library = pytest.mark.parametrize("table", LIBRARIES.values(), ids=LIBRARIES)


def decimals(*texts):
    return [None if text is None else Decimal(text) for text in texts]


def weights_by_name(network):
    ends = [(network.nodes[i], network.column_nodes[j]) for i, j in network.edges.T.tolist()]
    return dict(zip(ends, network.weights.tolist(), strict=True))


@each_library
@pytest.mark.parametrize("ends", [("source", "target"), ("Source", "Target"), ("from", "to")])
def test_a_list_of_edges_is_read_by_its_columns_names(table, ends):
    columns = {"km": [1, 2, 3, 4], ends[1]: list("bcaa"), ends[0]: list("abcb")}
    edges = table(columns | {"trade": decimals("1.5", "2.0", None, "0.1")})
    network = Network(edges, directed=True, weight="km")
    assert weights_by_name(network) == {("a", "b"): 1, ("b", "c"): 2, ("c", "a"): 3, ("b", "a"): 4}
    network = Network(edges, directed=True, covariates="km", unlisted="missing")
    assert weights_by_name(network) == {("a", "b"): 1.5, ("b", "c"): 2, ("b", "a"): 0.1}
    assert network.covariates[1, 0].tolist() == [4] and network.missing.tolist() == [[2], [0]]
    with pytest.raises(ValueError, match="which of 'km', 'trade' is the outcome"):
        BilinearModel(1).fit(edges)


@each_library
def test_long_numbers_that_name_nodes_are_not_rounded(table):
    names = [10**17 + k for k in range(3)]
    edges = table({"source": decimals(*names[:2]), "target": decimals(*names[1:])})
    assert Network(edges).nodes == names


@each_library
def test_matrices_and_covariates_are_matched_by_header_and_first_column(table):
    pivoted = {"name": list("cabd"), "a": [5, 0, 0, 0], "b": [0, 2, 0, 0], "c": [0] * 4}
    network = Network(table(pivoted | {"d": [0, 0, 3, 0]}))
    assert weights_by_name(network) == {("c", "a"): 5, ("a", "b"): 2, ("b", "d"): 3}
    header_only = table({"c": [0, 6, 5], "b": [6, 0, 3], "a": [5, 3, 0]})
    ages = table({"name": list("bca"), "age": decimals("2.5", "4.0", "1.0")})
    network = Network(networkx.path_graph("abc"), covariates=header_only, node_covariates=ages)
    assert network.covariates[..., 0].tolist() == [[0, 3, 5], [3, 0, 6], [5, 6, 0]]
    assert network._node_covariates[0].values.tolist() == [[1], [2.5], [4]]


@each_library
def test_pairs_to_predict_are_read_by_their_columns_names(table):
    frames = torch.eye(3)[None, None, :, :2].split(1, -1)
    draws = dict(zip(("left_frame", "right_frame"), frames, strict=True))
    draws |= {"singular_values": torch.ones(1, 1, 1), "intercept": torch.zeros(1, 1)}
    pairs = table({"target": [1, 0], "source": [0, 1]})
    for given in ({"pairs": pairs}, {"names": pairs}):
        chances = BilinearModel(1).edge_probabilities(Posterior(draws), **given)
        assert chances.tolist() == pytest.approx([0.8413, 0.5], abs=1e-4)


@each_library
def test_tables_of_numbers_may_hold_decimals_and_gaps(table):
    rows = np.random.default_rng(0).normal(size=(12, 3)).round(2)
    columns = {name: decimals(*(f"{x:.2f}" for x in rows[:, k])) for k, name in enumerate("xyz")}
    torch.testing.assert_close(geometry.polar(table(columns)), geometry.polar(rows))
    square = {"x": decimals("2", "1"), "y": decimals("1", "3")}
    torch.testing.assert_close(*map(stats.principal_rotation, (table(square), [[2, 1], [1, 3]])))
    rows[0, 1], columns["y"][0] = np.nan, None
    model, options = PPCA(1), {"method": "map", "seed": 0, "progress": False}
    posterior = model.fit(table(columns), **options)
    assert posterior.labels("feature") == list("xyz")
    found = model.reconstruct(posterior, table(dict(reversed(columns.items()))), as_dataframe=True)
    np.testing.assert_allclose(found[list("xyz")], model.reconstruct(posterior, rows).cpu())
    with pytest.raises(TypeError, match="column 'x' is not numeric: row 0"):
        model.fit(table(columns | {"x": list("abcdefghijkl")}))


def test_unnamed_columns_go_by_position_and_a_query_is_refused():
    matrix = np.add.outer(*[[1.0, 2, 4, 8]] * 2) * (1 - np.eye(4))
    network = Network(networkx.path_graph("abcd"), covariates=polars.DataFrame(matrix))
    assert network.covariates[..., 0].tolist() == matrix.tolist()
    assert Network(polars.DataFrame(matrix)).kind == "undirected"
    with pytest.raises(TypeError, match="Collect it first"):
        Network(polars.DataFrame(matrix).lazy())
