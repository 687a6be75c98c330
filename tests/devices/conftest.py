import contextlib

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
    limits = {
        "infer.mcmc.hamiltonian._MAX_STEP_SEARCH": 1,
        "infer.optim.variational.restarts._ELBO_STEPS": 2,
        "infer.optim.variational.start._LAST_ROUNDS": 1,
        "infer.optim.variational.start._MAX_ROUNDS": 1,
        "infer.optim.variational.start._ROUND_STEPS": 2,
        "infer.optim.scales._MAX_ROUNDS": 1,
        "infer.optim.scales._REFINEMENTS": 1,
        "infer.optim.lbfgs._MAX_STEPS": 3,
        "infer.optim.lbfgs._CHECK_EVERY": 2,
        "models.langevin.mixture.mean_field._STEPS_PER_ROUND": 1,
        "models.langevin.mixture.restaurant._JUMP_ROUNDS": 1,
        "models.langevin.single.concentration._METROPOLIS_STEPS": 1,
        "models.networks.rough_fit._STEPS": 4,
        "models.networks.rough_fit._ANNEALED_BY": 1,
        "models.networks.rough_fit._PRUNED_AT": 2,
    }
    for name, limit in limits.items():
        with contextlib.suppress(ImportError, AttributeError):
            monkeypatch.setattr(f"torch_stiefel.{name}", limit)
