"""ELBOs against the exact evidence of a Langevin factor, for our guide and for Pyro's own."""

import math

import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import (
    AutoDelta,
    AutoLowRankMultivariateNormal,
    AutoMultivariateNormal,
    AutoNormal,
    init_to_value,
)

from tests.support.langevin_factor import langevin_factor, log_evidence
from tests.support.montecarlo import Z_LIMIT, assert_mean, standard_error
from tests.support.svi import log_weights, train
from torch_stiefel import ApproximationWarning
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import AutoStiefelNormal, StiefelReparam
from torch_stiefel.special import log_fisher_normalizer

MAPS = ("polar", "cayley", "givens")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def assert_bounds(weights, evidence, gap):
    assert weights.mean() < evidence + Z_LIMIT * standard_error(weights)
    assert weights.mean() > evidence - gap


@pytest.mark.parametrize("place", ["minus identity", "last rows", "random"])
def test_the_default_start_comes_within_005_nats_wherever_the_mode_is(place):
    identity = torch.eye(10, 3, dtype=torch.float64)
    mode = {
        "minus identity": -identity,
        "last rows": identity.flip(0),
        "random": StiefelUniform(10, 3, dtype=torch.float64).sample(),
    }[place]
    parameter = mode * tensor([200, 100, 50])
    guide = AutoStiefelNormal(langevin_factor)
    train(langevin_factor, guide, parameter, steps=250, rate=0.2, particles=64)
    assert_bounds(log_weights(langevin_factor, guide, parameter), log_evidence(parameter), 0.05)
    assert (guide.median()["frame"] - mode).abs().max() < 0.03


def test_a_start_opposite_the_mode_gets_away():
    identity = torch.eye(10, 3, dtype=torch.float64)
    parameter = -identity * tensor([200, 100, 50])
    guide = AutoStiefelNormal(
        langevin_factor, init_loc_fn=init_to_value(values={"frame": identity})
    )
    train(langevin_factor, guide, parameter, steps=400, rate=0.2, particles=64)
    assert_bounds(log_weights(langevin_factor, guide, parameter), log_evidence(parameter), 0.05)


def test_rotations_have_their_own_evidence():
    values = tensor([60, 40, 20])
    parameter = torch.diag(values * tensor([-1, -1, 1]))
    guide = AutoStiefelNormal(langevin_factor)
    train(langevin_factor, guide, parameter, True, steps=150, rate=0.2, particles=64)
    weights = log_weights(langevin_factor, guide, parameter, True)
    assert_bounds(weights, log_fisher_normalizer(values).item(), 0.05)


def test_half_of_the_orthogonal_group_holds_half_of_the_evidence():
    def uniform():
        langevin_factor(torch.zeros(2, 2, dtype=torch.float64))

    guide = AutoStiefelNormal(uniform, init_scale=3.0)
    with pytest.warns(ApproximationWarning, match="keeps the determinant"):
        weights = log_weights(uniform, guide)
    scale = poutine.trace(guide).get_trace().nodes["frame_unconstrained"]["fn"].stddev.item()
    # The circle's law is Cauchy in the chart, so its divergence from a Gaussian is an integral.
    x = torch.linspace(-20, 20, 4001, dtype=torch.float64)
    gaussian = torch.distributions.Normal(0.0, scale).log_prob(x)
    divergence = torch.trapezoid(gaussian.exp() * (gaussian + (math.pi * (1 + x**2)).log()), x)
    assert_mean(weights, -math.log(2) - divergence)


@pytest.mark.parametrize("method", MAPS)
@pytest.mark.parametrize(
    "stock", [AutoNormal, AutoMultivariateNormal, AutoLowRankMultivariateNormal]
)
def test_stock_guides_bound_the_evidence_through_every_map(stock, method):
    mode = StiefelUniform(4, 2, dtype=torch.float64).sample()
    parameter = mode * tensor([40, 20])
    reparam = StiefelReparam(method, base=None if method == "polar" else mode)
    model = poutine.reparam(langevin_factor, {"frame": reparam})
    guide = stock(model)
    train(model, guide, parameter, steps=60, rate=0.2, particles=32)
    # A diagonal Gaussian fits the polar map's cone less well than it fits a centred chart.
    gap = 3.0 if method == "polar" else 0.3
    assert_bounds(log_weights(model, guide, parameter), log_evidence(parameter), gap)


def test_autodelta_finds_the_mode():
    mode = StiefelUniform(4, 2, dtype=torch.float64).sample()
    guide = AutoDelta(langevin_factor)
    train(langevin_factor, guide, mode * tensor([40, 20]), steps=200, rate=0.3, particles=1)
    torch.testing.assert_close(guide.median()["frame"], mode, atol=0.01, rtol=0)
