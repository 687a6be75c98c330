import networkx
import numpy as np
import pandas
import pytest
import scipy.sparse
import torch

from torch_stiefel.models import BilinearModel, Eigenmodel, Network

PATH = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0]])
FORMS = {
    "array": lambda a: a,
    "bool": lambda a: a > 0,
    "list": lambda a: a.tolist(),
    "tensor": torch.tensor,
    "sparse tensor": lambda a: torch.tensor(a).to_sparse(),
    "csr": scipy.sparse.csr_array,
    "lil matrix": scipy.sparse.lil_matrix,
    "graph": networkx.from_numpy_array,
    "frame": pandas.DataFrame,
    "shuffled frame": lambda a: pandas.DataFrame(a).iloc[:, [2, 0, 3, 1]],
    "frame with a header only": lambda a: pandas.DataFrame(a, columns=list("abcd")),
    "nullable frame": lambda a: pandas.DataFrame(a).astype("Int64"),
    "pairs": lambda a: np.argwhere(np.triu(a)),
    "pairs both ways": lambda a: torch.tensor(a).nonzero(),
    "weighted pairs": lambda a: [(0, 1, 1.0), (2, 1, 1.0), (0, 3, 0.0), (2, 3, 1.0)],
    "named pairs": lambda a: pandas.DataFrame({"from": list("abc"), "to": list("bcd")}),
    "loops": lambda a: a + 7 * np.eye(4),
    "undefined diagonal": lambda a: a + np.diag([np.nan] * 4),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_edges(form):
    network = Network(FORMS[form](PATH))
    assert network.edges.tolist() == [[1, 2, 3], [0, 1, 2]]
    assert (network.n, network.num_dyads, network.dtype) == (4, 6, torch.float64)


def test_dtype_follows_the_matrix_which_is_left_alone():
    matrix = torch.tensor(PATH).float() + torch.eye(4)
    before = matrix.clone()
    assert Network(matrix).dtype == torch.float32
    assert torch.equal(matrix, before)


def test_nan_and_masks_mark_unobserved_pairs():
    hidden = np.eye(4, k=3) + np.eye(4, k=-3) > 0
    for matrix in (np.where(hidden, np.nan, PATH), np.ma.array(PATH, mask=hidden)):
        network = Network(matrix)
        assert network.missing.tolist() == [[3], [0]] and network.num_dyads == 5


def test_weighted_graph_is_told_how_to_ask_for_presence():
    graph = networkx.les_miserables_graph()
    with pytest.raises(ValueError, match="'Myriel'.*presence_only=True.*outcome="):
        Eigenmodel(1).fit(graph)
    assert Network(graph, presence_only=True).edges.shape == (2, graph.number_of_edges())


def test_a_large_sparse_network_is_parsed_but_refused_for_hmc():
    network = Network(networkx.path_graph(20000))
    assert network.edges.shape == (2, 19999)
    with pytest.raises(ValueError, match='6000 nodes.*method="vi"'):
        Eigenmodel(2).fit(network)


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (np.tril(PATH), {}, r"symmetric.*\(1, 0\)"),
        (networkx.DiGraph([("a", "b")]), {}, "BilinearModel.*to_undirected"),
        (Network(np.tril(PATH)), {}, "directed. BilinearModel takes it"),
        ([(0, 1, 1), (1, 0, 2), (2, 3, 1), (1, 2, 1)], {}, "symmetric.*BilinearModel"),
        (pandas.DataFrame(PATH, list("abcd"), list("abce")), {}, "'e' only.*'d' only"),
        (pandas.DataFrame(PATH, columns=["source", "target", "x", "y"]), {}, "as weight="),
        ([("a", "b"), ("b", None), ("b", "c")], {}, "lack a node"),
        ([("a", "b"), ("Total", ""), ("b", "c")], {}, "lack a node"),
        ([(0, 1), (1, 5), (1, 2)], {"nodes": 4}, "numbers below"),
        ([(0, 1), (1, 5), (1, 2)], {"nodes": 10**12}, "limit"),
        (PATH, {"node_covariates": [1, 2, np.nan, 4]}, "finite.*such as 2"),
        (np.zeros((4, 4, 2)), {}, "one layer"),
        (2 * PATH, {}, "binary"),
        (np.where(PATH, np.inf, 0), {"presence_only": True}, "inf"),
        (PATH[:, :2], {}, "square.*BilinearModel"),
        (np.full((3, 3), np.nan), {}, "no observed pair"),
        (networkx.Graph(), {}, "no observed pair"),
        (PATH, {"covariates": np.ones((3, 3))}, "must have shape"),
        (PATH, {"covariates": np.tril(PATH)}, "covariates must be symmetric"),
        (PATH, {"covariates": np.where(PATH, np.nan, 0)}, "covariates must be finite"),
    ],
)
def test_errors_name_the_cause(matrix, options, message):
    with pytest.raises(ValueError, match=message):
        Eigenmodel(1).fit(matrix, **options)


def test_a_carelessly_saved_table_is_pointed_out():
    for other in (" Zoë", "ZOË", "Zoe\u0308"):
        with pytest.warns(UserWarning, match="are different nodes"):
            Network([("Ann", "Zoë"), (other, "Bo"), ("Bo", "Ann")])
    table = pandas.DataFrame(PATH, list("abcd"), list("abcd"))
    with pytest.warns(UserWarning, match="same nodes but for 'Total'"):
        Network(table.assign(Total=table.sum()))
    with pytest.raises(TypeError, match="real numbers, not '1,200'"):
        Network([("a", "b", "3"), ("b", "c", "1,200")])


def test_too_high_a_rank():
    with pytest.raises(ValueError, match="rank=4 is too high for a network of 4 nodes"):
        Eigenmodel(4).fit(PATH)


def named_edges(network):
    return {(network.nodes[i], network.column_nodes[j]) for i, j in network.edges.T.tolist()}


def test_rows_and_columns_are_matched_by_their_labels():
    network = Network(networkx.to_pandas_adjacency(networkx.path_graph("abcd")).iloc[::-1])
    assert {"".join(sorted(edge)) for edge in named_edges(network)} == {"ab", "bc", "cd"}


def test_covariates_are_matched_to_the_nodes_in_every_form():
    graph, values = networkx.path_graph("abcd"), np.add.outer(*[[1.0, 2, 4, 8, 16]] * 2)
    table = pandas.DataFrame(values, list("abcde"), list("abcde")).iloc[[3, 1, 4, 0, 2], ::-1]
    long = table.stack().rename_axis(["source", "target"]).reset_index(name="x")
    ages = pandas.Series([8, 1, 4, 2], list("dacb"), name="age")
    for given in (table, {"x": table}, [table], long, long[long.source < long.target]):
        network = Network(graph, covariates=given, node_covariates=ages)
        assert network.covariates[..., 0].tolist() == (values[:4, :4] * (1 - np.eye(4))).tolist()
        assert network._node_covariates[0].values.flatten().tolist() == [1, 2, 4, 8]
    with pytest.raises(ValueError, match="'z' only in the covariates' rows; 'b' only in the net"):
        Network(graph, covariates=table.drop(index="e").rename(index={"b": "z"}))
    with pytest.raises(ValueError, match=r"finite.*'x' at \('a', 'b'\)"):
        Network(graph, covariates=long[~long.source.isin(["a", "b"])])


def test_parallel_edges_add_up_but_do_not_cancel_presence():
    edges = [(0, 1, 1.0), (0, 1, -1.0), (1, 2, 2.0), (1, 2, 3.0)]
    graph = networkx.MultiGraph((u, v, {"weight": w}) for u, v, w in edges)
    rows, columns, weights = np.transpose(edges + [(v, u, w) for u, v, w in edges])
    places = np.stack([rows, columns]).astype(int)
    sparse = scipy.sparse.coo_array((weights, tuple(places)))
    for data in (
        graph,
        edges,
        sparse,
        torch.sparse_coo_tensor(places, weights, check_invariants=True),
    ):
        assert Network(data, presence_only=True).edges.tolist() == [[1, 2], [0, 1]]
        assert Network(data).weights.tolist() == [5.0]


def test_directed_and_bipartite_networks_in_every_form():
    ties = [("a", "x"), ("b", "x"), ("b", "y"), ("c", "z")]
    table = pandas.crosstab(*pandas.DataFrame(ties).T.to_numpy())
    marked = networkx.Graph(ties[::-1])
    networkx.set_node_attributes(marked, {x: int(x in "xyz") for x in marked}, "bipartite")
    for data in (ties, pandas.DataFrame(ties), table, marked):
        network = BilinearModel(1)._parse(data)
        assert (network.kind, network.shape) == ("bipartite", (3, 3))
        assert named_edges(network) == set(ties)
    arrows = [*ties, ("x", "a")]
    graph = networkx.DiGraph(arrows)
    for data in (arrows, graph, networkx.to_pandas_adjacency(graph).iloc[::-1]):
        network = BilinearModel(1)._parse(data)
        assert network.num_dyads == 30 and named_edges(network) == set(arrows)
    with pytest.raises(ValueError, match="Eigenmodel takes it.*directed=True"):
        BilinearModel(1).fit(Network(ties))
    ratings = Network(
        [(0, 0, 4), (2, 1, 0), (1, 3, 5), (2, 2, 1)], bipartite=True, unlisted="missing"
    )
    assert ratings.shape == (3, 4) and ratings._dyads.labels.tolist() == [4, 5, 0, 1]
    assert Network([(10**6, 5), (5, 77), (77, 9)]).nodes == [10**6, 5, 77, 9]


def test_the_two_directions_of_an_undirected_list_add_up_unless_it_is_a_matrix():
    log = [("a", "b", 1), ("b", "a", 1), ("b", "c", 1), ("c", "d", 1)]
    assert Network(log).weights.tolist() == [2, 1, 1]
    with pytest.warns(UserWarning, match="1 pairs in both directions.*added up"):
        assert Eigenmodel(1, outcome="count")(log).sum() == 4
    assert Eigenmodel(1)(log).sum() == Eigenmodel(1)(Network(log)).sum() == 3
    written_out = [(i, j, 3 * PATH[i, j]) for i, j in np.argwhere(PATH)]
    assert Network(written_out).weights.tolist() == [3, 3, 3]


@pytest.mark.filterwarnings("error")
def test_weights_under_another_attribute_are_pointed_out():
    graph = networkx.Graph([(0, 1, {"value": 4, "colour": "red"}), (1, 2, {"value": 2})])
    with pytest.warns(UserWarning, match="counts as 1.*weight='value'"):
        Eigenmodel(1, outcome="count")(graph)
    assert Eigenmodel(1, outcome="count")(Network(graph, weight="value")).sum() == 6
    assert Eigenmodel(1)(graph).sum() == 2
