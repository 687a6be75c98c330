"""Whole fits, and their evidence, against weighted draws of the prior."""

import importlib
from pathlib import Path

import pyro.distributions as dist
import pytest
import torch

from tests.support.montecarlo import (
    Z_LIMIT,
    assert_chain_mean,
    assert_evidence,
    batch_means,
    standard_error,
    z_score,
)
from torch_stiefel.infer import log_evidence, sample_prior
from torch_stiefel.models import PPCA, BilinearModel, FunctionalPCA, SparsePPCA

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch_stiefel.ConvergenceWarning", "error::torch_stiefel.PriorWarning"
)
COUNT = 100_000
TABLE = [[3.0, 1, -1], [-2, 0, 1.5], [1, 2.5, 0], [0.5, -1, -2]]
OPTIONS = {"num_chains": 40, "num_warmup": 40, "num_samples": 40, "max_steps": 8}
OPTIONS |= {"seed": 0, "progress": False}


def uniform_frames(n, p):
    left, _, right = torch.linalg.svd(torch.randn(COUNT, n, p).double(), full_matrices=False)
    return left @ right


def assert_posterior(drawn, prior_draws, log_likelihood, positive):
    """The means and spreads are right, and would be wrong without the data or one Jacobian."""

    def moments(log_weights):
        weights = COUNT * log_weights.softmax(0).unsqueeze(-1)
        mean = (weights * prior_draws).mean(0)
        return mean, standard_error(weights * (prior_draws - mean))

    centre = moments(log_likelihood)[0]
    drawn, prior_draws = (torch.cat([x, (x - centre).abs()], -1) for x in (drawn, prior_draws))
    assert_chain_mean(drawn, *moments(log_likelihood))
    for wrong in (0 * log_likelihood, *(log_likelihood - x.log() for x in positive)):
        assert z_score(batch_means(drawn), *moments(wrong)) > Z_LIMIT


def test_ppca():
    data = torch.tensor(TABLE).double()
    one = data.new_ones(())
    variance, noise = dist.LogNormal(1.5 * one, 0.6), dist.LogNormal(0 * one, 0.5)
    mean = dist.Normal(0 * one, 1.0)
    prior = {"frame": uniform_frames(3, 2), "variances": variance.sample([COUNT, 2])}
    prior |= {"noise_variance": noise.sample([COUNT]), "mean": mean.sample([COUNT, 3])}

    def covariance(x):
        low_rank = x["frame"] * x["variances"].unsqueeze(-2) @ x["frame"].mT
        return low_rank + x["noise_variance"][..., None, None] * torch.eye(3)

    def watched(x):
        scales = x["variances"].sort().values, x["noise_variance"].unsqueeze(-1)
        return torch.cat([*scales, x["mean"], covariance(x).flatten(-2)], -1)

    distribution = dist.MultivariateNormal(prior["mean"], covariance(prior))
    model = PPCA(2, variance_prior=variance, noise_prior=noise, mean_prior=mean)
    posterior, log_likelihood = model.fit(data, **OPTIONS), sum(map(distribution.log_prob, data))
    positive = [prior["noise_variance"], prior["variances"].prod(-1)]
    assert_posterior(watched(posterior.samples), watched(prior), log_likelihood, positive)
    assert_evidence(log_evidence(model, posterior, data), log_likelihood)


@pytest.mark.parametrize(
    "model",
    [
        SparsePPCA(2, center=False, scale=1.0),
        FunctionalPCA(1, length_scale_prior=dist.LogNormal(0.5, 0.1)),
    ],
)
def test_the_evidence_of_the_other_tables_models(model):
    """The priors' samplers, unlike their densities, have no constants to lose."""
    data = torch.tensor(TABLE).double()
    prior = sample_prior(model, data, num_samples=10_000, seed=0)
    latent = prior.info["sites"]["latent"]
    posterior = model.fit(
        data, keep=list(prior.samples.keys() - {"data"}), **OPTIONS | {"num_chains": 16}
    )
    x = prior.pooled()
    if "left_frame" in latent:
        mean = x["mean"][:, None] + x["left_frame"] * x["singular_values"][:, None] @ x["frame"].mT
        lags = (torch.arange(3) - torch.arange(3)[:, None]).abs()
        covariance = (
            x["noise_variance"].view(-1, 1, 1) * x["autocorrelation"].view(-1, 1, 1) ** lags
        )
    else:
        frame, noise = x["frame"], x["noise_variance"].view(-1, 1, 1) * torch.eye(3)
        mean, covariance = 0 * data, frame * x["variances"][:, None] @ frame.mT + noise
    distribution = dist.MultivariateNormal(mean, covariance[:, None], validate_args=False)
    assert_evidence(log_evidence(model, posterior, data), distribution.log_prob(data).sum(-1))


def test_directed_counts_with_node_effects_a_covariate_and_an_unobserved_pair():
    nan = torch.nan
    counts = [[nan, 4, 0, 2], [1, nan, 0, nan], [7, 2, nan, 1], [0, 1, 3, nan]]
    counts, covariate = torch.tensor(counts).double(), torch.randn(4, 4).double()
    one, seen = counts.new_ones(()), ~counts.isnan()
    scale, normal = dist.LogNormal(0.7 * one, 0.5), dist.Normal(0.3 * one, 0.3)
    variance, dispersion = dist.LogNormal(-1.5 * one, 0.5), dist.LogNormal(-0.5 * one, 0.5)
    prior = {"left_frame": uniform_frames(4, 1), "right_frame": uniform_frames(4, 1)}
    prior |= {"singular_values": scale.sample([COUNT, 1]), "intercept": normal.sample([COUNT])}
    prior |= {"coefficients": normal.sample([COUNT, 1]), "dispersion": dispersion.sample([COUNT])}
    for side in ("sender", "receiver"):
        prior[f"{side}_variance"] = spread = variance.sample([COUNT])
        prior[f"{side}_effects"] = spread.sqrt().unsqueeze(-1) * torch.randn(COUNT, 4)
    positive = ["singular_values", "dispersion", "sender_variance", "receiver_variance"]

    def predictor(x):
        total = x["left_frame"] * x["singular_values"].unsqueeze(-2) @ x["right_frame"].mT
        total = total + x["sender_effects"].unsqueeze(-1) + x["receiver_effects"].unsqueeze(-2)
        return total + x["intercept"][..., None, None] + x["coefficients"][..., None] * covariate

    def watched(x):
        names = [*positive, "intercept", "coefficients"]
        scalars = torch.stack([x[name].reshape(x["intercept"].shape) for name in names], -1)
        return torch.cat([scalars, predictor(x).flatten(-2)], -1)

    shape = 1 / prior["dispersion"].unsqueeze(-1)
    distribution = dist.GammaPoisson(shape, shape / predictor(prior)[:, seen].exp())
    model = BilinearModel(
        1,
        outcome="count",
        node_effects=True,
        singular_value_prior=scale,
        intercept_prior=normal,
        coefficient_prior=normal,
        variance_prior=variance,
        outcome_prior=dispersion,
    )
    posterior = model.fit(counts, covariates=covariate, **OPTIONS)
    log_likelihood = distribution.log_prob(counts[seen]).sum(-1)
    scales = [prior[name].flatten() for name in positive]
    assert_posterior(watched(posterior.samples), watched(prior), log_likelihood, scales)
    assert_evidence(log_evidence(model, posterior, counts, covariates=covariate), log_likelihood)


def test_the_calibration_example_tells_right_draws_from_wrong_ones(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    example = importlib.import_module("calibration")
    truths, draws = torch.randn(100), torch.randn(100, 40)
    assert example.p_value(example.ranks(truths, draws)) > 2e-4
    for wrong in (draws / 2, 2 * draws, draws + 0.7):
        assert example.p_value(example.ranks(truths, wrong)) < 2e-4
