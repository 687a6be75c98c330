import mpmath
import pytest
import torch

from torch_stiefel.special import log_bessel_i
from torch_stiefel.special.bessel import log_sphere_normalizer

ARGUMENTS = [1e-12, 0.3, 7.0, 24.999, 25.0, 25.001, 90.0, 3e3, 1e8]


def exact(order, x):
    with mpmath.workdps(40):
        value = mpmath.besseli(order, x, maxterms=10**6)
        above = mpmath.besseli(order + 1, x, maxterms=10**6)
        return float(mpmath.log(value)), float(above / value + mpmath.mpf(order) / x)


@pytest.mark.parametrize("copies", [1, 40], ids=["powers", "horner"])
@pytest.mark.parametrize("order", [-0.5, 0, 0.5, 1, 7.3, 24.5, 25, 255])
def test_matches_mpmath(order, copies):
    x = torch.tensor(ARGUMENTS * copies, dtype=torch.float64, requires_grad=True)
    value = log_bessel_i(order, x)
    (derivative,) = torch.autograd.grad(value.sum(), x)
    expected = torch.tensor([exact(order, a) for a in ARGUMENTS] * copies, dtype=torch.float64)
    torch.testing.assert_close(value, expected[:, 0], rtol=1e-13, atol=1e-13)
    torch.testing.assert_close(derivative, expected[:, 1], rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("n", [2, 9, 200])
def test_scaled_form_keeps_its_digits(n):
    kappa = torch.tensor([2.0, 40.0, 1e17], dtype=torch.float64)
    with mpmath.workdps(50):
        expected = [
            float(mpmath.log(mpmath.hyp0f1(n / 2, mpmath.mpf(k) ** 2 / 4)) - k)
            for k in kappa.tolist()
        ]
    scaled = log_sphere_normalizer(kappa, n, scaled=True)
    torch.testing.assert_close(scaled, kappa.new_tensor(expected), rtol=1e-13, atol=1e-13)


def test_keeps_dtype_and_refuses_bad_input():
    assert log_bessel_i(1, torch.ones(2, 3)).dtype == torch.float32
    with pytest.raises(ValueError, match="order"):
        log_bessel_i(-1, torch.ones(1))
    with pytest.raises(TypeError, match="tensor"):
        log_bessel_i(1, 2.0)
