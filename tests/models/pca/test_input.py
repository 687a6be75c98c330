"""The forms that data come in, and the errors for those that cannot be fitted."""

import math

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests.support.components import spiked_rows, with_gaps
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.models import PPCA, FunctionalPCA, SparsePPCA
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.table import read_table

NUMBERS = [[1.0, 2.0], [3.0, math.nan], [5.0, 6.0]]


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "data",
    [
        NUMBERS,
        [[1, 2], [3, None], [5, 6]],
        np.array(NUMBERS, ">f8"),
        np.array(NUMBERS[::-1])[::-1],
        read_only(np.array(NUMBERS)),
        np.ma.masked_equal([[1, 2], [3, -99], [5, 6]], -99),
        pd.DataFrame(NUMBERS),
        pd.DataFrame({"a": [1, 3, 5], "b": pd.array([2, None, 6], "Int64")}),
        pd.DataFrame({"a": [1, 3, 5], "b": [2, pd.NA, 6]}),
    ],
)
def test_every_form_gives_the_same_matrix(data):
    expected = torch.tensor(NUMBERS, dtype=torch.float64)
    torch.testing.assert_close(read_table(data).values, expected, equal_nan=True)


def spoiled(row, column, value):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 4)), list("uvwxyz"), list("abcd"))
    table = table.astype({column: object}) if isinstance(value, str) else table
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize("model", [PPCA, SparsePPCA, FunctionalPCA])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (spoiled("w", "c", math.inf), "infinite in row w, column 'c'"),
        (spoiled("w", "c", -math.inf).to_numpy(), "infinite in row 2, column 2"),
        (spoiled("x", "b", "tall"), "column 'b' is not numeric: row x holds 'tall'"),
        (spoiled("u", "a", 0).assign(day=pd.Timestamp(0)), "column 'day' is not numeric"),
        ([[1, 2], [3, "4"]], "column 1 is not numeric: row 1"),
        (spoiled(slice(None), "d", math.nan), "Every value in column 'd' is missing"),
        (spoiled("u", "a", 0)[["a", "b"]], "rank=2 is too high for 6 rows of 2.*at most 1"),
        (spoiled("u", "a", 0)[:3], "rank=2 is too high for 3 rows of 4"),
        (np.outer(np.arange(9.0), np.arange(5.0)), "leave no noise"),
        (np.ones((9, 5)), "constant"),
        (np.eye(9, dtype=np.float32) * 1e12, "use float64"),
        (np.arange(9.0), r"shape \(rows, features\)"),
        ([[1, 2], [3]], "differ in length"),
        ("file.csv", "not str"),
    ],
)
def test_bad_data_are_named(model, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(2).fit(data)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PPCA(0), "rank must be at least 1"),
        (lambda: PPCA(2, noise_prior=dist.Normal(0.0, 1.0)), "noise_prior must keep between"),
        (lambda: PPCA(2, variance_prior=3.0), "variance_prior must be a distribution"),
        (lambda: PPCA(2, variance_prior=dist.Exponential(torch.ones(3))), r"shape \(2,\)"),
        (lambda: PPCA(2, center=False, mean_prior="flat"), "Drop mean_prior"),
        (lambda: PPCA(2, mean_prior=dist.Uniform(0.0, 1.0)), "all real numbers"),
        (lambda: PPCA(2, frame_prior=StiefelUniform(5, 2)), "6 × 2 frame"),
        (lambda: PPCA(2, frame_prior=StiefelUniform(6, 2)), "data's dtype"),
        (lambda: SparsePPCA(2, prior="lasso"), "prior must be one of"),
        (lambda: SparsePPCA(2, scale=0), "scale must be positive"),
        (lambda: FunctionalPCA(2, grid=[0, 1]), "each of the 6 columns"),
        (lambda: FunctionalPCA(2, grid=[0, 1, 2, 2, 3, 4]), "increasing"),
        (lambda: FunctionalPCA(2, length_scale_prior=dist.HalfCauchy(1.0)), "past the limit"),
    ],
)
def test_bad_options_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build().fit(spiked_rows(10, 6, [4.0])[0])


@pytest.mark.parametrize("sharded", [False, True])
def test_a_loader_has_the_summaries_of_its_rows(sharded):
    data = with_gaps(spiked_rows(50, 4, [4.0])[0] + 1e6, 0.2)
    dataset = TensorDataset(data, torch.zeros(50))
    sampler = DistributedSampler(dataset, num_replicas=2, rank=1) if sharded else None
    rows = Rows.of(DataLoader(dataset, 7, sampler=sampler), 1, center=True)
    assert rows.count == 50
    torch.testing.assert_close(rows.centre, data.nanmean(0), rtol=0, atol=1e-8)
    assert rows.total_variance == pytest.approx(np.nanvar(data.cpu().numpy(), 0).sum())


def test_a_loader_is_checked_and_refused_by_hmc():
    data = spiked_rows(20, 4, [4.0])[0]
    with pytest.raises(TypeError, match='method="vi"'):
        PPCA(1).fit(DataLoader(data, 8))
    data[13, 2] = math.inf
    with pytest.raises(ValueError, match="row 13, column 2"):
        PPCA(1).fit(DataLoader(data, 8), method="vi")
