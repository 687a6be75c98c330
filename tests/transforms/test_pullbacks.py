"""The hand-written derivatives of the maps against autograd."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import biject_to, constraints

from torch_stiefel.geometry.frames import uniform_frames
from torch_stiefel.transforms import CayleyTransform, GivensTransform, PolarTransform
from torch_stiefel.transforms.pullbacks import pullback_of

MAPS = {
    "polar": lambda n, p, base: PolarTransform(n, p),
    "bare polar": lambda n, p, base: PolarTransform(n, p, repulsion=0),
    "rotations": lambda n, p, base: PolarTransform(n, p, special=n == p),
    "cayley": lambda n, p, base: CayleyTransform(n, p),
    "anchored": CayleyTransform,
    "givens": GivensTransform,
    "positive": lambda n, p, base: biject_to(constraints.positive),
}


@pytest.mark.parametrize("name", MAPS)
@given(p=st.integers(1, 4), extra=st.sampled_from([0, 1, 3, 30]), plate=st.sampled_from([(), (2,)]))
def test_pullback_matches_autograd(name, p, extra, plate):
    torch.manual_seed(0)
    n = max(2, p + extra)
    transform = MAPS[name](
        n, p, uniform_frames(torch.randn(*plate, n, p, dtype=torch.float64), False)
    )
    x = 3 * torch.randn(transform.inverse_shape((3, *plate, n, p)), dtype=torch.float64)
    value, vjp = pullback_of(transform, x)(x)
    gradient = torch.randn_like(value)
    expected = transform(x.requires_grad_())
    total = (expected * gradient).sum() + transform.log_abs_det_jacobian(x, expected).sum()
    torch.testing.assert_close(value, expected)
    torch.testing.assert_close(vjp(gradient), torch.autograd.grad(total, x)[0])


@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("entry", [torch.nan, torch.inf])
def test_a_chain_that_overflows_leaves_the_others_alone(n, entry):
    transform, x = PolarTransform(n, 3), torch.randn(2, n, 3)
    x[0, 1, 1] = entry
    frame, vjp = pullback_of(transform, x)(x)
    assert not vjp(torch.ones_like(x))[0].isfinite().any()
    torch.testing.assert_close(frame[1], transform(x[1]))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 1e-4)])
@pytest.mark.parametrize(
    ("n", "p", "repulsion"), [(3, 1, 18), (3, 3, 20), (50, 3, 4), (40, 40, 20), (4, 3, 0)]
)
def test_the_surrogate_is_right_wherever_a_chain_goes(n, p, repulsion, dtype, tolerance):
    transform = PolarTransform(n, p, repulsion=repulsion, special=n == p)
    stretch = torch.linalg.qr(torch.randn(100, n + repulsion, p, dtype=torch.float64)).R
    frames = uniform_frames(torch.randn(100, n, p, dtype=torch.float64), False)
    x = frames @ stretch - transform._expanded(
        frames.new_zeros(n, p)
    )  # From the map's own distribution.
    gradient = torch.randn_like(x)
    frame, vjp = pullback_of(transform, x)(x)
    elsewhere = torch.empty(0, device="meta")
    surrogate, surrogate_vjp = pullback_of(transform, elsewhere, is_surrogate=True)(x.to(dtype))
    found = surrogate.double(), surrogate_vjp(gradient.to(dtype)).double()
    torch.testing.assert_close(found, (frame, vjp(gradient)), rtol=tolerance, atol=tolerance)
