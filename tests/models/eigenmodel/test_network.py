import networkx
import numpy as np
import pandas
import pytest
import scipy.sparse
import torch

from torch_stiefel.models import Eigenmodel, Network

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
    with pytest.raises(ValueError, match="'Myriel'.*presence_only=True"):
        Network(graph)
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
        (networkx.DiGraph([("a", "b")]), {}, "to_undirected"),
        (2 * PATH, {}, "binary"),
        (np.where(PATH, np.inf, 0), {"presence_only": True}, "inf"),
        (PATH[:, :2], {}, "square"),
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


def test_too_high_a_rank():
    with pytest.raises(ValueError, match="rank=4 is too high for a network of 4 nodes"):
        Eigenmodel(4).fit(PATH)
