"""Tables as users bring them: far from zero, in unlike units, sparse, or of too low a rank."""

import numpy as np
import pyro.distributions as dist
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.decomposition import FactorAnalysis
from torch.testing import assert_close

from tests.support.components import LargestTensor, spiked_rows, with_gaps
from tests.support.montecarlo import assert_mean
from torch_stiefel.models import PPCA, FunctionalPCA, SparsePPCA

pytestmark = pytest.mark.filterwarnings(
    "error::torch_stiefel.PerformanceWarning", "error::torch_stiefel.PriorWarning"
)
QUIET = {"progress": False, "seed": 0}


@pytest.mark.parametrize(
    ("model", "missing", "options"),
    [
        (PPCA(2), 0, {}),
        (PPCA(2), 0, {"batch_size": 20}),
        (PPCA(2), 0.1, {}),
        (PPCA(2, noise="diagonal"), 0, {}),
        (FunctionalPCA(2, smooth=False), 0, {}),
    ],
)
def test_an_offset_changes_only_the_mean_of_float32_rows(model, missing, options):
    far = with_gaps(spiked_rows(60, 8, [30.0, 10.0], dtype=torch.float32)[0], missing) + 1e6
    moved, near = (
        model.fit(data, method="map", tolerance=0.01, **options, **QUIET).samples
        for data in (far, far - 1e6)
    )
    assert_close(moved.pop("mean") - 1e6, near.pop("mean"), rtol=0, atol=0.04)
    assert_close(moved, near, rtol=0.01, atol=0.002)


def exactly_of_rank_three(rows, features, dtype):
    return (torch.randn(rows, 3).double() @ torch.randn(3, features).double() + 100).to(dtype)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(80, 4), (80, 9), (12, 60), (700, 620)])
def test_a_rank_that_leaves_no_noise_is_refused(shape, dtype, missing):
    data = with_gaps(exactly_of_rank_three(*shape, dtype), missing)
    with pytest.raises(ValueError, match="leave no noise"):
        PPCA(3).fit(data, method="map", max_steps=1)
    model = PPCA(3)  # A little noise is enough.
    model._start(model._parse(data + 0.01 * torch.randn_like(data)), "map", {})


@pytest.mark.parametrize(("rank", "missing"), [(61, 0), (61, 0.2), (60, 0.2)])
def test_constant_columns_leave_no_noise(rank, missing):
    digits = with_gaps(torch.tensor(load_digits().data[:1437]), missing)
    with pytest.raises(ValueError, match=r"leave no noise.*constant columns"):
        PPCA(rank).fit(digits, method="map", max_steps=1)


def test_faint_noise_and_short_rows_are_not_refused():
    pairs = spiked_rows(200, 6, [9.0, 4.0])[0]
    pairs.scatter_(1, torch.rand(200, 6).argsort()[:, 2:], torch.nan)
    for model, data in (PPCA(29), load_breast_cancer().data), (PPCA(2), pairs):
        assert model._start(model._parse(data), "map", {})["noise_variance"] > 0


def test_diagonal_noise_gives_factor_analysis_in_any_units():
    wine = load_wine().data
    spread = wine.std(0)
    peer = FactorAnalysis(2, tol=1e-9, svd_method="lapack").fit(wine / spread)
    model = PPCA(2, noise="diagonal", variance_prior="flat", noise_prior="flat")
    mode = model.fit(wine, method="map", tolerance=1e-4, **QUIET)
    noise = mode.samples["noise_variance"][0, 0].cpu().numpy()
    np.testing.assert_allclose(noise / spread**2, peer.noise_variance_, 1e-3)
    expected = peer.score_samples(wine / spread) - np.log(spread).sum()
    np.testing.assert_allclose(model.log_predictive_density(mode, wine).cpu(), expected, 1e-3)
    rebuilt = (peer.transform(wine / spread) @ peer.components_ + peer.mean_) * spread
    np.testing.assert_allclose(model.reconstruct(mode, wine).cpu(), rebuilt, 2e-3)
    explained = model.explained_variance(mode)["cumulative[1]"]["mode"]
    assert explained == pytest.approx(1 - peer.noise_variance_.mean(), 1e-3)
    with pytest.raises(ValueError, match="column 0 does not vary"):
        model.fit(load_digits().data)


def counts(rows, features, density):
    random = np.random.default_rng(0)
    matrix = scipy.sparse.random(rows, features, density, "csr", random_state=random)
    return matrix.multiply(1 + 9 * (np.arange(features) < 2)[None]).tocsc()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (PPCA(2), {}),
        (PPCA(2, center=False), {"batch_size": 25}),
        (PPCA(1, noise="diagonal"), {"batch_size": 30}),
    ],
)
def test_sparse_rows_give_the_result_of_dense_ones(model, options):
    matrix = counts(60, 9, 0.4)
    dense = matrix.toarray()
    options |= {"method": "map", "max_steps": 500, "tolerance": 1e-4}
    mode, expected = (model.fit(one, **options, **QUIET) for one in (matrix, dense))
    assert_close(mode.samples, expected.samples, rtol=1e-3, atol=1e-4)
    for method in (model.transform, model.reconstruct, model.log_predictive_density):
        assert_close(method(mode, torch.tensor(dense).to_sparse()), method(mode, dense))


@pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
@pytest.mark.parametrize("model", [PPCA(2), SparsePPCA(2)])
def test_vi_never_makes_sparse_rows_dense(model, monkeypatch):
    matrix = counts(500, 400, 0.01).astype(np.float32)
    for kind in (scipy.sparse.csr_array, scipy.sparse.csc_matrix):
        monkeypatch.setattr(kind, "toarray", None)
    with LargestTensor() as largest:
        posterior = model.fit(matrix, method="vi", num_samples=4, max_steps=6, **QUIET)
        assert model.transform(posterior, matrix).dtype == torch.float32
    assert matrix.nnz <= largest.entries < 500 * 400 / 4


@pytest.mark.parametrize("noise", ["isotropic", "diagonal"])
@pytest.mark.parametrize("prior", [None, dist.Normal(1.0, 0.3)])
def test_the_mean_is_redrawn_from_its_conditional_distribution(noise, prior):
    data, model = (
        spiked_rows(20, 4, [9.0])[0] * torch.arange(1, 5),
        PPCA(1, noise=noise, mean_prior=prior),
    )
    rows = model._parse(data)
    start = model._start(rows, "vi", {})
    values = {name: one.expand(4000, *one.shape) for name, one in start.items()}
    means = rows.centre + model._offset(rows).unit * model._conditionals(rows)["mean_offset"](
        values
    )
    loadings = start["frame"] * start["variances"].sqrt()
    loadings = loadings * (data.std(0, correction=0)[:, None] if noise == "diagonal" else 1)
    precision = 20 * (loadings @ loadings.T + start["noise_variance"] * torch.eye(4)).inverse()
    weight = 1 / 0.3**2 if prior else 0
    covariance = (precision + weight * torch.eye(4)).inverse()
    errors = means - covariance @ (precision @ data.mean(0) + weight)
    assert_mean(errors, 0 * errors[0])
    assert_mean(errors[:, None] * errors[..., None], covariance)
