"""Loading a weight from any parametrisation's keys, and saving it under the plain one."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize
from torch.testing import assert_close

from tests.support.layers import moved, parameter_of, train
from torch_stiefel.nn import StiefelLinear, orthogonal, plain_state_dict

each_size = pytest.mark.parametrize("size", [(3, 8), (8, 3), (5, 5)])


def torchs(layer, *args, **kwargs):
    parametrizations.orthogonal(layer, "weight", *args, **kwargs)
    upstream = torch.randn_like(layer.weight)
    train(torch.optim.SGD(layer.parameters(), 0.1), lambda: (layer.weight * upstream).real.sum(), 2)
    return layer


@each_size
@pytest.mark.parametrize("choice", [None, "matrix_exp", "cayley", "householder"])
@pytest.mark.parametrize("has_base", [True, False])
def test_torchs_keys_give_the_same_weight(size, choice, has_base):
    source = torchs(nn.Linear(*size), choice, use_trivialization=has_base)
    for strict in (True, False):
        layer = orthogonal(nn.Linear(*size), "weight", choice, use_trivialization=has_base)
        assert not any(layer.load_state_dict(source.state_dict(), strict))
        assert_close(layer.weight, source.weight)


@each_size
def test_torchs_complex_keys(size):
    source = torchs(nn.Linear(*size, dtype=torch.complex64))
    layer = StiefelLinear(*size, dtype=torch.complex64)
    layer.load_state_dict(source.state_dict())
    assert_close(layer.weight, source.weight)


@each_size
@pytest.mark.parametrize("assign", [False, True])
def test_plain_keys_and_other_methods_give_the_same_weight(method, size, assign):
    source = nn.Sequential(moved(StiefelLinear(*size, method=method)))
    plain = nn.Sequential(nn.Linear(*size))
    plain.load_state_dict(plain_state_dict(source))
    assert torch.equal(plain[0].weight, source[0].weight)
    for state in (source.state_dict(), plain.state_dict()):
        kept = copy.deepcopy(state)
        for other in ("cayley", "givens", "polar"):
            layer = StiefelLinear(*size, method=other, device="meta" if assign else None)
            nn.Sequential(layer).load_state_dict(state, assign=assign)
            assert_close(layer.weight, source[0].weight)
            assert parameter_of(layer).requires_grad
        assert_close(dict(state), dict(kept), atol=0, rtol=0)


def test_a_frame_in_half_precision_counts_as_one():
    frame, layer = StiefelLinear(3, 8).weight.bfloat16(), StiefelLinear(3, 8, bias=False)
    layer.load_state_dict({"weight": frame})
    assert_close(layer.weight, frame.float(), atol=0.01, rtol=0)


@pytest.mark.parametrize("strict", [False, True])
def test_what_cannot_give_the_same_weight_is_refused_and_changes_nothing(method, strict):
    layer = moved(StiefelLinear(3, 8, bias=False, method=method))
    before = layer.weight.clone()
    for words, state in [
        ("not orthonormal", {"weight": 1.01 * torch.eye(8, 3)}),
        ("NaN", {"weight": torch.full((8, 3), torch.nan)}),
        ("imaginary", {"weight": 1j * torch.eye(8, 3)}),
        (r"shape \(8, 3\)", {"weight": torch.eye(3, 8)}),
        ("fit no method", orthogonal(nn.Linear(3, 8, False), method=method, blocks=2).state_dict()),
        ("without its base", torchs(nn.Linear(3, 8, False), use_trivialization=False).state_dict()),
    ]:
        with pytest.raises(RuntimeError, match=f"weight was not loaded.*{words}"):
            layer.load_state_dict(state, strict)
        assert torch.equal(layer.weight, before)
    assert len(layer.load_state_dict({}, strict=False).missing_keys) == len(layer.state_dict())


def test_torchs_convolution_keeps_its_weight_or_is_refused():
    old = torchs(nn.Conv2d(2, 4, 3))
    weight, state = old.weight.detach(), copy.deepcopy(old.state_dict())
    with pytest.raises(RuntimeError, match="stack=True"):
        orthogonal(nn.Conv2d(2, 4, 3)).load_state_dict(state)
    layer = orthogonal(nn.Conv2d(2, 4, 3), stack=True)
    layer.load_state_dict(state)
    assert_close(layer.weight, weight)
    parametrize.remove_parametrizations(old, "weight")
    with pytest.raises(ValueError, match="stack=True"):
        orthogonal(old)
    assert_close(orthogonal(old, stack=True).weight, weight)


@pytest.mark.parametrize("name", ["cayley", "polar"])
def test_the_keys_of_a_release_without_signs_may_be_laid_over_a_state_dict(name):
    layer = StiefelLinear(3, 40, bias=False, method=name)
    base = layer.weight.detach().clone()
    old = layer.state_dict()
    del old["parametrizations.weight.0.signs"]
    start = base if name == "cayley" else 0.75 * base
    parameter = {"parametrizations.weight.original": start + 0.02 * torch.randn_like(base)}
    expected, other = copy.deepcopy(layer), StiefelLinear(3, 40, bias=False, method=name)
    expected.load_state_dict(old | parameter)
    other.load_state_dict(other.state_dict() | old | parameter)
    layer.load_state_dict(layer.state_dict() | parameter)
    assert torch.equal(other.weight, expected.weight) and torch.equal(layer.weight, other.weight)
