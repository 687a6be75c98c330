"""The normalisers as tensor functions: derivatives, batches, `vmap`, tracing and bad input."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.fx.experimental.proxy_tensor import make_fx

from torch_stiefel.special import (
    log_bingham_normalizer,
    log_fisher_normalizer,
    log_langevin_normalizer,
    log_matrix_bingham_normalizer,
)
from torch_stiefel.special.spectral import spectral_value


def langevin(n, **options):
    return partial(log_langevin_normalizer, n=n, **options)


def bingham(n, **options):
    return lambda x: log_matrix_bingham_normalizer(x[..., 1 : n + 1], x[..., [0, -1]], **options)


ROUTES = {
    "bessel": (langevin(5), [7.0]),
    "bessel at zero": (langevin(5), [0.0]),
    "debye at zero": (langevin(80), [0.0]),
    "O(2)": (langevin(2), [3.0, 3.0]),
    "contour": (langevin(3), [12.0, 0.0]),
    "O(3)": (langevin(3), [2.0, -2.0, 0.0]),
    "series": (langevin(5), [4.0, -4.0, 0.0]),
    "series in two factors": (langevin(7), [4.0, 3.0, 3.0, 1.0, 0.5]),
    "flow": (langevin(5), [300.0, 2.0]),
    "saddlepoint": (langevin(5, method="saddlepoint"), [4.0, 4.0, 0.0]),
    "SO(3)": (log_fisher_normalizer, [2.0, -2.0, 2.0]),
    "SO(4)": (log_fisher_normalizer, [1.0, -3.0, 3.0, 2.0]),
    "SO(4) by flow": (log_fisher_normalizer, [200.0, 3.0, 3.0, -2.0]),
    "bingham": (log_bingham_normalizer, [1.0, 1.0, 0.0, -5.0, -40.0]),
    "matrix bingham": (bingham(3), [1.0, 2.0, 2.0, -1.0, 1.0]),
    "matrix bingham by flow": (bingham(3), [3.0, 20.0, 19.0, -30.0, 1.0]),
    "matrix bingham by pairs": (bingham(3, method="saddlepoint"), [1.0, 3.0, 2.0, -1.0, 2.0]),
}


@pytest.fixture(params=ROUTES)
def route(request):
    function, values = ROUTES[request.param]
    return function, torch.tensor(values, dtype=torch.float64, requires_grad=True)


def test_two_derivatives_match_finite_differences(route):
    function, kappa = route
    assert torch.autograd.gradcheck(function, kappa, eps=1e-4, atol=1e-7, rtol=0)
    assert torch.autograd.gradgradcheck(
        function, kappa, eps=1e-4, atol=1e-7, rtol=0, fast_mode=True
    )
    hessian = torch.autograd.functional.hessian(function, kappa)
    torch.testing.assert_close(torch.func.hessian(function)(kappa.detach()), hessian)


def test_vmap_with_autograd_outside_or_inside(route):
    function, kappa = route
    batch = torch.stack([kappa, 0.5 * kappa], -1)
    looped = torch.stack([torch.autograd.grad(function(k), k)[0] for k in batch.unbind(-1)], -1)
    (outside,) = torch.autograd.grad(torch.vmap(function, 1)(batch).sum(), batch)
    torch.testing.assert_close(outside, looped)
    torch.testing.assert_close(torch.vmap(torch.func.grad(function), 1, 1)(batch), looped)


@pytest.mark.parametrize("name", ["bessel", "contour", "series"])
def test_a_trace_on_fake_tensors_serves_other_values(name):
    function, values = ROUTES[name]
    both = torch.vmap(torch.func.grad_and_value(function))
    kappa = torch.tensor([values] * 2, dtype=torch.float64)
    traced = make_fx(lambda k: both(k), tracing_mode="fake")(kappa)
    torch.testing.assert_close(traced(100 * kappa), both(100 * kappa))


def test_a_bad_row_neither_raises_nor_spoils_the_others(route, request):
    (function, kappa), is_weight = route, "matrix bingham" in request.node.name
    batch = kappa.detach().repeat(4, 1)
    batch[:3, 0] = batch.new_tensor([math.nan, math.inf, 1e300])
    value = function(batch.requires_grad_())
    (gradient,) = torch.autograd.grad(value.sum(), batch)
    assert not value[:2].isfinite().any()
    assert value[2].item() == pytest.approx(1e300 * (kappa[1].item() if is_weight else 1))
    torch.testing.assert_close(value[3], function(kappa))
    assert gradient[3].isfinite().all()


@given(
    p=st.integers(1, 5),
    extra=st.integers(0, 4),
    batch=st.lists(st.integers(0, 3), max_size=2),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    scale=st.sampled_from([0.0, 1e-12, 1.0, 40.0]),
)
def test_shapes_symmetries_and_bounds(p, extra, batch, dtype, scale):
    kappa = scale * torch.randn(*batch, p, dtype=dtype)
    value = log_langevin_normalizer(kappa, p + extra)
    assert (value.shape, value.dtype) == (tuple(batch), dtype)
    torch.testing.assert_close(value, log_langevin_normalizer(-kappa.flip(-1), p + extra))
    assert ((value > -1e-12) & (value <= kappa.abs().sum(-1) + 1e-12)).all()
    # O(n) is SO(n) and its mirror image.
    mirrored = torch.cat([-kappa[..., :1], kappa[..., 1:]], -1)
    halves = torch.logaddexp(log_fisher_normalizer(kappa), log_fisher_normalizer(mirrored))
    torch.testing.assert_close(halves - math.log(2), log_langevin_normalizer(kappa, p))


@pytest.mark.parametrize("values", [(0, 0, 0), (3, 3, 3), (3, 3, 0), (3, 3, -3), (4, 2, 1)])
@pytest.mark.parametrize("n", [None, 4], ids=["rotations", "frames"])
def test_derivatives_in_the_matrix_survive_ties(values, n):
    left, right = (torch.linalg.qr(torch.randn(rows, 3).double()).Q for rows in (n or 3, 3))
    matrix = (left * left.new_tensor(values) @ right).requires_grad_()
    function = partial(
        spectral_value, function=langevin(n) if n else log_fisher_normalizer, special=not n
    )
    assert torch.autograd.gradcheck(function, matrix, fast_mode=True)
    hessian = torch.autograd.functional.hessian(function, matrix, vectorize=False)
    direction = 1e-4 * torch.randn_like(matrix)
    ends = [(matrix + sign * direction).detach().requires_grad_() for sign in (1, -1)]
    ahead, behind = (torch.autograd.grad(function(end), end)[0] for end in ends)
    expected = (ahead - behind) / 2
    torch.testing.assert_close((hessian * direction).sum((2, 3)), expected, rtol=0, atol=1e-9)
    torch.testing.assert_close(torch.func.hessian(function)(matrix.detach()), hessian)


def test_bad_arguments_name_their_remedy():
    with pytest.raises(ValueError, match="unsqueeze"):
        log_langevin_normalizer(torch.tensor(1.0), 3)
    with pytest.raises(ValueError, match="p ≤ n"):
        log_langevin_normalizer(torch.ones(4), 3)
    with pytest.raises(ValueError, match="asymptotic"):
        log_langevin_normalizer(torch.ones(2), 3, method="series")
    with pytest.raises(TypeError, match="floating"):
        log_fisher_normalizer(torch.tensor([1, 2]))
