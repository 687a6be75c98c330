"""Each closed-form log-Jacobian against autograd, quadrature and uniform draws."""

import math

import pytest
import torch
from scipy import integrate
from torch.distributions import Chi2, Normal, StudentT

from tests.support.frames import haar
from tests.support.montecarlo import assert_mean
from torch_stiefel import geometry
from torch_stiefel.geometry.cayley import cayley_frame
from torch_stiefel.transforms import (
    CayleyTransform,
    GivensTransform,
    GrassmannCayleyTransform,
    PolarTransform,
    autograd_log_jacobian,
)

SIZES = [(2, 1), (2, 2), (3, 2), (3, 3), (6, 1), (7, 3), (5, 5)]
DOUBLE = {"dtype": torch.float64}


def dimension(n, p):
    return n * p - p * (p + 1) // 2


@pytest.mark.parametrize(("n", "p"), SIZES)
def test_cayley_matches_autograd(n, p):
    chart = CayleyTransform(n, p, haar(n, p))
    x = torch.randn(2, 3, dimension(n, p), **DOUBLE)
    torch.testing.assert_close(chart.log_abs_det_jacobian(x), autograd_log_jacobian(chart, x))


def test_cayley_is_the_square_cayley_transform_of_a_skew_matrix():
    skew, tilt = torch.randn(2, 2, **DOUBLE), torch.randn(3, 2, **DOUBLE)
    skew = skew - skew.mT
    full = torch.zeros(5, 5, **DOUBLE)
    full[:2, :2], full[2:, :2], full[:2, 2:] = skew, tilt, -tilt.mT
    identity = torch.eye(5, **DOUBLE)
    expected = ((identity + full) @ (identity - full).inverse())[:, :2]
    x = torch.cat([skew[1, :1], tilt.flatten()])
    torch.testing.assert_close(CayleyTransform(5, 2)(x), expected)


@pytest.mark.parametrize(("n", "p"), SIZES)
def test_givens_matches_autograd_once_the_radii_are_integrated_out(n, p):
    chart = GivensTransform(n, p)
    first, second = torch.triu_indices(p, n, 1)
    circular = (second == first + 1).nonzero().squeeze(-1)

    def on_circles(z, radius=1.0):
        turns = z[circular]
        return torch.cat([z.scatter(0, circular, radius * turns.sin()), radius * turns.cos() - 1])

    z = torch.randn(dimension(n, p), **DOUBLE)
    at_one = chart.log_abs_det_jacobian(on_circles(z))

    def one_ring(radius):
        change = (chart.log_abs_det_jacobian(on_circles(z, radius)) - at_one) / len(circular)
        return radius * change.exp().item()

    marginal = at_one + len(circular) * math.log(integrate.quad(one_ring, 0.2, 2.2)[0])
    torch.testing.assert_close(marginal, autograd_log_jacobian(lambda z: chart(on_circles(z)), z))


@pytest.mark.parametrize(("n", "p"), [(3, 1), (4, 2), (7, 3)])
def test_grassmann_matches_the_invariant_measure_and_the_bounded_chart(n, p):
    chart = GrassmannCayleyTransform(n, p)
    x = torch.randn(p * (n - p), **DOUBLE)
    volume = geometry.log_volume(n, p) - geometry.log_volume(p, p)
    # Distance between projectors is √2 times the invariant one.
    jacobian = torch.func.jacrev(lambda x: (chart(x) @ chart(x).mT).flatten() / 2**0.5)(x)
    expected = (jacobian.mT @ jacobian).logdet() / 2 - volume
    torch.testing.assert_close(chart.log_abs_det_jacobian(x), expected)

    def tilt(x):
        matrix = x.view(n - p, p)
        values, vectors = torch.linalg.eigh(matrix.mT @ matrix)
        return matrix @ (vectors / (1 + (1 + values).sqrt())) @ vectors.mT

    torch.testing.assert_close(chart(x), cayley_frame(torch.zeros(p, p, **DOUBLE), tilt(x)))
    squares = torch.linalg.svdvals(tilt(x)).square()
    bounded = (
        p * (n - p) * math.log(2)
        - (n - 1) * squares.log1p().sum()
        + (-squares.outer(squares)).log1p().triu(1).sum()
    )
    inner = torch.func.jacrev(lambda x: tilt(x).flatten())(x).logdet()
    torch.testing.assert_close(chart.log_abs_det_jacobian(x), bounded + inner - volume)
    turned = chart(x) @ haar(p, p)
    torch.testing.assert_close(chart.inv(turned), x)


@pytest.mark.parametrize(
    "transform",
    [
        CayleyTransform(2, 1),
        CayleyTransform(2, 2),
        CayleyTransform(3, 1),
        GivensTransform(2, 1),
        GivensTransform(2, 2),
        GivensTransform(3, 1),
        GrassmannCayleyTransform(2, 1),
        GrassmannCayleyTransform(3, 1),
        GrassmannCayleyTransform(3, 2),
        PolarTransform(2, 1),
        PolarTransform(3, 1),
        PolarTransform(2, 1, repulsion=0),
    ],
    ids=repr,
)
def test_density_integrates_to_one_by_quadrature(transform):
    shape = transform.inverse_shape((transform.n, transform.p))
    if transform.bijective:  # Heavy tails: a grid that is even in asinh x.
        grid = torch.linspace(-16, 16, 161, **DOUBLE)
        nodes, weights = grid.sinh(), grid.cosh() * (grid[1] - grid[0])
        axes = [(nodes, weights)] * shape.numel()
    else:
        ranges = [(-14, 14, 71)] * shape.numel()
        if isinstance(transform, GivensTransform):
            ranges[0] = ranges[-1] = (-3, 2, 61)
        grids = [torch.linspace(*bounds, **DOUBLE) for bounds in ranges]
        axes = [(grid, (grid[1] - grid[0]).expand_as(grid)) for grid in grids]
    x, weights = (
        torch.cartesian_prod(*part).reshape(-1, len(axes)) for part in zip(*axes, strict=True)
    )
    density = transform.log_abs_det_jacobian(x.view(-1, *shape)).exp()
    assert (density * weights.prod(-1)).sum().item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("n", "p"), [(3, 2), (3, 3), (4, 2)])
@pytest.mark.parametrize("kind", [CayleyTransform, GrassmannCayleyTransform])
def test_chart_density_is_that_of_uniform_frames(kind, n, p):
    # E[g(x) / f(x)] = 1 for a light-tailed density g only if f is the normalised density of x.
    chart = kind(n, p)
    x = chart.inv(haar(n, p, special=n == p, batch=(40000,)))
    light = Normal(torch.tensor(0.0, **DOUBLE), 0.6).log_prob(x).sum(-1)
    assert_mean((light - chart.log_abs_det_jacobian(x)).exp(), 1.0)


@pytest.mark.parametrize(("n", "p", "repulsion"), [(3, 2, 0), (3, 2, 2), (3, 3, 1), (6, 3, 2)])
def test_polar_density_integrates_to_one_and_makes_frames_uniform(n, p, repulsion):
    transform = PolarTransform(n, p, repulsion=repulsion)
    shift = -math.sqrt(n + repulsion) * torch.eye(n, p, **DOUBLE)
    proposal = StudentT(30.0, shift, math.sqrt(1 + repulsion / n))
    x = proposal.sample((40000,))
    weights = (transform.log_abs_det_jacobian(x) - proposal.log_prob(x).sum((-2, -1))).exp()
    assert_mean(weights, 1.0)
    assert_mean(weights[:, None, None] * transform(x) ** 4, 3 / (n * (n + 2)))


def test_polar_radius_is_chi_distributed():
    transform = PolarTransform(4, 1, repulsion=7)
    matrix = torch.randn(5, 4, 1, **DOUBLE)
    square = matrix.square().sum((-2, -1))
    radial = Chi2(torch.tensor(11.0, **DOUBLE)).log_prob(square) + (2 * square.sqrt()).log()
    expected = radial - 1.5 * square.log() - math.log(2 * math.pi**2)
    x = matrix - math.sqrt(11) * torch.eye(4, 1, **DOUBLE)
    torch.testing.assert_close(transform.log_abs_det_jacobian(x), expected)


def test_autograd_log_jacobian_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="spare"):
        autograd_log_jacobian(GivensTransform(3, 1), torch.zeros(3))
    with pytest.raises(ValueError, match="limit"):
        autograd_log_jacobian(CayleyTransform(20000, 1), torch.zeros(19999))
