"""Long runs, checkpoints, copies, re-anchoring and freezing."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.testing import assert_close

from tests.support.layers import moved, parameter_of, residual, train
from torch_stiefel.nn import Cayley, StiefelLinear, freeze, log_jacobian, orthogonal, reanchor


def test_three_hundred_adamw_steps_with_weight_decay(method):
    layer, target = StiefelLinear(3, 8, method=method), torch.randn(8, 3)
    optimizer = torch.optim.AdamW(layer.parameters(), 0.05, weight_decay=0.1)
    residuals = []

    def loss():
        weight = layer.weight
        residuals.append(residual(weight))
        return -(weight * target).sum()

    train(optimizer, loss, 300)
    assert max(residuals) < 1e-5
    assert -loss() > 0.9 * torch.linalg.matrix_norm(target, "nuc")


@pytest.mark.parametrize("size", [(8, 3), (3, 8), (9, 9), (1024, 16), (100, 100)])
@pytest.mark.parametrize("rank", [1, 100])
def test_parameter_norm_100(method, size, rank):
    layer = StiefelLinear(*size[::-1], method=method)
    for _ in range(3):
        x = torch.randn(size[0], rank) @ torch.randn(rank, size[1])
        parameter_of(layer).data.copy_(100 * x / x.norm())
        assert residual(layer.weight) < 1e-5


def small_model(method, seed):
    torch.manual_seed(seed)
    model = nn.Sequential(
        orthogonal(nn.Conv1d(2, 4, 3), method=method),
        nn.Flatten(),
        StiefelLinear(4, 9, method=method),
        nn.Tanh(),
        StiefelLinear(9, 9, method=method),
    )
    return model, torch.optim.AdamW(model.parameters(), 0.05)


def test_five_steps_a_checkpoint_and_five_more_equal_ten(method):
    inputs = torch.randn(6, 2, 3)

    def five_steps(model, optimizer):
        train(optimizer, lambda: model(inputs).sin().sum(), 5)

    straight, optimizer = small_model(method, seed=1)
    five_steps(straight, optimizer)
    assert all(value.is_contiguous() for value in straight.state_dict().values())
    file = io.BytesIO()
    torch.save([straight.state_dict(), optimizer.state_dict()], file)
    five_steps(straight, optimizer)
    resumed = small_model(method, seed=2)
    for part, state in zip(resumed, torch.load(io.BytesIO(file.getvalue())), strict=True):
        part.load_state_dict(state)
    five_steps(*resumed)
    assert torch.equal(resumed[0](inputs), straight(inputs))


@pytest.mark.parametrize("size", [(12, 4), (8, 8)])
def test_adafactor_whose_steps_scale_with_the_parameter_converges(method, size):
    layer = StiefelLinear(*size[::-1], bias=False, method=method)
    target = moved(copy.deepcopy(layer), scale=0.2).weight.detach()
    optimizer = torch.optim.Adafactor(layer.parameters(), 0.04)
    start = (layer.weight - target).norm()
    for _ in range(3):
        train(optimizer, lambda: (layer.weight - target).square().sum(), 50)
        reanchor(layer)
        # At a fixed rate its steps never shrink, and it ends anywhere within one of the target.
        optimizer.param_groups[0]["lr"] /= 2
    assert (layer.weight - target).norm() < 0.02 * start


@pytest.mark.parametrize(
    ("size", "route"), [((12, 4), "built"), ((8, 8), "cast"), ((4, 12), "loaded")]
)
def test_tiny_steps_in_bfloat16_survive_reanchoring(method, size, route):
    single = StiefelLinear(*size[::-1], bias=False, method=method)
    half = StiefelLinear(*size[::-1], bias=False, method=method, dtype=torch.bfloat16)
    if route == "built":
        half.weight = single.weight
    elif route == "cast":
        half = copy.deepcopy(single).bfloat16()
    else:
        half.load_state_dict(single.state_dict())
    start, upstream = single.weight.detach(), torch.randn(size)
    for layer in (single, half):
        optimizer = torch.optim.SGD(layer.parameters(), 2e-6)
        for _ in range(3):
            train(optimizer, lambda layer=layer: (layer.weight * upstream).sum(), 5)
            reanchor(layer)
    expected = single.weight - start
    assert (half.float().weight - start - expected).norm() < 0.05 * expected.norm()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_copies_are_independent(method, clone):
    first = moved(StiefelLinear(3, 8, method=method))
    weight, second = first.weight, clone(first)
    assert torch.equal(second.weight, weight)
    second.weight = torch.eye(8, 3)
    with parametrize.cached():
        assert torch.equal(first.weight, weight)
        assert_close(second.weight, torch.eye(8, 3))
    parametrize.remove_parametrizations(second, "weight")
    assert type(second) is StiefelLinear
    assert torch.equal(first.weight, weight)


def test_copies_make_an_ensemble_and_each_may_change_its_parametrisations(method):
    first, inputs = StiefelLinear(3, 8, method=method), torch.randn(2, 3)
    layers = [first, moved(copy.deepcopy(first)), StiefelLinear(3, 8, method=method)]
    expected = torch.stack([layer(inputs) for layer in layers])
    call = partial(torch.func.functional_call, copy.deepcopy(first).to("meta"), args=inputs)
    assert_close(torch.vmap(call)(torch.func.stack_module_state(layers)), expected)
    parametrize.register_parametrization(layers[0], "bias", nn.Identity())
    parametrize.remove_parametrizations(layers[1], "weight")
    assert_close(torch.stack([layer(inputs) for layer in layers]), expected)
    for layer in (layers[0], layers[2]):
        parametrize.remove_parametrizations(layer, "weight")
    assert_close(torch.stack([layer(inputs) for layer in layers]), expected)


def test_a_recurrent_network_copies_after_a_forward_pass(method):
    network = orthogonal(nn.GRU(3, 4), "weight_hh_l0", method=method, blocks=3)
    inputs = torch.randn(5, 3)
    expected = network(inputs)[0]
    other = copy.deepcopy(network)
    assert torch.equal(other(inputs)[0], expected)
    other(inputs)[0].sum().backward()
    assert parameter_of(other, "weight_hh_l0").grad.any()
    assert parameter_of(network, "weight_hh_l0").grad is None
    assert torch.equal(freeze(other)(inputs)[0], expected)


def test_freezing_keeps_the_outputs_and_leaves_plain_layers(method):
    model, optimizer = small_model(method, seed=1)
    inputs = torch.randn(6, 2, 3)
    train(optimizer, lambda: model(inputs).sin().sum(), 2)
    frozen = freeze(copy.deepcopy(model))
    assert torch.equal(frozen(inputs), model(inputs))
    assert type(frozen[0]) is nn.Conv1d
    assert not frozen[0].weight.requires_grad
    assert set(frozen[2].state_dict()) == {"weight", "bias"}


def test_freezing_spares_torchs_shared_class_and_other_parametrisations():
    layer = parametrize.register_parametrization(nn.Linear(3, 8), "weight", Cayley())
    parametrize.register_parametrization(layer, "weight", nn.Tanh())
    parametrize.register_parametrization(layer, "bias", nn.Tanh())
    frozen = freeze(copy.deepcopy(layer))
    assert torch.equal(frozen.weight, layer.weight)
    assert torch.equal(frozen.bias, layer.bias)
    assert list(frozen.parametrizations) == ["bias"]


def test_reanchoring_keeps_the_weights_and_resets_only_their_optimiser_state(method):
    model, optimizer = small_model(method, seed=1)
    inputs = torch.randn(6, 2, 3)
    train(optimizer, lambda: model(inputs).sin().sum(), 8)
    layers = [model[0], model[2], model[4]]
    before = [(layer.weight, parameter_of(layer)) for layer in layers]
    reanchor(model, optimizer)
    for layer, (weight, parameter) in zip(layers, before, strict=True):
        assert_close(layer.weight, weight, atol=1e-6, rtol=0)
        assert parameter_of(layer) is parameter
        assert_close(layer.parametrizations.weight[0](0 * parameter), weight, atol=1e-6, rtol=0)
        assert parameter not in optimizer.state
        assert layer.bias in optimizer.state


def test_reanchoring_reaches_the_far_side_of_the_chart(method):
    errors = []
    for again in (False, True):
        layer = StiefelLinear(2, 6, method=method)
        layer.weight = torch.eye(6, 2)
        torch.manual_seed(0)
        moved(layer, scale=0.1)
        optimizer = torch.optim.SGD(layer.parameters(), 0.1)
        for _ in range(15):
            train(optimizer, lambda layer=layer: layer.weight.diagonal().sum(), 10)
            if again:
                reanchor(layer, optimizer)
        errors.append((layer.weight + torch.eye(6, 2)).norm())
    assert errors[1] < 1e-3
    if method == "cayley":  # There −base lies at infinity.
        assert errors[0] > 0.3


def test_a_model_without_orthogonal_weights_is_an_error():
    for function in (freeze, reanchor, log_jacobian):
        with pytest.raises(ValueError, match="no parametrised orthogonal weight"):
            function(nn.Linear(2, 2))


@pytest.mark.parametrize("size", [(256, 8), (8, 256), (8, 8)])
def test_adams_weight_decay_keeps_a_weight_at_its_base_and_pulls_it_back(method, size):
    layer = StiefelLinear(*size, bias=False, method=method)
    base = layer.weight.detach().clone()
    optimizer = torch.optim.Adam(layer.parameters(), 0.01, weight_decay=1e-4)
    train(optimizer, lambda: 0 * layer.weight.sum(), 20)
    assert_close(layer.weight, base)
    parameter_of(layer).data += 0.02 * torch.randn_like(base)
    distance = (layer.weight - base).norm()
    optimizer = torch.optim.Adam(layer.parameters(), 0.002, weight_decay=1e-4)
    train(optimizer, lambda: 0 * layer.weight.sum(), 20)
    assert (layer.weight - base).norm() < 0.5 * distance
