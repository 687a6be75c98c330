"""Checkpoints and interruptions of a variational fit."""

import pytest
import torch
from torch.utils.data import DataLoader

from tests.support.row_models import NoisyFrames, noisy_frames
from torch_stiefel import ConvergenceWarning

VI = {"method": "vi", "progress": False, "num_samples": 20, "checkpoint_every": 7}


class Killed(BaseException):
    pass


class Mortal(NoisyFrames):
    """Counts its batches, and stops the run at a given one."""

    def __init__(self, life=-1, death=Killed):
        self.life, self.death, self.used = life, death, 0

    def _handwritten_density(self, data, batch=None):
        self.used += 1
        if self.used == self.life:
            raise self.death
        return super()._handwritten_density(data, batch)


@pytest.mark.parametrize(("source", "lives"), [("tensor", (50, 170, 130)), ("loader", (50,))])
def test_a_killed_run_gives_the_draws_of_an_unbroken_one(tmp_path, source, lives):
    rows = noisy_frames(50)
    loader = DataLoader(rows, batch_size=10, shuffle=True)
    data, options = (rows, {"batch_size": 10}) if source == "tensor" else (loader, {})
    options |= VI | {"guide_rank": 1, "tolerance": 9, "num_starts": min(len(lives), 2)}
    unbroken = Mortal()
    expected = unbroken.fit(data, seed=3, **options)
    options["checkpoint"] = tmp_path / "fit.zip"
    for life in lives:  # In the first start, in the second, and later.
        with pytest.raises(Killed):
            Mortal(life).fit(data, seed=3, **options)
    last = Mortal()
    resumed = last.fit(data, **options)  # The seed is in the file.
    torch.testing.assert_close(resumed.samples, expected.samples, rtol=0, atol=0)
    assert resumed.info == expected.info
    assert last.used < unbroken.used - 10 * len(lives)


def test_a_checkpoint_refuses_another_run_but_allows_more_steps(tmp_path):
    rows, options = noisy_frames(50), VI | {"checkpoint": tmp_path / "fit.zip", "seed": 0}
    options["num_starts"] = 1
    with pytest.warns(ConvergenceWarning):
        NoisyFrames().fit(rows, max_steps=10, **options)
    with pytest.raises(ValueError, match="made with guide_rank=0, not 2"):
        NoisyFrames().fit(rows, guide_rank=2, **options)
    with pytest.raises(ValueError, match="other data"):
        NoisyFrames().fit(rows[1:], **options)
    assert NoisyFrames().fit(rows, **options).info["converged"]


class Shifted(NoisyFrames):
    """The same model on a processor that rounds otherwise, and with another start."""

    def _handwritten_density(self, data, batch=None):
        return super()._handwritten_density(data * (1 + 4e-12), batch)

    def _start(self, data, method, options):
        return {"frame": torch.eye(5, 2)}


def test_a_checkpoint_survives_other_rounding_and_another_start(tmp_path):
    rows, options = noisy_frames(50), VI | {"checkpoint": tmp_path / "fit.zip", "num_starts": 1}
    first, second = (model.fit(rows, **options) for model in (NoisyFrames(), Shifted()))
    torch.testing.assert_close(first.samples, second.samples, rtol=0, atol=0)


def test_ctrl_c_returns_the_fit_so_far():
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        posterior = Mortal(50, KeyboardInterrupt).fit(noisy_frames(50), batch_size=10, seed=0, **VI)
    assert posterior.num_samples == 20 and not posterior.info["converged"]
