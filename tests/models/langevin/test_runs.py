"""What every sampler of the two models gets from the one loop."""

import pytest
import torch

from tests.support.orientations import uniform_frames
from torch_stiefel import ConvergenceWarning
from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.infer.mcmc.run import Run
from torch_stiefel.infer.results.checkpoint import CheckpointFile
from torch_stiefel.models import LangevinMixture, LangevinModel

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
QUICK = {"num_warmup": 2, "num_samples": 3, "num_chains": 2, "seed": 1, "progress": False}


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (LangevinModel(), "hmc"),
        (LangevinModel(free_axes=True, axes_prior=torch.eye(2)), "exchange"),
        (LangevinMixture(), "gibbs"),
        (LangevinMixture(max_clusters=6), "vi"),
    ],
)
def test_a_stopped_run_resumes_to_the_same_draws(model, method, tmp_path, monkeypatch):
    frames, write = uniform_frames(9, 3, 2), CheckpointFile.write
    options = QUICK | {"method": method, "checkpoint_every": 1}
    expected = model.fit(frames, **options).samples
    options["checkpoint"] = tmp_path / "run.zip"

    def write_and_stop(file, fields, groups):
        write(file, fields, groups)
        if fields["done"]:
            raise MemoryError

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(CheckpointFile, "write", write_and_stop)
        model.fit(frames, **options)
    torch.testing.assert_close(model.fit(frames, **options).samples, expected, atol=0, rtol=0)
    with pytest.raises(ValueError, match="other data"):
        model.fit(-frames, **options)


def test_a_checkpoint_of_the_general_sampler_is_left_to_it(tmp_path):
    frames, options = uniform_frames(9, 3, 2), QUICK | {"checkpoint": tmp_path / "run.zip"}
    first = LangevinModel().fit(frames, compile=False, **options)
    torch.testing.assert_close(LangevinModel().fit(frames, **options).samples, first.samples)


def test_warnings_and_errors_name_only_options_that_the_method_takes():
    frames = uniform_frames(30, 3, 2)
    with pytest.warns(ConvergenceWarning) as caught:
        LangevinMixture().fit(frames, **QUICK | {"num_samples": 8})
    assert not any("num_starts" in str(one.message) for one in caught)
    for model in (LangevinModel(), LangevinMixture()):
        with pytest.raises(ValueError, match="limit"):
            model.fit(frames, num_chains=10**7)
        with pytest.raises(TypeError, match="no option 'init'"):
            model.fit(frames, method="gibbs", init={})


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (LangevinModel(), "hmc"),
        (LangevinMixture(), "gibbs"),
    ],
)
def test_ctrl_c_keeps_the_draws_so_far(model, method, monkeypatch):
    frames = MatrixLangevin(5 * torch.eye(3, 2)).sample((8,))
    whole, step = model.fit(frames, method=method, **QUICK | {"num_samples": 6}), Run._step

    def interrupted(self, iteration):
        state = step(self, iteration)
        if iteration == 2 + 5:  # The kernels have run, and their draw is not yet stored.
            raise KeyboardInterrupt
        return state

    monkeypatch.setattr(Run, "_step", interrupted)
    with pytest.warns(ConvergenceWarning, match="first 5 draws"):
        part = model.fit(frames, method=method, **QUICK | {"num_samples": 6})
    names = ["assignments", "cluster_fit"] if method == "gibbs" else ["concentration"]
    for name in names:
        torch.testing.assert_close(part.samples[name], whole.samples[name][:, :5])
    assert model.log_predictive_density(part, frames).isfinite().all()
