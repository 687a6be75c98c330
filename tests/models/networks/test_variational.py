"""The eigenmodel under VI and MAP, and its estimate from a sample of the non-edges."""

import networkx
import numpy as np
import pytest
import scipy.stats
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from examples.benchmarks.planted_network import planted_network
from torch_stiefel.models import Eigenmodel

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
    with LargestTensor() as largest:
        posterior = model.fit(planted.network, method="vi", tolerance=1.0, num_samples=50, **QUIET)
    assert largest.entries < planted.network.num_dyads / 2
    assert posterior.samples["eigenvalues"].sign().mean((0, 1)).tolist() == [1, 1, -1]
    auc = planted.auc(model.edge_probabilities(posterior, planted.pairs))
    # The fit cannot know more than the data say; 2000 held-out pairs add an error of about 0.004.
    assert auc > planted.auc(planted.true_scores) - 0.02 - 3 * 0.004


def test_vi_is_near_hmc_on_the_protein_network(data_file):
    adjacency = np.genfromtxt(data_file("protein_230.csv"), delimiter=",")
    draws = Eigenmodel(3).fit(adjacency, method="vi", tolerance=0.3, **QUIET).pooled()
    # Means from long runs of three HMC programs, with standard deviations of 5.4 and 0.037.
    errors = (draws["eigenvalues"].mean(0).cpu() - torch.tensor([124.5, 86.6, -99.0])) / 5.4
    assert errors.abs().max() < 3
    assert draws["intercept"].mean().item() == pytest.approx(-2.565, abs=3 * 0.037)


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
