import gc
import importlib
import importlib.util
import os
import random
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings
from torch.utils.data import RandomSampler

import torch_stiefel  # noqa: F401  # On torch 2.16, Pyro imports only after it.

ROOT = Path(__file__).parent.parent

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="device on which the tests create tensors")


def pytest_configure(config):
    # The tensors are small, and the workers of `pytest -n` would fight over threads.
    torch.set_num_threads(1)
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # For NumPy in the workers, and in subprocesses.
    gc.set_threshold(50_000)  # Each full collection walks through all of torch and Pyro.
    if config.getoption("numprocesses", None) and importlib.util.find_spec("arviz"):
        # ArviZ writes a file at its first import of the day, and workers would race for it.
        importlib.import_module("arviz")
    if config.getoption("--device") != "cpu":
        torch.set_default_device(config.getoption("--device"))
        RandomSampler.__iter__ = on_host(RandomSampler.__iter__)


def on_host(iterate):
    """A DataLoader shuffles with a CPU generator, which fails under another default device."""

    def shuffled(self):
        with torch.device("cpu"):
            return iter(list(iterate(self)))

    return shuffled


@pytest.fixture(autouse=True)
def fresh_state():
    if "pyro" in sys.modules:  # The layers are also tested where there is no Pyro.
        sys.modules["pyro"].clear_param_store()
    for seed in (torch.manual_seed, np.random.seed, random.seed):
        seed(0)


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Compiled models stay out of the user's cache, and no test meets an earlier run's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_STIEFEL_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(scope="session")
def data_file():
    """Give the path of a real data set. If it is absent, skip the test, or fail it in CI."""
    folder = Path(os.environ.get("TORCH_STIEFEL_DATA", ROOT.parent / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            stop = pytest.fail if os.environ.get("TORCH_STIEFEL_REQUIRE_DATA") else pytest.skip
            stop(f"{name} is not in {folder}; set TORCH_STIEFEL_DATA to its folder")
        return folder / name

    return find
