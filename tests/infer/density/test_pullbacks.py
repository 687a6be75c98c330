"""The hand-written derivatives of the maps against autograd."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import biject_to, constraints

from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer.density.pullbacks import pullback_of
from torch_stiefel.transforms import CayleyTransform, GivensTransform, PolarTransform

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
    transform = MAPS[name](n, p, StiefelUniform(n, p, dtype=torch.float64).sample(plate))
    x = 3 * torch.randn(transform.inverse_shape((3, *plate, n, p)), dtype=torch.float64)
    value, pull = pullback_of(transform, x)(x)
    gradient = torch.randn_like(value)
    expected = transform(x.requires_grad_())
    total = (expected * gradient).sum() + transform.log_abs_det_jacobian(x, expected).sum()
    torch.testing.assert_close(value, expected)
    torch.testing.assert_close(pull(gradient), torch.autograd.grad(total, x)[0])


@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("entry", [torch.nan, torch.inf])
def test_a_chain_that_overflows_leaves_the_others_alone(n, entry):
    transform, x = PolarTransform(n, 3), torch.randn(2, n, 3)
    x[0, 1, 1] = entry
    frame, pull = pullback_of(transform, x)(x)
    assert not pull(torch.ones_like(x))[0].isfinite().any()
    torch.testing.assert_close(frame[1], transform(x[1]))
