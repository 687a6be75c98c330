"""DistributedDataParallel and FSDP2. Each rank has its own seed, and makes every check."""

from functools import partial

import torch
from torch import distributed, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from tests.support.layers import residual, train
from tests.support.ranks import on_two_ranks
from torch_stiefel.nn import StiefelLinear, constrain, freeze, low_rank, plain_state_dict, reanchor

CLOSE = {"atol": 2e-5, "rtol": 0}


def build(method, seed):
    torch.manual_seed(seed)
    if method == "low rank":
        return nn.Sequential(*(low_rank(nn.Linear(*size, False), 2) for size in [(3, 7), (7, 7)]))
    if method == "together":
        return constrain(
            nn.Sequential(nn.Linear(3, 7, False), *(nn.Linear(7, 7, False) for _ in "ab")), r"\d"
        )
    return nn.Sequential(*(StiefelLinear(*size, False, method=method) for size in [(3, 7), (7, 7)]))


def shard(model, **options):
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(model[1], mesh=mesh, **options)
    return fully_shard(model, mesh=mesh, **options)  # The root stays gathered after a forward pass.


def clip(optimizer, *_):
    """Steps of one length, since FSDP2 on gloo sums gradients in torch 2.8 and averages later."""
    nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], 0.01)


def follows_one_process(rank, method, wrap):
    model, alone = build(method, rank), build(method, 0)
    data, frame = torch.randn(2, 2, 5, 3), alone[0].weight.detach().flip(0)
    wrapped = wrap(model)
    assert_close(plain_state_dict(model), plain_state_dict(alone), **CLOSE)
    for inner, call, batches in [(model, wrapped, data[rank]), (alone, alone, data.flatten(0, 1))]:
        optimizer = torch.optim.SGD(inner.parameters(), 10.0)
        optimizer.register_step_pre_hook(clip)

        def loss(call=call, batches=batches):
            return sum(call(batch).sin().mean() for batch in batches) / len(batches)

        for change in (
            reanchor,
            lambda one: setattr(one[0], "weight", frame),
            lambda one: one[0].weight.data.neg_(),
            lambda one: one.load_state_dict(plain_state_dict(one)),
        ):
            train(optimizer, loss, 1)
            with torch.no_grad():
                loss()
            change(inner)
            train(optimizer, loss, 1)
            reanchor(inner)
    assert_close(plain_state_dict(model), plain_state_dict(alone), **CLOSE)
    assert (alone[0].weight + frame).norm() > 0.01


def freezes_when_sharded(rank, after_validation):
    model = shard(build("cayley", rank), mp_policy=MixedPrecisionPolicy(torch.bfloat16))
    inputs = torch.ones(5, 3, requires_grad=True)
    train(torch.optim.SGD(model.parameters(), 0.3), lambda: model(inputs).sin().mean(), 1)
    if after_validation:
        with torch.no_grad():
            model(inputs)
    state = plain_state_dict(model)
    freeze(model)
    for _ in range(2):
        outputs = model(inputs)
        assert_close(
            outputs.float(), inputs @ state["0.weight"].T @ state["1.weight"].T, atol=0.03, rtol=0
        )
        outputs.sum().backward()
    assert_close({key: one.full_tensor() for key, one in model.state_dict().items()}, dict(state))
    assert not any(one.requires_grad for one in model.parameters())


def starts_on_the_meta_device(rank, method):
    with torch.device("meta"):
        model = build(method, rank)
    shard(model).to_empty(device="cpu")
    model[0].reset_parameters()
    nn.init.normal_(model[1].weight)
    with torch.no_grad():
        product = model(torch.eye(3))
    other = product.clone()
    distributed.broadcast(other, 0)
    assert torch.equal(product, other) and residual(product) < 1e-6


def every_check(rank):
    for method in ("together", "givens", "low rank"):
        follows_one_process(rank, method, shard)
    follows_one_process(rank, "polar", partial(DistributedDataParallel, broadcast_buffers=False))
    follows_one_process(rank, "together", DistributedDataParallel)
    for flag, method in [(False, "givens"), (True, "polar")]:
        freezes_when_sharded(rank, flag)
        starts_on_the_meta_device(rank, method)


def test_ranks_with_different_seeds_match_one_process(tmp_path):
    on_two_ranks(every_check, tmp_path)
