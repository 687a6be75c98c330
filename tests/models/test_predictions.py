"""Ready models in `predict`, `log_likelihood` and `sample_prior`."""

import numpy as np
import pandas
import pytest
import scipy.stats
import torch
from torch.testing import assert_close

from torch_stiefel import infer
from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.infer import Posterior
from torch_stiefel.models import PPCA, Eigenmodel, FunctionalPCA, LangevinModel

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
MODE = {"method": "map", "progress": False, "seed": 0, "max_steps": 5}


def repeated(mode, count):
    samples = {name: x.expand(1, count, *x.shape[2:]) for name, x in mode.samples.items()}
    return Posterior(samples, method="vi", dims=mode.dims, info=mode.info)


def assert_normal(rows, mean, covariance):
    white = torch.linalg.solve_triangular(
        torch.linalg.cholesky(covariance), (rows - mean).mT, upper=False
    )
    assert scipy.stats.kstest(white.flatten().cpu(), "norm").pvalue > 1e-4


class Subclassed(PPCA):
    def __call__(self, data):
        return super().__call__(data)


@pytest.mark.parametrize("kind", [PPCA, Subclassed])
def test_ppca_on_held_out_rows(kind):
    table = torch.randn(40, 4, dtype=torch.float64) * torch.arange(1, 5) + 100
    model, held_out = kind(1), table[30:] + 1
    mode = model.fit(table[:30], coords={"feature": list("abcd")}, **MODE)
    assert mode.labels("feature") == list("abcd")
    draw = {name: x[0, 0] for name, x in mode.samples.items()}
    covariance = draw["variances"] * draw["frame"] @ draw["frame"].mT
    covariance += draw["noise_variance"] * torch.eye(4)
    expected = torch.distributions.MultivariateNormal(draw["mean"], covariance).log_prob(held_out)
    posterior = repeated(mode, 200)
    assert_close(posterior.log_likelihood(model, held_out)["data"][0, -1], expected)
    assert_normal(posterior.predict(model, held_out)["data"], draw["mean"], covariance)
    if kind is PPCA:
        row = pandas.DataFrame(held_out[:1].cpu().numpy(), columns=list("abcd"))[list("dcba")]
        assert_close(posterior.log_likelihood(model, row)["data"][0, 0], expected[:1])


def test_functional_pca_gives_new_curves_new_scores():
    curves = torch.randn(16, 6, dtype=torch.float64).cumsum(1)
    model = FunctionalPCA(1, smooth=False)
    posterior = repeated(model.fit(curves[:12], **MODE), 200)
    draw = {name: x[0, 0] for name, x in posterior.samples.items()}
    lags = (torch.arange(6) - torch.arange(6)[:, None]).abs()
    noise = draw["noise_variance"] * draw["autocorrelation"] ** lags
    loadings = draw["frame"] * draw["singular_values"]
    for data, mean, covariance in (
        (curves[:12], draw["mean"] + draw["left_frame"] @ loadings.mT, noise),
        (curves[4:], draw["mean"], noise + loadings @ loadings.mT / 12),
    ):
        expected = torch.distributions.MultivariateNormal(mean, covariance).log_prob(data)
        assert_close(posterior.log_likelihood(model, data)["data"][0, -1], expected)
        assert_normal(posterior.predict(model, data)["data"], mean, covariance)


def test_langevin_model():
    frames = MatrixLangevin(8 * torch.eye(3, 2, dtype=torch.float64)).sample((30,))
    model = LangevinModel()
    posterior = repeated(model.fit(frames[:20], **MODE), 100)
    fitted = MatrixLangevin(
        posterior.samples["frame"][0, 0] * posterior.samples["concentration"][0, 0]
    )
    found = posterior.log_likelihood(model, frames[20:])["frames"]
    assert_close(found[0, -1], fitted.log_prob(frames[20:]))
    new = posterior.predict(model, frames[20:])["frames"].flatten(0, 2)
    assert ((new.mean(0) - fitted.mean).abs() < 4.5 * new.std(0) / len(new) ** 0.5).all()


def test_an_ordinal_network_is_predicted_in_its_own_levels():
    levels = np.triu(np.random.choice([0.0, 2.0, 3.0, 7.0], (12, 12)), 1)
    network, model = levels + levels.T, Eigenmodel(1, outcome="ordinal")
    mode = model.fit(network, **MODE)
    new = repeated(mode, 300).predict(model, network)["edges"][0]
    pairs = torch.tril_indices(12, 12, -1).T
    assert new.unique().tolist() == [0, 2, 3, 7]
    gap = new.mean(0) - model.expected_outcomes(mode, pairs)
    assert (gap.abs() < 4.5 * 3.5 / 300**0.5).all()
    network = np.where(network == 2, 7, network)
    expected = model.log_predictive_density(mode, network[*pairs.T.cpu().numpy()], pairs)
    assert_close(mode.log_likelihood(model, network)["edges"][0, 0], expected)


def test_prior_draws():
    table = torch.randn(10, 4)
    prior = infer.sample_prior(PPCA(2), table, num_samples=5)
    assert prior.samples["data"].shape == (1, 5, 10, 4) and prior.dims["frame"][0] == "feature"
    with pytest.raises(ValueError, match="'noise_variance' is improper"):
        infer.sample_prior(PPCA(2, noise_prior="flat"), table)
