import math

import pytest
import torch

from tests.support.frames import haar
from torch_stiefel.geometry import angles_to_frame, frame_to_angles
from torch_stiefel.geometry.frames import manifold_dimension, orthonormality_residual
from torch_stiefel.geometry.sweeps import sweep_frame

SIZES = [(1, 1), (2, 1), (2, 2), (7, 3), (8, 8), (9, 2), (40, 4), (300, 3)]


def one_rotation_at_a_time(angles, n, p):
    frame = torch.eye(n, p, dtype=torch.float64)
    planes = [(i, j) for i in range(p) for j in range(i + 1, n)]
    for (i, j), angle in reversed(list(zip(planes, angles.tolist(), strict=True))):
        cos, sin = math.cos(angle), math.sin(angle)
        frame[i], frame[j] = cos * frame[i] - sin * frame[j], sin * frame[i] + cos * frame[j]
    return frame


@pytest.mark.parametrize(("n", "p"), SIZES)
@pytest.mark.parametrize("scale", [0.05, 3.0])
def test_matches_the_product_of_rotations(n, p, scale):
    angles = scale * torch.randn(manifold_dimension(n, p), dtype=torch.float64)
    expected = one_rotation_at_a_time(angles, n, p)
    torch.testing.assert_close(angles_to_frame(angles, n, p), expected, atol=1e-13, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_underflowing_products_of_cosines_do_no_harm(dtype):
    angles = (3 * torch.rand(manifold_dimension(2500, 2), dtype=dtype) - 1.5).requires_grad_()
    frame = angles_to_frame(angles, 2500, 2)
    expected = one_rotation_at_a_time(angles, 2500, 2)
    assert (frame - expected).abs().max() < 20 * torch.finfo(dtype).eps
    assert torch.autograd.grad(frame.sum(), angles)[0].isfinite().all()


def test_many_tiny_angles_stay_orthonormal_in_float32():
    angles = torch.full((manifold_dimension(20000, 2),), 2e-4)
    assert orthonormality_residual(angles_to_frame(angles, 20000, 2).double()) < 1e-5


@pytest.mark.parametrize(("n", "p"), SIZES)
def test_angles_go_both_ways(n, p):
    frames = haar(n, p, special=n == p, batch=(2, 3))
    angles = frame_to_angles(frames)
    first, second = torch.triu_indices(p, n, 1)
    assert (angles.abs() <= torch.where(second == first + 1, math.pi, math.pi / 2)).all()
    torch.testing.assert_close(angles_to_frame(angles, n, p), frames, atol=1e-13, rtol=0)


@pytest.mark.parametrize("rows", [[0, 1, 2], [5, 4, 3], [2, 0, 5]])
@pytest.mark.parametrize("sign", [1, -1])
def test_poles_and_seams_round_trip(rows, sign):
    frame = sign * torch.eye(6, dtype=torch.float64)[:, rows]
    torch.testing.assert_close(angles_to_frame(frame_to_angles(frame), 6, 3), frame)


def test_errors_name_the_cause():
    with pytest.raises(ValueError, match="determinant −1"):
        frame_to_angles(-torch.eye(3))
    with pytest.raises(ValueError, match="has 3 angles"):
        angles_to_frame(torch.zeros(4), 3, 2)


@pytest.mark.parametrize(("n", "p"), [(2, 2), (16, 16), (50, 3), (400, 3), (6000, 2)])
@pytest.mark.parametrize("kind", ["small", "large", "right angles"])
def test_the_written_gradient_matches_autograd_through_plain_sweeps(n, p, kind):
    angles = torch.randn(2, manifold_dimension(n, p), dtype=torch.float64)
    scaled = {"small": angles / n**0.5, "large": 3 * angles}
    angles = scaled.get(kind, angles.sign() * math.pi / 2).requires_grad_()
    cotangent = torch.randn(2, n, p, dtype=torch.float64)
    frames = angles_to_frame(angles, n, p), sweep_frame(angles, n, p)
    torch.testing.assert_close(*frames, atol=1e-13, rtol=0)
    gradients = (torch.autograd.grad(one, angles, cotangent) for one in frames)
    torch.testing.assert_close(*gradients, atol=1e-11, rtol=0)
