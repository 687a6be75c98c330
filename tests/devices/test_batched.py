"""The accelerator's forms of QR, SVD, eigh and indexed sums give LAPACK's values, with no loop."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.devices.simulator import DEVICE, Simulator
from torch_stiefel.geometry import batched


def on_device(function, *tensors):
    with Simulator().running() as simulator:
        results = [x.cpu() for x in function(*(x.to(DEVICE) for x in tensors))]
    assert not simulator.loops and not simulator.races
    return results


@settings(max_examples=12)
@given(
    shape=st.sampled_from([(1, 1), (3, 3), (5, 2), (2, 5), (40, 3), (3, 40)]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    scale=st.sampled_from([1e-25, 1.0, 1e25]),
    complete=st.booleans(),
)
def test_qr_and_svd(shape, dtype, scale, complete):
    x = torch.randn(2, 8, *shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
    close = {"atol": 200 * torch.finfo(dtype).eps, "rtol": 0}
    frame, triangle = on_device(lambda x: batched.qr(scale * x, complete), x)
    expected = torch.linalg.qr(x, mode="complete" if complete else "reduced")
    torch.testing.assert_close((frame, triangle / scale), tuple(expected), **close)

    x[0, 0], x[0, 1, :, 0], x[0, 2, :, -1] = 0, 0, x[0, 2, :, 0]  # Ranks fall short.
    left, values, right, alone = on_device(lambda x: (*batched.svd(x), batched.svdvals(x)), x)
    torch.testing.assert_close(left * values.unsqueeze(-2) @ right, x, **close)
    torch.testing.assert_close([values, alone], [torch.linalg.svdvals(x)] * 2, **close)
    identity = torch.eye(min(shape), dtype=dtype).expand(2, 8, -1, -1)
    torch.testing.assert_close([left.mT @ left, right @ right.mT], [identity] * 2, **close)


def test_gradients_pass_through():
    def gradient(x):
        total = batched.qr(x.requires_grad_())[0].sum() + batched.svdvals(x).log().sum()
        return torch.autograd.grad(total, x)

    x = torch.randn(9, 40, 2, dtype=torch.float64)
    torch.testing.assert_close(on_device(gradient, x), gradient(x))


def test_eigh_of_more_matrices_than_cuda_takes():
    x = torch.randn(2, 17000, 2, 2, dtype=torch.float64)
    x = x + x.mT
    found = on_device(lambda x: (*batched.eigh(x), batched.eigvalsh(x)), x)
    torch.testing.assert_close(found, [*torch.linalg.eigh(x), torch.linalg.eigvalsh(x)])


@pytest.mark.parametrize("dim", [0, 1, -1])
def test_indexed_sums(dim):
    total, terms, index = torch.randn(3, 3, 3), torch.randn(3, 3, 3), torch.tensor([2, 0, 2])
    expected = total.index_add(dim, index, terms)
    found = on_device(lambda a, b, c: [batched.add_at_(a, dim, b, c)], total, index, terms)
    torch.testing.assert_close(found, [expected])
