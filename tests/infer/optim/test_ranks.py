"""Two gloo ranks against one process. The ranks run this file as a script."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed
from torch.utils.data import DataLoader, DistributedSampler

from tests.support.row_models import NoisyFrames, noisy_frames
from torch_stiefel import ConvergenceWarning

ROOT = Path(__file__).parents[3]


def fits(distributed, folder):
    torch.manual_seed(0)
    rows = noisy_frames(47)
    common = {"seed": 1, "progress": False, "distributed": distributed}
    vi = common | {"method": "vi", "tolerance": 9, "num_samples": 5, "num_starts": 0}
    sampler = DistributedSampler(rows[:46]) if distributed else None
    # Each process has a disk of its own, so only rank 0 will find the file.
    folder.mkdir()
    resumable = vi | {"batch_size": 15, "checkpoint": folder / "fit.zip"}
    with pytest.warns(ConvergenceWarning):
        NoisyFrames().fit(rows, max_steps=30, **resumable)
    with pytest.raises(ValueError, match="other data"):
        NoisyFrames().fit(rows + 0.1, **resumable)
    posteriors = {
        "resumed": NoisyFrames().fit(rows, **resumable),
        "rows": NoisyFrames().fit(rows, batch_size=15, **vi),
        "loader": NoisyFrames().fit(DataLoader(rows, 15, shuffle=True), **vi),
        "split loader": NoisyFrames().fit(DataLoader(rows[:46], 46, sampler=sampler), **vi),
        "mode": NoisyFrames().fit(rows, method="map", batch_size=15, **common),
    }
    return {name: posterior.samples for name, posterior in posteriors.items()}


@pytest.mark.skipif(not torch.distributed.is_gloo_available(), reason="torch has no gloo")
def test_two_ranks_match_one_process(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    environment["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    ranks = [
        subprocess.Popen([sys.executable, __file__, str(rank), str(tmp_path)], env=environment)
        for rank in range(2)
    ]
    try:
        with torch.device("cpu"):
            expected = fits(False, tmp_path / "alone")
        assert [rank.wait(900) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, expected, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(first["resumed"], first["rows"], rtol=0, atol=0)
    assert not list((tmp_path / "disk1").iterdir())


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    store = (folder / "store").as_uri()
    torch.distributed.init_process_group("gloo", init_method=store, rank=rank, world_size=2)
    torch.save(fits(True, folder / f"disk{rank}"), folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()
