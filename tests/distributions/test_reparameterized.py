"""The distributions with `rsample`: MACG, the Cayley normal, and uniform subspaces."""

import math

import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from torch.distributions import LowRankMultivariateNormal, biject_to, constraints

from tests.support.montecarlo import assert_mean, standard_error
from torch_stiefel.distributions import (
    CayleyNormal,
    GrassmannUniform,
    MatrixAngularGaussian,
    MatrixLangevin,
    StiefelUniform,
)
from torch_stiefel.transforms import CayleyTransform


def frame(n, p):
    return StiefelUniform(n, p, dtype=torch.float64).sample()


@pytest.mark.parametrize(
    "build",
    [
        lambda t: MatrixAngularGaussian(torch.diag_embed((t * torch.arange(3)).exp()), 2),
        lambda t: CayleyNormal(
            torch.eye(3, 2).double(), t / 2, factor=(t / 4).unsqueeze(-1).expand(-1, 3, 1)
        ),
    ],
    ids=["angular gaussian", "cayley normal"],
)
def test_pathwise_gradient_equals_the_score_function_one(build):
    t = torch.full((20000, 1), 0.7, dtype=torch.float64, requires_grad=True)
    distribution = build(t)
    draws = distribution.rsample()
    target = draws[:, 0].square().sum(-1)
    (pathwise,) = torch.autograd.grad(target.sum(), t, retain_graph=True)
    (score,) = torch.autograd.grad(distribution.log_prob(draws.detach()).sum(), t)
    scored = score * (target - target.mean()).detach()[:, None]
    assert pathwise.mean().abs() > 20 * standard_error(pathwise)
    assert_mean(pathwise, scored.mean(0), standard_error(scored))


def test_angular_gaussian_depends_only_on_the_span_and_the_shape_of_the_covariance():
    factor = torch.randn(4, 4).double().tril().abs()
    distribution, value = MatrixAngularGaussian(None, 2, scale_tril=factor), frame(4, 2)
    scaled = MatrixAngularGaussian(7 * distribution.covariance, 2)
    torch.testing.assert_close(scaled.log_prob(value @ frame(2, 2)), distribution.log_prob(value))
    with pytest.raises(ValueError, match="multiple of the identity"):
        MatrixAngularGaussian(torch.ones(3, 3), 1)
    with pytest.raises(ValueError, match="either"):
        MatrixAngularGaussian(None, 1)


def test_cayley_normal_is_a_gaussian_in_the_chart():
    base, scale, factor = frame(5, 2), torch.rand(7).double() + 0.1, torch.randn(7, 2).double()
    gaussian = LowRankMultivariateNormal(torch.zeros(7).double(), factor, scale.square())
    chart, x = CayleyTransform(5, 2, base), gaussian.sample((6,))
    density = CayleyNormal(base, scale, factor=factor).log_prob(chart(x))
    torch.testing.assert_close(density, gaussian.log_prob(x) - chart.log_abs_det_jacobian(x))


@pytest.mark.parametrize(
    "value", [torch.tensor([1.0, 1, -1]).diag(), -torch.eye(3, 2)], ids=["reflection", "antipode"]
)
def test_cayley_normal_has_no_mass_where_its_chart_does_not_reach(value):
    scale = torch.tensor(0.3, requires_grad=True)
    base = torch.eye(*value.shape)
    density = CayleyNormal(base, scale).log_prob(torch.stack([value, base]))
    assert density[0] == -math.inf
    assert torch.autograd.grad(density[1], scale)[0].item() == pytest.approx(-3 / 0.3)


def test_cayley_normal_guide_finds_the_spread_of_a_langevin_distribution():
    base, kappa = frame(3, 1), 100.0

    def model():
        pyro.sample("frame", MatrixLangevin(kappa * base))

    def guide():
        scale = pyro.param("scale", base.new_tensor(0.2), constraint=constraints.positive)
        pyro.sample("frame", CayleyNormal(base, scale))

    elbo = Trace_ELBO(num_particles=500, vectorize_particles=True, max_plate_nesting=0)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.2, "betas": (0.5, 0.999)}), elbo)
    losses = [svi.step() for _ in range(50)]
    assert pyro.param("scale").item() == pytest.approx(0.5 / math.sqrt(kappa), rel=0.1)
    # Both densities are normalised, so the loss is a KL divergence.
    assert abs(sum(losses[-10:]) / 10) < 0.02


def test_subspaces_are_uniform():
    n, p = 5, 2
    distribution = GrassmannUniform(n, p, dtype=torch.float64).expand((2,))
    draws = distribution.sample((4000,))
    projectors = draws @ draws.mT
    assert_mean(projectors, p / n * torch.eye(n).double())
    assert_mean(projectors.diagonal(0, -2, -1).square(), p * (p + 2) / (n * (n + 2)))
    assert torch.equal(distribution.log_prob(draws), torch.zeros(4000, 2).double())
    # A draw is the frame that the site's chart gives for its subspace.
    chart = biject_to(distribution.support)
    assert chart.inv(draws).shape == (4000, 2, p * (n - p))
    torch.testing.assert_close(chart(chart.inv(draws)), draws)
    with pytest.raises(ValueError, match="p < n"):
        GrassmannUniform(3, 3)
