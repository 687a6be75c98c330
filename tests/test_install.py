"""What an install without Pyro, or with a torch that Pyro cannot use, says."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import importlib, sys, torch
{damage}
from torch_stiefel import geometry, nn, special, transforms
weight = nn.orthogonal(torch.nn.Linear(3, 5)).weight
assert torch.allclose(weight.mT @ weight, torch.eye(3), atol=1e-5)
for part in ("distributions", "infer", "models"):
    try:
        importlib.import_module(f"torch_stiefel.{{part}}")
    except ImportError as error:
        print(error)
"""


@pytest.mark.parametrize(
    ("damage", "advice"),
    [
        ("sys.modules['pyro'] = sys.modules['geoopt'] = None", "pyro-ppl`"),
        ("vars(torch.jit).pop('script', None)", 'pip install "torch<2.16" pyro-ppl'),
    ],
    ids=["no Pyro", "no TorchScript"],
)
def test_layers_work_and_the_other_parts_say_what_to_install(damage, advice):
    command = [sys.executable, "-c", SCRIPT.format(damage=damage)]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    assert [advice in line for line in output.splitlines()] == [True] * 3
