import math

import mpmath
import pytest
import torch
from scipy import integrate, special

from tests.support.montecarlo import assert_mean
from torch_stiefel.special import log_bingham_normalizer, log_langevin_normalizer
from torch_stiefel.special.bingham import log_fisher_bingham_normalizer


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (2, 1), (3, 1), (4, 2), (5, 1), (40, 7), (2000, 1)])
def test_two_distinct_eigenvalues_give_kummers_function(n, k):
    # Near n/2 the saddle is about to stick to the top eigenvalue, the hardest case.
    sizes = [-1e8, -300.0, -1.0, 0.0, 1e-9, 3.0, 0.49 * n, 0.5 * n, 0.55 * n, 2.0 * n, 1e8]
    size = tensor(sizes).requires_grad_()
    value = log_bingham_normalizer(size[:, None] * (torch.arange(n) < k))
    (derivative,) = torch.autograd.grad(value.sum(), size)
    with mpmath.workdps(30):
        exact = [mpmath.hyp1f1(k / 2, n / 2, x, maxterms=10**6) for x in sizes]
        above = [mpmath.hyp1f1(k / 2 + 1, n / 2 + 1, x, maxterms=10**6) for x in sizes]
        logs = [float(mpmath.log(z)) for z in exact]
        derivatives = [float(k / n * a / z) for a, z in zip(above, exact, strict=True)]
    torch.testing.assert_close(value, tensor(logs), rtol=1e-11, atol=1e-10)
    torch.testing.assert_close(derivative, tensor(derivatives), rtol=0, atol=1e-10)


@pytest.mark.parametrize(("a", "b"), [(1.0, 2.5), (0.01, 900.0), (40.0, 40.0)])
def test_matches_quadrature_on_the_sphere(a, b):
    def ring(t):
        return math.exp(-a * (1 - t * t)) * special.i0e((b - a) * (1 - t * t) / 2)

    expected = math.log(integrate.quad(ring, 0, 1, epsabs=0, epsrel=1e-12, points=[0.99])[0])
    assert log_bingham_normalizer(tensor([-a, 0, -b])).item() == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("n", [1, 2, 3, 12, 300])
def test_a_linear_term_alone_gives_the_von_mises_fisher_constant(n):
    kappa = tensor([0, 0.1, 5, n, 1e3, 1e7])[:, None]
    direction = torch.nn.functional.normalize(torch.randn(n, dtype=torch.float64), dim=0)
    value = log_fisher_bingham_normalizer(torch.zeros(n, n).double(), kappa * direction)
    torch.testing.assert_close(value, log_langevin_normalizer(kappa, n), rtol=1e-11, atol=1e-10)


@pytest.mark.parametrize("scale", [1.0, 30.0, 3000.0])
def test_both_terms_match_quadrature_on_the_circle(scale):
    matrix, linear = scale * torch.randn(20, 2, 2).double(), scale * torch.randn(20, 2).double()
    matrix = matrix + matrix.mT
    angles = torch.arange(4096).double() * (2 * math.pi / 4096)
    points = torch.stack([angles.cos(), angles.sin()])
    exponent = (points * (matrix @ points)).sum(1) + linear @ points
    expected = exponent.logsumexp(-1) - math.log(4096)
    value = log_fisher_bingham_normalizer(matrix, linear)
    torch.testing.assert_close(value, expected, rtol=1e-11, atol=1e-10)


def test_both_terms_match_monte_carlo():
    matrix, linear = torch.randn(6, 6).double() / 2, torch.randn(6).double()
    matrix = matrix + matrix.T
    points = torch.nn.functional.normalize(torch.randn(100000, 6).double(), dim=-1)
    weights = ((points @ matrix + linear) * points).sum(-1).exp()
    assert_mean(weights, log_fisher_bingham_normalizer(matrix, linear).exp())


@pytest.mark.parametrize("eigenvalues", [[0.0, 0, 0], [2.0, 2, -1], [3.0, 1, 0]])
def test_two_derivatives_in_the_matrix_survive_ties(eigenvalues):
    def function(matrix, linear):
        return log_fisher_bingham_normalizer(matrix + matrix.T, linear)

    inputs = tensor(eigenvalues).diag().requires_grad_(), tensor([1, -2, 0]).requires_grad_()
    assert torch.autograd.gradcheck(function, inputs)
    assert torch.autograd.gradgradcheck(function, inputs)
