"""The values of the normalisers, against reference data and independent forms."""

import json
import math
import warnings
from pathlib import Path

import mpmath
import pytest
import torch
from scipy import integrate, optimize, special

from tests.support.montecarlo import assert_mean
from torch_stiefel import ApproximationWarning
from torch_stiefel.geometry.frames import uniform_frames
from torch_stiefel.special import log_fisher_normalizer, log_langevin_normalizer
from torch_stiefel.special._exact import by_flow, canonical
from torch_stiefel.special._series import by_series

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.ApproximationWarning")


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def evaluate(kappa, n=None, **options):
    """Value and gradient; on SO(n) if n is not given."""
    kappa = tensor(kappa).clone().requires_grad_()
    if n is None:
        value = log_fisher_normalizer(kappa, **options)
    else:
        value = log_langevin_normalizer(kappa, n, **options)
    return value.detach(), torch.autograd.grad(value.sum(), kappa)[0]


def assert_matches(actual, value, gradient=None):
    torch.testing.assert_close(actual[0], tensor(value), rtol=1e-14, atol=1e-9)
    if gradient is not None:
        torch.testing.assert_close(actual[1], tensor(gradient), rtol=0, atol=1e-10)


def test_reference_values():
    # The file holds the series, summed in 40-digit arithmetic.
    for case in json.loads(Path(__file__).with_name("langevin_normalizer.json").read_text()):
        actual = evaluate(case["concentration"], case["n"])
        assert_matches(actual, case["log_normalizer"], case["gradient"])


@pytest.mark.parametrize("n", [1, 2, 3, 51, 52, 512, 10000])
def test_one_column_is_a_bessel_function(n):
    for kappa in [0, 1e-12, 1, 30, 4000, 1e8]:
        with mpmath.workdps(30):
            z, above = (mpmath.hyp0f1(n / 2 + k, kappa**2 / 4, maxterms=10**6) for k in (0, 1))
            expected = float(mpmath.log(z)), float(kappa / n * above / z)
        assert_matches(evaluate([kappa], n), expected[0], expected[1:])
        if n > 1:
            # A column with no concentration changes nothing, but takes another route.
            assert_matches(evaluate([kappa, 0], n), expected[0], [expected[1], 0])


@pytest.mark.parametrize("n", [2, 3, 4, 9, 300])
@pytest.mark.parametrize("kappa", [(0.5, 0.1), (12, 6), (25, 25), (400, 3), (300, 299)])
def test_two_columns_match_muirheads_series(n, kappa):
    with mpmath.workdps(30):
        a, b, c = mpmath.mpf(kappa[0]) ** 2 / 4, mpmath.mpf(kappa[1]) ** 2 / 4, mpmath.mpf(n) / 2
        total, weight = 0, mpmath.mpf(1)
        for k in range(min(int(kappa[1]) + 20, 200)):
            total += weight * mpmath.hyp0f1(c + 2 * k, a + b)
            weight *= a * b / ((k + 1) * (c - 0.5 + k) * (c + 2 * k) * (c + 2 * k + 1))
        assert_matches(evaluate(kappa, n), float(mpmath.log(total)))


@pytest.mark.parametrize("kappa", [(0, 0, 0), (5, 2, 1), (5, 2, -1), (80, 80, -80), (900, 4, -3)])
def test_rotations_in_space_match_the_bessel_integral(kappa):
    a, b, c = kappa

    def integrand(u):
        return (
            special.i0e((a - b) * (1 - u) / 2)
            * special.i0e((a + b) * (1 + u) / 2)
            * math.exp((b + c) * (u - 1))
        )

    integral = integrate.quad(integrand, -1, 1, epsabs=0, epsrel=1e-12, limit=200)[0]
    assert_matches(evaluate(kappa), math.log(integral / 2) + a + b + c)


@pytest.mark.parametrize(
    ("n", "p", "rotations"),
    [(3, 3, False), (5, 4, False), (12, 9, False), (2, 2, True), (5, 5, True)],
)
def test_matches_monte_carlo(n, p, rotations):
    kappa = torch.linspace(2.5, -1, p, dtype=torch.float64)
    diagonals = uniform_frames(torch.randn(30000, n, p).double(), rotations).diagonal(0, 1, 2)
    value, gradient = evaluate(kappa, None if rotations else n)
    weights = (diagonals @ kappa - value).exp()
    assert_mean(weights, 1.0)
    assert_mean(weights[:, None] * diagonals, gradient)


def slow_rotation_normalizer(kappa):
    """Φ[∅] + Φ[all] from the plain recurrence, with enough digits to outlast its cancellation."""
    n = len(kappa)
    with mpmath.workdps(30 + int(abs(kappa[-1]))):
        term = [mpmath.mpf(subset == 0) for subset in range(2**n)]
        total = term[0]
        for m in range(1, int(1.5 * sum(map(abs, kappa))) + 80):
            term = [
                sum(k * term[s ^ 1 << i] for i, k in enumerate(kappa))
                / (m + s.bit_count() * (n - s.bit_count()))
                for s in range(2**n)
            ]
            total += term[0] + term[-1]
        return float(mpmath.log(total))


@pytest.mark.parametrize(
    "kappa",
    [
        (9, 7, 3, -2),
        (30, 30, 30, -30),
        (70, 60, 60, -59),
        (25, 25, 25, 25, -25),
        (9, 8, 8, 6, 5, -5),
    ],
)
def test_a_large_negative_concentration_does_not_cancel(kappa):
    expected = slow_rotation_normalizer(kappa)
    assert_matches(evaluate(kappa), expected)
    assert_matches(evaluate([-kappa[-1], -kappa[0], *kappa[1:-1]]), expected)


@pytest.mark.parametrize(
    ("n", "p", "rotations"),
    [(4, 2, False), (4, 4, False), (200, 4, False), (10000, 3, False), (7, 6, False), (5, 5, True)],
)
def test_flow_agrees_with_series(n, p, rotations):
    kappa = (9 * torch.rand(3, p).double() - 2).exp()
    kappa[0], kappa[:, 0] = 700, 700
    if rotations:
        kappa[:2, -1] *= -1
        kappa = canonical(kappa)
    assert_matches(by_flow(kappa, n, rotations), *by_series(kappa, n, rotations))


@pytest.mark.parametrize(
    "kappa", [(1e8, 1e8, 1e8), (1e8, 3, 0), (1e8, 1e4, 0.01), (1e8, 1e8, 2), (5e6, 5e6, 5e6 - 1)]
)
def test_flow_agrees_with_the_contour_integral_at_extreme_scales(kappa):
    assert_matches(by_flow(tensor([kappa]), 3, False), *evaluate([kappa], 3))
    mirrored = tensor([kappa]) * tensor([1, 1, -1])
    assert_matches(by_flow(mirrored, 3, True), *evaluate(mirrored))


@pytest.mark.parametrize(
    ("n", "huge", "rest"), [(6, 1, [9, 9, 2, 0.1, 0]), (40, 3, [50, 1, 1]), (9, 6, [4])]
)
def test_huge_concentrations_pin_their_columns(n, huge, rest):
    pinned, free = evaluate([1e8] * huge, n, method="asymptotic"), evaluate(rest, n - huge)
    value, gradient = evaluate([1e8] * huge + rest, n)
    # The columns decouple up to terms of order n² / 1e8.
    assert value.item() == pytest.approx((pinned[0] + free[0]).item(), abs=2e-5)
    torch.testing.assert_close(gradient, torch.cat([pinned[1], free[1]]), rtol=0, atol=5e-8)


@pytest.mark.parametrize(("p", "kappa"), [(7, [4e4, 3, 1]), (16, [20.0, 9, 1])])
def test_wide_frames_reduce_to_narrow_ones(p, kappa):
    value, gradient = evaluate(kappa, 17)
    zeros = [0] * (p - len(kappa))
    assert_matches(evaluate(zeros + kappa, 17), value, [*zeros, *gradient])


def test_twelve_columns_are_exact_to_a_sum_of_ten_thousand():
    kappa = [9000.0, 700, 200, 100]
    value, gradient = evaluate(kappa, 15)
    assert_matches(evaluate(kappa + [0] * 8, 15), value, [*gradient, *[0] * 8])


@pytest.mark.parametrize(("n", "p"), [(3, 1), (3, 2), (6, 2), (6, 4)])
def test_a_fit_recovers_a_concentration_of_500(n, p):
    # To this order the asymptotic mean is exact, and it owes nothing to the recurrence.
    mean = evaluate([500.0] * p, n, method="asymptotic")[1][0].item()
    fitted = optimize.brentq(
        lambda k: evaluate([k] * p, n)[1][0].item() - mean, 100, 2000, xtol=0.01
    )
    assert fitted == pytest.approx(500, abs=1.5)


def test_no_kink_where_series_and_flow_meet():
    # The switch lies near a sum of 65; the batch holds rows on both sides.
    sizes = torch.linspace(20, 70, 501, dtype=torch.float64)
    value, gradient = evaluate(sizes[:, None] * tensor([1, 0.5]), 5)
    assert value.diff(n=6).abs().max() < 1e-9
    assert gradient.diff(n=6, dim=0).abs().max() < 1e-9


def test_asymptotic_form_is_the_limit():
    for n, kappa in [(3, [2.0, 1]), (4, [3.0, 2, 2, 1]), (None, [3.0, 2, -1])]:
        errors = [
            (
                evaluate(size * tensor(kappa), n, method="asymptotic")[0]
                - evaluate(size * tensor(kappa), n)[0]
            ).abs()
            for size in (100, 1000)
        ]
        assert errors[1] < 1e-3
        assert (errors[0] / errors[1]).item() == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize(("n", "bound"), [(9, 0.1), (12, 0.1), (50, 0.01), (None, 0.3)])
def test_saddlepoint_error_is_as_stated(n, bound):
    kappa = tensor([0, 1, 3, 10, 30, 100])[:, None] * torch.linspace(1, 0.2, 9).double()
    assert (evaluate(kappa, n, method="saddlepoint")[0] - evaluate(kappa, n)[0]).abs().max() < bound


def test_saddlepoint_follows_a_negative_tie_on_rotations():
    kappa = tensor([3, 30, 300])[:, None] * tensor([1] * 7 + [-1])
    assert (evaluate(kappa, method="saddlepoint")[0] - evaluate(kappa)[0]).abs().max() < 1.5


def test_past_the_exact_range_it_warns_and_hands_over_smoothly():
    sums = tensor([19999.9, 20000.1, 25000, 29999.9, 30000.1, 1e9])
    kappa = sums[:, None] * tensor([0.9996, 0.0004] + [0] * 7)
    with pytest.warns(ApproximationWarning, match="saddlepoint"):
        value, gradient = evaluate(kappa, 9)
    exact, rough = evaluate(kappa[:, :2], 9)[0], evaluate(kappa, 9, method="saddlepoint")[0]
    share = (value - exact) / (rough - exact)
    torch.testing.assert_close(share, tensor([0, 0, 0.5, 1, 1, 1]), rtol=0, atol=1e-6)
    assert (gradient[[0, 3]] - gradient[[1, 4]]).abs().max() < 1e-5


def test_a_hundred_columns_allocate_no_subsets():
    kappa = torch.full((100,), 1e-2)
    with pytest.warns(ApproximationWarning, match="100 columns"):
        value = evaluate(kappa, 200)[0]
    assert value.item() == pytest.approx(100 * 1e-4 / 400, rel=1e-5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert evaluate(kappa, 200, method="saddlepoint")[0] == value
