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
