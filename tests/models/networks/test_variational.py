"""The network models under VI and MAP."""

import shutil
from pathlib import Path

import networkx
import numpy as np
import pandas
import pytest
import scipy.stats
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from examples.benchmarks.planted_network import auc, planted_network
from examples.benchmarks.real_graphs import split
from tests.support.ranks import on_two_ranks
from torch_stiefel import ConvergenceWarning
from torch_stiefel.models import BilinearModel, Eigenmodel, Network

QUIET = {"seed": 0, "progress": False}

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.ConvergenceWarning")


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.entries = max(self.entries, result.numel() if torch.is_tensor(result) else 0)
        return result


def test_a_large_sparse_network_is_fitted_without_all_its_pairs(device):
    planted, model = planted_network(2000, str(device)), Eigenmodel(3)
    options = {"tolerance": 9, "num_samples": 50, "linear_response": False} | QUIET
    with LargestTensor() as largest:
        posterior = model.fit(planted.network, method="vi", **options)
    assert largest.entries < planted.network.num_dyads / 2
    assert posterior.samples["eigenvalues"].sign().mean((0, 1)).tolist() == [1, 1, -1]
    found = planted.auc(model.edge_probabilities(posterior, planted.pairs))
    # The fit cannot know more than the data say; 2000 held-out pairs add an error of about 0.004.
    assert found > planted.auc(planted.true_scores) - 0.02 - 3 * 0.004


def test_vi_is_near_hmc_on_the_protein_network(data_file):
    adjacency = np.genfromtxt(data_file("protein_230.csv"), delimiter=",")
    posterior = Eigenmodel(3).fit(adjacency, method="vi", tolerance=0.3, **QUIET)
    assert "uncertain" not in str(posterior.summary())
    draws = posterior.pooled()
    # Means from long runs of three HMC programs, with standard deviations of 5.4 and 0.037.
    errors = (draws["eigenvalues"].mean(0).cpu() - torch.tensor([124.5, 86.6, -99.0])) / 5.4
    assert errors.abs().max() < 3
    assert draws["intercept"].mean().item() == pytest.approx(-2.565, abs=3 * 0.037)
    stds = [*draws["eigenvalues"].std(0).tolist(), draws["intercept"].std().item()]
    assert stds == pytest.approx([5.28, 5.35, 5.28, 0.038], rel=0.2)


def test_the_mode_is_a_stationary_point_of_the_plain_density():
    graph = networkx.karate_club_graph()
    adjacency = torch.as_tensor(networkx.to_numpy_array(graph, weight=None))
    start = {"frame": torch.linalg.eigh(adjacency)[1][:, -2:-1], "eigenvalues": [10.0]}
    posterior = Eigenmodel(1).fit(adjacency, method="map", init=start, **QUIET)
    mode = {name: x[0, 0].clone().requires_grad_() for name, x in posterior.samples.items()}
    unit = mode["frame"] / mode["frame"].norm()
    predictor = mode["intercept"] + mode["eigenvalues"] * unit @ unit.T
    density = torch.special.log_ndtr((2 * adjacency - 1) * predictor).tril(-1).sum()
    density = density - mode["eigenvalues"].square().sum() / 68 - mode["intercept"].square() / 200
    for gradient in torch.autograd.grad(density, list(mode.values())):
        assert gradient.abs().max() < 1e-5
    constants = scipy.stats.norm.logpdf(0, scale=[34**0.5, 10]).sum()
    assert posterior.info["log_density"] == pytest.approx(density.item() + constants)


def test_a_citation_graph_keeps_all_its_components(data_file):
    edges = np.loadtxt(data_file("cora_edges.csv"), delimiter=",", skiprows=1, dtype=int)
    (matrix, pairs, count), model = split(edges, 0), Eigenmodel(3)
    posterior = model.fit(matrix, method="vi", linear_response=False, **QUIET)
    assert posterior.samples["eigenvalues"].min() > 400  # A dead one is within 20 of 0.
    scores = model.edge_probabilities(posterior, pairs).cpu()
    # One split's 527 edges give the AUC a standard error of 0.01. With one component it is 0.72.
    assert auc(scores[:count], scores[count:]) > 0.82 - 3 * 0.01


def test_a_matrix_in_odd_units_is_completed_and_a_needless_component_is_reported():
    random = np.random.default_rng(0)
    truth = random.standard_normal((60, 2)) @ random.standard_normal((2, 45))
    noisy = 1e6 * (50 + truth + 0.3 * random.standard_normal(truth.shape))
    seen = random.random(truth.shape) < 0.5
    model = BilinearModel(3, outcome="continuous")
    ratings = np.column_stack([np.argwhere(seen), noisy[seen]])
    options = {"bipartite": True, "unlisted": "missing", "linear_response": False, "tolerance": 0.3}
    with pytest.warns(ConvergenceWarning, match="1 of the 3 components stayed dead.*rank to 2"):
        posterior = model.fit(ratings, method="vi", num_samples=100, **options, **QUIET)
    assert "direction of 1 of the 3 components is uncertain" in str(posterior.summary())
    errors = model.expected_outcomes(posterior).cpu().numpy() / 1e6 - 50 - truth
    # Least squares with 206 free parameters and 1350 entries errs by 0.3 √(206 / 1144) = 0.13.
    assert errors[~seen].std() < 0.16
    assert posterior.samples["noise_variance"].mean().sqrt() / 1e6 == pytest.approx(0.3, rel=0.1)


def two_blocks():
    graph = networkx.planted_partition_graph(2, 60, 0.2, 0.02, seed=0)
    return np.array(graph.edges)


def fit_a_share(rank):
    share = Network(two_blocks()[rank::2], nodes=120, distributed=True)
    options = {"batch_size": 4096, "num_samples": 50, "linear_response": False} | QUIET
    result = Eigenmodel(1).fit(share, method="vi", **options)
    return {"samples": result.samples, "edges": share.edges.shape[1], "data": result.info["data"]}


def test_two_ranks_each_hold_their_share_of_the_edges(tmp_path):
    first, second = on_two_ranks(fit_a_share, tmp_path)
    torch.testing.assert_close(first["samples"], second["samples"], rtol=0, atol=0)
    assert first["edges"] + second["edges"] == len(two_blocks())
    network, model = Network(two_blocks()), Eigenmodel(1)
    assert first["data"] == model._identity(network)["data"]
    mode = model.fit(network, method="map", tolerance=0.01, **QUIET).samples
    # Half of the edges would lower the intercept by 0.35, and all of them twice raise it by 0.45.
    assert first["samples"]["intercept"].mean() == pytest.approx(mode["intercept"].item(), abs=0.1)
    overlap = first["samples"]["frame"].mean((0, 1))[:, 0] @ mode["frame"].flatten().cpu()
    assert overlap.abs() > 0.85


def test_an_idle_component_does_not_predict_millions_of_conflicts(data_file):
    table = pandas.read_csv(data_file("countries_1990s.csv"), keep_default_na=False)
    model = BilinearModel(2, outcome="count", node_effects=True)
    with pytest.warns(ConvergenceWarning, match="stayed dead"):
        posterior = model.fit(table, weight="conflicts", method="vi", **QUIET)
    # 305 were seen. HMC expects about 400, and its draws put the total within 290 to 600.
    assert 290 < model.expected_outcomes(posterior).sum() < 600


@pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
def test_a_bilinear_fit_that_release_0_2_began_goes_on_in_its_coordinates(tmp_path):
    counts, model = np.arange(30.0).reshape(6, 5) % 4, BilinearModel(1, outcome="count")
    shutil.copy(Path(__file__).with_name("bilinear_vi_0.2.0.zip"), tmp_path / "old")
    options = {"method": "vi", "num_samples": 7, "linear_response": False, "tolerance": 1} | QUIET
    resumed = model.fit(counts, checkpoint=tmp_path / "old", **options)
    assert resumed.info["converged"] and resumed.info["num_steps"] > 20
    # The file now has the newest layout, and must still be read in the old coordinates.
    again = model.fit(counts, checkpoint=tmp_path / "old", **options)
    torch.testing.assert_close(again.samples, resumed.samples)
