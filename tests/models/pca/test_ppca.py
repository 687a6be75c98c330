import math

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from torch.utils.data import DataLoader

from tests.support.components import LargestTensor, spiked_rows, with_gaps
from tests.support.montecarlo import assert_chain_mean, assert_mean, batch_means, standard_error
from torch_stiefel.distributions import MatrixBingham, MatrixLangevin
from torch_stiefel.geometry import polar, principal_angles
from torch_stiefel.infer import Posterior, sample
from torch_stiefel.models import PPCA, FunctionalPCA, SparsePPCA

pytestmark = pytest.mark.filterwarnings(
    "ignore:The (chains disagree|effective sample)|Trajectories",
    "error::torch_stiefel.PerformanceWarning",
)
QUIET = {"progress": False, "seed": 0}
FLAT = {"variance_prior": "flat", "noise_prior": "flat", "mean_prior": "flat"}


def closed_form(data, rank):
    _, sizes, vectors = torch.linalg.svd((data - data.mean(0)).double(), full_matrices=False)
    values = sizes.square() / len(data)
    noise = values[rank:].sum() / (data.shape[1] - rank)
    return vectors[:rank].T, values[:rank] - noise, noise


@pytest.mark.parametrize("shape", [(60, 7), (12, 30)])
def test_the_mode_under_flat_priors_is_tipping_and_bishops(shape):
    data = spiked_rows(*shape, [30.0, 10.0])[0] + 3
    frame, variances, noise = closed_form(data, 2)
    # The default start is the answer itself.
    init = {"frame": polar(frame + 0.2 * torch.randn_like(frame)), "variances": [4.0, 2.0]}
    init |= {"noise_variance": 3.0, "mean_offset": torch.ones(shape[1])}
    mode = PPCA(2, **FLAT).fit(data, method="map", init=init, **QUIET).pooled()
    torch.testing.assert_close(mode["variances"][0], variances, rtol=1e-5, atol=0)
    torch.testing.assert_close(mode["noise_variance"][0], noise, rtol=1e-5, atol=0)
    torch.testing.assert_close(mode["mean"][0], data.mean(0), rtol=0, atol=1e-5)
    assert ((mode["frame"][0] * frame).sum(0).abs() > 1 - 1e-9).all()


@pytest.fixture(scope="module")
def bingham_case():
    """Data, their eigenvectors, fixed scales, and the columns' angles under Bingham Gibbs."""
    torch.manual_seed(0)
    data = spiked_rows(60, 6, [8.0, 2.0])[0]
    scales = {"variances": data.new_tensor([8.0, 2.0]), "noise_variance": data.new_tensor(1.0)}
    mode = torch.linalg.svd(data).Vh[:2].T
    distribution = MatrixBingham(data.T @ data, scales["variances"] / (scales["variances"] + 1) / 2)
    frames = mode.expand(2000, -1, -1)
    for _ in range(15):
        frames = distribution.gibbs_sweep(frames)
    return data, mode, scales, angles_to(mode, frames)


def angles_to(mode, frames):
    by_column = (frames * mode).sum(-2).abs().clamp(max=1).acos()
    return torch.cat([by_column, principal_angles(frames, mode)], -1)


@pytest.mark.parametrize("anchor", ["cayley", "givens"])
def test_each_chart_agrees_with_bingham_gibbs(bingham_case, anchor):
    data, mode, scales, gibbs = bingham_case
    model = poutine.condition(PPCA(2, center=False), scales)
    options = {"num_chains": 48, "num_warmup": 25, "num_samples": 20, "max_steps": 9}
    posterior = sample(model, data, init={"frame": mode}, anchor=anchor, **options, **QUIET)
    angles = angles_to(mode, posterior.samples["frame"])
    assert_chain_mean(angles, gibbs.mean(0), standard_error(gibbs))


def test_draws_come_back_from_the_eigenbasis():
    data = spiked_rows(150, 32, [30.0, 8.0])[0] + torch.arange(32)
    options = {"num_chains": 20, "num_warmup": 40, "num_samples": 20, "max_steps": 8, **QUIET}
    draws = PPCA(2).fit(data, **options).samples
    assert set(draws) == {"frame", "variances", "noise_variance", "mean"}
    assert (draws["variances"].diff() <= 0).all()
    # By Stein's identity, E[(θ − c) ∂ log p / ∂θ] = −1 for the mean's entries and for the noise.
    shift = (draws["mean"] - data.mean(0)).requires_grad_()
    noise = draws["noise_variance"].clone().requires_grad_()
    loadings = draws["frame"] * draws["variances"].sqrt().unsqueeze(-2)
    rows = dist.LowRankMultivariateNormal(shift, loadings, noise[..., None].expand_as(shift))
    density = rows.log_prob((data - data.mean(0))[:, None, None]).sum()
    density += dist.HalfCauchy(data.var(0, correction=0).mean()).log_prob(noise).sum()
    of_shift, of_noise = torch.autograd.grad(density, [shift, noise])
    assert_chain_mean((shift * of_shift).detach().mean(-1), -1.0)
    assert_chain_mean(((noise - noise.mean()) * of_noise).detach(), -1.0)
    assert_chain_mean(of_noise, 0.0)


@pytest.mark.parametrize("method", ["hmc", "vi", "map"])
def test_rescaling_the_data_rescales_the_answer(method):
    data = spiked_rows(200, 5, [12.0, 4.0], dtype=torch.float32)[0] + 2
    options = {"num_chains": 40, "num_warmup": 30, "num_samples": 10, "method": method, **QUIET}
    options |= {"max_steps": 8} if method == "hmc" else {}
    large, small = (PPCA(2).fit(data * scale, **options).samples for scale in (1e6, 1e-6))
    for name, power in {"frame": 0, "mean": 1, "variances": 2, "noise_variance": 2}.items():
        assert large[name].dtype == small[name].dtype == torch.float32
        one, other = large[name] / 1e6**power, small[name] * 1e6**power
        if method == "hmc":
            means = batch_means(other)
            assert_chain_mean(one, means.mean(0), standard_error(means))
        else:
            torch.testing.assert_close(one, other, rtol=0.01, atol=0.002)


def test_float32_copes_with_a_faint_noise():
    data = spiked_rows(500, 6, [1e5, 1e4], dtype=torch.float32)[0]
    posterior = PPCA(2).fit(data, num_chains=20, num_warmup=60, num_samples=20, **QUIET)
    noise = posterior.samples["noise_variance"]
    assert noise.std().item() == pytest.approx(math.sqrt(2 / (500 * 4)), rel=0.25)
    assert abs(noise.mean() - closed_form(data, 2)[2]) < noise.std()


@pytest.mark.parametrize("source", ["memory", "loader"])
def test_minibatch_vi_has_the_large_sample_posterior(source):
    data = spiked_rows(1000, 20, [20.0, 6.0], dtype=torch.float32)[0] - 5
    frame, variances, noise = closed_form(data, 2)
    given = data if source == "memory" else DataLoader(data.split(250), batch_size=None)
    options = {"batch_size": 250} if source == "memory" else {}
    init = {"frame": polar(frame + 0.1 * torch.randn_like(frame)), "variances": [9.0, 3.0]}
    posterior = PPCA(2).fit(given, method="vi", init=init, **options, **QUIET)
    draws, spread = posterior.pooled(), (variances + noise) * math.sqrt(2 / 1000)
    assert posterior.info["converged"]
    assert ((draws["variances"].mean(0) - variances).abs() < 0.5 * spread).all()
    assert ((draws["variances"].std(0) / spread).log().abs() < 0.25).all()
    assert principal_angles(polar(draws["frame"].mean(0)).double(), frame).max() < 0.02


@pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
@pytest.mark.parametrize(("method", "missing"), [("hmc", 0), ("vi", 0), ("map", 0.1)])
def test_wide_data_need_no_square_matrix(method, missing):
    data, model = with_gaps(spiked_rows(8, 1500, [400.0])[0], missing), PPCA(1)
    with LargestTensor() as largest:
        posterior = model.fit(
            data, method=method, num_warmup=0, num_samples=4, max_steps=4, **QUIET
        )
        model.reconstruct(posterior, data)
        model.log_predictive_density(posterior, data)
    assert data.numel() <= largest.entries < 1500**2 / 10


@pytest.mark.parametrize("missing", [0, 0.3])
def test_predictions_are_those_of_the_dense_normal_distribution(missing):
    data = with_gaps(spiked_rows(7, 5, [4.0])[0], missing)
    draws = {
        "frame": polar(data.new_empty(3, 5, 2).normal_()),
        "mean": data.new_empty(3, 5).normal_(),
    }
    draws["variances"] = data.new_empty(3, 2).uniform_(1, 5)
    draws["noise_variance"] = data.new_empty(3).uniform_(0.5, 1)
    posterior = Posterior({name: value[None] for name, value in draws.items()})
    scores, rebuilt, density = [], [], []
    for row in data:
        seen = ~row.isnan()
        loadings = (draws["frame"] * draws["variances"][:, None])[:, seen]
        covariance = loadings @ draws["frame"][:, seen].mT
        covariance += draws["noise_variance"][:, None, None] * torch.eye(int(seen.sum()))
        residual = (row - draws["mean"])[:, seen]
        score = loadings.mT @ torch.linalg.solve(covariance, residual[..., None])
        scores.append(score.mean(0)[:, 0])
        rebuilt.append((draws["mean"] + (draws["frame"] @ score)[..., 0]).mean(0))
        distribution = dist.MultivariateNormal(0 * residual, covariance)
        density.append(distribution.log_prob(residual).exp().mean().log())
    model = PPCA(2)
    torch.testing.assert_close(model.transform(posterior, data), torch.stack(scores))
    torch.testing.assert_close(model.reconstruct(posterior, data), torch.stack(rebuilt))
    torch.testing.assert_close(model.log_predictive_density(posterior, data), torch.stack(density))


def test_missing_values_are_filled_and_columns_keep_their_names():
    full = spiked_rows(120, 8, [40.0, 20.0])[0]
    data, model = with_gaps(full, 0.2), PPCA(2)
    table = pd.DataFrame(data.cpu().numpy(), columns=list("abcdefgh"))
    before = table.copy()
    posterior = model.fit(table, method="map", **QUIET)
    error = (model.reconstruct(posterior, table) - full)[data.isnan()].square().mean()
    assert 0.8 < error < 2.5  # The noise alone gives 1, and the column means 8.5.
    pd.testing.assert_frame_equal(table, before)


def test_a_strong_frame_prior_sets_the_mode():
    data, frame = spiked_rows(30, 5, [2.0])
    target = polar(frame + 0.3 * torch.randn_like(frame))
    mode = PPCA(1, frame_prior=MatrixLangevin(1e4 * target)).fit(data, method="map", **QUIET)
    assert principal_angles(mode.samples["frame"], target).item() < 0.01


@pytest.mark.parametrize("build", [PPCA, SparsePPCA, FunctionalPCA])
def test_vectorised_particles_give_each_particles_density(build):
    data, model = spiked_rows(6, 12, [4.0])[0], build(2)
    with pyro.plate("particles", 6, dim=-2):
        trace = poutine.trace(model).get_trace(data)
    trace.compute_log_prob()
    latent = {name: trace.nodes[name]["value"][4, 0] for name in trace.stochastic_nodes[:-1]}
    single = poutine.trace(poutine.condition(model, latent)).get_trace(data)
    single.compute_log_prob()
    torch.testing.assert_close(trace.nodes["data"]["log_prob"][4], single.nodes["data"]["log_prob"])
    elbo = Trace_ELBO(num_particles=3, vectorize_particles=True, max_plate_nesting=1)
    assert math.isfinite(elbo.loss(model, AutoNormal(model), data))


@pytest.mark.parametrize("build", [PPCA, FunctionalPCA])
def test_simulated_rows_follow_the_density(build):
    trace = poutine.trace(build(2)).get_trace(spiked_rows(5, 6, [4.0])[0])
    distribution = trace.nodes["data"]["fn"]
    rows = distribution.sample([3000]).requires_grad_()
    (score,) = torch.autograd.grad(distribution.log_prob(rows).sum(), rows)
    # Stein's identity: E[x ∇log p(x)ᵀ] = −I.
    assert_mean(rows.detach()[:, 0, :, None] * score[:, 0, None, :], -torch.eye(6))
