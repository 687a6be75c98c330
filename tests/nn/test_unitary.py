"""Complex weights."""

import copy
import math

import pytest
import scipy.linalg
import torch
from torch import nn
from torch.testing import assert_close

from tests.support.layers import moved, parameter_of, residual, train
from tests.support.montecarlo import assert_mean
from torch_stiefel.nn import (
    Cayley,
    Polar,
    StiefelLinear,
    freeze,
    log_jacobian,
    orthogonal,
    reanchor,
)

COMPLEX = {"dtype": torch.complex128}


@pytest.fixture(params=["cayley", "polar"])
def method(request):
    return request.param


@pytest.mark.parametrize("size", [(2, 5), (5, 2), (3, 3), (96, 96), (96, 100)])
def test_values_and_derivatives(method, size):
    layer = nn.Linear(*size, **COMPLEX)
    expected = torch.tensor(scipy.linalg.polar(layer.weight.numpy(force=True))[0])
    assert_close(orthogonal(layer, method=method).weight, expected)
    assert residual(moved(layer, scale=0.5 / max(size)).weight) < 1e-13
    function, x = layer.parametrizations.weight[0], parameter_of(layer)
    assert torch.autograd.gradcheck(function, x, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, x, fast_mode=True)


@pytest.mark.parametrize("size", [(2, 5), (3, 3)])
def test_training_reaches_any_unitary_weight_and_keeps_it(method, size):
    layer, other = (StiefelLinear(*size, method=method, dtype=torch.complex64) for _ in range(2))
    other.reset_parameters()
    target, optimizer = other.weight.detach(), torch.optim.SGD(layer.parameters(), 0.2)
    for _ in range(10):
        train(optimizer, lambda: (layer.weight - target).abs().square().sum(), 10)
        reanchor(layer)
    assert_close(layer.weight, target, atol=1e-4, rtol=0)
    wider = copy.deepcopy(layer).to(torch.complex128)
    assert residual(wider.weight) < 1e-13
    nn.init.eye_(layer.weight)
    assert_close(freeze(layer).weight, torch.eye(*size[::-1], dtype=torch.complex64))


def test_only_cayley_and_polar_can_be_cast_to_complex(method):
    layer, givens = moved(StiefelLinear(2, 5, method=method)), StiefelLinear(2, 5, method="givens")
    weight = layer.weight
    assert_close(layer.to(torch.complex64).weight, weight + 0j)
    with pytest.raises(TypeError, match="real"):
        givens.to(torch.complex64)
    assert residual(givens.weight) < 1e-6 and not givens.weight.is_complex()


@pytest.mark.parametrize(("n", "p"), [(1, 1), (3, 1), (4, 2), (3, 3)])
def test_the_cayley_log_jacobian_matches_autograd(n, p):
    layer = moved(StiefelLinear(p, n, **COMPLEX))
    function = layer.parametrizations.weight[0]
    jacobian = torch.autograd.functional.jacobian(
        lambda x: torch.view_as_real(function(torch.view_as_complex(x))),
        torch.view_as_real(parameter_of(layer)),
    )
    stretches = torch.linalg.svdvals(jacobian.view(2 * n * p, -1))[: 2 * n * p - p * p]
    volume = math.prod(2 * math.pi**k / math.factorial(k - 1) for k in range(n - p + 1, n + 1))
    assert_close(log_jacobian(layer), stretches.log().sum() - math.log(volume))


def test_the_cayley_density_of_a_phase_is_cauchy():
    angle = torch.tensor(1.3, dtype=torch.float64)
    expected = torch.distributions.Cauchy(0.0, 2.0).log_prob(angle)
    assert_close(Cayley().log_jacobian(1j * angle.view(1, 1)), expected)


@pytest.mark.parametrize(("n", "p"), [(2, 1), (2, 2)])
def test_the_polar_log_jacobian_is_a_density(n, p):
    spread = 0.75
    matrices = spread * torch.randn(100000, n, p, **COMPLEX)
    proposal = -(matrices.abs() / spread).square().sum((1, 2)) - n * p * math.log(
        math.pi * spread**2
    )
    x = matrices - torch.eye(n, p)
    assert_mean((Polar(stack=True).log_jacobian(x) - proposal).exp(), 1.0)
