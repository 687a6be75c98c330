"""What is done with a posterior: labels, refusals, shares of variance and warnings."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from sklearn.decomposition import PCA
from torch.testing import assert_close

from tests.support.components import spiked_rows
from torch_stiefel import PriorWarning
from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.infer import Posterior
from torch_stiefel.models import PPCA, FunctionalPCA, SparsePPCA

pytestmark = pytest.mark.filterwarnings(
    "error::torch_stiefel.PerformanceWarning", "error::torch_stiefel.PriorWarning"
)
MODE = {"method": "map", "progress": False, "seed": 0}
GRID = pd.Series([0.0, 1, 2, 4, 8, 16], list("abcdef"))


@pytest.fixture(scope="module")
def table():
    torch.manual_seed(0)
    values = spiked_rows(40, 6, [30.0, 10.0])[0].cpu().numpy() + 3
    return pd.DataFrame(values, [f"plot {index}" for index in range(40)], list("abcdef"))


@pytest.fixture(scope="module")
def mode(table):
    return PPCA(2, variance_prior="flat", noise_prior="flat").fit(table, **MODE)


def test_columns_are_matched_by_name(table, mode):
    model, shuffled = PPCA(2), table[list("cafbed")]
    for method in (model.transform, model.log_predictive_density):
        assert_close(method(mode, shuffled), method(mode, table.to_numpy()))
    rebuilt = model.reconstruct(mode, shuffled, as_dataframe=True)
    expected = pd.DataFrame(model.reconstruct(mode, table).cpu().numpy(), *table.axes)
    pd.testing.assert_frame_equal(rebuilt, expected[list("cafbed")])
    scores = model.transform(mode, shuffled[::-1], as_dataframe=True)
    assert_close(scores.loc["plot 3"].tolist(), model.transform(mode, table)[3].tolist())
    first, second = (mode.to_arviz(model, one).log_likelihood["data"] for one in (table, shuffled))
    np.testing.assert_allclose(first, second)
    with pytest.raises(ValueError, match=r"'z' only in the data's columns; 'a' only in the fitted"):
        model.transform(mode, table.rename(columns={"a": "z"}))


def test_curves_match_their_grid_and_their_rows_by_name(table):
    model = FunctionalPCA(1, smooth=False, autoregressive="grid", grid=GRID[::-1])
    posterior = model.fit(table, tolerance=0.1, **MODE)
    assert posterior.info["grid"] == GRID.tolist()
    assert posterior.labels("row") == list(table.index)
    given = table, table.iloc[::-1, ::-1]
    np.testing.assert_allclose(
        *(posterior.to_arviz(model, one).log_likelihood["data"] for one in given)
    )
    with pytest.raises(ValueError, match="another grid"):
        FunctionalPCA(1, smooth=False, autoregressive="grid").transform(posterior, table)
    with pytest.raises(ValueError, match="'z' only in grid"):
        FunctionalPCA(1, grid=GRID.rename({"a": "z"})).fit(table)


def test_other_data_are_refused_even_with_the_same_columns_summaries(table, mode):
    with pytest.raises(ValueError, match="fitted to other"):
        mode.to_arviz(PPCA(2), table.assign(a=table["a"].to_numpy()[::-1]))


def test_the_modes_shares_are_those_of_classical_pca(table, mode):
    shares, expected = PPCA(2).explained_variance(mode), PCA(2).fit(table).explained_variance_ratio_
    assert [shares[f"share[{k}]"]["mode"] for k in range(2)] == pytest.approx(expected, 1e-5)
    assert shares["cumulative[1]"]["mode"] == pytest.approx(expected.sum(), 1e-5)


def test_a_shares_interval_comes_from_each_draws_share():
    share = torch.linspace(0.5, 0.9, 101, dtype=torch.float64)[None]
    draws = {"variances": ((4 * share - 1) / (1 - share))[..., None], "noise_variance": share**0}
    draws["frame"] = torch.eye(4, 1).expand(1, 101, 4, 1)
    row = PPCA(1, center=False).explained_variance(Posterior(draws), level=0.5)["share[0]"]
    assert (row["25%"], row["mean"], row["75%"]) == pytest.approx((0.6, 0.7, 0.8))


@pytest.mark.parametrize(
    ("option", "prior"),
    [
        ("noise_prior", lambda: dist.LogNormal(3.0, 0.02)),
        ("variance_prior", lambda: dist.Exponential(30.0)),
        ("mean_prior", lambda: dist.Normal(0.0, 0.01)),
        ("frame_prior", lambda: MatrixLangevin(1e5 * torch.eye(6, 2, dtype=torch.float64))),
    ],
)
def test_a_prior_that_overrules_the_data_is_named(table, option, prior):
    with pytest.warns(PriorWarning, match=option):
        posterior = PPCA(2, **{option: prior()}).fit(table, tolerance=0.01, **MODE)
    assert "overrules" in repr(posterior.summary())


@pytest.mark.parametrize("model", [PPCA(2, mean_prior=dist.Normal(0.0, 10.0)), SparsePPCA(2)])
def test_a_mild_prior_is_passed_over(table, model):
    posterior = model.fit(table, **MODE | {"method": "vi", "num_samples": 50, "tolerance": 0.5})
    assert posterior.info["converged"] and "overrules" not in repr(posterior.summary())


def test_the_folds_hold_out_each_row_once(table, mode):
    model = PPCA(2)
    splits = list(model._held_out_splits(model._parse(table), 3, torch.Generator()))
    held = [table.drop(training.row_names) for training, _ in splits]
    assert sorted(pd.concat(held).index) == sorted(table.index)
    assert_close(splits[1][1](model, mode), model.log_predictive_density(mode, held[1]))
