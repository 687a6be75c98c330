"""Two ranks on loopback, in the environment that torchrun gives its workers.

Importing torch costs more than most jobs, so each rank is a fresh fork of a process that has
imported the other libraries, and none of ours.
"""

import contextlib
import io
import multiprocessing
import os
import runpy
import socket
import sys
import time
from multiprocessing.connection import wait
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[2]
# One that is absent is passed over.
_PRELOADED = ["torch", "torch._dynamo", "pyro", "scipy.optimize", "networkx", "pytest"]
if not hasattr(torch.jit, "script"):  # Then Pyro imports only after our package's top file.
    _PRELOADED.insert(0, "torch_stiefel")
_MOST_SECONDS = 600


def on_two_ranks(function, folder, *arguments):
    """What `function(rank, *arguments)` returns on each rank of a gloo group, run in `folder`."""
    return _launch(folder, _in_a_group, function, *arguments)


def script_on_two_ranks(script, folder, *arguments):
    """What each rank prints. The script joins its own group."""
    if torch.cuda.device_count() == 1:
        pytest.skip("two ranks need two GPUs, or none")
    return _launch(folder, _as_main, script, *arguments)


def _launch(folder, *job):
    if not (torch.distributed.is_available() and torch.distributed.is_gloo_available()):
        pytest.skip("torch has no gloo")
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    context.set_forkserver_preload(_PRELOADED)
    store = torch.distributed.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    ranks = [context.Process(target=_work, args=(r, store.port, folder, *job)) for r in range(2)]
    with contextlib.ExitStack() as stack:
        for rank in ranks:
            rank.start()
            stack.callback(rank.kill)
        deadline, running = time.monotonic() + _MOST_SECONDS, ranks
        # A rank that fails may leave the other waiting for it.
        while running and not any(rank.exitcode for rank in ranks):
            assert wait([rank.sentinel for rank in running], deadline - time.monotonic()), (
                "too slow"
            )
            running = [rank for rank in running if rank.is_alive()]
        errors = [file.read_text(encoding="utf-8") for file in sorted(folder.glob("rank?.log"))]
        assert [rank.exitcode for rank in ranks] == [0, 0], "\n".join(errors)
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


def _work(rank, port, folder, job, *arguments):
    os.chdir(folder)
    os.dup2(os.open(f"rank{rank}.log", os.O_WRONLY | os.O_CREAT), sys.stderr.fileno())
    os.environ.update(
        RANK=str(rank),
        LOCAL_RANK=str(rank),
        WORLD_SIZE="2",
        LOCAL_WORLD_SIZE="2",
        MASTER_ADDR="127.0.0.1",
        MASTER_PORT=str(port),
        TORCHELASTIC_RUN_ID="test",
        TORCHELASTIC_RESTART_COUNT="0",
        TORCHELASTIC_USE_AGENT_STORE="True",
    )
    for _, name in socket.if_nameindex():
        if name in ("lo", "lo0"):
            os.environ["GLOO_SOCKET_IFNAME"] = name
    torch.set_num_threads(1)
    torch.save(job(*arguments), f"rank{rank}.pt")


def _in_a_group(function, *arguments):
    torch.distributed.init_process_group("gloo")
    result = function(torch.distributed.get_rank(), *arguments)
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
    return result


def _as_main(script, *arguments):
    sys.argv = [str(script), *arguments]
    sys.path.insert(0, str(script.parent))
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(script), run_name="__main__")
    return printed.getvalue()
