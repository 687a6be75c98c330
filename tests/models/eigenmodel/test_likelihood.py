"""The fused density against the Pyro model, and both against arbitrary precision in the tails."""

import mpmath
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine

from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.models import Eigenmodel, Network
from torch_stiefel.models.eigenmodel.links import LINKS


@given(
    n=st.integers(3, 12),
    rank=st.integers(1, 2),
    link=st.sampled_from(list(LINKS)),
    covariates=st.integers(0, 2),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    strength=st.sampled_from([1.0, 300.0]),
    own_prior=st.booleans(),
)
def test_fused_equals_pyro(n, rank, link, covariates, dtype, strength, own_prior):
    torch.manual_seed(n)
    lower = torch.rand(n, n, dtype=dtype).round().masked_fill(torch.rand(n, n) < 0.2, torch.nan)
    lower[1, 0] = 1
    x = torch.randn(n, n, covariates, dtype=dtype)
    network = Network(
        lower.tril(-1) + lower.tril(-1).T, covariates=x + x.transpose(0, 1) if covariates else None
    )
    prior = dist.StudentT(torch.tensor(4.0, dtype=dtype)) if own_prior else None
    model = Eigenmodel(rank, link=link, eigenvalue_prior=prior)
    values = {
        "frame": StiefelUniform(n, rank, dtype=dtype).sample((2,)),
        "eigenvalues": strength * torch.randn(2, rank, dtype=dtype),
        "intercept": torch.randn(2, dtype=dtype),
    }
    if covariates:
        values["coefficients"] = torch.randn(2, covariates, dtype=dtype)
    fused = model._fused_density(network)
    (density, gradients), rough = fused(values, True), fused(values, False)[1]
    tolerance = 1000 * torch.finfo(dtype).eps
    for chain in range(2):
        one = {name: value[chain].clone().requires_grad_() for name, value in values.items()}
        expected = poutine.trace(poutine.condition(model, one)).get_trace(network).log_prob_sum()
        assert density[chain].item() == pytest.approx(expected.item(), rel=tolerance)
        for name, slope in zip(one, torch.autograd.grad(expected, [*one.values()]), strict=True):
            size = 1 + slope.norm() + strength
            assert (gradients[name][chain] - slope).norm() <= tolerance * size
            assert (rough[name][chain] - slope).norm() <= 0.02 * size


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", LINKS)
def test_tails(name, dtype):
    link = LINKS[name]
    points = [-1e6, -1000, -40, -35.5, -35, -12, -11, -7.5, -7, -4.5, -4, -1, 0, 0.5, 5, 40, 1e6]
    z = torch.tensor(points, dtype=dtype, requires_grad=True)
    with mpmath.workdps(40):
        cdf = mpmath.ncdf if name == "probit" else mpmath.sigmoid
        pdf = mpmath.npdf if name == "probit" else lambda t: cdf(t) * cdf(-t)
        values = [float(mpmath.log(cdf(point))) for point in points]
        slopes = [float(pdf(point) / cdf(point)) for point in points]
    eps = torch.finfo(dtype).eps
    tolerance = {"rel": 2000 * eps if dtype == torch.float64 else 100 * eps, "abs": 4 * eps}
    value, slope = link.exact(link.input_scale * z.detach(), z.new_empty(2, len(points)))
    assert value.tolist() == pytest.approx(values, **tolerance)
    assert (link.slope_scale * slope).tolist() == pytest.approx(slopes, **tolerance)
    near = link.input_scale * z.detach()[6:]  # No point is in the far tail.
    value, slope = link.exact(near, near.new_empty(2, len(near)))
    assert value.tolist() == pytest.approx(values[6:], **tolerance)
    assert (link.slope_scale * slope).tolist() == pytest.approx(slopes[6:], **tolerance)
    plain = link.log_cdf(z)
    assert plain.tolist() == pytest.approx(values, **tolerance)
    assert torch.autograd.grad(plain.sum(), z)[0].tolist() == pytest.approx(
        slopes, rel=1e-3, abs=1e-9
    )
    rough = link.slope(link.input_scale * z.detach(), z.new_empty(2, len(points)))
    assert (link.slope_scale * rough).tolist() == pytest.approx(slopes, rel=0.02, abs=1e-9)
