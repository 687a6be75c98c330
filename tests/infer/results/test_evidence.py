"""`log_evidence` against closed forms, and against plain Monte Carlo from the prior."""

import math
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from sklearn.datasets import load_wine

from tests.support.targets import short_sample, tilted
from torch_stiefel import ApproximationWarning, ConvergenceWarning, infer, models
from torch_stiefel.distributions import (
    GrassmannUniform,
    MatrixBingham,
    MatrixFisher,
    MatrixLangevin,
    StiefelUniform,
    VonMisesFisher,
)
from torch_stiefel.infer import Posterior
from torch_stiefel.special import log_bingham_normalizer

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DOUBLE = {"dtype": torch.float64}


def assert_near(evidence, expected, error=0.0, most=0.06):
    assert evidence.error < most
    assert abs(evidence.value - expected) < 4.5 * math.hypot(evidence.error, error)


def estimate(model, samples, *args):
    return infer.log_evidence(model, Posterior(samples), *args, num_proposals=2000)


@pytest.mark.parametrize(
    ("shape", "strength", "special", "dtype"),
    [
        ((5, 2), 1.0, False, torch.float64),
        ((10, 3), 300.0, False, torch.float32),
        ((3, 3), 1.0, False, torch.float64),
        ((3, 3), -200.0, False, torch.float64),
        ((3, 3), 0.5, True, torch.float64),
        ((3, 3), 200.0, True, torch.float64),
    ],
)
def test_the_langevin_normaliser(shape, strength, special, dtype):
    parameter = strength * torch.eye(*shape, dtype=dtype)
    exact = (MatrixFisher if special else MatrixLangevin)(parameter)
    found = estimate(tilted(parameter, special), {"q": exact.sample((2, 500))})
    assert_near(found, float(exact.log_normalizer))


def test_a_plate_of_frames_and_a_unit_vector():
    frames = MatrixLangevin(torch.tensor([90.0, -70.0])[:, None, None] * torch.eye(3))
    vector = VonMisesFisher(torch.tensor([0.0, 0.6, 0.8]), 3.0)

    def model():  # Its evidence is 1.
        pyro.sample("vector", vector)
        with pyro.plate("groups", 2):
            pyro.sample("frames", frames)

    samples = {"frames": frames.sample((1, 1000)), "vector": vector.sample((1, 1000))}
    assert_near(estimate(model, samples), 0.0)


@pytest.mark.parametrize("strength", [1.0, 40.0])
@pytest.mark.parametrize("is_stuck", [False, True])
def test_mirror_modes_count_whether_or_not_they_overlap_or_were_visited(strength, is_stuck):
    weights = strength * torch.tensor([1.0, 0.3, 0.0], **DOUBLE)

    def model():
        pyro.factor("data", weights @ pyro.sample("q", StiefelUniform(3, 1, **DOUBLE))[:, 0] ** 2)

    draws = MatrixBingham(weights.diag(), weights.new_ones(1)).sample((2, 500))
    found = estimate(model, {"q": draws * draws[..., :1, :].sign() if is_stuck else draws})
    assert_near(found, float(log_bingham_normalizer(weights)))


def test_ppca_of_wines_by_hmc_against_sequential_monte_carlo():
    table = torch.tensor(load_wine().data[::3, :6])
    table = (table - table.mean(0)) / table.std(0, correction=0)
    one, squares = table.new_ones(()), table.mT @ table

    def model():
        frame = pyro.sample("frame", StiefelUniform(6, 2, **DOUBLE))
        spikes = pyro.sample("scales", dist.HalfNormal(2 * one).expand([2]).to_event(1)) ** 2
        noise = pyro.sample("noise", dist.HalfNormal(one)) ** 2
        explained = (frame * (squares @ frame)).sum(0) @ (spikes / (spikes + noise))
        log_det = (spikes / noise).log1p().sum() + 6 * (math.tau * noise).log()
        pyro.factor("data", -30 * log_det - (360 - explained) / (2 * noise))

    posterior = short_sample(model, num_chains=20, num_samples=100, max_steps=8, compile=False)
    assert_near(infer.log_evidence(model, posterior), -509.69, 0.01, most=0.1)


def from_prior(model, *args, count=60_000):
    """The log evidence with its error, and posterior draws, by weighting draws from the prior."""
    prior = infer.sample_prior(model, *args, num_samples=count)
    latent = {name: prior.samples[name] for name in prior.info["sites"]["latent"]}
    terms = Posterior(latent, method="prior").log_likelihood(model, *args).values()
    logs = sum(x.reshape(count, -1).sum(1) for x in terms).double()
    weights = logs.softmax(0)
    chosen = weights.multinomial(1000, replacement=True).view(2, 500)
    value, error = logs.logsumexp(0) - math.log(count), weights.std() * count**0.5
    return float(value), float(error), {name: x[0, chosen] for name, x in latent.items()}


@pytest.mark.parametrize("kind", [StiefelUniform, GrassmannUniform])
def test_a_free_rotation(kind):
    def model(y):
        frame = pyro.sample("frame", kind(4, 2, **DOUBLE))
        if kind is StiefelUniform:
            mean = frame @ pyro.sample("weights", dist.Normal(0 * y[:2], 2.0).to_event(1))
        else:
            mean = frame @ frame.mT @ y
        with pyro.plate("entries", 4):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    y = torch.tensor([3.0, -1.0, 0.0, 0.5], **DOUBLE)
    *expected, samples = from_prior(model, y)
    assert_near(estimate(model, samples, y), *expected, most=0.1)


def test_moving_supports_simplices_and_enumerated_labels():
    @config_enumerate
    def model(y):
        top = pyro.sample("top", dist.Gamma(4.0, 2.0))
        gap = pyro.sample("gap", dist.Uniform(0.0, top))
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        with pyro.plate("rows", len(y)):
            pyro.sample(
                "y", dist.Normal(gap * pyro.sample("k", dist.Categorical(shares)), 1), obs=y
            )

    y = torch.tensor([0.0, 0.3, 2.0, 4.5])
    *expected, samples = from_prior(model, y, count=20_000)
    assert_near(estimate(model, samples, y), *expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [models.Eigenmodel, models.BilinearModel])
def test_the_network_models_keep_their_constants(kind):
    edges = torch.tensor([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]], **DOUBLE)
    model = kind(2, intercept_prior=dist.Normal(edges.new_zeros(()), 1.0))
    *expected, samples = from_prior(model, edges, count=20_000)
    assert_near(estimate(model, samples, edges), *expected, most=0.15)


def line(x, y, prior=None, mask=None):
    slope = pyro.sample("slope", prior or dist.Normal(x.new_zeros(x.shape[1]), 1.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x @ slope, 0.1), obs=y, obs_mask=mask)


def conjugate(x, y):
    """The exact log evidence and posterior of `line`."""
    precision = x.mT @ x / 0.01 + torch.eye(x.shape[1])
    mean = torch.linalg.solve(precision, x.mT @ y / 0.01)
    marginal = scipy.stats.multivariate_normal(cov=(x @ x.mT + 0.01 * torch.eye(len(y))).cpu())
    return marginal.logpdf(y.cpu()), dist.MultivariateNormal(mean, precision_matrix=precision)


def test_the_stated_error_is_the_true_one_for_sticky_chains_and_collinear_inputs():
    x = 100 * torch.randn(30, 1, **DOUBLE) + torch.randn(30, 8, **DOUBLE)
    y = x @ torch.randn(8, **DOUBLE)
    expected, exact = conjugate(x, y)
    scores = []
    for seed in range(24):
        posterior = Posterior({"slope": exact.sample((2, 200)).repeat_interleave(5, 1)})
        found = infer.log_evidence(line, posterior, x, y, num_proposals=1000, seed=seed)
        assert found.error < 0.06
        scores.append((found.value - expected) / found.error)
    # The mean square of 24 standard normals lies here in all but 1 run in 1000.
    assert 0.31 < torch.tensor(scores).square().mean() < 2.23


def test_imputed_observations_are_integrated_out():
    x, y, mask = torch.randn(6, 2, **DOUBLE), torch.randn(6, **DOUBLE) / 5, torch.arange(6) > 1
    expected, exact = conjugate(x[mask], y[mask])
    slopes = exact.sample((2, 500))
    filled = y.where(mask, torch.normal(slopes @ x.mT, 0.1))
    samples = {"slope": slopes, "y_unobserved": filled}
    assert_near(estimate(line, samples, x, y.where(mask, math.nan), None, mask), expected)


def test_proposals_at_which_the_model_fails_count_as_zero():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(1, 1), 1.0).to_event(2))
        pyro.factor("positive", 0 * torch.linalg.cholesky(x + 1e-9).sum())

    posterior = Posterior({"x": torch.randn(1, 200, 1, 1).abs()})
    assert_near(infer.log_evidence(model, posterior, num_proposals=200), math.log(0.5), most=0.1)


def test_data_that_bound_a_site():
    def model(y):
        top = pyro.sample("top", dist.Pareto(1.0, 2.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Uniform(0.0, top), obs=y)

    draws = {"top": dist.Pareto(4.0, 5.0).sample((2, 500))}
    assert_near(estimate(model, draws, torch.tensor([0.5, 4.0, 3.0])), math.log(2 / 5 / 4**5))


def test_doubts_are_voiced():
    def funnel():  # Its evidence is 1.
        scale = pyro.sample("scale", dist.LogNormal(0.0, 2.0))
        pyro.sample("x", dist.StudentT(1.0, torch.zeros(60), scale).to_event(1))

    samples = infer.sample_prior(funnel, num_samples=300).samples
    with pytest.warns(ConvergenceWarning, match="error of about"):
        found = estimate(funnel, samples)
    assert abs(found.value) < 3 * found.error

    def two_modes(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("tilt", x)
        pyro.sample("y", dist.Normal(x**2, 0.1), obs=y)

    draws = torch.tensor([[1.0], [-1.0]]) + 0.05 * torch.randn(2, 100)
    with (
        pytest.warns(ConvergenceWarning, match="chains disagree"),
        pytest.warns(ApproximationWarning, match="'tilt' counts as part of the likelihood"),
    ):
        estimate(two_modes, {"x": draws}, torch.ones(()))


def test_refusals():
    x, y = torch.randn(6, 2), torch.randn(6)
    draws = {"slope": torch.rand(2, 50, 2)}

    def refused(message, model, posterior, *args):
        with pytest.raises((TypeError, ValueError), match=message):
            infer.log_evidence(model, posterior, *args)

    def batched(x, y):
        slope = pyro.sample("slope", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        with pyro.plate("rows", 6, subsample=torch.arange(2)) as rows:
            pyro.sample("y", dist.Normal(x[rows] @ slope, 1.0), obs=y[rows])

    posterior = Posterior(draws)
    refused("Pass the model, then", posterior, line, x, y)
    refused("by 'vi'", line, Posterior(draws, method="vi"), x, y)
    refused("at least 100 draws", line, Posterior({"slope": torch.rand(2, 9, 2)}), x, y)
    fitted = short_sample(line, x, y, num_warmup=5, num_samples=8, num_chains=13)
    refused("not the model and data", line, fitted, x, y + 1)
    refused("lacks the latent site", line, posterior, x, y, None, y > 0)
    refused("takes a subsample", batched, posterior, x, y)
    refused("flat, masked or scaled", poutine.scale(line, 0.5), posterior, x, y)
    flat = dist.ImproperUniform(dist.constraints.real_vector, (), (2,))
    refused("flat, masked or scaled", line, posterior, x, y, flat)
    for axial in (StiefelUniform(3, 1).expand([65]), VonMisesFisher(torch.eye(3)[0], 0.0)):
        directions = Posterior({"q": axial.sample((2, 50))})
        refused("ignores signs in 'q'", partial(pyro.sample, "q", axial), directions)
    rough = dist.Normal(torch.zeros(2), 1.0).to_event(1)
    rough.base_dist.is_normalized = False
    refused("lacks its normalising constant", partial(pyro.sample, "slope", rough), posterior)
    wide = torch.zeros(1, 5000)
    refused("limit of bridge", line, Posterior({"slope": wide.expand(2, 50, -1)}), wide, y[:1])
