"""ELBOs against the exact evidence of a Langevin factor, for our guide and for Pyro's own."""

import math

import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import (
    AutoDelta,
    AutoLowRankMultivariateNormal,
    AutoMultivariateNormal,
    AutoNormal,
    init_to_value,
)
from pyro.optim import Adam

from tests.support.langevin_factor import langevin_factor, log_evidence
from tests.support.montecarlo import Z_LIMIT, assert_mean, standard_error
from tests.support.svi import log_weights, train
from torch_stiefel import ApproximationWarning
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import AutoStiefelNormal, StiefelReparam
from torch_stiefel.special import log_fisher_normalizer


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def assert_bounds(weights, evidence, gap):
    assert weights.mean() < evidence + Z_LIMIT * standard_error(weights)
    assert weights.mean() > evidence - gap


def test_a_weak_column_keeps_its_place_under_plain_adam_from_ten_starts():
    identity = torch.eye(30, 3, dtype=torch.float64)
    modes = StiefelUniform(30, 3, dtype=torch.float64).sample((8,))
    parameters = torch.stack([-identity, identity.flip(0), *modes]) * tensor([2000, 1000, 40])

    def model():  # Adam treats each entry by itself, so these are ten separate fits.
        with pyro.plate("starts", 10, dim=-1):
            frames = pyro.sample("frame", StiefelUniform(30, 3, dtype=torch.float64))
            pyro.factor("tilt", (parameters * frames).sum((-2, -1)))

    guide = AutoStiefelNormal(model)
    svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())
    for _ in range(450):
        svi.step()
    # One collapsed column would cost 16 nats.
    weights = log_weights(model, guide, count=500, nesting=1)
    assert_bounds(weights / 10, log_evidence(parameters[0]), 0.1)


def test_a_column_that_covers_its_sphere_still_follows_the_gradient():
    identity = torch.eye(30, 2, dtype=torch.float64)
    start = init_to_value(values={"frame": identity[:, :1]})
    guide = AutoStiefelNormal(langevin_factor, init_loc_fn=start, init_scale=1.0)
    elbo = Trace_ELBO(num_particles=2000, vectorize_particles=True, max_plate_nesting=0)
    elbo.differentiable_loss(langevin_factor, guide, 40 * identity[:, 1:]).backward()
    # A shift of the chart's Gaussian moves such a column at half the speed of a narrow one.
    assert -guide.locs.frame.grad[1].item() * 30**0.5 == pytest.approx(20, rel=0.1)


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
    train(langevin_factor, guide, parameter, True, steps=100, rate=0.2, particles=64)
    weights = log_weights(langevin_factor, guide, parameter, True)
    assert_bounds(weights, log_fisher_normalizer(values).item(), 0.05)


def test_half_of_the_orthogonal_group_holds_half_of_the_evidence():
    def uniform():
        langevin_factor(torch.zeros(2, 2, dtype=torch.float64))

    guide = AutoStiefelNormal(uniform, init_scale=3.0)
    with pytest.warns(ApproximationWarning, match="keeps the determinant"):
        weights = log_weights(uniform, guide)
    scale = poutine.trace(guide).get_trace().nodes["frame_unconstrained"]["fn"].stddev.item()
    # The circle is Cauchy in the chart, so its divergence from a Gaussian is an integral.
    x = torch.linspace(-20, 20, 4001, dtype=torch.float64)
    gaussian = torch.distributions.Normal(0.0, scale).log_prob(x)
    divergence = torch.trapezoid(gaussian.exp() * (gaussian + (math.pi * (1 + x**2)).log()), x)
    assert_mean(weights, -math.log(2) - divergence)


@pytest.mark.parametrize(
    ("stock", "method"),
    [
        (AutoNormal, "polar"),
        (AutoMultivariateNormal, "givens"),
        (AutoLowRankMultivariateNormal, "cayley"),
    ],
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
