import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.special
import torch

from tests.support.montecarlo import assert_chain_mean, standard_error
from torch_stiefel import ConvergenceWarning, PerformanceWarning
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import Posterior
from torch_stiefel.models import Eigenmodel, Network

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
QUIET = {"seed": 0, "progress": False}
# Posterior means of the eigenvalues and the intercept, on which NumPyro and Pyro agree. They are
# Monte Carlo estimates from about a thousand effective draws.
REFERENCE = [139.7, 96.0, -106.7, -2.690]
REFERENCE_ERROR = [0.17, 0.17, 0.17, 0.0012]


def scalars(posterior):
    names = [
        name for name in ("eigenvalues", "intercept", "coefficients") if name in posterior.samples
    ]
    return torch.cat([torch.atleast_3d(posterior.samples[name]) for name in names], -1)


def test_protein_posterior_in_float32(data_file):
    adjacency = np.genfromtxt(data_file("protein_270.csv"), delimiter=",")
    network = Network(adjacency, dtype=torch.float32)
    posterior = Eigenmodel(3).fit(network, num_warmup=100, num_samples=120, num_chains=2, **QUIET)
    assert posterior.samples["frame"].dtype == torch.float32
    assert posterior.num_divergences == 0
    assert_chain_mean(scalars(posterior), REFERENCE, REFERENCE_ERROR)
    assert len(posterior.info["modes"]) == 4 and not posterior.info["notes"]
    assert (posterior.samples["frame"].mean((0, 1)).norm(dim=0) > 0.8).all()


def small_network():
    rng = np.random.default_rng(0)
    lower, x = np.tril(rng.random((5, 5)) < 0.5, -1).astype(float), rng.standard_normal((5, 5))
    lower[4, 0] = np.nan
    return Network(lower + lower.T, covariates=x + x.T), x + x.T


@pytest.mark.parametrize(("link", "method"), [("logit", "hmc"), ("probit", "gibbs")])
def test_small_posterior_matches_importance_sampling(link, method):
    network, x = small_network()
    unit = dist.Normal(torch.tensor(0.0, dtype=torch.float64), 1.0)
    model = Eigenmodel(2, link=link, intercept_prior=unit, coefficient_prior=unit)

    count = 200000
    frames = StiefelUniform(5, 2, dtype=torch.float64).sample((count,))
    eigenvalues = (5**0.5 * unit.sample((count, 2))).sort(descending=True).values
    effects = unit.sample((count, 2, 1, 1))
    predictor = frames * eigenvalues[:, None] @ frames.mT + effects[:, 0]
    predictor = (predictor + effects[:, 1] * torch.tensor(x)).cpu().numpy()
    cdf = scipy.special.ndtr if link == "probit" else scipy.special.expit
    chances = torch.tensor(cdf(predictor))
    signs = (2 * network._matrix() - 1).nan_to_num(0).tril()
    weights = (
        torch.where(signs == 0, 1, torch.where(signs > 0, chances, 1 - chances)).prod(-1).prod(-1)
    )
    weights = (weights / weights.mean()).unsqueeze(-1)
    values = torch.cat([eigenvalues, effects.flatten(1), chances[:, 4, :1]], -1)
    expected = (weights * values).mean(0)
    error = standard_error(weights * (values - expected))

    options = {"anchor": False, "max_steps": 8} if method == "hmc" else {}
    posterior = model.fit(
        network, method=method, num_chains=40, num_warmup=60, num_samples=50, **QUIET, **options
    )
    assert_chain_mean(scalars(posterior), expected[:4], error[:4])
    chains = [Posterior({k: v[[i]] for k, v in posterior.samples.items()}) for i in range(40)]
    hidden = torch.stack([model.edge_probabilities(one, [[4, 0]], covariates=x) for one in chains])
    assert_chain_mean(hidden.unsqueeze(1), expected[4], error[4])
    full = model.edge_probabilities(posterior, covariates=x)
    assert torch.equal(full, full.T) and not full.diagonal().any()
    torch.testing.assert_close(full[0, 4], hidden.mean())


def planted(n=40, eigenvalues=(40.0, -25.0)):
    rng = np.random.default_rng(1)
    frame = np.linalg.qr(rng.standard_normal((n, len(eigenvalues))))[0]
    lower = np.tril(frame * eigenvalues @ frame.T + rng.standard_normal((n, n)) > 0.5, -1)
    return Network(lower | lower.T)


TINY = {"num_warmup": 10, "num_samples": 4, "num_chains": 1} | QUIET


def test_a_close_call_between_modes_is_reported_and_a_clear_one_is_not():
    half = np.kron(np.eye(2), np.ones((8, 8)))  # Two cliques, and their complement: a dead heat.
    mirrored = np.block([[half, np.full((16, 16), np.nan)], [np.full((16, 16), np.nan), 1 - half]])
    with pytest.warns(ConvergenceWarning, match="too close to call"):
        posterior = Eigenmodel(1).fit(mirrored, **TINY)
    assert "too close to call" in str(posterior.summary())
    with pytest.warns(ConvergenceWarning, match="evidence is that of the mode"):
        Eigenmodel(1)._check_evidence(posterior, None)
    assert not Eigenmodel(2).fit(planted(), **TINY).info["notes"]


def test_a_subclass_with_another_density_does_not_use_the_hand_written_one():
    class Extended(Eigenmodel):
        def __call__(self, data):
            super().__call__(data)
            pyro.sample("extra", dist.Normal(torch.tensor(0.0, dtype=torch.float64), 1.0))

    class Mistaken(Eigenmodel):
        def _handwritten_density(self, data):
            return Eigenmodel(2, link="logit")._handwritten_density(data)

    assert Extended(2).fit(planted(12), **TINY).samples["extra"].diff().abs().sum() > 0
    with pytest.warns(PerformanceWarning, match="does not match"):
        Mistaken(2).fit(planted(12), **TINY)


def test_gibbs_refuses_what_it_cannot_follow():
    class Changed(Eigenmodel):
        def __call__(self, data, batch=None):
            pyro.sample("extra", dist.Normal(0.0, 1.0))
            super().__call__(data, batch)

    network = planted(10, (10.0,))
    with pytest.raises(ValueError, match="changed model"):
        Changed(1).fit(network, method="gibbs")
    with pytest.raises(TypeError, match="no option 'anchor'. It takes num_warmup"):
        Eigenmodel(1).fit(network, method="gibbs", anchor=True)
