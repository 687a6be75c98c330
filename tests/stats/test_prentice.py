"""Section 6 of Prentice (1986) on the real data, and the summaries against SciPy and the SVD."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.spatial.transform import Rotation

from tests.support.orientations import dirichlet_quaternions, uniform_frames, vectorcardiogram
from torch_stiefel import stats
from torch_stiefel.geometry.quaternions import complete_rotation, quaternion_to_rotation


def rotations_with(count, weights=(12, 1.5, 0.8, 0.4)):
    return quaternion_to_rotation(dirichlet_quaternions((count,), weights, uniform_frames(4, 4)))


def test_young_boys(data_file):
    group, _, mcfee = vectorcardiogram(data_file)
    boys = mcfee[group == 1]
    summary = stats.describe_rotations(boys)
    assert summary.eigenvalues.tolist() == approx([0.929, 0.044, 0.019, 0.008], abs=5e-4)
    assert summary.singular_values.tolist() == approx([0.947, 0.896, 0.873], abs=1e-3)
    assert summary.singular_value_errors[2].item() == approx(0.0323, abs=5e-5)
    assert summary.pole[:, 0].tolist() == approx([0.768, 0.623, 0.148], abs=1e-3)
    assert stats.rayleigh_test(complete_rotation(boys), special=True).statistic == approx(
        206.9, abs=0.05
    )
    assert stats.spherical_symmetry_test(boys).statistic == approx(12.50, abs=0.005)
    assert stats.one_sample_test(boys, np.diag([1, -1, -1])).statistic == approx(250, abs=0.5)
    assert stats.bipolarity_test(boys).pvalue < 1e-9


def test_comparisons_of_groups_and_lead_systems(data_file):
    group, frank, mcfee = vectorcardiogram(data_file)
    splits = [(group == 1, group == 3), (group < 3, group > 2), (group % 2 == 1, group % 2 == 0)]
    statistics = [stats.two_sample_test(mcfee[a], mcfee[b]).statistic for a, b in splits]
    assert statistics == approx([1.46, 3.61, 11.52], abs=0.005)
    assert stats.paired_test(mcfee, frank).statistic == approx(147.1, abs=0.05)
    turns = complete_rotation(frank) @ complete_rotation(mcfee).mT
    quaternion = stats.describe_rotations(turns).quaternion
    assert quaternion.tolist() == approx([0.059, -0.135, 0.058, 0.987], abs=1e-3)
    four = stats.k_sample_test(*(turns[group == index] for index in (1, 2, 3, 4)))
    assert (four.statistic, four.df) == (approx(6.80, abs=0.005), 9)


@given(st.integers(1, 30), st.sampled_from([torch.float32, torch.float64]))
def test_mean_rotation_agrees_with_scipy(count, dtype):
    rotations = Rotation.random(count, count)
    expected = torch.tensor(rotations.mean().as_matrix())
    torch.testing.assert_close(stats.mean_rotation(rotations), expected)
    frames = torch.tensor(rotations.as_matrix()[..., :2], dtype=dtype)
    torch.testing.assert_close(stats.mean_rotation(frames), expected.to(dtype))


def test_mean_of_plane_rotations_is_the_circular_mean():
    angles = torch.randn(20, dtype=torch.float64)
    rotations = torch.linalg.matrix_exp(angles[:, None, None] * torch.tensor([[0, -1], [1, 0]]))
    mean = stats.mean_rotation(rotations)
    torch.testing.assert_close(
        mean[1, 0].atan2(mean[0, 0]), angles.sin().sum().atan2(angles.cos().sum())
    )
    with pytest.raises(ValueError, match="no unique mean"):
        stats.mean_rotation(torch.stack([mean, -mean]))


@pytest.mark.parametrize(("weights", "sign"), [((12, 1.5, 0.8, 0.4), 1), ((5, 4, 3, 0.2), -1)])
def test_summary_is_a_singular_value_decomposition_of_the_mean(weights, sign):
    rotations = rotations_with(300, weights)
    summary = stats.describe_rotations(rotations, equatorial=sign < 0)
    rebuilt = summary.left * summary.singular_values @ summary.right.mT
    torch.testing.assert_close(rebuilt, rotations.mean(0))
    torch.testing.assert_close(summary.left @ summary.right.mT, summary.pole)
    assert (sign * summary.singular_values > 0).all()
    # β is the mean of tr(poleᵀX)/3, so its error is that of an ordinary mean.
    traces = (rotations * summary.pole).sum((-2, -1)) / 3
    torch.testing.assert_close(summary.mean_singular_value, traces.mean())
    torch.testing.assert_close(summary.mean_singular_value_error, traces.std() / 300**0.5)


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_stated_turns_reach_the_edge_of_the_pole_region(symmetric):
    region = stats.PoleRegion(rotations_with(40), level=0.9, symmetric=symmetric)
    center = Rotation.from_matrix(region.center.cpu().numpy())
    for vector in (region.axes * region.angles).mT.cpu().numpy():
        assert region.contains(Rotation.from_rotvec(0.999 * vector) * center)
        assert not region.contains(Rotation.from_rotvec(1.001 * vector) * center)


def test_statistics_do_not_depend_on_the_coordinates():
    first, second = rotations_with(30), rotations_with(30)
    left, right = uniform_frames(2, 3, 3, special=True)
    for test in (stats.paired_test, stats.two_sample_test):
        moved = test(left @ first @ right, left @ second @ right)
        assert moved.statistic == approx(test(first, second).statistic)


def test_tiny_spreads_keep_their_statistics():
    vectors = np.random.default_rng(0).normal(size=(50, 3)) * [1, 2, 3]
    pole = Rotation.random(None, 1)
    wide, narrow = (Rotation.from_rotvec(scale * vectors) * pole for scale in (1e-3, 1e-5))
    for statistic in (
        lambda sample: stats.one_sample_test(sample, pole).statistic,
        lambda sample: stats.spherical_symmetry_test(sample).statistic,
    ):
        assert statistic(narrow) == approx(statistic(wide), rel=1e-3)


def test_pairs_are_dropped_together():
    first, second = rotations_with(12), rotations_with(12)
    expected = stats.paired_test(first[2:], second[2:])
    first[0], second[1] = torch.nan, -second[1]
    assert stats.paired_test(first, second, drop_invalid=True) == expected
    with pytest.raises(ValueError, match="two_sample_test"):
        stats.paired_test(first[2:], second[3:])


def test_degenerate_samples_get_a_clear_message():
    with pytest.raises(ValueError, match="all identical"):
        stats.describe_rotations(rotations_with(1).expand(9, 3, 3))
    with pytest.raises(ValueError, match="all three axes"):
        stats.PoleRegion(Rotation.from_euler("z", np.arange(9.0)[:, None]))
    with pytest.raises(ValueError, match="only 3 observations"):
        stats.spherical_symmetry_test(rotations_with(3))
    with pytest.raises(ValueError, match="only one observation"):
        stats.bipolarity_test(Rotation.identity())
    with pytest.raises(ValueError, match="between 0 and 1"):
        stats.PoleRegion(rotations_with(9), level=95)
    with pytest.raises(ValueError, match="too few"):
        stats.PoleRegion(rotations_with(9), num_resamples=5)


def test_results_print_readably():
    rotations = rotations_with(20)
    test = stats.spherical_symmetry_test(rotations)
    assert f"{test.statistic:.4g} on 5 degrees of freedom" in str(test)
    assert "prefer num_resamples" in str(test)
    for region in (stats.PoleRegion, stats.EigenvalueRegion, stats.AxesRegion):
        assert str(region(rotations)).startswith("95% confidence region")
    assert "tensor" not in str(stats.describe_rotations(rotations))


def test_a_seed_repeats_the_resamples_and_spares_the_global_state():
    rotations = rotations_with(20)
    state = torch.get_rng_state()
    first, again, other = (
        stats.PoleRegion(rotations, num_resamples=99, seed=seed).threshold for seed in (1, 1, 2)
    )
    assert first == again != other
    assert torch.equal(state, torch.get_rng_state())
