"""Weights, labels, medians and outliers."""

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from tests.support.orientations import assert_rate, uniform_frames
from torch_stiefel import stats
from torch_stiefel.distributions import MatrixFisher


def fisher(kappa, *shape):
    return MatrixFisher(kappa * torch.eye(3, dtype=torch.float64)).sample(shape)


def to_scipy(rotations):
    return Rotation.from_matrix(rotations.cpu().numpy())


@pytest.mark.parametrize(
    ("fit", "columns"),
    [(stats.fit_langevin, 2), (stats.fit_bingham, 1), (stats.fit_angular_gaussian, 2)],
)
def test_a_weight_counts_as_that_many_observations(fit, columns):
    frames, counts = fisher(3, 30)[..., :columns], torch.randint(4, (30,))
    weighted, repeated = fit(frames, weights=counts), fit(frames.repeat_interleave(counts, 0))
    assert weighted.count == (counts > 0).sum()
    for name in vars(weighted).keys() - {"count", "axes", "frame", "method"}:
        torch.testing.assert_close(getattr(weighted, name), getattr(repeated, name))
    with pytest.warns(UserWarning, match="sum to 1"):
        fit(frames, weights=counts / counts.sum())


def test_the_weighted_mean_is_scipys_and_bad_weights_are_refused():
    rotations, weights = fisher(2, 12), np.arange(12.0)
    expected = to_scipy(rotations[1:]).mean(weights[1:]).as_matrix()
    rotations[0] = torch.nan
    mean = stats.mean_rotation(rotations, weights=weights / 1e6, drop_invalid=True)
    np.testing.assert_allclose(mean.cpu(), expected, atol=1e-12)
    for bad, message in [(weights, "shape"), (weights[1:] - 2, "row 0"), (0 * weights[1:], "zero")]:
        with pytest.raises(ValueError, match=message):
            stats.mean_rotation(rotations[1:], weights=bad)


def test_labelled_inputs_are_matched_by_label():
    pandas, xarray = pytest.importorskip("pandas"), pytest.importorskip("xarray")
    names, weights = list("abcdefghij"), np.arange(1.0, 11)
    first = uniform_frames(10, 3, 3, special=True).cpu().numpy()
    second = fisher(30, 10).cpu().numpy() @ first
    series, backwards = pandas.Series(list(first), names), pandas.Series(weights, names)[::-1]
    torch.testing.assert_close(
        stats.mean_rotation(series, weights=backwards), stats.mean_rotation(first, weights=weights)
    )
    torch.testing.assert_close(
        stats.fit_bingham(pandas.DataFrame(first[..., 0], names), weights=backwards).parameter,
        stats.fit_bingham(first[..., 0], weights=weights).parameter,
    )
    partners = xarray.DataArray(second, {"child": names}, ("child", "row", "column"))[::-1]
    assert stats.paired_test(series, partners) == stats.paired_test(first, second)
    with pytest.raises(ValueError, match="'j' only in rotations"):
        stats.median_rotation(series, weights=backwards[1:])
    covariance = pandas.DataFrame(first[..., 0], columns=list("xyz")).cov()
    reference = pandas.DataFrame(-stats.principal_rotation(covariance).cpu(), columns=list("xyz"))
    turned = stats.principal_rotation(covariance[::-1], reference=reference[list("zxy")])
    np.testing.assert_allclose(turned.cpu(), reference)


def loss(center, sample, metric, weights=1.0):
    if metric == "geodesic":
        return np.sum(weights * (center.inv() * sample).magnitude())
    return np.sum(weights * np.linalg.norm(center.as_matrix() - sample.as_matrix(), axis=(1, 2)))


@pytest.mark.parametrize("metric", ["projected", "geodesic"])
@pytest.mark.parametrize("kappa", [0.5, 1e9])
def test_medians_are_as_good_as_a_general_optimiser(metric, kappa):
    sample = to_scipy(torch.cat([fisher(kappa, 12), uniform_frames(4, 3, 3, special=True)]))
    weights = np.linspace(2, 1, 16)
    ours = to_scipy(stats.median_rotation(sample, metric=metric, weights=weights))
    theirs = min(
        minimize(
            lambda x: loss(Rotation.from_rotvec(x), sample, metric, weights),
            start,
            method="Nelder-Mead",
            options={"xatol": 1e-9, "fatol": 1e-13},
        ).fun
        for start in (np.full(3, 0.1), ours.as_rotvec())
    )
    assert loss(ours, sample, metric, weights) == approx(theirs, abs=1e-9)


def test_a_median_can_be_an_observation():
    rotations = uniform_frames(5, 3, 3, special=True).float()
    for sample, weights in [(rotations, [4.01, 1, 1, 1, 1]), (rotations[:1], None)]:
        torch.testing.assert_close(stats.median_rotation(sample, weights=weights), rotations[0])


def test_the_median_of_many_grains_is_the_least_minimum(data_file):
    table = np.loadtxt(data_file("nickel_orientations.csv"), delimiter=",", skiprows=1)
    sample = Rotation.from_matrix(table.reshape(-1, 3, 3))
    for metric in ("projected", "geodesic"):
        least = loss(to_scipy(stats.median_rotation(sample, metric=metric)), sample, metric)
        assert least <= min(loss(one, sample, metric) for one in sample)


def test_the_median_region_covers_despite_outliers():
    samples = torch.cat([fisher(200, 80, 27), uniform_frames(80, 3, 3, 3, special=True)], 1)
    regions = [stats.MedianRegion(one, level=0.7, num_resamples=49) for one in samples]
    assert_rate([region.contains(torch.eye(3)) for region in regions], 0.7)
    assert 3 * regions[0].angle < stats.PoleRegion(samples[0], level=0.7).angles.max()
    assert "projected median" in str(regions[0])


def test_discord_is_the_scatter_that_leaving_one_out_removes():
    sample = to_scipy(fisher(100, 9))

    def scatter(some):
        return np.sum(np.sin((some.mean().inv() * some).magnitude() / 2) ** 2)

    rest = np.array([scatter(sample[np.arange(9) != row]) for row in range(9)])
    found = stats.find_outliers(sample, level=0.999)
    assert found.statistic.tolist() == approx(7 * (scatter(sample) - rest) / rest)


def test_outliers_are_rare_by_chance_and_cannot_hide_each_other():
    alarms = [stats.find_outliers(one, level=0.8).flags.any() for one in fisher(100, 100, 20)]
    assert_rate(alarms, 0.2)
    rotations = fisher(2000, 21)
    rotations[:8] @= torch.tensor(Rotation.from_euler("x", 0.3).as_matrix())
    rotations[8] = torch.nan
    found = stats.find_outliers(rotations, level=0.999, drop_invalid=True)
    assert found.flags.tolist() == [True] * 8 + [False] * 13
    assert "8 outliers among 21" in str(found)
    assert not stats.find_outliers(rotations[:1].expand(6, 3, 3)).flags.any()


def test_too_many_resamples_are_refused_at_once():
    rotations = fisher(5, 10)
    for method in (stats.rayleigh_test, stats.PoleRegion, stats.MedianRegion):
        with pytest.raises(ValueError, match="limit is 10000000"):
            method(rotations, num_resamples=10**9)
