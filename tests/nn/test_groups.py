"""Many weights mapped together. The reference is the same model with each weight mapped apart."""

import copy
import gc
import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils import checkpoint

from tests.support.layers import Census, moved, parameter_of, residual, train
from torch_stiefel.nn import constrain, freeze, orthogonal, reanchor


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.down, self.up = nn.Linear(6, 3), nn.Linear(3, 6)

    def forward(self, x):
        return x + self.up(self.down(x.to(self.down.weight.dtype)).tanh())


def call(block, x):
    return block(x)


class Tower(nn.Module):
    def __init__(self, depth=3):
        super().__init__()
        self.blocks, self.spare = nn.ModuleList(Block() for _ in range(depth)), Block()

    def forward(self, x, run=call):
        for block in self.blocks:
            x = run(block, x)
        return x


def twins(method="cayley", depth=3):
    together = Tower(depth)
    apart = copy.deepcopy(together)
    for layer in [one for one in apart.modules() if isinstance(one, nn.Linear)]:
        moved(orthogonal(layer, method=method), scale=0.1)
    constrain(together, ["down", "up"], method).load_state_dict(apart.state_dict())
    return together, apart


def gradients(model):
    return {name: one.grad for name, one in model.named_parameters()}


def checkpointed(model, x, **options):
    model(x, partial(checkpoint.checkpoint, **options)).sin().sum().backward()


def selective(model, x):
    saved = [torch.ops.aten.bmm.default, torch.ops.aten.addmm.default, torch.ops.aten.mm.default]
    contexts = partial(checkpoint.create_selective_checkpoint_contexts, saved)
    checkpointed(model, x, use_reentrant=False, context_fn=contexts)


def alone_and_whole(model, x):
    run = partial(checkpoint.checkpoint, use_reentrant=False)
    loss = run(model.blocks[1], x).sum() + model(x, run).sin().sum() + run(model, x).cos().sum()
    (loss + model.blocks[0].up.weight.sum()).backward()


def two_heads(model, x):
    outputs = []
    model(x, lambda block, x: outputs.append(block(x)) or x)
    for output in outputs:
        output.sin().sum().backward()


def gradient_penalty(model, x):
    found = torch.autograd.grad(
        model(x).sin().sum(), [x, *model.blocks.parameters()], create_graph=True
    )
    sum(one.square().sum() for one in found).backward()


def interrupted(model, x):
    def stop(block, x):
        block(x)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        model(x, stop)
    parameter_of(model.blocks[0].up).data.neg_()
    model.blocks[0](x).sin().sum().backward()


def under_autocast(model, x):
    with torch.autocast(x.device.type, torch.bfloat16):
        weights = model(x, lambda block, x: x + block.up.weight.sin().sum())
    weights.sum().backward()


USES = {
    "accumulation": lambda model, x: [model(one).sin().sum().backward() for one in (x, 2 * x)],
    "one backward": lambda model, x: (model(x).sin() + model(2 * x).cos()).sum().backward(),
    "checkpoints": partial(checkpointed, use_reentrant=False),
    "reentrant": partial(checkpointed, use_reentrant=True),
    "selective": selective,
    "alone and whole": alone_and_whole,
    "two heads": two_heads,
    "penalty": gradient_penalty,
    "interrupted": interrupted,
    "autocast": under_autocast,
}


@pytest.mark.parametrize("use", USES)
def test_gradients_are_those_of_weights_mapped_apart(use):
    models, x = twins(), torch.randn(4, 6, requires_grad=True)
    for _ in range(2):
        for model in models:
            model.zero_grad()
            USES[use](model, x)
        assert_close(*map(gradients, models), atol=1e-4, rtol=1e-4)
        assert parameter_of(models[0].spare.up).grad is None
        for model in models:
            torch.optim.SGD(model.parameters(), 0.003, fused=True).step()


@pytest.mark.parametrize("method", ["cayley", "cholesky", "givens", "polar"])
def test_training_inference_copies_and_changes(method):
    models, x = twins(method), torch.randn(4, 6)
    for change in (
        reanchor,
        copy.deepcopy,
        lambda model: pickle.loads(pickle.dumps(model)),
        lambda model: [nn.init.eye_(model.blocks[1].up.weight), model][1],
        lambda model: [parameter_of(model.blocks[2].up).data.mul_(2), model][1],
        lambda model: [model.blocks[0].requires_grad_(False), model][1],
        lambda model: [freeze(model.blocks[0]), model][1],
        nn.Module.double,
    ):
        models = [change(model) for model in models]
        for model in models:
            with torch.inference_mode():
                model(x)
            train(torch.optim.SGD(model.parameters(), 0.02), lambda m=model: m(x).sin().sum(), 1)
        with torch.no_grad():
            assert_close(*(model(x) for model in models), atol=1e-4, rtol=0)
    assert b"torch_stiefel" not in pickle.dumps(freeze(models[0]))


@pytest.mark.parametrize("use", ["one backward", "checkpoints"])
@pytest.mark.parametrize("clone", [False, True])
def test_the_count_of_maps_does_not_grow_with_the_model(use, clone):
    counts = []
    for depth in (1, 5):
        model = twins(depth=depth)[0]
        model = copy.deepcopy(model) if clone else model
        with Census() as census:
            USES[use](model, torch.randn(4, 6))
        counts.append(census.operations["linalg_inv_ex"])
    assert counts == [4 if use == "one backward" else 2] * 2


def test_it_compiles_to_batched_maps():
    torch.compiler.reset()
    models, x, graphs = twins(depth=2), torch.randn(4, 6), []
    run = partial(checkpoint.checkpoint, use_reentrant=False)

    def backend(graph, inputs):
        graphs.append(graph.code)
        return graph

    compiled = torch.compile(models[0], fullgraph=True, backend=backend)
    for _ in range(2):
        for model, forward in zip(models, (compiled, models[1]), strict=True):
            optimizer = torch.optim.SGD(model.blocks.parameters(), 0.02)
            train(optimizer, lambda forward=forward: forward(x, run).sin().sum(), 1)
        assert_close(*(gradients(model.blocks) for model in models), atol=1e-4, rtol=1e-4)
    assert "".join(graphs).count("linalg_inv_ex(") == 2


def test_layers_that_were_replaced_leave_no_hook():
    model = constrain(nn.Sequential(nn.Linear(3, 4)), "0")
    model[0] = nn.Linear(3, 4)
    gc.collect(1)
    model(torch.ones(3))
    assert b"torch_stiefel" not in pickle.dumps(model)


@pytest.mark.parametrize(
    ("targets", "count"),
    [(["up"], 4), ("up", 4), (["1.up", "spare.down"], 2), (r"b.*\.(up|down)", 6)],
)
def test_targets_are_ends_of_names_or_a_pattern(targets, count):
    layers = [one for one in constrain(Tower(), targets).modules() if isinstance(one, nn.Linear)]
    assert sum(residual(layer.weight) < 1e-5 for layer in layers) == count


def test_errors_name_the_cause_and_change_nothing():
    model = Tower()
    keys = list(model.state_dict())
    for words, targets, options in [
        (r"layers end in \['down', 'up'\]", ["p"], {}),
        ("because of 'spare'", ["up", "spare"], {}),
        ("blocks = 2 must divide", ["spare.down", "up"], {"blocks": 2}),
    ]:
        with pytest.raises(ValueError, match=words):
            constrain(model, targets, **options)
    assert list(model.state_dict()) == keys
    with pytest.warns(UserWarning, match="dwon"):
        constrain(model, ["up", "dwon"])
