import math
import pickle

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import MCMC, NUTS
from pytest import approx
from scipy.stats import vonmises_fisher
from torch.distributions import kl_divergence
from torch.nn.functional import normalize

from tests.support.montecarlo import assert_chain_mean, assert_mean
from torch_stiefel import infer
from torch_stiefel.distributions import VonMisesFisher
from torch_stiefel.geometry import log_volume
from torch_stiefel.special.polar_angle import mean_versine, quantile_derivative


def directions(*shape, dtype=torch.float64):
    return normalize(torch.randn(shape, dtype=dtype), dim=-1)


def bessel_ratio(kappa, n):
    """I_{n/2}(κ) / I_{n/2−1}(κ) by its continued fraction, and its derivative."""
    ratio = 0.0
    for k in range(int(20 * kappa**0.5) + 200, -1, -1):
        ratio = kappa / (n + 2 * k + kappa * ratio)
    return ratio, 1 - ratio**2 - (n - 1) * ratio / kappa if kappa else 1 / n


@pytest.mark.parametrize("n", [2, 3, 10, 300, 10_000])
def test_the_mean_and_its_slope_are_the_bessel_ratio_and_its_derivative(n):
    for value in (0.0, 0.01, 1.0, 9.0, 60.0, n / 2, 3.0 * n, 1e4):
        kappa = torch.tensor(value, dtype=torch.float64, requires_grad=True)
        ratio, slope = bessel_ratio(value, n)
        length = 1 - mean_versine(kappa, n)
        assert length.item() == approx(ratio, abs=1e-11)
        assert torch.autograd.grad(length, kappa)[0].item() == approx(slope, rel=1e-5)
        # The expectation of the draws' own derivative, by the midpoint rule.
        reach = 12 / (value + n) ** 0.5
        low, high = max(math.acos(ratio) - reach, 0), min(math.acos(ratio) + reach, math.pi)
        angles = low + (high - low) * (torch.arange(500, dtype=torch.float64) + 0.5) / 500
        weights = (value * angles.cos() + (n - 2) * angles.sin().log()).softmax(0)
        moves = -angles.sin() * quantile_derivative(kappa.detach(), n, angles)
        assert (weights @ moves).item() == approx(slope, rel=2e-4)


@pytest.mark.parametrize(
    ("n", "value"), [(2, 0.0), (2, 3.0), (3, 40.0), (64, 20.0), (10_000, 5000.0)]
)
def test_gradients_of_draws_are_unbiased(n, value):
    count = min(20_000, 2_000_000 // n)
    loc, probe = directions(2, n)
    probe = probe + loc
    locs = loc.repeat(count, 1).requires_grad_()
    kappa = torch.full((count,), value, dtype=torch.float64, requires_grad=True)
    heights = VonMisesFisher(locs, kappa).rsample() @ probe
    heights.sum().backward()
    (ratio, slope), along = bessel_ratio(value, n), probe @ loc
    assert_mean(heights.detach(), ratio * along)
    assert_mean(kappa.grad, slope * along)
    assert_mean(locs.grad[:, :5], ratio * (probe - along * loc)[:5])


@pytest.mark.parametrize(("n", "kappa"), [(2, 0.3), (3, 1e6), (40, 25.0)])
def test_density_entropy_and_divergence(n, kappa):
    loc, other = directions(2, n)
    distribution, theirs = VonMisesFisher(loc, kappa), vonmises_fisher(loc.cpu().numpy(), kappa)
    draws = distribution.sample((5000,))
    expected = theirs.logpdf(draws.cpu().numpy()) + log_volume(n, 1)
    np.testing.assert_allclose(distribution.log_prob(draws).cpu(), expected, atol=1e-7)
    assert distribution.entropy().item() + log_volume(n, 1) == approx(theirs.entropy())
    second = VonMisesFisher(other, 2.0)
    assert_mean(
        distribution.log_prob(draws) - second.log_prob(draws), kl_divergence(distribution, second)
    )
    torch.testing.assert_close(
        kl_divergence(distribution, VonMisesFisher(other, 0)), -distribution.entropy()
    )
    assert_mean(draws, distribution.mean)


def test_a_huge_concentration_has_the_gaussian_limit():
    kappa = torch.tensor(1e14, dtype=torch.float64, requires_grad=True)
    distribution = VonMisesFisher(directions(5), kappa)
    assert 1e14 * torch.autograd.grad(distribution.entropy(), kappa)[0].item() == approx(-2)
    square = (distribution.rsample() - distribution.loc).square().sum()
    assert 1e14 * torch.autograd.grad(square.log(), kappa)[0].item() == approx(-1, rel=1e-5)


@given(
    st.lists(st.integers(0, 3), max_size=2),
    st.integers(2, 5),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_batches_and_dtypes(batch, n, dtype):
    kappa = torch.rand(batch[-1:], dtype=dtype, requires_grad=True)
    distribution = VonMisesFisher(directions(*batch, n, dtype=dtype), kappa).expand((2, *batch))
    draws = distribution.rsample((3,))
    assert (draws.shape, draws.dtype) == ((3, 2, *batch, n), dtype)
    assert torch.autograd.grad(draws.sum(), kappa)[0].isfinite().all()
    density = pickle.loads(pickle.dumps(distribution)).log_prob(draws)
    assert (density.shape, density.dtype) == ((3, 2, *batch), dtype)
    assert (
        distribution.entropy().shape
        == distribution.mean.shape[:-1]
        == distribution.concentration.shape
        == (2, *batch)
    )


@pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
def test_it_is_a_prior_in_one_line():
    loc, data = directions(3), directions(2, 3)

    def model():
        mean = pyro.sample("mean", VonMisesFisher(loc, 3.0))
        with pyro.plate("data", 2):
            pyro.sample("seen", VonMisesFisher(mean, 2.0), obs=data)

    parameter = 3 * loc + 2 * data.sum(0)
    expected = parameter / parameter.norm() * bessel_ratio(parameter.norm().item(), 3)[0]
    options = {"num_warmup": 40, "num_samples": 30, "num_chains": 40, "max_steps": 4}
    ours = infer.sample(model, **options, compile=False, progress=False)
    assert_chain_mean(ours.samples["mean"], expected)
    stock = MCMC(NUTS(model, max_tree_depth=2), 120, 20, disable_progbar=True)
    stock.run()
    assert_chain_mean(stock.get_samples()["mean"][None], expected)


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="length 1"):
        VonMisesFisher(torch.ones(3), 1.0)
    with pytest.raises(ValueError, match="MatrixLangevin"):
        VonMisesFisher(torch.eye(3, 1), 1.0)
    with pytest.raises(ValueError, match="concentration"):
        VonMisesFisher(directions(3), -1.0)
    with pytest.raises(ValueError, match="Cannot draw"):
        VonMisesFisher(directions(3), math.inf).sample()
