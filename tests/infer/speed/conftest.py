import pytest
import torch

from torch_stiefel._upstream.sites import validation_off


@pytest.fixture(autouse=True)
def as_in_the_sampler(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("TORCH_STIEFEL_CACHE", str(tmp_path_factory.getbasetemp()))
    with torch.no_grad(), validation_off():
        yield


@pytest.fixture
def on_the_cpu(device):
    if device.type != "cpu":
        pytest.skip("only the CPU is compiled to C++")
