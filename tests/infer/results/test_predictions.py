"""`predict`, `log_likelihood` and `sample_prior`, against closed forms and plain twins."""

import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import config_enumerate
from torch.testing import assert_close

from tests.support.targets import short_sample
from torch_stiefel import ApproximationWarning, infer
from torch_stiefel.distributions import MatrixLangevin, StiefelUniform, VonMisesFisher
from torch_stiefel.infer import Posterior

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def quick_fit(model, *args, **options):
    """Draws that need not follow the posterior, with all that a real fit records."""
    return short_sample(model, *args, num_warmup=5, num_samples=4, num_chains=2, **options)


def assert_standard_normal(residuals):
    assert scipy.stats.kstest(residuals.flatten().cpu(), "norm").pvalue > 1e-4


def line(x, y=None, mask=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 3.0))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
    with pyro.plate("rows", len(x)):
        mean = pyro.deterministic("mean", slope * x, event_dim=0)
        pyro.sample("y", dist.Normal(mean, noise), obs=y, obs_mask=mask)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_deterministic_sites_are_recomputed_and_data_are_drawn_afresh(has_gaps):
    x, y, mask = torch.randn(60), torch.randn(60), torch.rand(60) < 0.8
    fitted = (x, y.where(mask, math.nan), mask) if has_gaps else (x, y)
    posterior = quick_fit(line, *fitted)
    slope, noise = (posterior.samples[name][..., None] for name in ("slope", "noise"))
    for inputs in (fitted, (x,), (x + 5,), (x + 5, *fitted[1:]), (torch.randn(90),)):
        new = posterior.predict(line, *inputs, seed=0)
        assert list(new) == ["mean", "y"]
        assert_close(new["mean"], slope * inputs[0])
        assert_standard_normal((new["y"] - new["mean"]) / noise)
    terms = dist.Normal(slope * x, noise).log_prob(y) * (mask if has_gaps else 1)
    assert_close(posterior.log_likelihood(line, *fitted), {"y": terms})
    held_out = dist.Normal(slope * y[:7], noise).log_prob(x[:7])
    assert_close(posterior.log_likelihood(line, y[:7], y=x[:7]), {"y": held_out})
    with pytest.raises(ValueError, match="Pass the data"):
        posterior.log_likelihood(line, x)


def test_seeds_keep_and_the_callers_state():
    x = torch.randn(3)
    posterior = Posterior({"slope": torch.ones(1, 5), "noise": torch.ones(1, 5)})
    state = torch.get_rng_state()
    with poutine.trace() as outer, torch.inference_mode():
        first, again, other = (posterior.predict(line, x, seed=k, keep="y") for k in (1, 1, 2))
    assert list(first) == ["y"] and not outer.trace.nodes
    assert first["y"].equal(again["y"]) and not first["y"].equal(other["y"])
    assert torch.get_rng_state().equal(state)
    fixed = posterior.predict(poutine.condition(line, {"slope": torch.tensor(4.0)}), x)
    assert_close(fixed["mean"][0, 3], 4 * x)


@settings(max_examples=10)
@given(st.integers(1, 3), st.integers(1, 4), st.integers(1, 4), st.booleans(), st.booleans())
def test_draws_are_never_mistaken_for_rows(chains, draws, rows, is_double, has_branch):
    dtype = torch.float64 if is_double else torch.float32

    def model(x):
        frame = pyro.sample("frame", StiefelUniform(3, 2, dtype=dtype))
        sign = -1 if has_branch and frame[0, 0] < 0 else 1
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(sign * x @ frame, 1e-6).to_event(1))

    frames, x = StiefelUniform(3, 2, dtype=dtype).sample((chains, draws)), torch.randn(rows, 3)
    expected = x.to(dtype) @ frames * (frames[..., :1, :1].sign() if has_branch else 1)
    found = Posterior({"frame": frames}).predict(model, x.to(dtype))
    assert_close(found, {"y": expected}, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda a: dist.Exponential(a),
        lambda a: dist.Laplace(a, 1.0),
        lambda a: dist.StudentT(9.0, a),
        lambda a: dist.NegativeBinomial(a, 0.4),
        lambda a: dist.Binomial(9, logits=a),
        lambda a: dist.Categorical(logits=a * torch.arange(3.0)),
        lambda a: dist.MultivariateNormal(a.expand(2), torch.eye(2)),
        lambda a: dist.Gamma(2.0, 1.0),
        lambda a: dist.Beta(a, 2.0).expand([2]).to_event(1),
        lambda a: dist.Dirichlet(torch.arange(1.0, 4.0)),
        lambda a: dist.VonMises(a, 2.0),
        lambda a: dist.LKJCholesky(3, a),
        lambda a: MatrixLangevin(a * torch.eye(3, 2)).expand([2]),
        lambda a: VonMisesFisher(torch.eye(3)[0], a),
    ],
)
def test_batched_draws_are_independent_and_follow_the_distribution(make):
    calls = []

    def model():
        calls.append(None)
        pyro.sample("y", make(pyro.sample("a", dist.Exponential(1.0))))

    found = Posterior({"a": torch.full((1, 2000), 1.5)}).predict(model)["y"]
    plain = make(torch.tensor(1.5)).sample((2000,))
    assert found.shape[1:] == plain.shape
    first, second = (x.reshape(2000, -1)[:, -1].cpu() for x in (found, plain))
    assert scipy.stats.ks_2samp(first, second).pvalue > 1e-4
    assert len(calls) < 10


def test_data_without_a_plate_keep_their_shape_and_a_series_feeds_on_its_replicates():
    def model(flat, series):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        pyro.sample("flat", dist.Normal(level, 1.0), obs=flat)
        for t in range(len(series)):
            level = pyro.sample(f"y{t}", dist.Normal(level, 1.0), obs=series[t])

    new = Posterior({"level": torch.zeros(1, 500)}).predict(model, torch.ones(4), torch.ones(4))
    assert new["flat"].shape == (1, 500, 4)
    assert_standard_normal(new["flat"])
    assert_standard_normal(new["y3"] / 2)


def effects(x, y=None):
    spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
    with pyro.plate("rows", len(x)):
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
        pyro.sample("y", dist.Normal(x + effect, 1.0), obs=y)


def test_latent_sites_never_come_silently_from_the_prior_or_from_other_rows():
    x, y = torch.randn(6), torch.randn(6)
    posterior = quick_fit(effects, x, y)
    assert list(posterior.predict(effects, x)) == ["y"]
    for method in (posterior.predict, posterior.log_likelihood):
        with pytest.warns(UserWarning, match="keeps the fitted row's value of 'effect'"):
            method(effects, x + 1, y)
        with pytest.raises(ValueError, match=r"pass redraw=\['effect'\]"):
            method(effects, x[:1], y[:1])
        assert method(effects, x + 1, y, redraw=[])["y"].shape == (2, 4, 6)
        assert method(effects, x[:1], y[:1], redraw=["effect"])["y"].shape == (2, 4, 1)
    new = posterior.predict(effects, torch.zeros(200), redraw=["effect"])
    assert_standard_normal(new["effect"] / posterior.samples["spread"][..., None])
    with pytest.warns(UserWarning, match="lacks the fitted 'spread'"):
        posterior.predict(line, x)
    with pytest.raises(ValueError, match="lacks the latent site 'spread'"):
        quick_fit(effects, x, y, keep=["effect"]).predict(effects, x)


@config_enumerate
def mixture(y, size=None):
    centres = pyro.sample("centres", dist.Normal(torch.tensor([-2.0, 2.0]), 1.0).to_event(1))
    with pyro.plate("rows", size or len(y)):
        label = pyro.sample("label", dist.Categorical(torch.tensor([0.3, 0.7])))
        pyro.sample("y", dist.Normal(centres[label], 0.1), obs=y)


def test_labels_are_summed_out_and_drawn_afresh():
    y = 2 * torch.randn(30)
    posterior = quick_fit(mixture, y)
    components = dist.Normal(posterior.samples["centres"][..., None, :], 0.1)
    weights = dist.Categorical(torch.tensor([0.3, 0.7]).expand(2, 4, 1, 2))
    for data in (y, y.flip(0), 40 * y[:5]):
        expected = dist.MixtureSameFamily(weights, components).log_prob(data)
        assert_close(posterior.log_likelihood(mixture, data), {"y": expected})
    labels = posterior.predict(mixture, None, 500)["label"]
    assert labels.float().mean() == pytest.approx(0.7, abs=4.5 * (0.21 / labels.numel()) ** 0.5)


def test_observations_that_share_labels_are_scored_given_the_others():
    moves, y = torch.tensor([[0.9, 0.1], [0.0, 1.0]]), torch.randn(3, 2)

    @config_enumerate
    def chain(y):
        gap, state = pyro.sample("gap", dist.Normal(0.0, 1.0)), 0
        sign = 2 * pyro.sample("sign", dist.Bernoulli(0.5)) - 1
        sensors = pyro.plate("sensors", 2)
        for t in pyro.markov(range(3)):
            state = pyro.sample(f"state{t}", dist.Categorical(moves[state]))
            with sensors:
                pyro.sample(f"y{t}", dist.Normal(sign * gap * state, 1.0), obs=y[t])

    posterior = Posterior({"gap": torch.full((1, 2), 1.5), "sign": torch.zeros(1, 2)})
    found = posterior.log_likelihood(chain, y)
    paths = torch.tensor(list(itertools.product((0, 1), repeat=3)))
    prior = moves[torch.nn.functional.pad(paths, (1, -1)), paths].log().sum(1)
    terms = dist.Normal(-1.5 * paths[..., None], 1.0).log_prob(y)
    joint = prior + terms.sum((1, 2))
    expected = joint.logsumexp(0) - (joint[:, None, None] - terms).logsumexp(0)
    assert_close(torch.stack([found[f"y{t}"][0, 1] for t in range(3)]), expected)


def test_scales_masks_subsamples_and_supports():
    def model(y):
        least = pyro.sample("least", dist.Exponential(1.0))
        with pyro.plate("rows", len(y), subsample_size=2) as rows, poutine.scale(scale=0.5):
            pyro.sample("y", dist.Pareto(least, 2.0).mask(y[rows] < 9), obs=y[rows])

    y = torch.tensor([1.5, 3.0, 4.0, 10.0])
    posterior = Posterior({"least": torch.tensor([[1.0, 2.0, 2.0]])})
    expected = torch.as_tensor(scipy.stats.pareto.logpdf(y.cpu(), 2, scale=[[1], [2], [2]])).to(y)
    assert_close(posterior.log_likelihood(model, y)["y"][0], (expected / 2).where(y < 9, 0))
    assert posterior.predict(model, y)["y"].shape == (1, 3, 4)
    with pyro.plate("rows", 5, subsample_size=2) as rows:
        assert len(rows) == 2


def test_one_event_and_impossible_data_are_reported():
    def model(y):
        rate = pyro.sample("rate", dist.Exponential(1.0))
        pyro.sample("y", dist.Poisson(rate).expand(y.shape).to_event(1), obs=y)

    posterior = Posterior({"rate": torch.ones(1, 2)})
    with pytest.warns(UserWarning, match="LOO would have one observation"):
        assert posterior.log_likelihood(model, torch.ones(5))["y"].shape == (1, 2)
    with pytest.raises(ValueError, match="data of 'y' do not suit"):
        posterior.log_likelihood(model, torch.full((1,), 0.5))


def test_batches_are_small_for_a_large_model_and_results_must_fit():
    runs = []

    def model(size):
        runs.append(None)
        wide = pyro.sample("x", dist.Normal(0.0, 1.0)).expand(size)
        pyro.deterministic("wide", wide)
        pyro.deterministic("first", wide[0] * 2)

    draws = torch.randn(1, 20)
    found = Posterior({"x": draws}).predict(model, 2**25, keep=["first"])
    assert found["first"].equal(2 * draws) and len(runs) > 20
    with pytest.raises(MemoryError, match="keep="):
        Posterior({"x": draws}).predict(model, 2**40)


def test_prior_draws_of_every_site():
    x = torch.randn(3)
    prior = infer.sample_prior(line, x, torch.ones(3), num_samples=1500, seed=0)
    slope, noise, mean, y = (prior.samples[name] for name in ("slope", "noise", "mean", "y"))
    assert_close(mean, slope[..., None] * x)
    for residuals in (slope / 3, noise.log(), (y - mean) / noise[..., None]):
        assert_standard_normal(residuals)
    assert "from the prior" in str(prior.summary()) and "rhat" not in str(prior.summary())
    assert prior.predict(line, torch.ones(5))["y"].shape == (1, 1500, 5)


def test_prior_draws_of_frames_and_what_they_cannot_follow():
    def model(prior):
        frame = pyro.sample("frame", MatrixLangevin(1e4 * torch.eye(3, 2)))
        pyro.factor("tilt", frame.sum() * pyro.sample("x", prior).sum())

    with pytest.warns(ApproximationWarning, match="ignore the pyro.factor 'tilt'"):
        frames = infer.sample_prior(model, dist.Uniform(0.0, 1.0), num_samples=3).samples["frame"]
    assert_close(frames, torch.eye(3, 2).expand(1, 3, 3, 2), atol=0.05, rtol=0)
    flat = dist.ImproperUniform(dist.constraints.positive, (), ())
    for prior in (flat, dist.Normal(0.0, 1.0).mask(False)):
        with pytest.raises(ValueError, match="'x' is improper"):
            infer.sample_prior(model, prior)
    wide = dist.Normal(0.0, 1e9), dist.HalfCauchy(1e9), dist.Uniform(-1e9, 1e9)
    for prior in (*wide, dist.Dirichlet(torch.ones(3)), dist.ProjectedNormal(torch.zeros(3))):
        infer.sample_prior(lambda prior=prior: pyro.sample("x", prior), num_samples=1)
