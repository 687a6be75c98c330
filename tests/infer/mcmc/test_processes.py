"""Chains shared between two gloo ranks are those of one process, with or without a shared disk."""

import pyro
import pytest
import torch

from tests.infer.mcmc import test_kernels
from tests.infer.mcmc.test_runs import stop_at
from tests.support.ranks import on_two_ranks
from tests.support.targets import short_sample
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import Posterior

OPTIONS = {"num_warmup": 20, "num_samples": 10, "num_chains": 4, "max_steps": 4}
OPTIONS["checkpoint_every"] = 4


def model(strength=20):
    frame = pyro.sample("q", StiefelUniform(4, 2, dtype=torch.float64, device="cpu"))
    pyro.factor("tilt", strength * frame[0, 0])


def test_two_ranks_match_one_process(tmp_path):
    on_two_ranks(on_a_rank, tmp_path, tmp_path)
    with torch.device("cpu"):
        alone = short_sample(model, **OPTIONS)
    for rank in range(2):
        torch.testing.assert_close(Posterior.load(tmp_path / str(rank)).samples, alone.samples)
    first, second = (Posterior.load(tmp_path / f"gibbs{rank}").samples for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert len(first["position"][:, -1, 0].unique()) == 4


def on_a_rank(rank, folder):
    # Each rank has a disk of its own, and rank 0's seed is the one that counts.
    options = OPTIONS | {"seed": rank, "distributed": True, "checkpoint": folder / f"disk{rank}"}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit):
        stop_at(patch, 26, SystemExit)
        short_sample(model, **options)
    assert options["checkpoint"].exists() == (rank == 0)
    options["seed"] = None
    with pytest.raises(ValueError, match="other data"):  # Though only one rank's data differ.
        short_sample(model, 20 + rank, **options)
    options["checkpoint"] = folder / f"disk{1 - rank}"  # The machines have changed places.
    with pytest.MonkeyPatch.context() as patch:
        stop_at(patch, 23, AssertionError("This iteration was already saved."))
        short_sample(model, **options).save(folder / str(rank))
    test_kernels.run("hamiltonian", num_warmup=20, distributed=True).save(folder / f"gibbs{rank}")
