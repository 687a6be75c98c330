"""An outcome that a user writes has only its distribution, and gets all that ours do."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch

from torch_stiefel.models import BilinearModel, Eigenmodel, Outcome

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
QUIET = {"seed": 0, "progress": False}


class Counts(Outcome):
    """The same as outcome="count"."""

    def priors(self, one):
        return {"dispersion": dist.LogNormal(-one, 2.0)}

    def distribution(self, predictor, dispersion):
        return dist.GammaPoisson(1 / dispersion, 1 / (dispersion * predictor.exp()))


class Durations(Outcome):
    def distribution(self, predictor):
        return dist.LogNormal(predictor, 0.2)


def test_a_users_twin_of_a_ready_outcome_has_its_mode_and_predictions():
    side = np.arange(16) % 2 * 2 - 1
    counts = np.tril(np.random.default_rng(0).poisson(np.exp(1 + np.outer(side, side))), -1)
    counts, found = counts + counts.T, []
    for model in (Eigenmodel(1, outcome="count"), Eigenmodel(1, outcome=Counts())):
        mode = model.fit(counts, method="map", **QUIET)
        means, chances = model.expected_outcomes(mode), model.edge_probabilities(mode)
        found.append([mode.samples["dispersion"], means, chances, mode.info["log_density"]])
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-4)
    with pytest.raises(ValueError, match="within IntegerGreaterThan"):
        model.fit(counts / 2)


@pytest.mark.filterwarnings("error::torch_stiefel.PerformanceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"num_warmup": 25, "num_samples": 10, "num_chains": 1, "max_steps": 8},
        {"method": "vi", "batch_size": 60, "tolerance": 2, "linear_response": False},
    ],
    ids=["hmc", "vi"],
)
def test_an_outcome_that_cannot_be_zero_completes_a_matrix(options):
    random, model = np.random.default_rng(0), BilinearModel(1, outcome=Durations())
    truth = 2 + np.outer(random.normal(size=15), random.normal(size=12))
    times, hidden = random.lognormal(truth, 0.2), random.random(truth.shape) < 0.2
    posterior = model.fit(np.where(hidden, np.nan, times), **options, **QUIET)
    errors = model.expected_outcomes(posterior).log().cpu().numpy() - truth
    assert np.sqrt(np.mean(errors[hidden] ** 2)) < 0.2  # Less than the noise; the signal is 0.8.
    with pytest.raises(ValueError, match='some pairs are 0.*unlisted="missing"'):
        model.fit(np.where(hidden, 0, times))
