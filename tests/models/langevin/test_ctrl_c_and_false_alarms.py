"""Ctrl-C in the models' own chains, and silence about the prior where the frames are uniform."""

import pytest
import torch

from torch_stiefel import ConvergenceWarning, PriorWarning
from torch_stiefel.distributions import MatrixLangevin, StiefelUniform
from torch_stiefel.geometry import polar
from torch_stiefel.infer import Posterior
from torch_stiefel.infer.mcmc.run import Run
from torch_stiefel.models import LangevinMixture, LangevinModel
from torch_stiefel.models.prior_conflict import warn_of_conflicts

SHORT = {"num_warmup": 2, "num_samples": 8, "num_chains": 2, "seed": 0, "progress": False}


@pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (LangevinModel(), "hmc"),
        (LangevinModel(free_axes=True), "exchange"),
        (LangevinMixture(), "gibbs"),
    ],
)
def test_ctrl_c_keeps_the_draws_so_far(model, method, monkeypatch):
    frames = MatrixLangevin(5 * torch.eye(3, 2)).sample((8,))
    whole, step = model.fit(frames, method=method, **SHORT), Run._step

    def interrupted(self, iteration):
        state = step(self, iteration)
        if iteration == 2 + 5:  # The moves have run, and their draw is not yet stored.
            raise KeyboardInterrupt
        return state

    monkeypatch.setattr(Run, "_step", interrupted)
    with pytest.warns(ConvergenceWarning, match="first 5 draws"):
        part = model.fit(frames, method=method, **SHORT)
    names = ["assignments", "cluster_fit"] if method == "gibbs" else ["concentration"]
    for name in names:
        torch.testing.assert_close(part.samples[name], whole.samples[name][:, :5])
    assert model.log_predictive_density(part, frames).isfinite().all()


def judge_prior(rotations):
    model = LangevinModel(free_axes=True, special=True)
    posterior = Posterior({"concentration": torch.ones(1, 1, 3)})
    warn_of_conflicts(posterior, model._prior_influences(posterior, model._parse(rotations)))


@pytest.mark.filterwarnings("error::torch_stiefel.PriorWarning")
@pytest.mark.parametrize("count", [3, 4])
def test_a_few_uniform_rotations_are_no_conflict_with_the_prior_but_close_ones_are(count):
    samples = StiefelUniform(3, 3, special=True, dtype=torch.float64).sample((30, count))
    for uniform in samples:
        judge_prior(uniform)
    with pytest.warns(PriorWarning, match="overrules"):
        judge_prior(polar(samples[0, 0] + 0.01 * samples[1]))
