"""`sample` against posteriors that are known exactly."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from tests.support.montecarlo import (
    Z_LIMIT,
    assert_chain_mean,
    batch_means,
    standard_error,
    z_score,
)
from tests.support.targets import DOUBLE, mean_polar_angle, short_sample, tilted
from torch_stiefel import PerformanceWarning
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import StiefelReparam, effective_sample_size
from torch_stiefel.infer.density.reparam import CHARTS
from torch_stiefel.transforms import CayleyTransform

each_method = pytest.mark.parametrize("method", ["polar", "cayley", "givens"])
# Wood's column of Table 3 of Pourzanjani et al., from 100000 draws.
TABLE_3 = {1: 1.2012, 10: 0.4015, 100: 0.1255, 1000: 0.0398}


def mapped(model, method):
    return poutine.reparam(model, {"q": StiefelReparam(method)})


@each_method
def test_angles_to_the_pole(method):
    concentrations = torch.tensor(list(TABLE_3), **DOUBLE)

    def model():
        with pyro.plate("concentrations", 4):
            frame = pyro.sample("q", StiefelUniform(3, 1, **DOUBLE))
            pyro.factor("tilt", concentrations * frame[..., 2, 0])

    exact = [mean_polar_angle(concentration) for concentration in TABLE_3]
    assert exact == pytest.approx(list(TABLE_3.values()), rel=0.005)
    draws = short_sample(mapped(model, method), max_steps=12, num_samples=30).samples["q"]
    assert_chain_mean(draws[..., 2, 0].arccos(), exact)


@each_method
def test_uniform_frames(method):
    draws = short_sample(mapped(tilted(torch.zeros(6, 2, **DOUBLE)), method), max_steps=12)
    frames = draws.samples["q"]
    assert_chain_mean(torch.stack([frames, frames**2 - 1 / 6, frames**4 - 1 / 16], -1), 0.0)


def test_dropping_the_jacobian_would_be_caught(monkeypatch):
    class Careless(CayleyTransform):
        def _log_density(self, x):
            return -x.square().sum(-1) / 2

    monkeypatch.setitem(CHARTS, "cayley", Careless)
    model = mapped(tilted(torch.zeros(6, 2, **DOUBLE)), "cayley")
    frames = short_sample(model, num_warmup=20, num_samples=20).samples["q"]
    assert z_score(batch_means(frames), 0.0) > Z_LIMIT


@pytest.mark.parametrize(("n", "p"), [(3, 2), (5, 4)])
def test_no_divergences_at_high_concentration(n, p):
    mode = StiefelUniform(n, p, **DOUBLE).sample()
    posterior = short_sample(tilted(1000 * mode), num_warmup=150)
    assert posterior.num_divergences == 0
    # The exponent is nearly quadratic, so each degree of freedom costs ½.
    deficit = 1000 * (p - (posterior.samples["q"] * mode).sum((-2, -1)))
    assert_chain_mean(deficit, (n * p - p * (p + 1) / 2) / 2)


@pytest.mark.parametrize("method", ["polar", "cayley"])
def test_both_components_of_the_orthogonal_group_in_proportion(method):
    left, right = StiefelUniform(3, 3, special=True, **DOUBLE).sample((2,))
    parameter = left * torch.tensor([4.0, 3.0, 0.7], **DOUBLE) @ right
    uniform = StiefelUniform(3, 3, **DOUBLE).sample((200000,))
    weights = (uniform * parameter).sum((-2, -1)).exp()
    weights = weights / weights.mean()
    expected = (weights * uniform.det()).mean()
    error = standard_error(weights * (uniform.det() - expected))
    init = {"q": torch.eye(3, **DOUBLE)}
    signs = short_sample(mapped(tilted(parameter), method), init=init).samples["q"].det()
    assert (signs.sign().diff().abs().sum(1) > 0).all()
    assert_chain_mean(signs, expected, error)


def test_rotations_stay_rotations():
    parameter = -2 * torch.eye(3, **DOUBLE)  # It favours the other component.
    frames = short_sample(tilted(parameter, special=True), max_steps=12).samples["q"]
    uniform = StiefelUniform(3, 3, special=True, **DOUBLE).sample((100000,))
    traces = uniform.diagonal(0, -2, -1).sum(-1)
    weights = (-2 * traces).exp() / (-2 * traces).exp().mean()
    expected = (weights * traces).mean()
    assert (frames.det() > 0).all()
    error = standard_error(weights * (traces - expected))
    assert_chain_mean(frames.diagonal(0, -2, -1).sum(-1), expected, error)


@pytest.mark.parametrize("size", [5, 80], ids=["leapfrog", "two-stage"])
def test_scales_and_correlation_are_learnt(size):
    scales = torch.logspace(-3, 3, size, **DOUBLE)
    distribution = dist.LowRankMultivariateNormal(5 * scales, 4 * scales[:, None], scales**2)
    posterior = short_sample(lambda: pyro.sample("x", distribution), num_warmup=300, num_chains=16)
    standard = (posterior.samples["x"] - distribution.mean) / distribution.stddev
    assert_chain_mean(standard, 0.0)
    assert_chain_mean(standard.square().mean(-1), 1.0)
    assert_chain_mean(standard[..., 0] * standard[..., -1], 16 / 17)
    assert posterior.info["mean_steps"] < 12
    assert effective_sample_size(standard).median() > 0.5 * 16 * 40


def test_support_that_depends_on_another_site():
    def model():
        bound = pyro.sample("bound", dist.Uniform(torch.tensor(1.0, **DOUBLE), 3.0))
        inner = pyro.sample("inner", dist.Uniform(0 * bound, bound))
        pyro.deterministic("share", inner / bound)

    draws = short_sample(model).samples
    assert torch.equal(draws["share"], draws["inner"] / draws["bound"])
    assert_chain_mean(torch.stack([draws["bound"], draws["inner"]], -1), [2.0, 1.0])


def test_scale_mask_simplex_and_keyword_arguments():
    def model(counts, *, weight):
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3, **DOUBLE)))
        with pyro.plate("rows", 4), poutine.scale(scale=weight), poutine.mask(mask=counts != 1):
            pyro.sample("rows_seen", dist.Categorical(shares), obs=counts)

    posterior = short_sample(model, torch.tensor([0, 0, 1, 2]), model_kwargs={"weight": 2.0})
    assert_chain_mean(posterior.samples["shares"], [5 / 9, 1 / 9, 3 / 9])


def test_model_that_cannot_be_vectorised_still_runs_correctly():
    def model():
        x = pyro.sample("x", dist.Normal(torch.tensor(0.0, **DOUBLE), 1.0))
        if x > 0:
            pyro.factor("narrower", -1.5 * x**2)

    with pytest.warns(PerformanceWarning, match="take turns"):
        posterior = short_sample(model, num_chains=2, num_samples=500)
    assert_chain_mean(posterior.samples["x"] > 0, 1 / 3)


def test_failed_factorisation_is_a_divergence_and_not_a_crash():
    def model():
        x = pyro.sample("x", dist.Normal(torch.tensor(0.0, **DOUBLE), 1.0))
        pyro.factor("wall", 0 * torch.linalg.cholesky((1 - x).reshape(1, 1)).sum())

    posterior = short_sample(model, num_chains=4, num_warmup=0, num_samples=40, max_steps=3)
    assert posterior.num_divergences > 0
    assert posterior.samples["x"].max() < 1


@pytest.mark.parametrize("anchor", [False, "cayley", "givens"])
def test_several_starts_find_the_better_mode(anchor):
    mode = -torch.eye(4, 1, **DOUBLE)  # As far as can be from an unanchored chart's centre.

    def model():
        overlap = (pyro.sample("q", StiefelUniform(4, 1, **DOUBLE)) * mode).sum()
        pyro.factor("two modes", torch.logaddexp(200 * overlap, -200 * overlap - 30))

    posterior = short_sample(model, num_starts=8, anchor=anchor, num_samples=30)
    overlap = (posterior.samples["q"] * mode).sum((-2, -1))
    assert overlap.min() > 0.9
    assert_chain_mean(overlap, 1 - 3 / 400 + 3 / 320000)
