"""`seeded` beside torch's own lazy start of CUDA, with host generators in place of the device's."""

import pytest
import torch

from torch_stiefel._utils.random import seeded


@pytest.fixture
def draw_on_cuda(monkeypatch):
    generator = torch.Generator()

    def start():
        torch.cuda.default_generators = (generator,)

    fakes = {
        "_initialized": False,
        "_cudart": object(),
        "_queued_calls": [],
        "_lazy_seed_tracker": type(torch.cuda._lazy_seed_tracker)(),
        "default_generators": (),
    }
    for name, value in fakes.items():
        monkeypatch.setattr(torch.cuda, name, value)
    monkeypatch.setattr(torch.cuda.random, "device_count", lambda: 1)
    monkeypatch.setattr(torch._C, "_cuda_getDeviceCount", lambda: 1, raising=False)
    monkeypatch.setattr(torch._C, "_cuda_init", start, raising=False)

    def draw():
        torch.cuda.init()
        return torch.rand((), generator=generator).item()

    return draw


def first_draw(seed):
    return torch.rand((), generator=torch.Generator().manual_seed(seed)).item()


@pytest.mark.parametrize("starts", ["before", "inside", "after"])
def test_a_block_has_its_seed_and_the_caller_keeps_theirs(draw_on_cuda, starts):
    torch.cuda.manual_seed_all(1)
    if starts == "before":
        torch.cuda.init()
    with seeded(2):
        with seeded(3):
            assert torch.cuda.is_initialized() == (starts == "before")
            assert starts == "after" or draw_on_cuda() == first_draw(3)
        assert starts == "after" or draw_on_cuda() == first_draw(2)
    assert draw_on_cuda() == first_draw(1)
