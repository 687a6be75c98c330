"""Rotations that layers share."""

import copy
import pickle

import pytest
import scipy.linalg
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.support.layers import Census, residual, train
from torch_stiefel.nn import freeze, orthogonal, plain_state_dict, rotate


def turned(rotation):
    nn.init.normal_(rotation.angles)
    return rotation


def chain():
    return nn.Sequential(nn.Linear(3, 8), nn.Linear(8, 8), nn.Linear(8, 2))


@pytest.mark.parametrize("blocks", [1, 2, 8])
def test_it_starts_at_the_identity_and_is_the_cayley_transform_of_its_free_numbers(blocks):
    model, size = chain(), 8 // blocks
    plain = copy.deepcopy(model)
    rotation = rotate(inputs=[model[1]], outputs=[model[0]], blocks=blocks)
    assert_close(plain_state_dict(model), plain.state_dict(), atol=0, rtol=0)
    counts = [sum(one.numel() for one in each.parameters()) for each in (model, plain)]
    assert counts[0] - counts[1] == blocks * size * (size - 1) // 2
    lower, identity = torch.zeros(blocks, size, size), torch.eye(size)
    lower[:, *torch.tril_indices(size, size, -1)] = turned(rotation).angles
    half = (lower - lower.mT) / 2
    matrix = torch.block_diag(*torch.linalg.solve(identity - half, identity + half))
    assert_close(rotation.matrix(), matrix)
    assert_close(model[1].weight, plain[1].weight @ matrix)
    assert_close(model[0].weight, matrix.T @ plain[0].weight)
    assert_close(model[0].bias, matrix.T @ plain[0].bias)
    model[1].weight = identity = torch.eye(8)
    assert_close(model[1].weight, identity)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.head = nn.Embedding(9, 4), nn.Linear(4, 9)
        self.mixer, self.filter = orthogonal(nn.Linear(4, 4)), nn.Conv1d(4, 4, 3, padding=1)
        self.head.weight, self.shift = self.embedding.weight, nn.Parameter(torch.randn(1, 4))

    def forward(self, tokens):
        x = self.embedding(tokens) + self.shift
        x = x + self.mixer(nn.functional.rms_norm(x, [4]))
        return self.head(x + self.filter(x.T).T)


def test_a_residual_stream_keeps_its_function_and_its_ties_through_freezing():
    model, tokens = Model(), torch.arange(9)
    expected, before = model(tokens), model.head.weight.clone()
    start = torch.tensor(scipy.linalg.hadamard(4) / 2)
    inner = [model.mixer, model.filter]
    for options in ({"start": start}, {"blocks": 2}):
        outputs = [model.embedding, (model, "shift", -1), *inner]
        rotation = rotate([*inner, model.head], outputs, **options)
        if "start" in options:
            assert_close(model.head.weight, before @ start.float())
        turned(rotation)
    loaded = Model()
    loaded.load_state_dict(plain_state_dict(model))
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    assert residual(copies[0].bfloat16().float().mixer.weight) < 0.02
    for one in (loaded, copies[1], model, freeze(copy.deepcopy(model))):
        assert_close(one(tokens), expected, atol=1e-4, rtol=0)
    assert freeze(model).head.weight is model.embedding.weight
    assert type(model.head) is nn.Linear and (model.head.weight - before).norm() > 1


def test_freezing_one_side_of_a_tie_leaves_the_other():
    embedding, head = nn.Embedding(9, 4), nn.Linear(4, 9)
    head.weight, before = embedding.weight, embedding.weight.clone()
    matrix = turned(rotate([head])).matrix()
    freeze(head)
    assert torch.equal(embedding.weight, before)
    assert_close(head.weight, before @ matrix)


@pytest.mark.parametrize("reentrant", [None, False, True])
def test_it_is_computed_once_a_step_and_its_gradient_is_right(reentrant):
    model, x = chain(), torch.randn(5, 3, requires_grad=True)
    plain = copy.deepcopy(model)
    rotation = turned(rotate(inputs=model[1:]))
    optimizer = torch.optim.SGD([rotation.angles], 0.1, fused=True)

    def loss(x=x):
        for layer in model:
            x = layer(x) if reentrant is None else checkpoint(layer, x, use_reentrant=reentrant)
        return x.sin().sum()

    def by_hand(angles):
        blocks = torch.func.functional_call(rotation, {"angles": angles})
        return plain[2](plain[1](plain[0](x) @ blocks[0].T) @ blocks[0].T).sin().sum()

    for change in (optimizer.step, rotation.angles.data.neg_, optimizer.zero_grad):
        optimizer.zero_grad()
        with Census() as census:
            first = loss()
        assert census.operations["linalg_inv_ex"] == 1
        first.backward()
        loss().backward()
        assert_close(rotation.angles.grad, 2 * torch.func.grad(by_hand)(rotation.angles.detach()))
        change()


def test_orthogonal_fine_tuning_finds_the_rotation_exactly():
    layer, x = nn.Linear(4, 6).requires_grad_(False), torch.randn(30, 4)
    target = torch.matrix_exp((lower := 0.3 * torch.randn(4, 4)) - lower.T)
    goal, rotation = layer(x @ target.T), rotate([layer])
    optimizer = torch.optim.LBFGS([rotation.angles], max_iter=50, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := (layer(x) - goal).square().sum()).backward()
        return loss

    optimizer.step(closure)
    assert_close(rotation.matrix(), target, atol=1e-3, rtol=0)
    assert residual(rotation.matrix()) < 1e-6


def test_a_state_dict_holds_the_rotation_once_and_resumes():
    def build():
        model = chain()
        return model, turned(rotate(model[1:], model[:1]))

    (model, _), (other, rotation), x = build(), build(), torch.randn(5, 3)
    train(torch.optim.SGD(model.parameters(), 0.1), lambda: model(x).sum(), 1)
    for source, target in [(model, other), (model, other), (model[2], other[2])]:
        state = source.state_dict()
        assert sum(key.endswith("angles") for key in state) == 1
        turned(rotation)
        target.load_state_dict(state)
        assert torch.equal(other(x), model(x))
    assert any("angles" in key for key in other.load_state_dict({}, strict=False).missing_keys)


def test_it_compiles_to_one_graph():
    torch.compiler.reset()
    model, x = chain(), torch.randn(5, 3)
    angles = turned(rotate(model[2:], blocks=2)).angles
    calls = model, torch.compile(model, fullgraph=True, backend="eager")
    assert_close(*(torch.autograd.grad(one(x).sin().sum(), angles) for one in calls))


def test_errors_name_the_cause_and_change_nothing():
    model = chain()
    for words, options in [
        (r"lengths \[3, 8\]", {"inputs": model}),
        ("blocks = 3 divides", {"inputs": model[1:], "blocks": 3}),
        ("at least one", {}),
        ("each layer once", {"inputs": [model[1]] * 2}),
        ("must be orthogonal", {"inputs": model[1:], "start": torch.ones(8, 8)}),
        ("must have shape", {"inputs": model[1:], "start": torch.eye(4)}),
        ("which axis of LayerNorm", {"inputs": [model[1], nn.LayerNorm(8)]}),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            rotate(**options)
    assert all(type(layer) is nn.Linear for layer in model)
