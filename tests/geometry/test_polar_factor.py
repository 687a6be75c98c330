import pytest
import scipy.linalg
import torch
from torch.func import jacfwd, jacrev

from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.geometry import polar
from torch_stiefel.geometry.frames import orthonormality_residual


def with_singular_values(values, n=6):
    values = torch.tensor(values, dtype=torch.float64)
    left = StiefelUniform(n, len(values), dtype=torch.float64).sample()
    right = StiefelUniform(len(values), len(values), dtype=torch.float64).sample()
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
