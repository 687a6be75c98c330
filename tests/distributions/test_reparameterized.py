"""The distributions on frames that have `rsample`, and compiling losses through draws."""

import math

import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from torch.distributions import LowRankMultivariateNormal, biject_to, constraints, kl_divergence

from tests.support.montecarlo import assert_mean, standard_error
from torch_stiefel.distributions import (
    Bingham,
    CayleyNormal,
    GrassmannUniform,
    MatrixAngularGaussian,
    MatrixFisher,
    MatrixLangevin,
    StiefelUniform,
    VonMisesFisher,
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


@pytest.mark.parametrize(
    "values",
    [(0, 0, 0), (4, 4, 4), (9, 3, 1), (5, 5, -5), (6, 2, 0), (1e5, 3e4, 1), (8, 8), (12, 0.5)],
    ids=str,
)
def test_gradients_of_rotations_are_unbiased(values):
    p, kind = len(values), MatrixFisher if len(values) == 3 else MatrixLangevin
    left, right = StiefelUniform(3, 3, special=True, dtype=torch.float64).sample((2,))
    parameter = left[:, :p] * left.new_tensor(values) @ (right if p == 3 else frame(2, 2))
    copies, direction = parameter.repeat(2000, 1, 1).requires_grad_(), torch.randn(3, p).double()
    (pathwise,) = torch.autograd.grad((kind(copies).rsample() * direction).sum(), copies)
    (expected,) = torch.autograd.grad(kind(parameter.requires_grad_()).mean, parameter, direction)
    assert expected.abs().max() > 10 * standard_error(pathwise).max()
    assert_mean(pathwise * max(1, values[0]), expected * max(1, values[0]))


@pytest.mark.parametrize("eigenvalues", [(0, 0, 0, 0), (9, 9, 2, -4)], ids=str)
def test_gradients_of_quaternions_are_unbiased(eigenvalues):
    axes, direction = frame(4, 4), torch.randn(4, 4).double()
    quadratic = axes * axes.new_tensor(eigenvalues) @ axes.T
    copies = quadratic.repeat(2000, 1, 1).requires_grad_()
    draws = Bingham(copies).rsample()
    (pathwise,) = torch.autograd.grad((draws * (direction @ draws)).sum(), copies)
    _, expected = torch.autograd.functional.hvp(
        lambda x: Bingham(x).log_normalizer, quadratic, direction
    )
    assert_mean(pathwise, expected)


def test_a_matrix_fisher_guide_finds_a_conjugate_posterior():
    likelihood = 4 * frame(3, 3) + torch.randn(3, 3).double()

    def model():
        rotation = pyro.sample("rotation", StiefelUniform(3, 3, special=True, dtype=torch.float64))
        pyro.factor("data", (likelihood * rotation).sum((-2, -1)))

    def guide():
        pyro.sample("rotation", MatrixFisher(pyro.param("F", torch.eye(3).double())))

    elbo = Trace_ELBO(num_particles=100, vectorize_particles=True, max_plate_nesting=0)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.3, "betas": (0.5, 0.9)}), elbo)
    for _ in range(40):
        svi.step()
    start, end = (MatrixFisher(x) for x in (torch.eye(3).double(), pyro.param("F")))
    exact = MatrixFisher(likelihood)
    assert kl_divergence(end, exact) < 0.3 < 3 < kl_divergence(start, exact)


def test_other_shapes_have_no_rsample():
    for distribution in (MatrixLangevin(torch.eye(3)), Bingham(torch.eye(3))):
        assert not distribution.has_rsample
        with pytest.raises(NotImplementedError, match="rsample"):
            distribution.rsample()


def test_losses_compile_as_one_graph(monkeypatch):
    # Compiling switches validation off for the process.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)

    def loss(x):
        rotations = MatrixFisher(x)
        vectors = VonMisesFisher(torch.nn.functional.normalize(x[:, 0], dim=-1), x[:, 1, 1].exp())
        draws = rotations.rsample()
        return draws[:, 0, 1] + vectors.rsample()[:, 0] + rotations.log_prob(draws)

    parameter = torch.randn(3, 3).double()
    copies = parameter.repeat(1500, 1, 1).requires_grad_()
    torch._dynamo.mark_dynamic(copies, 0)  # As after a last, smaller batch.
    compiled = torch.compile(loss, fullgraph=True, backend="eager")
    value, expected = compiled(copies), loss(copies)
    ours, theirs = (
        torch.cat([y[:, None], torch.autograd.grad(y.sum(), copies)[0].flatten(1)], 1)
        for y in (value, expected)
    )
    assert_mean(ours, theirs.mean(0), standard_error(theirs))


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
