"""Correlated errors in a pair's two directions, against SciPy and independent simulations."""

import networkx
import numpy as np
import pyro.distributions as dist
import pytest
import scipy.integrate
import scipy.stats
import torch
from pyro import poutine
from scipy.special import log_ndtr, ndtr

from tests.support.montecarlo import assert_chain_mean, assert_mean, standard_error
from tests.support.networks import as_posterior, plain_predictor, random_problem
from torch_stiefel.infer import Posterior
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.models import BilinearModel, Network
from torch_stiefel.models.networks.outcomes.bivariate_normal import log_bivariate_cdf, rules

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
each_outcome = pytest.mark.parametrize("outcome", ["binary", "continuous"])
QUIET = {"seed": 0, "progress": False}


def plain_log_cdf(h, k, r):
    """By adaptive quadrature over the first variable, about the integrand's top."""

    def height(x):
        return log_ndtr((k - r * x) / np.sqrt(1 - r * r)) - x * x / 2 - np.log(2 * np.pi) / 2

    grid = h - np.concatenate([[0], np.geomspace(1e-7, 80, 2000)])
    heights = height(grid)
    marks = grid[heights > heights.max() - 45]
    options = {"points": marks[::60], "epsabs": 0, "epsrel": 1e-10, "limit": 500}
    area = scipy.integrate.quad(
        lambda x: np.exp(height(x) - heights.max()), marks[-1], h, **options
    )
    return np.log(area[0]) + heights.max()


def test_the_bivariate_normal_cdf_in_every_tail(device):
    random = np.random.default_rng(0)
    h, k = random.standard_normal((2, 120)) * random.choice([0.3, 2, 8], 120)
    k[:15], k[15:30] = h[:15], -h[15:30]  # Where the integrand changes its form.
    r = random.choice([0, 0.05, 0.5, 0.9, 0.999], 120) * random.choice([-1, 1], 120)
    h, k, r = np.float32([h, k, r]).astype(float)
    expected, (rough, exact) = np.vectorize(plain_log_cdf)(h, k, r), rules(device)
    given = torch.tensor(np.stack([h, k, r]))
    for arguments, rule, bounds in (
        (given, exact, (1e-5, 1e-8)),
        (given.float(), rough, (0.02, 1e-3)),
    ):
        errors = abs(log_bivariate_cdf(*arguments, rule).cpu().numpy() - expected)
        rounding = 100 * torch.finfo(arguments.dtype).eps * abs(expected)
        assert (errors < np.repeat(bounds, [30, 90]) + rounding).all()
    mild = given[:, (given.abs() < given.new_tensor([[3], [3], [0.95]])).all(0)][:, ::8]
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda x: log_bivariate_cdf(*x, exact), mild.requires_grad_(), fast_mode=True)


def plain_log_densities(draw, network):
    """Matrices for each outcome alone, and for it with its reverse."""
    y, mean, rho = (
        network._matrix().cpu().numpy(),
        plain_predictor(draw, network),
        draw["reciprocity"],
    )
    if "noise_variance" in draw:
        covariance = draw["noise_variance"] * np.array([[1, rho], [rho, 1]])
        both = scipy.stats.multivariate_normal.logpdf(
            np.dstack([y - mean, (y - mean).T]), cov=covariance
        )
        return scipy.stats.norm.logpdf(y, mean, covariance[0, 0] ** 0.5), both
    signs, both = 2 * y - 1, np.full_like(y, np.nan)
    for i, j in np.argwhere(np.tril(~np.isnan(y + y.T))):
        ends = signs[i, j] * mean[i, j], signs[j, i] * mean[j, i]
        both[i, j] = both[j, i] = plain_log_cdf(*ends, signs[i, j] * signs[j, i] * rho)
    return log_ndtr(signs * mean), both


@each_outcome
def test_likelihoods_and_predictions_are_scipys_with_one_direction_missing(outcome, tmp_path):
    model, network, values = random_problem("reciprocal", outcome, 6, zeros=0)
    draw = {name: x[0] for name, x in values.items()}
    alone, both = plain_log_densities({x: y.cpu().numpy() for x, y in draw.items()}, network)
    is_lone, is_paired = np.isnan(both) & ~np.isnan(alone), ~np.isnan(both)
    assert is_lone.any() and is_paired.any()
    site = poutine.trace(poutine.condition(model, draw)).get_trace(network).nodes["edges"]
    total = alone[is_lone].sum() + both[is_paired].sum() / 2
    assert site["fn"].log_prob(site["value"]).item() == pytest.approx(total)

    first = {name: x[:1] for name, x in values.items()}
    given_reverse = np.where(is_paired, both - alone.T, alone)
    found = as_posterior(model, network, first).log_likelihood(model, network)["edges"]
    np.testing.assert_allclose(found.flatten().cpu(), given_reverse[~np.isnan(alone)], atol=1e-7)

    # Hide one direction of every full pair. It is then predicted given the other.
    matrix, hidden = network._matrix(), torch.tensor(np.tril(is_paired))
    tables = tuple(table.values for table in network._node_covariates)
    known = {"covariates": network.covariates, "node_covariates": tables}
    fewer = Network(matrix.masked_fill(hidden, torch.nan), **known)
    as_posterior(model, fewer, first).save(tmp_path / "fit")
    posterior, pairs = Posterior.load(tmp_path / "fit", device=matrix.device), hidden | hidden.T
    found = model.log_predictive_density(posterior, matrix[pairs], pairs.nonzero(), **known)
    expected = np.where(np.tril(is_paired), given_reverse, alone)[is_paired]
    np.testing.assert_allclose(found.cpu(), expected, atol=1e-7)
    with pytest.raises(ValueError, match="reverses, which have covariates too"):
        known["covariates"] = network.covariates[hidden]
        model.expected_outcomes(posterior, hidden.nonzero(), **known)


@each_outcome
def test_replicates_have_the_correlation(outcome):
    model, network, values = random_problem("reciprocal", outcome, 6)
    posterior = as_posterior(model, network, {name: x[:1] for name, x in values.items()})
    draw = {name: x[0].cpu().numpy() for name, x in values.items()}
    mean, (rows, columns) = plain_predictor(draw, network), np.tril_indices(6, -1)
    if outcome == "binary":
        products = np.exp(
            np.vectorize(plain_log_cdf)(mean[rows, columns], mean[columns, rows], 0.8)
        )
    else:
        products = (mean * mean.T)[rows, columns] + 0.8 * draw["noise_variance"]
    new = model.sample_predictive(posterior, 4000, covariates=network, seed=0)
    assert_mean((new * new.mT)[:, rows, columns], torch.tensor(products))
    expected = ndtr(mean) if outcome == "binary" else mean
    assert_mean(new[:, rows, columns], torch.tensor(expected[rows, columns]))


def simulated(outcome, rho, n, count=()):
    """Matrices about the predictor 0.3, with errors of variance 1."""
    first, other = torch.randn(2, *count, n, n, dtype=torch.float64).tril(-1)
    rho = torch.as_tensor(rho)[..., None, None]
    matrices = 0.3 + first + (rho * first + (1 - rho**2).sqrt() * other).mT
    return matrices if outcome == "continuous" else (matrices > 0).double()


@each_outcome
def test_simulation_based_calibration_of_the_reciprocity_given_the_rest(outcome):
    """The rank of the truth comes from the model's density on a grid, default prior included."""
    grid, n, count = torch.linspace(-1, 1, 81, dtype=torch.float64), 6, 150
    truths = 2 * dist.Beta(2.0, 2.0).sample([count]).double() - 1
    values = dict.fromkeys(["left_frame", "right_frame"], torch.eye(n, 1).double().expand(80, n, 1))
    values |= {"singular_values": grid.new_ones(80, 1), "intercept": grid.new_full([80], 0.3)}
    values |= {"noise_variance": grid.new_ones(80), "reciprocity": (grid[1:] + grid[:-1]) / 2}
    model, densities = BilinearModel(1, outcome=outcome, reciprocity=True), []
    for matrix in simulated(outcome, truths, n, [count]):
        network = Network(matrix.masked_fill(torch.rand(n, n) < 0.2, torch.nan), directed=True)
        densities.append(model._handwritten_density(network)(values, True)[0])

    def p_value(densities):
        below = ((truths[:, None] - grid[:-1]) * 40).clamp(0, 1)
        scores = torch.special.ndtri((densities.softmax(-1) * below).sum(-1)).cpu().numpy()
        tails = (
            scipy.stats.norm.cdf(scores.sum() / count**0.5),
            scipy.stats.chi2.cdf(scores @ scores, count),
        )
        return 4 * min(*tails, 1 - max(tails))

    assert p_value(torch.stack(densities)) > 1e-3
    assert p_value(2 * torch.stack(densities)) < 1e-3  # As if each pair counted once each way.


def test_hmc_matches_rejection_sampling():
    count, one, nan = 400_000, torch.ones((), dtype=torch.float64), torch.nan
    data = torch.tensor([[nan, 1, 0, 1], [1, nan, 0, nan], [0, 0, nan, 1], [1, 1, 1, nan]]).double()
    scale, normal = dist.LogNormal(0 * one, 0.5), dist.Normal(0.3 * one, 0.5)
    prior = [
        2 * dist.Beta(2 * one, 2.0).sample([count]) - 1,
        scale.sample([count]),
        normal.sample([count]),
    ]
    left, right = torch.nn.functional.normalize(torch.randn(2, count, 4, 1).double(), dim=-2)
    predictor = prior[1][:, None, None] * left * right.mT + prior[2][:, None, None]
    ties = predictor + simulated("continuous", prior[0], 4, [count]) - 0.3 > 0
    kept = ((ties == data) | data.isnan()).flatten(1).all(1)
    accepted = torch.stack([*prior, ties[:, 1, 3].double()], -1)[kept]

    priors = {"singular_value_prior": scale, "intercept_prior": normal}
    model = BilinearModel(1, reciprocity=True, **priors)
    options = {"num_chains": 40, "num_warmup": 40, "num_samples": 30, "max_steps": 6}
    posterior = model.fit(data, anchor=False, **options, **QUIET)
    names = "reciprocity", "singular_values", "intercept"
    drawn = torch.stack([posterior.samples[name].view(40, -1) for name in names], -1)
    assert_chain_mean(drawn, accepted[:, :3].mean(0), standard_error(accepted[:, :3]))
    assert accepted[:, 0].mean() > 0.3
    hidden = model.edge_probabilities(posterior, [[1, 3]]).item()
    assert hidden == pytest.approx(
        accepted[:, 3].mean().item(), abs=4 * standard_error(accepted[:, 3]).item()
    )


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("continuous", {"method": "map", "tolerance": 0.01}),
        ("binary", {"method": "vi", "tolerance": 1, "batch_size": 1500, "linear_response": False}),
    ],
)
def test_optimisers_find_the_reciprocity_and_the_check_misses_it_otherwise(outcome, options):
    groups = torch.arange(50) % 2 * 2 - 1
    matrix = simulated("continuous", 0.7, 50) + 0.8 * groups[:, None] * groups
    matrix = matrix if outcome == "continuous" else (matrix > 0).double()
    matrix[torch.rand(50, 50) < 0.1] = torch.nan
    model = BilinearModel(1, outcome=outcome, reciprocity=True)
    posterior = model.fit(matrix, **options, **QUIET)
    # From 1000 full pairs its standard error is 0.016, or 0.04 if binary.
    error = 0.016 if outcome == "continuous" else 0.04
    assert posterior.samples["reciprocity"].mean().item() == pytest.approx(0.7, abs=4 * error)
    name = "reverse_correlation" if outcome == "continuous" else "mutual_pairs"
    assert 0.01 < model.predictive_check(posterior, matrix, seed=0)[name].pvalue < 0.99
    posterior.samples["reciprocity"].zero_()
    assert model.predictive_check(posterior, matrix, seed=0)[name].pvalue < 0.01
    with pytest.raises(ValueError, match="has reciprocity. Use the model that was fitted"):
        BilinearModel(1, outcome=outcome).expected_outcomes(posterior)


@pytest.mark.parametrize("prior", [None, dist.Uniform(0.0, 1.0)])
def test_the_engines_get_the_hand_written_density_within_the_priors_bounds(prior):
    model = BilinearModel(1, reciprocity=True, reciprocity_prior=prior)
    density = ModelDensity(model, (Network(simulated("binary", 0.0, 6)),), {})
    target, position = density.start({}, 50)
    assert target.density is not target.joint
    assert (target.values(position)["reciprocity"].min() > 0) == (prior is not None)


def test_what_has_no_reciprocity_is_refused():
    for options in ({"outcome": "count"}, {"link": "logit"}):
        with pytest.raises(ValueError, match="normal errors"):
            BilinearModel(1, reciprocity=True, **options)
    with pytest.raises(ValueError, match="within"):
        BilinearModel(1, reciprocity=True, reciprocity_prior=dist.Normal(0.0, 1.0))
    model = BilinearModel(1, outcome="continuous", reciprocity=True)
    with pytest.raises(ValueError, match="bipartite network has no reverse"):
        model.fit(torch.randn(4, 5))
    with pytest.raises(ValueError, match="symmetric.*Eigenmodel"):
        model.fit(networkx.karate_club_graph())
