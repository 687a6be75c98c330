import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from torch_stiefel.geometry.quaternions import (
    complete_rotation,
    quaternion_form,
    quaternion_to_rotation,
    rotation_to_quaternion,
)


def test_both_directions_agree_with_scipy():
    rotations = Rotation.random(200, 0)
    matrices = torch.tensor(rotations.as_matrix())
    quaternions = torch.tensor(rotations.as_quat(canonical=True))
    torch.testing.assert_close(rotation_to_quaternion(matrices), quaternions)
    torch.testing.assert_close(quaternion_to_rotation(-3 * quaternions), matrices)
    first = quaternions[:, [3, 0, 1, 2]]
    torch.testing.assert_close(rotation_to_quaternion(matrices, scalar_first=True), first)
    torch.testing.assert_close(quaternion_to_rotation(first, scalar_first=True), matrices)


@pytest.mark.parametrize("angle", [0.0, 1e-9, math.pi - 1e-9, math.pi])
def test_round_trip_keeps_full_precision_at_extreme_angles(angle):
    axes = torch.cat([torch.eye(3), torch.randn(50, 3)]).double()
    vectors = angle * axes / axes.norm(dim=-1, keepdim=True)
    matrices = torch.tensor(Rotation.from_rotvec(vectors.cpu().numpy()).as_matrix())
    again = quaternion_to_rotation(rotation_to_quaternion(matrices))
    torch.testing.assert_close(again, matrices, atol=5e-15, rtol=0)


@given(st.lists(st.integers(0, 3), max_size=2), st.sampled_from([torch.float32, torch.float64]))
def test_batches_and_dtypes(batch, dtype):
    rotation = quaternion_to_rotation(torch.randn(*batch, 4, dtype=dtype))
    quaternion = rotation_to_quaternion(rotation)
    assert quaternion.shape == (*batch, 4)
    torch.testing.assert_close(complete_rotation(rotation[..., :2]), rotation)
    matrix = torch.randn(*batch, 3, 3, dtype=dtype)
    form = torch.einsum("...i,...ij,...j", quaternion, quaternion_form(matrix), quaternion)
    torch.testing.assert_close(form, (matrix * rotation).sum((-2, -1)))


def test_gradients():
    quaternion = torch.randn(3, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(quaternion_to_rotation, quaternion)
    rotation = quaternion_to_rotation(quaternion).detach().requires_grad_()
    assert torch.autograd.gradcheck(rotation_to_quaternion, rotation)


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match=r"\(..., 4\)"):
        quaternion_to_rotation(torch.ones(3))
    with pytest.raises(ValueError, match=r"\(..., 3, 2\)"):
        complete_rotation(torch.ones(2, 3))
