"""The simulator catches planted mistakes, sees every synchronisation, and changes no value."""

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

from tests.devices.inputs import Inputs, tensors_in
from tests.devices.simulator import DEVICE, Simulator
from tests.devices.tensor_cases import maps, normalisers


@pytest.fixture
def simulator():
    with Simulator(torch.float64).running() as running:
        yield running


@pytest.fixture
def x(simulator):
    return torch.eye(2, dtype=torch.float64, device=DEVICE)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.eye(2, dtype=x.dtype),
        lambda x: x @ torch.tensor([1.0, 2.0], dtype=x.dtype),
        lambda x: x.index_select(0, torch.arange(2)),
        lambda x: torch.stack([x.sum(), torch.zeros((), dtype=x.dtype)]),
        lambda x: torch.zeros((), dtype=x.dtype).add_(x.sum()),
        lambda x: torch.ones(2)[x.argmax(0)],
        lambda x: x.normal_(generator=torch.Generator()),
        lambda x: x.numpy(),
        lambda x: np.asarray(x),
    ],
)
def test_what_cuda_refuses_is_refused(x, mistake):
    with pytest.raises((RuntimeError, TypeError), match="same device|host generator|NumPy"):
        mistake(x)


@pytest.mark.parametrize(
    "mistake, kind",
    [
        (lambda x: torch.eye(2, dtype=x.dtype).to(x), "host tensor"),
        (lambda x: x + torch.eye(2, device=x.device), "torch.float32"),
        (lambda x: x * (x.argmax(0) / 3), "torch.float32"),
    ],
)
def test_a_stray_tensor_is_traced_to_its_line(simulator, x, mistake, kind):
    mistake(x)
    line = mistake.__code__.co_firstlineno
    assert simulator.strays == [(kind, f"tests/devices/test_simulator.py:{line}")]


@pytest.mark.parametrize(
    "call, kinds",
    [
        (lambda x: x.sum().item(), ["read"]),
        (lambda x: bool(x.any()), ["read"]),
        (lambda x: torch.equal(x, x), ["read"]),
        (lambda x: x.nonzero(), ["size"]),
        (lambda x: x[x > 0], ["mask"]),
        (lambda x: x.tolist(), ["download"]),
        (lambda x: x.cpu().numpy(), ["download"]),
        (lambda x: x.new_tensor(2.0), ["upload"]),
        (lambda x: x[[1, 0]], ["upload"]),
        (lambda x: torch.linalg.inv(x), ["status"]),
        (lambda x: torch.linalg.svdvals(x), ["svd"]),
        (lambda x: torch.linalg.inv_ex(2 * x).inverse.where(x > 0, x.new_full((), 3.0)), []),
    ],
)
def test_synchronisations_are_seen(simulator, x, call, kinds):
    call(x)
    assert [sync.kind for sync in simulator.syncs] == kinds


@pytest.mark.parametrize(
    "call, kinds",
    [
        (lambda x: torch.linalg.qr(x.repeat(9, 1, 1)), ["qr"]),
        (lambda x: torch.linalg.qr(x.repeat(4, 1, 1)), []),
        (lambda x: torch.linalg.svdvals(x.repeat(9, 17, 1)), ["svd"]),
        (lambda x: torch.linalg.svd(x.repeat(9, 16, 1)), []),
    ],
)
def test_loops_over_a_batch_are_seen(simulator, x, call, kinds):
    call(x)
    assert [loop.kind for loop in simulator.loops] == kinds


def test_eigh_refuses_a_large_batch(x):
    with pytest.raises(RuntimeError, match="too large for eigh"):
        torch.linalg.eigvalsh(x.expand(2, 20000, 2, 2))


@pytest.mark.parametrize(
    "call, kinds",
    [
        (lambda x, same: x.index_add(0, same[:2], x + 0.1), ["index_add"]),
        (lambda x, same: (0 * x).index_add(0, same[:2], x + 0.1), []),
        (lambda x, same: (x + 1).scatter_add_(1, same[None, :2], x + 0.1), ["scatter_add"]),
        (lambda x, same: x.index_select(0, same).mean().backward(), ["index_add"]),
        (lambda x, same: pad(x, (1, 0)).index_select(1, same).mean().backward(), []),
        (lambda x, same: pad(x, (0, 1)).index_select(1, same).mean().backward(), ["index_add"]),
        (lambda x, same: x[same].sum().backward(), []),
        (lambda x, same: x.index_add(0, same[:2], x + 1), []),
        (lambda x, same: same.index_add(0, same, same + 1), []),
        (lambda x, same: same[:2].bincount(x[0].detach()), ["bincount"]),
        (lambda x, same: x[0].repeat(600).cumsum(0), ["cumsum"]),
    ],
)
def test_sums_in_a_varying_order_are_seen(simulator, x, call, kinds):
    call(x.requires_grad_(), x.new_zeros(3, dtype=torch.int64))
    assert [race.kind for race in simulator.races] == kinds


def test_a_synchronisation_in_a_backward_pass_is_seen(simulator, x):
    x.requires_grad_().register_hook(lambda gradient: gradient * gradient.max().item())
    x.sum().backward()
    assert [sync.kind for sync in simulator.syncs] == ["read"]


@pytest.mark.parametrize("case", [maps, normalisers])
def test_values_are_those_of_the_host(case):
    def run(device):
        torch.manual_seed(0)
        return [x.detach().cpu() for x in tensors_in(case(Inputs(device)))]

    expected = run("cpu")
    with Simulator().running():
        found = run(DEVICE)
    torch.testing.assert_close(found, expected, equal_nan=True)
