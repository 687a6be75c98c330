"""Dtypes, autocast, the meta device, compilation and several processes."""

import copy
import os
import socket
import subprocess
import sys
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.support.layers import moved, parameter_of, residual, train
from torch_stiefel import ApproximationWarning, _precision
from torch_stiefel.nn import StiefelLinear, orthogonal, reanchor

each_half = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])


@each_half
@pytest.mark.parametrize("size", [(3, 8), (6, 6)])
@pytest.mark.parametrize("cast_first", [True, False])
def test_half_precision_only_rounds_a_float32_frame(method, dtype, size, cast_first):
    layer = nn.Linear(*size, dtype=dtype if cast_first else None)
    layer = moved(orthogonal(layer, method=method).to(dtype), scale=2.0)
    epsilon = torch.finfo(dtype).eps
    assert layer.weight.dtype == dtype
    assert residual(layer.weight) < epsilon
    wider = copy.deepcopy(layer).float()
    assert residual(wider.weight) < 1e-6
    assert_close(layer.weight.float(), wider.weight, atol=epsilon / 2, rtol=0)
    layer(torch.randn(4, size[0], dtype=dtype)).sum().backward()
    assert parameter_of(layer).grad.isfinite().all()
    assert_close(reanchor(layer).weight.float(), wider.weight, atol=2 * epsilon, rtol=0)


@each_half
def test_autocast_does_not_reach_the_map(method, dtype, device):
    layer = moved(StiefelLinear(3, 8, method=method))
    with torch.autocast(device.type, dtype):
        weight, outputs = layer.weight, layer(torch.randn(4, 3))
        outputs.sum().backward()
    assert torch.equal(weight, layer.weight)
    assert outputs.dtype == dtype
    assert parameter_of(layer).grad.isfinite().all()


@pytest.mark.parametrize("size", [(3, 8), (6, 6)])
def test_float64_has_full_accuracy_however_it_is_reached(method, size):
    single = moved(StiefelLinear(*size, method=method))
    loaded = orthogonal(nn.Linear(*size).double(), method=method)
    assert residual(moved(loaded).weight) < 1e-13
    loaded.load_state_dict(single.state_dict())
    for layer in (loaded, copy.deepcopy(single).double()):
        assert residual(layer.weight) < 1e-13
        assert_close(layer.weight.float(), single.weight)


def test_building_on_the_meta_device(method, device):
    def build():
        with torch.device("meta"):
            return orthogonal(nn.Conv1d(2, 4, 3), method=method)

    assert build()(torch.empty(1, 2, 5, device="meta")).shape == (1, 4, 3)
    source = moved(orthogonal(nn.Conv1d(2, 4, 3), method=method))
    assigned, copied, fresh = build(), *(build().to_empty(device=device) for _ in range(2))
    assigned.load_state_dict(source.state_dict(), assign=True)
    copied.load_state_dict(source.state_dict())
    assert torch.equal(assigned.weight, source.weight)
    assert torch.equal(copied.weight, source.weight)
    for value in fresh.state_dict().values():
        value.fill_(torch.nan)
    fresh.reset_parameters()
    first = fresh.weight
    assert residual(first.flatten(1)) < 1e-6
    fresh.reset_parameters()
    assert (fresh.weight - first).norm() > 0.5


def test_an_initialiser_that_assigns_the_weight_is_obeyed(method):
    class StartsAtIdentity(nn.Linear):
        def reset_parameters(self):
            if nn.utils.parametrize.is_parametrized(self):
                self.weight = torch.eye(5, 2)
            else:
                super().reset_parameters()

    layer = moved(orthogonal(StartsAtIdentity(2, 5), method=method))
    layer.reset_parameters()
    assert_close(layer.weight, torch.eye(5, 2))


def check_compiled(layer, backend):
    torch.compiler.reset()
    inputs = torch.randn(4, layer.in_features)
    compiled = torch.compile(layer, fullgraph=True, backend=backend)
    for _ in range(2):
        outputs = [call(inputs) for call in (compiled, layer)]
        gradients = [torch.autograd.grad(one.sin().sum(), parameter_of(layer)) for one in outputs]
        assert_close(*outputs)
        assert_close(*gradients, atol=1e-4, rtol=1e-4)
        moved(reanchor(layer))


def test_compiles_to_one_graph(method):
    check_compiled(moved(StiefelLinear(2, 20, method=method)), "aot_eager")


def test_a_large_square_compiles_to_one_graph():
    check_compiled(moved(StiefelLinear(96, 96)), "aot_eager")


def test_compiles_with_inductor():
    check_compiled(moved(StiefelLinear(2, 5)), "inductor")


@pytest.fixture
def reduced_precision():
    _precision._warn_once.cache_clear()
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")
    _precision._warn_once.cache_clear()


@pytest.mark.parametrize("compiled", [False, True])
def test_tf32_gives_one_warning(reduced_precision, compiled):
    torch.compiler.reset()
    layer, inputs = StiefelLinear(2, 5), torch.randn(3, 2)
    call = torch.compile(layer, fullgraph=True, backend="eager") if compiled else layer
    with warnings.catch_warnings(action="error", category=ApproximationWarning):
        StiefelLinear(2, 5).double()(inputs.double())
    with pytest.warns(ApproximationWarning, match="tf32"):
        call(inputs)
    with warnings.catch_warnings(action="error", category=ApproximationWarning):
        call(inputs)


RANK = """
import sys, torch
from datetime import timedelta
from torch import distributed
from torch_stiefel.nn import reanchor

rank, folder = int(sys.argv[1]), sys.argv[2]
distributed.init_process_group(
    "gloo", f"file://{folder}/store", timedelta(seconds=600), world_size=2, rank=rank
)
results = {}
for method, (start, data) in torch.load(f"{folder}/work.pt", weights_only=False).items():
    if rank == 1:
        for layer in start:
            layer.reset_parameters()
    model = torch.nn.parallel.DistributedDataParallel(start)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(3):
        optimizer.zero_grad()
        sum(model(batch).sin().mean() for batch in data[rank]).backward()
        optimizer.step()
        reanchor(model, optimizer)
    results[method] = [layer.weight.detach() for layer in start]
torch.save(results, f"{folder}/{rank}.pt")
distributed.destroy_process_group()
"""


def test_two_gloo_ranks_with_two_forward_passes_match_one_process(tmp_path):
    work = {}
    with torch.device("cpu"):
        for method in ("cayley", "givens", "polar"):
            layers = (moved(StiefelLinear(*size, method=method)) for size in [(3, 6), (6, 6)])
            work[method] = nn.Sequential(*layers), torch.randn(2, 2, 5, 3)
    torch.save(work, tmp_path / "work.pt")
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": loopback}
    command = [sys.executable, "-c", RANK]
    ranks = [subprocess.Popen([*command, rank, tmp_path], env=environment) for rank in "01"]
    try:
        assert [rank.wait() for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    for method, (model, data) in work.items():
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        for _ in range(3):
            train(optimizer, lambda model=model, data=data: 2 * model(data).sin().mean(), 1)
            reanchor(model, optimizer)
        for rank in "01":
            weights = torch.load(tmp_path / f"{rank}.pt")[method]
            assert_close(weights, [layer.weight for layer in model])
