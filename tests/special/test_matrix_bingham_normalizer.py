import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.montecarlo import assert_mean
from tests.support.orientations import uniform_frames
from torch_stiefel import ApproximationWarning
from torch_stiefel.special import log_bingham_normalizer, log_matrix_bingham_normalizer

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.ApproximationWarning")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def gaussian_limit(a, b):
    """For distinct descending a and positive b: each pair of rows holds one Gaussian angle."""
    n, p = len(a), len(b)
    gaps = [
        (a[j] - a[i]) * (b[j] - (b[i] if i < p else 0)) for j in range(p) for i in range(j + 1, n)
    ]
    spheres = sum(math.lgamma((n - j) / 2) - math.lgamma(0.5) for j in range(p))
    return a[:p] @ b + spheres - torch.stack(gaps).log().sum() / 2


@pytest.mark.parametrize("weights", [(20, 7), (3, -4), (60, 60)])
def test_matches_quadrature_over_three_by_two_frames(weights):
    a, b = tensor([5, 2, -1]), tensor(weights)
    heights, masses = (tensor(x) for x in np.polynomial.legendre.leggauss(200))
    z, angle = torch.meshgrid(heights, torch.arange(200).double() * math.pi / 200, indexing="ij")
    radius = (1 - z.square()).sqrt()
    # Given the normal to the frame's plane, the turn within it gives a Bessel function.
    east = torch.stack([-angle.sin(), angle.cos(), 0 * z], -1)
    north = torch.stack([z * angle.cos(), z * angle.sin(), -radius], -1)
    xx, yy, xy = east.square() @ a, north.square() @ a, (east * north) @ a
    swing = torch.hypot((xx - yy) / 2, xy) * (b[0] - b[1]).abs()
    logs = (xx + yy) / 2 * b.sum() + swing + torch.special.i0e(swing).log()
    expected = (logs + (masses / 400).log()[:, None]).logsumexp((0, 1))
    torch.testing.assert_close(log_matrix_bingham_normalizer(a, b), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("n", "p"), [(4, 4), (6, 3), (20, 2), (7, 4)])
def test_value_and_gradient_match_monte_carlo(n, p):
    a, b = torch.randn(n).double().requires_grad_(), torch.randn(p).double().requires_grad_()
    value = log_matrix_bingham_normalizer(a, b)
    expected = torch.cat([value.new_ones(1), *torch.autograd.grad(value, (a, b))])
    with torch.no_grad():
        squares = uniform_frames(20000, n, p).square()
        ratios = (squares @ b @ a - value).exp()[:, None]
        assert_mean(ratios * torch.cat([ratios**0, squares @ b, a @ squares], -1), expected)


@pytest.mark.parametrize(
    ("n", "p", "size"), [(4, 2, 1e8), (5, 3, -300), (50, 2, 150), (12, 3, -40), (6, 5, 9)]
)
def test_one_distinct_eigenvalue_gives_the_constant_of_a_sphere(n, p, size):
    spike, b = size * (torch.arange(n) == 1).double(), torch.linspace(1, -0.5, p).double()
    padded = torch.nn.functional.pad(b, (0, n - p))
    values = log_matrix_bingham_normalizer(spike, torch.stack([b, b**0]))
    kummer = float(mpmath.log(mpmath.hyp1f1(p / 2, n / 2, size)))
    expected = tensor([log_bingham_normalizer(size * padded), kummer])
    torch.testing.assert_close(values, expected, rtol=1e-13, atol=1e-9)


@pytest.mark.parametrize(
    ("n", "p", "method"), [(4, 2, "auto"), (4, 4, "auto"), (40, 9, "saddlepoint")]
)
def test_high_concentration_has_the_gaussian_limit(n, p, method):
    a, b = 1e8 * torch.linspace(1, 0, n).double(), torch.linspace(2, 1, p).double()
    value = log_matrix_bingham_normalizer(a.flip(0), b, method=method)
    torch.testing.assert_close(value, gaussian_limit(a, b), rtol=0, atol=1e-3)


@settings(max_examples=15)
@given(
    n=st.integers(1, 5),
    batch=st.lists(st.integers(0, 2), max_size=2),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    scale=st.sampled_from([0.0, 1e-12, 3.0]),
)
def test_shapes_and_symmetries(n, batch, dtype, scale):
    a, b = scale * torch.randn(*batch, n, dtype=dtype), torch.randn(n, dtype=dtype)
    value = log_matrix_bingham_normalizer(a, b)
    assert (value.shape, value.dtype) == (tuple(batch), dtype)
    torch.testing.assert_close(value, log_matrix_bingham_normalizer(-b / 4, -4 * a.flip(-1)))


@pytest.mark.parametrize(("n", "p"), [(3, 2), (5, 5), (8, 3), (24, 2)])
def test_the_saddlepoint_is_close_at_every_concentration(n, p):
    a = tensor([0, 0.1, 3, 30])[:, None, None] * torch.linspace(1, -1, n).double()
    b = torch.stack([torch.linspace(1, last, p) for last in (1, 0.2, -1)]).double()
    errors = log_matrix_bingham_normalizer(a, b, method="saddlepoint")
    errors -= log_matrix_bingham_normalizer(a, b)
    assert errors[:2].abs().max() < 0.01 and errors.abs().max() < 0.5


def test_past_the_exact_range_it_warns():
    for n, p, size in [(200, 3, 1.0), (20, 2, 1e5)]:
        a, b = size * torch.randn(n).double(), torch.ones(p).double()
        with pytest.warns(ApproximationWarning, match="saddlepoint"):
            value = log_matrix_bingham_normalizer(a, b)
        torch.testing.assert_close(value, log_matrix_bingham_normalizer(a, b, method="saddlepoint"))
    with pytest.raises(ValueError, match="p ≤ n"):
        log_matrix_bingham_normalizer(torch.ones(2), torch.ones(3))
