"""The stored weight, writes in place, and ties."""

import copy
import pickle
import weakref

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.support.layers import moved, parameter_of, residual, train
from torch_stiefel._upstream import storage
from torch_stiefel.nn import (
    StiefelLinear,
    freeze,
    log_jacobian,
    low_rank,
    orthogonal,
    plain_state_dict,
    reanchor,
    tie,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def count_evaluations(layer):
    calls = []
    layer.parametrizations.weight[0].register_forward_hook(lambda *_: calls.append(1))
    return calls


def fused_step(layer):
    parameter_of(layer).grad = torch.randn(8, 4)
    torch.optim.Adam([parameter_of(layer)], 0.1, fused=True).step()


CHANGES = {
    "fused step": fused_step,
    "through data": lambda layer: parameter_of(layer).data[5, 1].add_(1e-6),
    "negation": lambda layer: parameter_of(layer).data.neg_(),
    "swap": lambda layer: parameter_of(layer).data.copy_(parameter_of(layer).flip(1)),
    "base": lambda layer: next(layer.buffers()).data.neg_(),
    "load": lambda layer: layer.load_state_dict(StiefelLinear(4, 8).state_dict()),
    "cast": lambda layer: layer.double(),
    "assignment": lambda layer: setattr(layer, "weight", torch.randn(8, 4)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_without_gradients_the_weight_is_computed_once_and_is_never_stale(change):
    layer = moved(StiefelLinear(4, 8))
    calls = count_evaluations(layer)
    with torch.no_grad():
        first = layer.weight
        layer(torch.randn(2, 4))
        assert len(calls) == 1
        CHANGES[change](layer)
        second = layer.weight
    assert torch.equal(second, layer.weight)
    assert not torch.equal(second.double(), first.double()) and layer.weight.requires_grad


@pytest.mark.parametrize("rows", [4, 2000])
def test_the_least_change_to_a_bfloat16_parameter_is_seen(rows):
    layer = StiefelLinear(3, rows, dtype=torch.bfloat16)
    calls, row = count_evaluations(layer), parameter_of(layer).data[3]
    with torch.no_grad():
        for values in ([1, 2**-10, 2**-11], [1, 2**-11, 2**-10]):
            row.copy_(torch.tensor(values))
            layer.weight.sum()
    assert len(calls) == 2


def test_weights_that_were_only_read_are_let_go():
    layer = StiefelLinear(4, 8)
    unused, used = weakref.ref(layer.weight), weakref.ref(layer.weight)
    assert unused() is None
    used().sum().backward()
    assert used() is None


EYE = torch.eye(8, 3, device="cpu")
WRITES = {
    "init": lambda layer: nn.init.eye_(layer.weight),
    "data": lambda layer: layer.weight.data.copy_(EYE.to(layer.weight.device)),
    "set data": lambda layer: setattr(layer.weight, "data", EYE.to(layer.weight)),
    "view": lambda layer: layer.weight.detach().T.copy_(EYE.T),
}
USES = {
    "read": lambda layer: layer,
    "copy": copy.deepcopy,
    "cast": lambda layer: layer.double().float(),
    "reanchor": reanchor,
    "freeze": freeze,
}


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("records", [False, True])
@pytest.mark.parametrize("shares", [False, True], ids=["plain copies", "copy on write"])
def test_a_frame_written_in_place_is_obeyed(write, records, shares, monkeypatch):
    monkeypatch.setattr(storage, "_SHARES", shares and storage._SHARES)
    for use in USES.values():
        layer = moved(StiefelLinear(3, 8))
        with torch.set_grad_enabled(records):
            WRITES[write](layer)
        assert_close(use(layer).weight, torch.eye(8, 3))


def test_a_write_reaches_checkpoints_and_yields_to_a_later_load(method):
    layer, other = (StiefelLinear(3, 8, method=method) for _ in range(2))
    nn.init.eye_(layer.weight)
    nn.init.orthogonal_(other.weight)
    other.load_state_dict(layer.state_dict())
    assert_close(other.weight, torch.eye(8, 3))


@pytest.mark.parametrize("write", [nn.init.normal_, lambda one: one.data.add_(0.01)])
def test_any_other_write_is_refused_aloud(write):
    layer = moved(StiefelLinear(3, 8))
    before = layer.weight.clone()
    write(layer.weight)
    with pytest.warns(UserWarning, match="StiefelLinear.weight was written to.*not orthonormal"):
        assert torch.equal(layer.weight, before)
    assert torch.equal(layer.weight, before)


def test_an_old_snapshot_is_not_the_layer():
    layer = StiefelLinear(3, 8)
    snapshot = layer.weight.detach()
    train(torch.optim.SGD(layer.parameters(), 0.1), lambda: layer.weight.sum(), 1)
    trained = layer.weight.clone()
    snapshot.neg_()
    layer.weight.detach().cpu().numpy()  # Asks for write access, and writes nothing.
    assert torch.equal(layer.weight, trained)


def test_an_empty_layer_is_nan_until_any_initialiser_fills_it(method, device):
    layer = StiefelLinear(3, 8, method=method, device="meta").to_empty(device=device)
    assert layer.weight.isnan().any()
    nn.init.normal_(layer.weight)
    assert residual(layer.weight) < 1e-6


def tied_pair():
    embedding, head = nn.Embedding(9, 4), nn.Linear(4, 9, bias=False)
    head.weight = embedding.weight
    return nn.Sequential(embedding, head)


@pytest.mark.parametrize("constrain", [orthogonal, lambda one: low_rank(one, 2)])
def test_a_tie_and_an_earlier_optimiser_survive_registration(constrain):
    model, tokens = tied_pair(), torch.arange(9)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    constrain(model[0])
    start = model[0].weight.clone()
    train(optimizer, lambda: nn.functional.cross_entropy(model(tokens), tokens), 3)
    weight = model[0].weight
    assert (weight - start).norm() > 1e-3
    assert_close(model(tokens), weight @ weight.T)
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert len(list(other.parameters())) == 1
        assert_close(reanchor(other)(tokens), model(tokens))
    state = plain_state_dict(model)
    assert state["0.weight"] is state["1.weight"]
    assert freeze(model)[0].weight is model[1].weight


def test_tying_after_registration():
    embedding = moved(orthogonal(nn.Embedding(9, 4)))
    for head in (nn.Linear(4, 9), StiefelLinear(4, 9)):
        model = nn.Sequential(embedding, tie(head, embedding))
        assert torch.equal(head.weight, embedding.weight)
        assert log_jacobian(model) == log_jacobian(embedding)
    with pytest.raises(ValueError, match=r"shape \(9, 4\)"):
        tie(nn.Linear(9, 4), embedding)
    with pytest.raises(ValueError, match="pass that module second"):
        tie(embedding, nn.Linear(4, 9))


def test_a_tie_to_another_parametrisation_is_refused():
    model = tied_pair()
    nn.utils.parametrize.register_parametrization(model[1], "weight", nn.Tanh())
    before = model[1].weight.clone()
    with pytest.raises(ValueError, match="another parametrisation"):
        orthogonal(model[0])
    assert torch.equal(model[1].weight, before)
