"""Running a script under torchrun, as two ranks on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[2]
_LAUNCH = (
    "--nproc-per-node=2 --rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:0 --local-addr=127.0.0.1"
)


def torchrun(script, *arguments, cwd):
    """What the script prints."""
    if torch.cuda.device_count() == 1:
        pytest.skip("two ranks need two GPUs, or none")
    result = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *_LAUNCH.split(), script, *arguments],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout
