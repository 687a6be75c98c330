import pytest
import torch


@pytest.fixture(autouse=True)
def host_by_default():
    """A tensor made without a device must land away from the inputs, also under `--device`."""
    default = torch.get_default_device()
    if default.type == "cpu":
        yield
        return
    torch.set_default_device(None)
    yield
    torch.set_default_device(default)


@pytest.fixture
def small_eigh(monkeypatch):
    """Bring the limit on a batch for eigh, and the pieces that keep to it, within reach."""
    monkeypatch.setattr("tests.devices.simulator._MOST_FOR_EIGH", 16)
    monkeypatch.setattr("torch_stiefel.geometry.batched._MOST_FOR_EIGH", 16)


@pytest.fixture(autouse=True)
def short_loops(monkeypatch):
    """Later rounds of these loops run the same operations as the first."""
    monkeypatch.setattr("torch_stiefel.infer.optim.variational.pilots._ELBO_STEPS", 2)
    monkeypatch.setattr("torch_stiefel.infer.optim.lbfgs._MAX_STEPS", 11)
