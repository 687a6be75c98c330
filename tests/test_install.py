"""An install without Pyro, and one with a torch that has no TorchScript."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

WITHOUT_PYRO = """
import importlib, sys, torch
sys.modules["pyro"] = sys.modules["geoopt"] = None
from torch_stiefel import geometry, nn, special, transforms
weight = nn.orthogonal(torch.nn.Linear(3, 5)).weight
assert torch.allclose(weight.mT @ weight, torch.eye(3), atol=1e-5)
for part in ("distributions", "infer", "models"):
    try:
        importlib.import_module(f"torch_stiefel.{part}")
    except ImportError as error:
        print(error)
"""
WITHOUT_TORCHSCRIPT = """
import sys, torch
vars(torch.jit).pop("script", None)
import torch_stiefel
assert "pyro" not in sys.modules
import geoopt, pyro
from torch_stiefel.distributions import StiefelUniform
frame = geoopt.Stiefel().projx(pyro.sample("frame", StiefelUniform(3, 2)))
print(tuple(frame.shape), hasattr(torch.jit, "script"))
"""


def output_of(script):
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)


def test_layers_work_without_pyro_and_the_other_parts_say_what_to_install():
    assert ["pyro-ppl`" in line for line in output_of(WITHOUT_PYRO).splitlines()] == [True] * 3


@pytest.mark.skipif(not find_spec("pyro"), reason="Pyro is not installed")
def test_pyro_and_geoopt_import_after_us_and_torch_is_left_as_it_was():
    assert output_of(WITHOUT_TORCHSCRIPT).strip() == "(3, 2) False"
