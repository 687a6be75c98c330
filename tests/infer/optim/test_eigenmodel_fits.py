"""The eigenmodel under VI and MAP, and its estimate from a sample of the non-edges."""

import networkx
import numpy as np
import pyro
import pytest
import scipy.stats
import torch
from pyro import poutine
from torch.utils._python_dispatch import TorchDispatchMode

from examples.benchmarks.planted_network import planted_network
from tests.support.montecarlo import assert_mean
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer.processes import Processes
from torch_stiefel.models import Eigenmodel, Network
from torch_stiefel.models.eigenmodel.batches import DyadBatches

QUIET = {"seed": 0, "progress": False}
ALONE = Processes(distributed=False)

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.ConvergenceWarning")


def small_problem(n, link):
    """A network with unobserved pairs and covariates, its model, and values for two chains."""
    lower = torch.tensor([0, 0, 0, 1, torch.nan]).double()[torch.randint(5, (n, n))].tril(-1)
    covariates = torch.randn(n, n, 2, dtype=torch.float64)
    network = Network(lower + lower.T, covariates=covariates + covariates.transpose(0, 1))
    values = {"frame": StiefelUniform(n, 2, dtype=torch.float64).sample((2,))}
    for name, shape in (("eigenvalues", (2, 2)), ("intercept", (2,)), ("coefficients", (2, 2))):
        values[name] = torch.randn(shape, dtype=torch.float64) / 2
    return Eigenmodel(2, link=link), network, values


def flattened(density, gradients):
    return torch.cat([density, *(gradients[name].flatten() for name in sorted(gradients))])


def by_pyro(model, values, *args):
    leaves = {name: value.clone().requires_grad_() for name, value in values.items()}
    chains = [{name: leaf[chain] for name, leaf in leaves.items()} for chain in range(2)]
    traces = [poutine.trace(pyro.condition(model, chain)).get_trace(*args) for chain in chains]
    density = torch.stack([trace.log_prob_sum() for trace in traces])
    gradients = torch.autograd.grad(density.sum(), list(leaves.values()))
    return flattened(density.detach(), dict(zip(leaves, gradients, strict=True)))


@pytest.mark.parametrize(("n", "batch_size", "link"), [(13, 20, "probit"), (8, 3, "logit")])
def test_a_sampled_batch_is_unbiased_and_a_sweep_is_exact(n, batch_size, link):
    model, network, values = small_problem(n, link)
    batches, whole = DyadBatches(network, batch_size), by_pyro(model, values, network)

    def estimate(batch):
        return flattened(*model._fused_density(network, batch)(values, True))

    batch = batches.draw(0, 0, ALONE)
    torch.testing.assert_close(estimate(batch), by_pyro(model, values, network, batch))
    torch.testing.assert_close(torch.stack([*map(estimate, batches.sweep(ALONE))]).mean(0), whole)
    assert_mean(torch.stack([estimate(batches.draw(0, step, ALONE)) for step in range(400)]), whole)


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
