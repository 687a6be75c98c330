import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from tests.support.orientations import uniform_frames
from torch_stiefel.geometry import euler_to_rotation, rotation_to_euler


def test_the_product_of_plane_rotations():
    angles = 3 * torch.randn(10, dtype=torch.float64)
    product = torch.eye(5, dtype=torch.float64)
    for angle, (i, j) in zip(angles, itertools.combinations(range(5), 2), strict=True):
        turn = torch.eye(5, dtype=torch.float64)
        turn[i, i] = turn[j, j] = angle.cos()
        turn[j, i], turn[i, j] = angle.sin(), -angle.sin()
        product = turn @ product
    torch.testing.assert_close(euler_to_rotation(angles), product)


def test_three_dimensions_are_yaw_pitch_and_roll():
    rotations = Rotation.random(20, 0)
    expected = torch.tensor(rotations.as_euler("zyx") * [1, -1, 1])
    torch.testing.assert_close(rotation_to_euler(torch.tensor(rotations.as_matrix())), expected)


@given(st.integers(2, 7), st.booleans(), st.sampled_from([torch.float32, torch.float64]))
def test_round_trip(n, drop_last, dtype):
    rotation = uniform_frames(2, 3, n, n, special=True).to(dtype)
    angles = rotation_to_euler(rotation[..., : n - drop_last])
    torch.testing.assert_close(euler_to_rotation(angles), rotation)


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="1, 3, 6 or 10"):
        euler_to_rotation(torch.zeros(4))
    with pytest.raises(ValueError, match="frame_to_angles"):
        rotation_to_euler(torch.eye(5, 2))
