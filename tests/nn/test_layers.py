"""Registration, shapes and assignment."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrize
from torch.testing import assert_close

from tests.support.layers import moved, parameter_of, residual, train
from torch_stiefel.nn import Cayley, Givens, Polar, StiefelLinear, _nearest, orthogonal


def holder(weight):
    module = nn.Module()
    module.weight = nn.Parameter(weight)
    return module


@given(
    rows=st.integers(1, 20),
    columns=st.integers(1, 20),
    batch=st.lists(st.integers(1, 3), max_size=2),
    blocks=st.integers(1, 3),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_any_shape_is_orthonormal_and_has_a_gradient(method, rows, columns, batch, blocks, dtype):
    torch.manual_seed(0)
    shape = (*batch, blocks * rows, columns)
    module = holder(torch.randn(shape, dtype=dtype))
    weight = moved(orthogonal(module, method=method, blocks=blocks, stack=True)).weight
    assert (weight.shape, weight.dtype) == (shape, dtype)
    assert weight.is_contiguous()
    assert residual(weight.reshape(-1, rows, columns)) < 100 * torch.finfo(dtype).eps
    weight.backward(torch.randn_like(weight))
    assert parameter_of(module).grad.isfinite().all()


@pytest.mark.parametrize("kind", [nn.Conv2d, nn.ConvTranspose2d])
def test_a_convolution_gets_an_orthonormal_filter_bank(method, kind):
    convolution = moved(orthogonal(kind(2, 4, 3), method=method))
    assert residual(convolution.weight.flatten(1)) < 1e-6
    assert convolution(torch.randn(1, 2, 5, 5)).shape[1] == 4


def test_other_modules_read_extra_axes_as_a_stack_unless_told(method):
    stacked = moved(orthogonal(holder(torch.randn(3, 5, 2)), method=method))
    flat = moved(orthogonal(holder(torch.randn(3, 5, 2)), method=method, stack=False))
    assert residual(stacked.weight) < 1e-6
    assert residual(flat.weight.flatten(1)) < 1e-6
    stacked.weight[0].backward(torch.randn(5, 2))
    assert parameter_of(stacked).grad[0].any()
    assert not parameter_of(stacked).grad[1:].any()


@pytest.mark.parametrize(("kind", "gates"), [(nn.GRU, 3), (nn.LSTM, 4)])
def test_each_gate_is_orthogonal_and_the_network_sees_every_step(method, kind, gates):
    network, plain, inputs = kind(3, 5), kind(3, 5), torch.randn(4, 2, 3)
    names = ["weight_hh_l0", "weight_ih_l0"]
    for name in names:
        orthogonal(network, name, method=method, blocks=gates)
    start = network.weight_hh_l0.detach()
    train(torch.optim.Adam(network.parameters(), 0.05), lambda: network(inputs)[0].sum(), 3)
    assert (network.weight_hh_l0 - start).abs().max() > 0.05
    for name in names:
        assert residual(getattr(network, name).unflatten(0, (gates, 5))) < 1e-6
    plain.load_state_dict({name: getattr(network, name) for name in plain.state_dict()})
    calls = []
    network.parametrizations.weight_hh_l0[0].register_forward_hook(lambda *_: calls.append(1))
    assert_close(network(inputs)[0], plain(inputs)[0])
    assert len(calls) == 1


FRAMES = {
    "identity": lambda: torch.eye(8, 3),
    "negative": lambda: -torch.eye(8, 3),
    "permutation": lambda: torch.eye(8)[:, [5, 0, 7]],
    "wide": lambda: -torch.eye(8)[[1, 0, 6]],
    "random": lambda: nn.init.orthogonal_(torch.empty(8, 3)),
    "half turn": lambda: -torch.eye(4),
    "reflection": lambda: torch.eye(4)[[1, 0, 2, 3]],
    "minus one": lambda: -torch.ones(1, 1),
}


@pytest.mark.parametrize("name", FRAMES)
def test_a_frame_survives_registration_and_assignment(method, name):
    frame = FRAMES[name]()
    assert_close(orthogonal(holder(frame.clone()), method=method).weight, frame, atol=3e-7, rtol=0)
    module = moved(orthogonal(holder(torch.randn_like(frame)), method=method))
    parameter, given = parameter_of(module), frame.clone()
    module.weight = given
    assert_close(module.weight, frame, atol=3e-7, rtol=0)
    assert parameter_of(module) is parameter
    module.weight = torch.randn_like(frame)
    assert torch.equal(given, frame)


def test_any_other_weight_becomes_its_nearest_frame_without_random_numbers(method):
    weight = torch.randn(7, 3, dtype=torch.float64)
    expected = torch.tensor(scipy.linalg.polar(weight.cpu().numpy())[0])
    state = torch.get_rng_state()
    assert_close(orthogonal(holder(weight), method=method).weight, expected)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("value", [0.0, 1.0], ids=["zero", "rank one"])
@pytest.mark.parametrize("shape", [(8, 3), (3, 8), (4, 4)])
def test_a_deficient_weight_is_completed_to_a_frame(method, value, shape):
    module = orthogonal(holder(torch.full(shape, value)), method=method)
    assert residual(module.weight) < 1e-6
    module.weight.backward(torch.randn(shape))
    assert 0 < parameter_of(module).grad.norm() < 100


def test_a_refused_assignment_changes_nothing(method):
    layer = moved(StiefelLinear(3, 8, method=method))
    before = layer.weight
    with pytest.raises(ValueError, match="NaN"):
        layer.weight = torch.full((8, 3), torch.nan)
    with pytest.raises(ValueError, match=r"shape \(8, 3\)"):
        layer.weight = torch.eye(3, 8)
    assert torch.equal(layer.weight, before)
    layer.weight = torch.eye(8, 3, dtype=torch.float64)
    assert_close(layer.weight, torch.eye(8, 3))


@pytest.mark.parametrize("kind", [Cayley, Givens, Polar])
def test_the_modules_work_alone_and_with_torchs_own_registration(kind):
    assert_close(kind()(torch.zeros(5, 2)), torch.eye(5, 2))
    convolution = nn.Conv1d(2, 4, 3)
    parametrize.register_parametrization(convolution, "weight", kind(blocks=2))
    weight = moved(convolution).weight
    assert residual(weight.view(2, 2, 6)) < 1e-6
    parametrize.remove_parametrizations(convolution, "weight")
    assert torch.equal(convolution.weight, weight)


def test_buffers_stay_buffers(method):
    module = nn.Module()
    module.register_buffer("basis", torch.randn(5, 2))
    assert residual(orthogonal(module, "basis", method=method).basis) < 1e-6
    assert not list(module.parameters())


@pytest.mark.parametrize("choice", [None, "matrix_exp", "cayley", "householder"])
def test_torchs_options_are_accepted(choice):
    layer = orthogonal(nn.Linear(3, 8), "weight", choice, use_trivialization=False)
    assert residual(moved(layer).weight) < 1e-6


def test_stiefel_linear_preserves_lengths(method):
    layer, inputs = moved(StiefelLinear(3, 8, bias=False, method=method)), torch.randn(5, 3)
    assert isinstance(layer, nn.Linear)
    assert_close(layer(inputs).norm(dim=1), inputs.norm(dim=1))


def test_errors_name_the_cause(method):
    complex_layer, counts = nn.Linear(3, 8, dtype=torch.complex64), nn.Module()
    counts.register_buffer("weight", torch.ones(3, 2, dtype=torch.int64))
    for error, words, module, options in [
        (TypeError, "rotations are real", complex_layer, {"method": "givens"}),
        (TypeError, "floating-point or complex", counts, {}),
        (TypeError, "torch.nn.Module", torch.eye(3), {}),
        (ValueError, "two axes", nn.Linear(3, 8), {"name": "bias"}),
        (ValueError, "weight_hh_l0", nn.GRU(3, 8), {}),
        (ValueError, "must divide", nn.Linear(3, 8), {"blocks": 3}),
        (ValueError, "at least 1", nn.Linear(3, 8), {"blocks": 0}),
        (ValueError, "forward pass first", nn.LazyLinear(8), {}),
        (ValueError, "already parametrised", StiefelLinear(3, 8), {}),
        (ValueError, "orthogonal_map must", nn.Linear(3, 8), {"orthogonal_map": "exp"}),
        (ValueError, "'givens'", nn.Linear(3, 8), {"method": "qr"}),
    ]:
        with pytest.raises(error, match=words):
            orthogonal(module, **{"method": method, **options})
    assert type(complex_layer) is nn.Linear


def test_layers_import_neither_pyro_nor_geoopt_nor_the_compiler():
    script = (
        "import sys, torch_stiefel.nn as nn; nn.log_jacobian(nn.StiefelLinear(2, 3));"
        "assert not {'pyro', 'geoopt', 'torch._dynamo'} & set(sys.modules);"
        "from torch_stiefel import constraints, geometry, special, transforms;"
        "assert 'pyro' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("noise", [0.0, 0.002, 1.0], ids=["frame", "near one", "far from any"])
def test_a_large_weight_becomes_its_nearest_frame(noise):
    weight = nn.init.orthogonal_(torch.empty(110, 100)) + noise * torch.randn(110, 100)
    expected = torch.tensor(scipy.linalg.polar(weight.double().cpu().numpy())[0])
    assert_close(orthogonal(holder(weight)).weight.double(), expected, atol=1e-5, rtol=0)


def test_only_an_untouched_default_initialisation_skips_the_svd(monkeypatch):
    monkeypatch.setattr(_nearest, "_NOISE_FROM", 256)
    fresh = nn.Linear(256, 300).weight.detach()
    triangle = orthogonal(holder(fresh.clone())).weight.T @ fresh
    assert triangle.tril(-1).abs().max() < 1e-6 < triangle.diagonal().min()
    stepped = fresh + 1e-4 * torch.randn_like(fresh).sign()
    stretch = orthogonal(holder(stepped.clone())).weight.T @ stepped
    assert_close(stretch, stretch.T)


def test_an_array_can_be_assigned():
    layer = StiefelLinear(3, 8)
    layer.weight = -np.eye(8, 3)
    assert_close(layer.weight, -torch.eye(8, 3))
