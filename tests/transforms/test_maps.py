"""The contract that every map keeps."""

import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.func import hessian, jacfwd, jacrev, vmap
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support.frames import haar
from torch_stiefel.geometry.frames import orthonormality_residual
from torch_stiefel.transforms import (
    CayleyTransform,
    GivensTransform,
    GrassmannCayleyTransform,
    PolarTransform,
)

CHARTS = [CayleyTransform, GivensTransform, GrassmannCayleyTransform]
each_map = pytest.mark.parametrize("kind", [PolarTransform, *CHARTS])
each_chart = pytest.mark.parametrize("kind", CHARTS)
sizes = st.integers(1, 20).flatmap(lambda n: st.tuples(st.just(n), st.integers(1, min(n, 6))))
batches = st.lists(st.integers(0, 3), max_size=2).map(tuple)
dtypes = st.sampled_from([torch.float32, torch.float64])


def frames(n, p, *batch, dtype=torch.float64):
    return haar(n, p, dtype=dtype, batch=batch)


def coordinates(transform, *batch, dtype=torch.float64):
    return 0.5 * torch.randn(
        transform.inverse_shape((*batch, transform.n, transform.p)), dtype=dtype
    )


@each_map
@given(size=sizes, batch=batches, dtype=dtypes, anchored=st.booleans())
def test_shapes_dtypes_and_round_trip(kind, size, batch, dtype, anchored):
    torch.manual_seed(0)
    anchored = anchored and kind is not PolarTransform
    transform = kind(*size, frames(*size, dtype=dtype)) if anchored else kind(*size)
    x = coordinates(transform, *batch, dtype=dtype)
    frame = transform(x)
    density = transform.log_abs_det_jacobian(x, frame)
    assert frame.shape == transform.forward_shape(x.shape) == (*batch, *size)
    assert density.shape == batch
    assert frame.dtype == density.dtype == dtype
    assert density.isfinite().all()
    tolerance = 100 * torch.finfo(dtype).eps
    assert (orthonormality_residual(frame) < tolerance).all()
    back = transform.inv(frame)
    torch.testing.assert_close(transform(back), frame, atol=10 * tolerance, rtol=0)
    if transform.bijective:
        torch.testing.assert_close(back, x, atol=100 * tolerance, rtol=0)


@each_chart
@pytest.mark.parametrize("size", [(7, 3), (4, 4), (5, 1)])
def test_zero_maps_to_any_base(kind, size):
    identity = torch.eye(*size, dtype=torch.float64)
    bases = torch.stack([identity, -identity, identity.flip(0), *frames(*size, 5)])
    transform = kind(*size, bases)
    zero = torch.zeros(transform.inverse_shape(size)[-1], dtype=torch.float64)
    torch.testing.assert_close(transform(zero), bases)
    assert transform.log_abs_det_jacobian(zero, bases).shape == (8,)
    assert transform.inv(bases).abs().sum() < 1e-12
    assert orthonormality_residual(transform(coordinates(transform, 8))).max() < 1e-13


@each_chart
def test_float32_base_serves_float64_coordinates(kind):
    transform = kind(6, 2, frames(6, 2, dtype=torch.float32))
    assert orthonormality_residual(transform(coordinates(transform))) < 1e-14


@each_map
@pytest.mark.parametrize("size", [(4, 2), (3, 3), (10, 2)])
@pytest.mark.parametrize("scale", [0.0, 1.0], ids=["zero", "random"])
def test_derivatives_match_finite_differences(kind, size, scale):
    transform = kind(*size) if kind is PolarTransform else kind(*size, frames(*size))
    x = (scale * coordinates(transform)).requires_grad_()
    if x.numel() == 0:
        return

    def both(x):
        return transform(x), transform.log_abs_det_jacobian(x, None)

    assert torch.autograd.gradcheck(both, x, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(both, x, check_fwd_over_rev=True, fast_mode=True)


@each_map
@pytest.mark.parametrize("scale", [0.0, 1.0], ids=["zero", "random"])
def test_every_way_to_a_hessian_agrees_under_vmap(kind, scale):
    transform, weights = kind(4, 2), torch.randn(4, 2, dtype=torch.float64)
    x = scale * coordinates(transform, 3)

    def energy(x):
        return (transform(x) * weights).sum().sin() + transform.log_abs_det_jacobian(x, None)

    expected = torch.stack([torch.autograd.functional.hessian(energy, one) for one in x])
    for second in (hessian(energy), jacfwd(jacfwd(energy)), jacrev(jacfwd(energy))):
        torch.testing.assert_close(second(x[0]), expected[0])
        torch.testing.assert_close(vmap(second)(x), expected)
    torch.testing.assert_close(vmap(transform.inv)(transform(x)), transform.inv(transform(x)))


class Census(TorchDispatchMode):
    operations = largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.operations += 1
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
        return result


@each_map
def test_no_loop_over_rows_and_no_square_tensor(kind):
    counts = []
    for n in (200, 20000):
        transform = kind(n, 3) if kind is PolarTransform else kind(n, 3, frames(n, 3))
        x = coordinates(transform)
        with Census() as census:
            transform.inv(transform(x))
            transform.log_abs_det_jacobian(x, None)
        assert census.largest < 20 * n * 3
        counts.append(census.operations)
    assert counts[1] < 2 * counts[0]


@each_map
def test_pickle_cache_and_fresh_inverse(kind):
    transform = kind(5, 2) if kind is PolarTransform else kind(5, 2, frames(5, 2))
    x = coordinates(transform)
    frame = transform(x)
    transform.inv(frame).zero_()  # This must not reach the frame.
    assert torch.equal(pickle.loads(pickle.dumps(transform))(x), frame)
    cached = transform.with_cache()
    assert cached.inv(cached(x)) is x
    assert transform.inv(transform(x)) is not x


@each_map
def test_one_bad_point_spares_the_batch(kind):
    transform = kind(5, 2)
    x = coordinates(transform, 2)
    x[0] = torch.nan
    assert transform(x)[0].isnan().any()
    torch.testing.assert_close(transform(x)[1], transform(x[1]))


@pytest.mark.parametrize("kind", [CayleyTransform, GivensTransform])
def test_square_chart_gives_no_coordinates_to_the_other_component(kind):
    reflection = torch.diag(torch.tensor([1.0, 1.0, -1.0], dtype=torch.float64))
    rotation = haar(3, 3, special=True)
    assert kind(3, 3).inv(rotation @ reflection).isnan().all()
    chart = kind(3, 3, reflection)
    torch.testing.assert_close(chart(chart.inv(rotation @ reflection)), rotation @ reflection)


def test_errors_name_the_cause():
    with pytest.raises(ValueError, match="Swap them"):
        PolarTransform(2, 3)
    with pytest.raises(TypeError, match="integer"):
        CayleyTransform(3.0, 2)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 3\)"):
        CayleyTransform(3, 2)(torch.zeros(4))
    with pytest.raises(ValueError, match="geometry.polar"):
        GivensTransform(3, 2, torch.ones(3, 2))
    with pytest.raises(ValueError, match="repulsion"):
        PolarTransform(3, 2, repulsion=-1)
