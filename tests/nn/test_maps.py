"""Values, derivatives and log-Jacobians of the parametrisations."""

import copy
import math

import pytest
import torch
from torch.func import functional_call, grad, hessian, vmap
from torch.testing import assert_close

from tests.support.layers import Census, moved, parameter_of, residual
from tests.support.montecarlo import assert_mean
from torch_stiefel.geometry import log_volume
from torch_stiefel.geometry.cayley import unpack
from torch_stiefel.geometry.polar_factor import polar_by_svd
from torch_stiefel.nn import Cayley, StiefelLinear, log_jacobian, orthogonal
from torch_stiefel.nn._polar import polar_map
from torch_stiefel.nn.maps import METHODS
from torch_stiefel.transforms import CayleyTransform


def layer_of(n, p, method, scale=0.3):
    return moved(StiefelLinear(p, n, False, method=method, dtype=torch.float64), scale=scale)


@pytest.mark.parametrize("size", [(7, 3), (4, 4), (100, 100)])
def test_cayley_is_the_dense_cayley_transform(size):
    layer = layer_of(*size, "cayley")
    x, base = parameter_of(layer), layer.parametrizations.weight[0].base
    identity = torch.eye(size[0], dtype=torch.float64)
    axes = -torch.eye(*size, dtype=torch.float64) * base.diagonal().sign()
    normals = torch.nn.functional.normalize(base - axes, dim=0)
    tangent = base @ x if size[0] == size[1] else x - 2 * normals * (normals * x).sum(0)
    half = (identity - base @ base.T / 2) @ tangent @ base.T
    generator = (half - half.T) / 2
    expected = torch.linalg.solve(identity - generator, (identity + generator) @ base)
    assert_close(layer.weight, expected)


def test_cayley_agrees_with_the_transform():
    skew, tilt = unpack(coordinates := torch.randn(15, dtype=torch.float64), 7, 3)
    x, transform = 2 * torch.cat([skew, tilt]), CayleyTransform(7, 3)
    assert_close(Cayley()(x), transform(coordinates))
    expected = transform.log_abs_det_jacobian(coordinates) - 15 * math.log(2)
    assert_close(Cayley().log_jacobian(x), expected)


@pytest.mark.parametrize(
    ("size", "scale"), [((5, 2), 0.0), ((3, 3), 0.0), ((2, 5), 0.5), ((3, 3), 0.5), ((40, 3), 0.5)]
)
def test_derivatives_match_finite_differences(method, size, scale):
    layer = layer_of(*size, method, scale)
    function, x = layer.parametrizations.weight[0], parameter_of(layer)
    assert torch.autograd.gradcheck(function, x, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, x, fast_mode=True)


@pytest.mark.parametrize(
    ("method", "size"),
    [
        ("cayley", (24, 24)),
        ("cayley", (24, 30)),
        ("cayley", (2100, 8)),
        ("givens", (1400, 2)),
        ("polar", (96, 96)),
        ("polar", (100, 96)),
    ],
)
def test_derivatives_on_the_routes_for_large_weights(method, size):
    layer = layer_of(*size, method, 0.05 if method != "polar" else 0.005)
    function, x = layer.parametrizations.weight[0], parameter_of(layer)
    weights, direction = torch.randn_like(x), torch.randn_like(x)
    gradient = grad(lambda x: (function(x) * weights).sum())
    ahead, behind = x + 1e-6 * direction, x - 1e-6 * direction
    change = (function(ahead) - function(behind)) / 2e-6
    assert_close(torch.func.jvp(function, (x,), (direction,))[1], change)
    for first in (gradient(x), torch.autograd.grad(function(x), x, weights)[0]):
        assert_close((first * direction).sum(), (change * weights).sum(), atol=1e-6, rtol=1e-6)
    bend = vmap(gradient)(torch.stack([ahead, behind]))
    second = torch.autograd.grad(gradient(x), x, direction)[0]
    assert_close(second, (bend[0] - bend[1]) / 2e-6, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("size", [(2100, 8), (300, 40), (40, 300), (130, 130)])
@pytest.mark.parametrize("name", ["cayley", "cholesky", "polar"])
@pytest.mark.parametrize("distance", [0.3, 3, 30])
def test_float32_keeps_its_accuracy_far_from_the_base(name, size, distance):
    single = StiefelLinear(*size[::-1], False, method=name)
    parameter_of(single).data += distance / max(size) ** 0.5 * torch.randn(size)
    double, upstream = copy.deepcopy(single).double(), torch.randn(size)
    for layer in (single, double):
        (layer.weight * upstream).sum().backward()
    found, expected = parameter_of(single).grad, parameter_of(double).grad
    assert residual(single.weight) < 5e-6 and (found - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("size", "least"), [((7, 3), 1), ((3, 7), 0.2), ((4, 4), 1e-3)])
def test_cholesky_is_the_qr_factorisation_on_each_of_its_routes(dtype, size, least):
    layer = StiefelLinear(*size[::-1], False, method="cholesky", dtype=dtype)
    function, x = layer.parametrizations.weight[0], parameter_of(layer)
    frames = torch.linalg.qr(torch.randn(max(size), min(size), dtype=dtype))[0]
    triangle = torch.eye(min(size)) + 0.1 * torch.randn_like(frames[: min(size)]).triu(1)
    triangle[-1, -1] = least
    oriented = torch.t if size[0] < size[1] else torch.clone
    x.data.copy_(oriented(frames @ triangle - function.base))
    assert_close(layer.weight, oriented(frames))
    assert torch.autograd.gradcheck(function, x, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, x, fast_mode=True)
    x.data.copy_(oriented(-function.base))
    assert residual(layer.weight) < 1e-12


def test_per_sample_gradients_and_hessians(method):
    layer, inputs = layer_of(4, 2, method), torch.randn(3, 2, dtype=torch.float64)
    x = parameter_of(layer).detach()

    def loss(x, one):
        return functional_call(layer, {"parametrizations.weight.original": x}, one).sin().sum()

    expected = [torch.autograd.functional.jacobian(loss, (x, one))[0] for one in inputs]
    assert_close(vmap(grad(loss), (None, 0))(x, inputs), torch.stack(expected))
    expected = torch.autograd.functional.hessian(lambda x: loss(x, inputs), x)
    assert_close(hessian(loss)(x, inputs), expected)


@pytest.mark.parametrize("method", ["cayley", "givens"])
@pytest.mark.parametrize("size", [(6, 3), (2, 5), (4, 4), (5, 1)])
def test_a_charts_log_jacobian_matches_autograd(method, size):
    layer, n, p = layer_of(*size, method), max(size), min(size)
    jacobian = torch.autograd.functional.jacobian(
        layer.parametrizations.weight[0], parameter_of(layer)
    )
    stretches = torch.linalg.svdvals(jacobian.view(n * p, n * p))[: n * p - p * (p + 1) // 2]
    expected = stretches.log().sum() - log_volume(n, p) + (n == p) * math.log(2)
    if method == "givens":  # The Frobenius norm counts an angle between two columns twice.
        expected -= p * (p - 1) / 4 * math.log(2)
    assert_close(log_jacobian(layer), expected)


@pytest.mark.parametrize("name", ["cholesky", "polar"])
def test_an_expanded_log_jacobian_is_a_density_that_makes_the_weight_uniform(name):
    count, spread = 40000, 0.9
    x = spread * torch.randn(count, 2, 1, dtype=torch.float64)
    proposal = torch.distributions.Normal(0.0, spread).log_prob(x).sum((1, 2))
    function = METHODS[name](stack=True)
    function.right_inverse(torch.tensor([[0.6], [-0.8]], dtype=torch.float64).expand_as(x))
    weights = (function.log_jacobian(x) - proposal).exp()
    assert_mean(weights, 1.0)
    assert_mean(weights[:, None, None] * function(x), 0.0)


def test_a_models_log_jacobian_sums_over_layers_and_blocks(method):
    gates = moved(orthogonal(torch.nn.Linear(2, 6).double(), method=method, blocks=2))
    model = torch.nn.Sequential(layer_of(2, 5, method), gates)
    terms = gates.parametrizations.weight[0].log_jacobian(parameter_of(gates))
    assert terms.shape == (2,)
    assert_close(log_jacobian(model), log_jacobian(model[0]) + terms.sum())
    assert torch.autograd.grad(log_jacobian(model), parameter_of(gates))[0].isfinite().all()


@pytest.mark.parametrize("size", [(30000, 4), (4, 30000)])
def test_a_long_weight_never_meets_a_square_tensor_nor_synchronises(method, size):
    with Census() as building:
        layer = StiefelLinear(*size, bias=False, method=method)
    moved(layer, scale=0.01)
    with Census() as running:
        (layer.weight.sum() + log_jacobian(layer)).backward()
    assert max(building.largest, running.largest) < 20 * 30000 * 4
    assert not running.operations.keys() & {
        "_local_scalar_dense",
        "nonzero",
        "_linalg_check_errors",
    }
    assert sum(value.numel() for value in layer.state_dict().values()) <= 2 * 30000 * 4 + 4
    assert residual(layer.weight) < 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("least", [1.0, 0.8, 0.3, 1e-3])
@pytest.mark.parametrize("spikes", [1, 140], ids=["one apart", "spread"])
def test_the_large_polar_map_matches_the_svd_however_conditioned(dtype, least, spikes):
    double, eps = torch.promote_types(dtype, torch.float64), torch.finfo(dtype).eps
    left, right = torch.linalg.qr(torch.randn(2, 2, 140, 140, dtype=double))[0]
    values = torch.ones(2, 1, 140, dtype=torch.float64)
    values[0, :, :spikes] = torch.linspace(least, 1, spikes)
    values[1, :, :1] = min(1 / least, 2.5)
    x = (left * values @ right).to(dtype).requires_grad_()
    upstream = torch.randn_like(x)
    frames = polar_map(x)
    assert residual(frames) < 10 * eps
    assert (frames - left @ right).abs().max() < 20 * eps / least
    expected = torch.func.vjp(polar_by_svd, x.to(double))[1](upstream.to(double))[0]
    error = torch.autograd.grad(frames, x, upstream)[0] - expected
    assert error.norm() < max(3 * eps**0.7, 10 * eps / least) * expected.norm()
