"""DistributedDataParallel and FSDP2, in one launch of two gloo ranks on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

from tests.support.ranks import ROOT


def test_ranks_with_different_seeds_match_one_process(tmp_path):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, Path(__file__).with_name("on_two_ranks.py"), tmp_path / "store"]
    ranks = [subprocess.Popen([*command, rank], env=environment) for rank in "01"]
    try:
        assert [rank.wait(600) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
