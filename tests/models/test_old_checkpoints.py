"""Runs that an earlier release began with another plan or other defaults than today's.

Each file was written by `fit(name, path)` under the release in its name.
"""

import shutil
from pathlib import Path

import pytest
import torch

from tests.released.cases import frames, table, wave
from torch_stiefel import models

FILES = sorted((Path(__file__).parent / "checkpoints").glob("*.zip"))


def fit(name, checkpoint):
    wide = 30 * wave(12, 1) @ wave(1, 40) + wave(13, 40)[1:]
    model, data, options = {
        "wide": (models.PPCA(1), wide, {"num_warmup": 5}),
        "sparse": (models.SparsePPCA(1), table(), {"num_warmup": 5}),
        "functional": (models.FunctionalPCA(1), table()[:8], {"num_warmup": 5}),
        "langevin": (models.LangevinModel(), frames(), {}),
    }[name]
    options |= {"num_samples": 3, "num_chains": 1, "seed": 0, "progress": False}
    return model.fit(data, checkpoint=checkpoint, **options)


@pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_finished_run_gives_its_draws_again(path, tmp_path):
    name = path.stem.split("_")[0]
    expected = torch.load(path.with_name("draws.pt"))[path.stem]
    samples = fit(name, shutil.copy(path, tmp_path)).samples
    found = samples["concentration" if name == "langevin" else "noise_variance"]
    torch.testing.assert_close(found, expected, check_device=False)
