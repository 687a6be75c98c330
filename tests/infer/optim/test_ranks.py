"""Two gloo ranks against one process."""

import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler

from tests.support.ranks import on_two_ranks
from tests.support.row_models import NoisyFrames, noisy_frames
from torch_stiefel import ConvergenceWarning


def fits(rank, root):
    """Rank None is a process on its own."""
    distributed, folder = rank is not None, root / f"disk{rank}"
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


def test_two_ranks_match_one_process(tmp_path):
    first, second = on_two_ranks(fits, tmp_path, tmp_path)
    with torch.device("cpu"):
        expected = fits(None, tmp_path)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, expected, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(first["resumed"], first["rows"], rtol=0, atol=0)
    assert not list((tmp_path / "disk1").iterdir())
