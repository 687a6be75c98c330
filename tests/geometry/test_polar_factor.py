from functools import partial

import pytest
import scipy.linalg
import torch
from scipy.spatial.transform import Rotation
from torch.func import jacfwd, jacrev

from tests.support.frames import haar
from torch_stiefel.geometry import polar
from torch_stiefel.geometry.frames import orthonormality_residual
from torch_stiefel.geometry.polar_iteration import (
    iterated_derivative,
    iterated_polar,
    linearised_polar,
)


def with_singular_values(values, n=6):
    values = torch.tensor(values, dtype=torch.float64)
    left = haar(n, len(values))
    right = haar(len(values), len(values))
    return left * values @ right, left @ right


@pytest.mark.parametrize("shape", [(1, 1), (5, 1), (5, 3), (4, 4)])
def test_matches_scipy(shape):
    x = torch.randn(shape, dtype=torch.float64)
    assert polar(x).cpu().numpy() == pytest.approx(scipy.linalg.polar(x.cpu().numpy())[0])


@pytest.mark.parametrize(("dtype", "least"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_ill_conditioning_costs_only_its_first_power(dtype, least):
    x, expected = with_singular_values([1, 0.5, least])
    eps = torch.finfo(dtype).eps
    assert orthonormality_residual(polar(x.to(dtype))) < 20 * eps
    assert (polar(x.to(dtype)) - expected).abs().max() < 5 * eps / least


@pytest.mark.parametrize("values", [[1, 1, 1], [2, 2, 0.5], [3, 2, 1]])
def test_derivatives_at_equal_singular_values(values):
    x = with_singular_values(values, n=4)[0].requires_grad_()
    assert torch.autograd.gradcheck(polar, x, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(polar, x, check_fwd_over_rev=True)


def test_third_derivative_matches_newton_schulz():
    def iterated(x):
        for _ in range(6):
            x = 1.5 * x - 0.5 * x @ x.mT @ x
        return x

    x, direction = with_singular_values([1, 1], n=3)[0], torch.randn(3, 2, dtype=torch.float64)
    zero = x.new_zeros(())
    expected = jacrev(jacrev(jacrev(lambda t: iterated(x + t * direction))))(zero)
    for mode in (jacrev, jacfwd):
        third = mode(mode(mode(lambda t: polar(x + t * direction))))
        torch.testing.assert_close(third(zero), expected)


@pytest.mark.parametrize("x", [torch.zeros(4, 2), torch.ones(4, 2), 1e30 * torch.eye(4, 2)])
def test_degenerate_input_gives_a_frame(x):
    assert orthonormality_residual(polar(x)) < 1e-6


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_non_finite_input_gives_nan(bad):
    x = torch.randn(2, 4, 2)
    x[0, 1, 1] = bad
    assert polar(x)[0].isnan().all()
    torch.testing.assert_close(polar(x)[1], polar(x[1]))


def test_wide_input_is_refused():
    with pytest.raises(ValueError, match="Transpose"):
        polar(torch.ones(2, 3))


@pytest.mark.parametrize("values", [[3], [1, 1, 1], [10, 10, 1], [1e-3, 1e-3, 1e3], [9, 5, 2, 1]])
def test_the_iteration_matches_the_svd_up_to_its_condition_number(values):
    x = torch.stack([with_singular_values(values, n=4)[0] for _ in range(2)])[None]
    direction, bounds = torch.randn_like(x), (max(values) / min(values), 1e-13)
    frame, vjp = linearised_polar(x, *bounds)
    expected = torch.func.vjp(polar, x)[1](direction)[0]
    for found in (frame, iterated_polar(x, *bounds)):
        torch.testing.assert_close(found, polar(x), atol=1e-9, rtol=0)
    for found in (vjp(direction), iterated_derivative(direction, x, *bounds)):
        torch.testing.assert_close(found, expected, atol=1e-8 * expected.norm(), rtol=0)


def test_the_nearest_rotation_is_kabschs():
    x = torch.randn(20, 3, 3, dtype=torch.float64)
    expected = [
        Rotation.align_vectors(one.mT.cpu(), torch.eye(3).cpu())[0].as_matrix() for one in x
    ]
    assert (torch.linalg.det(x) < 0).any()
    for found in (polar(x, special=True), torch.vmap(polar)(x, special=True)):
        torch.testing.assert_close(found, torch.stack([torch.tensor(one) for one in expected]))
    assert polar(-torch.ones(1, 1), special=True).item() == 1
    with pytest.raises(ValueError, match="n × n"):
        polar(x[..., :2], special=True)


@pytest.mark.parametrize("values", [(1, 1, 1), (3, 2, -1), (2, 2, -1), (2, 1, 0), (1, 1, 0)])
def test_the_nearest_rotation_has_derivatives_wherever_it_is_unique(values):
    left, right = torch.tensor(Rotation.random(2, 0).as_matrix())
    x = (left * torch.tensor(values) @ right).requires_grad_()
    nearest = partial(polar, special=True)
    assert torch.autograd.gradcheck(nearest, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(nearest, x, check_fwd_over_rev=True)
