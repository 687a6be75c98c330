"""Weights of low rank."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrize
from torch.testing import assert_close

from tests.support.layers import Census, moved, parameter_of, train
from torch_stiefel.nn import (
    freeze,
    log_jacobian,
    low_rank,
    plain_state_dict,
    reanchor,
    singular_values,
)


def truncated(matrices, rank, bounds=(0, None)):
    left, values, right = np.linalg.svd(matrices.numpy(force=True), full_matrices=False)
    values = values[..., None, :rank].clip(*bounds)
    return torch.tensor(left[..., :rank] * values @ right[..., :rank, :]).to(matrices)


@given(
    shape=st.lists(st.integers(1, 9), min_size=2, max_size=3),
    rank=st.integers(1, 4),
    dtype=st.sampled_from([torch.float32, torch.float64, torch.complex64]),
    bounds=st.sampled_from([None, (0, 1.5), (0.9, 2.0), (1, 1)]),
)
def test_it_starts_from_the_truncated_svd_and_keeps_its_rank_and_bounds(shape, rank, dtype, bounds):
    torch.manual_seed(0)
    module, rank = nn.Module(), min(rank, *shape[-2:])
    module.weight = nn.Parameter(torch.randn(shape, dtype=dtype))
    expected = truncated(module.weight, rank, bounds or (0, None))
    assert_close(low_rank(module, rank, bounds=bounds).weight, expected, atol=1e-4, rtol=0)
    weight = moved(module, scale=3.0).weight
    assert_close(weight, truncated(weight, rank, bounds or (0, None)), atol=1e-4, rtol=0)
    assert_close(singular_values(module), torch.linalg.svdvals(weight)[..., :rank])
    assert_close(reanchor(module).weight, weight, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("method", "bounds"), [("cayley", None), ("cayley", (0, 2)), ("polar", (0.5, 2))]
)
def test_training_finds_the_best_allowed_matrix(method, bounds):
    layer, target = nn.Linear(5, 7, bias=False), torch.zeros(7, 5)
    target.diagonal().copy_(torch.tensor([3.0, 1.2, 0.3, 0.2, 0.1]))
    optimizer = torch.optim.SGD(low_rank(layer, 2, bounds=bounds, method=method).parameters(), 0.08)
    for _ in range(8):
        train(optimizer, lambda: (layer(torch.eye(5)).T - target).square().sum() / 2, 25)
        reanchor(layer)
    assert_close(layer.weight, truncated(target, 2, bounds or (0, None)), atol=0.02, rtol=0)


def test_a_singular_value_leaves_the_bound_that_it_starts_on():
    layer = nn.Linear(4, 4)
    layer.weight.data *= 100
    optimizer = torch.optim.Adam(low_rank(layer, 2, bounds=(0, 1)).parameters(), 0.05)
    train(optimizer, lambda: layer.weight.square().sum(), 20)
    assert singular_values(layer).max() < 0.9


def test_a_linear_layer_keeps_small_state_and_never_forms_its_weight():
    layer, inputs = moved(low_rank(nn.Linear(30, 40).double(), 3)), torch.randn(2, 30).double()
    assert sum(one.numel() for one in layer.state_dict().values()) <= 2 * 71 * 3 + 43
    expected = inputs @ layer.weight.T + layer.bias
    for one in (layer, pickle.loads(pickle.dumps(layer))):
        one.parametrizations.weight[0].register_forward_hook(lambda *_: pytest.fail("formed"))
        assert_close(one(inputs), expected)
    gradients = (
        torch.autograd.grad(one.sin().sum(), parameter_of(layer))
        for one in (layer(inputs), expected)
    )
    assert_close(*gradients)


@pytest.mark.parametrize("build", [lambda: nn.Linear(6, 4), lambda: nn.Conv1d(2, 4, 3)])
def test_checkpoints_resets_and_plain_layers(build):
    source = moved(low_rank(build(), 2))
    weight = source.weight.clone()
    for state in (source.state_dict(), plain_state_dict(source)):
        for method in ("cayley", "givens"):
            layer = low_rank(build(), 2, method=method)
            layer.load_state_dict(state)
            assert_close(layer.weight, weight)
    with pytest.raises(RuntimeError, match="not of rank at most 2"):
        source.load_state_dict(build().state_dict())
    layer.reset_parameters()
    assert torch.linalg.matrix_rank(layer.weight.flatten(1)) == 2
    assert not torch.allclose(layer.weight, weight)
    assert_close(copy.deepcopy(source).bfloat16().weight.float(), weight, atol=0.01, rtol=0)
    assert torch.equal(freeze(copy.deepcopy(source)).weight, weight)
    assert torch.equal(parametrize.remove_parametrizations(source, "weight").weight, weight)


def test_inference_stores_the_factors_and_freezing_can_keep_them():
    layer, inputs = moved(low_rank(nn.Linear(30, 40), 3)), torch.randn(2, 30)
    for _ in range(2):
        with torch.inference_mode(), torch.profiler.profile() as profile:
            outputs = [layer(inputs) for _ in range(3)]
        assert sum(one.name == "aten::linalg_inv_ex" for one in profile.events()) == 2
        assert_close(outputs[2], layer(inputs))
        parameter_of(layer).data.mul_(1.1)
    frozen = pickle.loads(pickle.dumps(freeze(copy.deepcopy(layer), factored=True)))
    with Census() as census:
        assert_close(frozen(inputs), layer(inputs))
    assert census.largest < 30 * 40 and set(frozen.state_dict()) == {"left", "right", "bias"}
    assert_close(frozen.weight, layer.weight)


@pytest.mark.parametrize("start", [0, 1], ids=["zero", "rank one"])
def test_a_deficient_weight_learns_though_most_inputs_are_always_zero(start):
    layer, inputs = nn.Linear(12, 10, bias=False), torch.zeros(20, 12)
    layer.weight.data.zero_()[4, 4] = start
    inputs[:, 5:7] = torch.randn(20, 2)
    optimizer = torch.optim.Adam(low_rank(layer, 3).parameters(), 0.05)

    def loss():
        return (layer(inputs)[:, 5:7] - inputs[:, 5:7]).square().mean()

    first = loss()
    train(optimizer, loss, 40)
    assert loss() < 0.2 * first


def test_errors_name_the_cause_and_change_nothing():
    layer = nn.Linear(3, 8)
    before = layer.weight.clone()
    for words, options in [
        ("limit is 3", {"rank": 4}),
        ("at least 1", {"rank": 0}),
        ("bounds must", {"rank": 2, "bounds": (2, 1)}),
        ("bounds must", {"rank": 2, "bounds": 1.0}),
        ("'givens'", {"rank": 2, "method": "qr"}),
    ]:
        with pytest.raises(ValueError, match=words):
            low_rank(layer, **options)
    assert type(layer) is nn.Linear and torch.equal(layer.weight, before)
    with pytest.raises(ValueError, match="not a weight of low_rank"):
        singular_values(layer)
    with pytest.raises(ValueError, match="no uniform distribution"):
        log_jacobian(low_rank(layer, 2))
