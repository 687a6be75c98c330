"""The Langevin model as a Pyro model, its options and its predictions."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine
from pytest import approx
from scipy.stats import expon

from tests.support.montecarlo import (
    Z_LIMIT,
    assert_mean,
)
from tests.support.orientations import assert_rate, uniform_frames
from torch_stiefel import ConvergenceWarning, stats
from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.geometry import euler_to_rotation
from torch_stiefel.infer import Posterior
from torch_stiefel.models import Cones, LangevinModel, TruncatedExponential

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
QUICK = {"num_warmup": 2, "num_samples": 4, "num_chains": 2, "progress": False}
ANGLES = [179.5, 20.0, -60.0]


@pytest.fixture(scope="module")
def fitted():
    pyro.set_rng_seed(0)
    mode = euler_to_rotation(torch.tensor(ANGLES, dtype=torch.float64).deg2rad())[:, :2]
    distribution = MatrixLangevin(mode * torch.tensor([6, 14]))
    frames, model = distribution.sample((150,)), LangevinModel()
    posterior = model.fit(frames, num_warmup=40, num_samples=50, num_chains=40, progress=False)
    return model, frames, posterior


@pytest.mark.parametrize("free_axes", [False, True])
def test_the_pyro_model_is_the_stated_density(free_axes):
    frames, frame, axes = uniform_frames(5, 4, 2), uniform_frames(4, 2), uniform_frames(2, 2)
    kappa, prior = torch.tensor([3.0, 7.0], dtype=torch.float64), 2 * uniform_frames(4, 2)
    model = LangevinModel(free_axes=free_axes, frame_prior=prior)
    parameter = frame * kappa @ axes.mT if free_axes else frame * kappa
    expected = MatrixLangevin(parameter).log_prob(frames).sum() + MatrixLangevin(prior).log_prob(
        frame
    )
    expected += expon(scale=10).logpdf([3, 7]).sum()
    conditioned = poutine.condition(model, {"frame": frame, "concentration": kappa, "axes": axes})
    for data in (frames, model._parse(frames)):
        trace = poutine.trace(conditioned).get_trace(data)
        torch.testing.assert_close(trace.log_prob_sum(), expected)


def test_the_optimisers_agree_with_the_default(fitted):
    model, frames, posterior = fitted
    draws = posterior.pooled()["concentration"]
    mean, spread = draws.mean(0), draws.std(0)
    for method in ("vi", "map"):
        kappa = model.fit(frames, method=method, progress=False).pooled()["concentration"]
        assert ((kappa.mean(0) - mean).abs() < 0.3 * spread).all()


def test_free_axes_are_aligned_and_near_the_estimate():
    parameter = uniform_frames(3, 2) * torch.tensor([20, 4]) @ uniform_frames(2, 2).mT
    frames, model = MatrixLangevin(parameter).sample((400,)), LangevinModel(free_axes=True)
    posterior = model.fit(frames, num_warmup=20, num_samples=15, num_chains=20, progress=False)
    draws, estimate = posterior.pooled(), stats.fit_langevin(frames)
    rebuilt = draws["frame"] * draws["concentration"].unsqueeze(-2) @ draws["axes"].mT
    torch.testing.assert_close(rebuilt, draws["parameter"])
    assert draws["axes"].std(0).max() < 0.1
    assert ((rebuilt.mean(0) - estimate.parameter).abs() < estimate.parameter_error).all()
    torch.testing.assert_close(rebuilt.std(0), estimate.parameter_error, rtol=0.25, atol=0)
    assert model.credible_cones(posterior).contains(estimate.mode).all()
    assert list(model.angle_summary(posterior, "axes")) == ["angle[1,2]"]


def test_predictive_draws_and_density_describe_one_distribution(fitted):
    model, frames, posterior = fitted
    few = Posterior({name: value[:2] for name, value in posterior.samples.items()})
    draws = few.pooled()
    distributions = MatrixLangevin(draws["frame"] * draws["concentration"].unsqueeze(-2))
    each = distributions.log_prob(frames[:5, None])
    torch.testing.assert_close(
        model.log_predictive_density(few, frames[:5]), each.exp().mean(1).log()
    )
    joint = model.log_predictive_density(few, frames[:5], joint=True)
    torch.testing.assert_close(joint, each.sum(0).exp().mean().log())
    new = model.sample_predictive(few, 50, seed=0)
    assert new.shape == (2, 50, 50, 3, 2)
    assert_mean(new.flatten(0, 2), distributions.mean.mean(0))
    with pytest.raises(ValueError, match=r"fitted to frames of shape \(3, 2\)"):
        model.log_predictive_density(few, uniform_frames(2, 4, 2))


def test_cones_hold_their_level(fitted):
    model, _, posterior = fitted
    predictive = model.predictive_cones(posterior, level=0.8, seed=0)
    for inside in predictive.contains(model.sample_predictive(posterior, seed=1)).flatten(0, 2).mT:
        assert_rate(inside, 0.8)
    credible = model.credible_cones(posterior)
    assert credible.contains(posterior.pooled()["frame"]).double().mean().item() == approx(
        0.9, abs=1e-3
    )
    assert (5 * credible.angles < predictive.angles).all()
    # On the sphere, 1 − cos θ is exponential with rate κ.
    cone = Cones.around(MatrixLangevin(torch.tensor([[50.0], [0], [0]])).sample((20_000,)))
    assert 50 * (1 - cone.angles.cos().item()) == approx(
        math.log(10), abs=Z_LIMIT * 3 / 20_000**0.5
    )


def test_the_predictive_check_notices_outliers(fitted):
    model, frames, posterior = fitted
    assert 0.01 < model.predictive_check(posterior, frames, num_samples=200, seed=0).pvalue < 0.99
    spoilt = torch.cat([frames[:-4], -frames[-4:]])
    check = model.predictive_check(posterior, spoilt, num_samples=200, seed=0)
    assert check.pvalue == 0
    assert "p-value 0 from 200 draws" in str(check)
    with pytest.raises(ValueError, match="one number a draw"):
        model.predictive_check(posterior, frames, lambda x, _: x.mean(), num_samples=5)


def test_angles_are_summarised_across_the_cut(fitted):
    model, _, posterior = fitted
    summary = model.angle_summary(posterior)
    assert list(summary) == ["angle[1,2]", "angle[1,3]", "angle[2,3]"]
    for row, truth in zip(summary.values(), ANGLES, strict=True):
        assert row["sd"] < 3
        assert abs((row["mean"] - truth + 180) % 360 - 180) < Z_LIMIT * row["sd"]


@settings(max_examples=6)
@given(
    st.sampled_from([(1, 1), (2, 2), (3, 3), (5, 1), (5, 2)]),
    st.sampled_from(["hmc", "exchange", "rejected_hmc"]),
    st.booleans(),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_shapes_and_dtypes(shape, method, free_axes, dtype):
    frames, model = uniform_frames(12, *shape).to(dtype), LangevinModel(free_axes=free_axes)
    posterior = model.fit(frames.round(decimals=3), method=method, thin=2, **QUICK)
    frame = posterior.samples["frame"]
    assert frame.shape == (2, 2, *shape)
    torch.testing.assert_close(
        frame.mT @ frame, torch.eye(shape[1], dtype=dtype).expand(2, 2, -1, -1)
    )
    assert model.log_predictive_density(posterior, frames).dtype == dtype
    assert model.sample_predictive(posterior).dtype == dtype


def test_seeds_keep_and_dropping():
    frames, model = uniform_frames(8, 3, 2), LangevinModel()
    state = torch.get_rng_state()
    with pytest.warns(ConvergenceWarning):
        first = model.fit(frames[1:], seed=3, keep=["concentration"], **QUICK)
    frames[0] = torch.nan
    again = model.fit(frames, seed=3, drop_invalid=True, **QUICK)
    assert torch.equal(first.samples["concentration"], again.samples["concentration"])
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(ValueError, match="no site 'frame'"):
        model.credible_cones(first)
    with pytest.raises(ValueError, match="row 0"):
        model.fit(frames)


@pytest.mark.filterwarnings("ignore::torch_stiefel.PriorWarning")
def test_bad_input_is_explained():
    frames = uniform_frames(8, 3, 2)
    with pytest.warns(UserWarning, match="only one observation"):
        LangevinModel().fit(frames[:1], **QUICK)
    with pytest.warns(UserWarning, match="all identical"):
        LangevinModel().fit(frames[:1].expand(5, 3, 2), **QUICK)
    with pytest.raises(ValueError, match="transposed"):
        LangevinModel().fit(frames.mT)
    with pytest.raises(ValueError, match=r"concentration must have shape \(2,\)"):
        LangevinModel(concentration=[1, 2, 3]).fit(frames)
    with pytest.raises(ValueError, match="one positive number"):
        LangevinModel(concentration_prior=dist.Normal(5.0, 1.0))
    with pytest.raises(ValueError, match="free_axes=True"):
        LangevinModel(axes_prior=torch.eye(2))
    with pytest.raises(TypeError, match="no option 'num_draws'"):
        LangevinModel().fit(frames, method="exchange", num_draws=5)


def test_the_truncated_exponential():
    distribution = TruncatedExponential(0.5, 5.0).expand((3,))
    values = torch.tensor([5.0, 6.0, 20.0])
    assert distribution.log_prob(values).tolist() == approx(expon(5, 2).logpdf(values.tolist()))
    assert_mean(distribution.sample((5000,)), distribution.mean)
    with pytest.raises(ValueError, match="support"):
        distribution.log_prob(values - 1)
