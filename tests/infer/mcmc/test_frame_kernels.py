"""Modes of sign, hard constraints and free rotations, against answers found without a chain."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.support.montecarlo import assert_chain_mean, standard_error
from torch_stiefel import infer
from torch_stiefel.distributions import MatrixLangevin, StiefelUniform
from torch_stiefel.geometry import polar

QUIET = {"seed": 0, "progress": False}
PRIOR = dist.Gamma(2.0, 0.1)


def walk_in_one_site(seen):
    kappa = pyro.sample("kappa", PRIOR)
    q = pyro.sample("q", StiefelUniform(3, 1).expand([len(seen)]).to_event(1))
    pyro.factor("steps", MatrixLangevin(kappa * q[:-1]).log_prob(q[1:]).sum())
    pyro.sample("seen", dist.Normal(q @ q.mT, 0.02).to_event(3), obs=seen @ seen.mT)


def walk_in_a_loop(seen):
    kappa, path = pyro.sample("kappa", PRIOR), [pyro.sample("q_0", StiefelUniform(3, 1))]
    for t in range(1, len(seen)):
        path.append(pyro.sample(f"q_{t}", MatrixLangevin(kappa * path[-1])))
    q = torch.stack(path)
    pyro.sample("seen", dist.Normal(q @ q.mT, 0.02).to_event(3), obs=seen @ seen.mT)


@pytest.mark.parametrize("model, length", [(walk_in_one_site, 20), (walk_in_a_loop, 4)])
def test_a_walk_that_is_seen_without_signs_has_them_summed_out(model, length):
    path = [torch.eye(3, 1)]
    while len(path) < length:
        path.append(MatrixLangevin(8 * path[-1]).sample())
    seen = torch.stack(path) * torch.randn(length, 1, 1).sign()
    # The axes are as good as known, and a step's two signs give cosh(κ cos θ) κ / sinh κ.
    grid = torch.linspace(0.01, 150, 5000, dtype=torch.float64)
    cosines = (seen[1:] * seen[:-1]).sum((1, 2))[:, None]
    steps = ((grid * cosines).cosh() * grid / grid.sinh()).log().sum(0)
    expected = (PRIOR.log_prob(grid) + steps).softmax(0) @ grid
    init = {"q": seen} if length == 20 else {f"q_{t}": x for t, x in enumerate(seen)}
    options = {"num_warmup": 200, "num_samples": 500, "init": init, "align": True}
    kappa = infer.sample(model, seen, **QUIET, **options).samples["kappa"]
    assert_chain_mean(kappa, expected)
    assert infer.effective_sample_size(kappa) > 400


def test_swaps_and_flips_give_each_frame_of_a_plate_its_modes_in_proportion():
    tilt = torch.tensor([[0.5, -0.3], [0.2, 0.0], [0.0, 0.0]])

    def model():
        with pyro.plate("frames", 3):
            q = pyro.sample("q", MatrixLangevin(tilt))
            pyro.factor("near the axes", 2000 * q[..., :2, :].pow(4).sum((-2, -1)))

    orders = torch.stack([torch.eye(3, 2), torch.eye(3, 2).flip(1)])
    signs = torch.cartesian_prod(*torch.tensor([[1.0, -1.0]] * 2))
    modes = (orders[:, None] * signs[:, None]).flatten(0, 1)
    expected = torch.tensordot((modes * tilt).sum((1, 2)).softmax(0), modes, 1)
    options = {"num_warmup": 100, "num_samples": 200, "init": {"q": modes[:1].expand(3, 3, 2)}}
    assert_chain_mean(infer.sample(model, **QUIET, **options).samples["q"], expected)


def test_the_cultivars_of_wine_share_a_concentration():
    x, cultivar = map(
        torch.tensor, pytest.importorskip("sklearn.datasets").load_wine(return_X_y=True)
    )
    x = ((x - x.mean(0)) / x.std(0)).float()
    covariances = torch.stack([x[cultivar == k].T.cov() for k in range(3)])
    counts = cultivar.bincount() - 1

    def model():
        centre = pyro.sample("centre", StiefelUniform(13, 2))
        kappa, noise = pyro.sample("kappa", PRIOR), pyro.sample("noise", dist.LogNormal(-1.0, 1.0))
        with pyro.plate("cultivars", 3):
            q = pyro.sample("q", MatrixLangevin(kappa * centre))
            v = pyro.sample("variances", dist.LogNormal(0.0, 1.0).expand([2]).to_event(1))
            explained = ((covariances @ q * q).sum(-2) * v / (v + noise)).sum(-1)
            misfit = (covariances.diagonal(0, -2, -1).sum(-1) - explained) / noise
            volume = (v + noise).log().sum(-1) + 11 * noise.log()
            pyro.factor("wines", -counts / 2 * (volume + misfit))

    kappa = infer.sample(model, **QUIET, keep=["kappa"]).samples["kappa"]
    assert infer.effective_sample_size(kappa) > 400
    assert infer.rhat(kappa) < 1.02


@pytest.mark.filterwarnings("error::torch_stiefel.ConvergenceWarning")
def test_sign_restrictions_match_rejection_sampling():
    root = torch.linalg.cholesky(torch.tensor([[1, 0.3, -0.2], [0.3, 1, 0.4], [-0.2, 0.4, 1]]))
    signs = torch.tensor([[1, 1, 1], [1, -1, 1], [-1, 0, 0]])

    def is_allowed(q):
        return (root @ q * signs >= 0).flatten(-2).all(-1)

    def model():
        q = pyro.sample("q", StiefelUniform(3, 3))
        pyro.factor("signs", torch.where(is_allowed(q), 0.0, -math.inf))

    def summaries(q):
        return torch.cat([q.flatten(-2), q.flatten(-2).square(), q.det()[..., None]], -1)

    uniform = StiefelUniform(3, 3).sample((200000,))
    expected = summaries(uniform[is_allowed(uniform)])
    assert len(expected) < 0.013 * len(uniform)
    draws = infer.sample(model, **QUIET).samples["q"]
    assert is_allowed(draws).all()
    assert_chain_mean(summaries(draws), expected.mean(0), standard_error(expected))
    assert infer.effective_sample_size(draws).min() > 400


def test_a_region_too_small_for_uniform_frames_is_sampled_in_both_its_pieces():
    def model():
        q = pyro.sample("q", StiefelUniform(5, 5))
        signs = torch.cat([q[:, 0], q[0, 1:], q[1, 1:2]]) > 0
        pyro.factor("signs", torch.where(signs.all(), 0.0, -math.inf))

    # Rows and columns of a uniform frame can be negated to meet nine of these ten restrictions.
    uniform = StiefelUniform(5, 5).sample((20000,))
    uniform = uniform * uniform[..., :1].sign()
    uniform = uniform * uniform[..., :1, :].sign()
    uniform = uniform[uniform[:, 1, 1] > 0]
    draws = infer.sample(model, **QUIET, num_warmup=200, num_samples=500, compile=True).samples["q"]
    assert_chain_mean(draws, uniform.mean(0), standard_error(uniform))
    assert_chain_mean(draws.det(), uniform.det().mean(), standard_error(uniform.det()))
    assert (draws.det().sign().diff() != 0).sum(1).min() > 10


@pytest.mark.filterwarnings("error::torch_stiefel.ConvergenceWarning")
def test_trajectories_do_not_chase_the_free_rotations_of_a_tucker_model():
    def product(*parts):
        return torch.einsum("ia,jb,kc,abc->ijk", *parts)

    def model(table):
        frames = [pyro.sample(f"u{n}", StiefelUniform(n, 2)) for n in table.shape]
        core = pyro.sample("core", dist.Normal(0.0, 5.0).expand([2, 2, 2]).to_event(3))
        pyro.sample("table", dist.Normal(product(*frames, core), 0.3).to_event(3), obs=table)

    truth, core = [polar(torch.randn(n, 2)) for n in (10, 8, 6)], torch.zeros(2, 2, 2)
    core[0, 0, 0], core[1, 1, 1] = 11, 8
    table = product(*truth, core) + 0.3 * torch.randn(10, 8, 6)
    posterior = infer.sample(model, table, **QUIET, align=True)
    assert posterior.info["mean_steps"] < 40
    assert posterior.subspace("u10").ess > 800
    # An entry of a column is known to about the noise over that column's scale.
    assert posterior.samples["u10"].flatten(0, 1).std(0).max() < 1.2 * 0.3 / 8
