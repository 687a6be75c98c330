"""Two gloo ranks against one process. The ranks run this file as a script."""

import os
import subprocess
import sys
from pathlib import Path

import networkx
import pytest
import torch
import torch.distributed
from torch.utils.data import DataLoader, DistributedSampler

from tests.support.row_models import NoisyFrames, noisy_frames
from torch_stiefel.models import Eigenmodel

ROOT = Path(__file__).parents[3]


def fits(distributed):
    torch.manual_seed(0)
    rows, graph = noisy_frames(47), networkx.karate_club_graph()
    common = {"seed": 1, "progress": False, "distributed": distributed}
    vi = common | {"method": "vi", "tolerance": 9, "num_samples": 5}
    start = {"frame": torch.linalg.qr(torch.randn(34, 2).double())[0], "intercept": -1.0}
    network = {"init": start, "presence_only": True}
    sampler = DistributedSampler(rows[:46]) if distributed else None
    posteriors = {
        "rows": NoisyFrames().fit(rows, batch_size=15, **vi),
        "loader": NoisyFrames().fit(DataLoader(rows, 15, shuffle=True), **vi),
        "split loader": NoisyFrames().fit(DataLoader(rows[:46], 46, sampler=sampler), **vi),
        "sampled dyads": Eigenmodel(2).fit(graph, batch_size=60, **network, **vi),
        "all dyads": Eigenmodel(2).fit(graph, batch_size=561, **network, **vi),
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
            expected = fits(distributed=False)
        assert [rank.wait(900) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, expected, rtol=1e-6, atol=1e-6)


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    store = (folder / "store").as_uri()
    torch.distributed.init_process_group("gloo", init_method=store, rank=rank, world_size=2)
    torch.save(fits(distributed=True), folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()
