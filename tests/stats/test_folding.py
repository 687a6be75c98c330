import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from torch_stiefel import stats

CUBIC = Rotation.create_group("O")


def matrices(rotations):
    return torch.tensor(rotations.as_matrix())


def cluster(count):
    return Rotation.random(None, 1) * Rotation.from_rotvec(0.08 * np.random.randn(count, 3))


@settings(max_examples=10)
@given(
    name=st.sampled_from(["O", "I", "D6", "C2"]),
    count=st.integers(1, 40),
    columns=st.sampled_from([2, 3]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_scrambled_equivalents_come_back_together(name, count, columns, dtype):
    group, truth = Rotation.create_group(name), cluster(count)
    scrambled = matrices(truth * group[np.random.randint(len(group), size=count)])
    folded = stats.fold_rotations(scrambled[..., :columns].to(dtype), group)
    equivalents = (matrices(truth) @ matrices(group)[:, None])[..., :columns].to(dtype)
    assert (folded.shape, folded.dtype) == ((count, 3, columns), dtype)
    assert (equivalents - folded).abs().amax((1, 2, 3)).min() < 1e-5
    torch.testing.assert_close(stats.fold_rotations(folded, group), folded)
    towards = stats.fold_rotations(scrambled, matrices(group), center=truth.mean())
    torch.testing.assert_close(towards, matrices(truth))


def test_nickel_orientations(data_file):
    table = np.loadtxt(data_file("nickel_orientations.csv"), delimiter=",", skiprows=1)
    given = torch.tensor(table).view(-1, 3, 3)
    equivalents = given[:, None] @ matrices(CUBIC)
    folded = stats.fold_rotations(given, CUBIC)
    traces = (equivalents * stats.mean_rotation(folded)).sum((-2, -1))
    torch.testing.assert_close(equivalents[range(len(given)), traces.argmax(1)], folded)
    between = torch.einsum("ngij,mij->mng", equivalents, given).amax(-1)
    assert traces.amax(1).mean() >= between.mean(-1).max()

    # The scan records the largest grain, all within 5°, under several of its equivalents.
    near = between > 1 + 2 * np.cos(np.radians(5))
    grain = given[near[near.sum(-1).argmax()]]
    before, after = (
        stats.describe_rotations(x).mean_singular_value
        for x in (grain, stats.fold_rotations(grain, CUBIC))
    )
    assert before < 0.9 and after > np.cos(np.radians(5))


def test_reflections_invalid_rows_and_other_dimensions():
    sample, group = matrices(cluster(6)), matrices(CUBIC)
    given = sample @ group[[0, 0, 0, 5, 9, 17]]
    given[4] = torch.nan
    folded = stats.fold_rotations(given, torch.cat([group, -group]), drop_invalid=True)
    assert folded[4].isnan().all()
    torch.testing.assert_close(folded[[3, 5]], sample[[3, 5]] @ group[0])
    angles = torch.tensor([0.1, -0.1, 0.2 + np.pi], dtype=torch.float64)
    planar = torch.stack([angles.cos(), -angles.sin(), angles.sin(), angles.cos()], -1)
    folded = stats.fold_rotations(planar.view(3, 2, 2), [np.eye(2), -np.eye(2)])
    assert folded[:, 1, 0].asin().tolist() == pytest.approx([0.1, -0.1, 0.2])


def test_bad_groups_are_named():
    with pytest.raises(ValueError, match="not closed"):
        stats.fold_rotations(cluster(4), CUBIC[:7])
    with pytest.raises(ValueError, match="group must be 3 × 3"):
        stats.fold_rotations(cluster(4), np.eye(2)[None])
