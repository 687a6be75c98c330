"""Chains shared between two gloo ranks are those of one process."""

import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pyro
import torch

from tests.support.targets import short_sample
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import Posterior

OPTIONS = {"num_warmup": 20, "num_samples": 10, "num_chains": 4, "max_steps": 4}


def model():
    frame = pyro.sample("q", StiefelUniform(4, 2, dtype=torch.float64, device="cpu"))
    pyro.factor("tilt", 20 * frame[0, 0])


def test_two_ranks_match_one_process(tmp_path):
    command = [sys.executable, "-m", "tests.infer.mcmc.test_processes", tmp_path]
    root = Path(__file__).parents[3]
    ranks = [subprocess.Popen([*command, str(rank)], cwd=root) for rank in range(2)]
    try:
        assert [rank.wait(timeout=600) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    with torch.device("cpu"):
        alone = short_sample(model, **OPTIONS)
    for rank in range(2):
        torch.testing.assert_close(Posterior.load(tmp_path / str(rank)).samples, alone.samples)


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    torch.set_num_threads(1)
    torch.distributed.init_process_group(
        "gloo", (folder / "store").as_uri(), timedelta(seconds=600), world_size=2, rank=rank
    )
    # Rank 0's seed is the one that counts.
    short_sample(model, **OPTIONS, seed=rank, distributed=True).save(folder / str(rank))
    torch.distributed.destroy_process_group()
