import math

import pytest
import scipy.linalg
import torch

from tests.support.frames import haar
from torch_stiefel import geometry
from torch_stiefel.geometry import align_columns, log_volume, polar, principal_angles
from torch_stiefel.geometry.householder import Anchor


def frames(n, p, *batch):
    return haar(n, p, batch=batch)


@pytest.mark.parametrize(
    ("n", "p", "volume"),
    [(1, 1, 2), (2, 1, 2 * math.pi), (3, 1, 4 * math.pi), (3, 3, 16 * math.pi**2)],
)
def test_volume_is_a_product_of_spheres(n, p, volume):
    assert log_volume(n, p) == pytest.approx(math.log(volume))


@pytest.mark.parametrize(("p", "q"), [(2, 2), (1, 3), (3, 2)])
def test_principal_angles_match_scipy(p, q):
    first, second = 3 * torch.randn(7, p).double(), frames(7, q)
    expected = scipy.linalg.subspace_angles(first.cpu().numpy(), second.cpu().numpy())[::-1]
    assert principal_angles(first, second).tolist() == pytest.approx(list(expected))


@pytest.mark.parametrize(
    ("function", "bad", "cause"),
    [
        (geometry.rotation_to_quaternion, lambda r: -r, "reflection"),
        (geometry.rotation_to_quaternion, lambda r: 2 * r, "not orthonormal"),
        (geometry.rotation_to_euler, lambda r: -r, "reflection"),
        (geometry.rotation_to_euler, lambda r: r + 0.1, "not orthonormal"),
        (geometry.frame_to_angles, lambda r: -r, "reflection"),
        (lambda r: geometry.frame_to_angles(r[..., :2]), lambda r: r + 0.1, "not orthonormal"),
        (lambda r: geometry.complete_rotation(r[..., :2]), lambda r: 2 * r, "not orthonormal"),
        (
            lambda r: principal_angles(r[..., :2], r[..., 2:]),
            lambda r: r[:, [0, 0, 2]],
            "dependent",
        ),
    ],
)
def test_what_is_no_frame_is_refused_or_marked(function, bad, cause):
    good = haar(3, 3, special=True)
    both = torch.stack([good, bad(good)]).cpu()
    with pytest.raises(ValueError, match=cause):
        function(both)
    # Under vmap, as in a model, no value may be read.
    marked = torch.vmap(function)(both)
    torch.testing.assert_close(marked[0], function(both[0]))
    assert marked[1].isnan().all()
    torch.testing.assert_close(function(both[0].round(decimals=3)), marked[0], atol=0.01, rtol=0)


def test_tiny_principal_angle_is_accurate():
    tilted = torch.tensor([[1.0], [1e-10]], dtype=torch.float64)
    angle = principal_angles(torch.eye(2, 1, dtype=torch.float64), tilted)
    assert angle.item() == pytest.approx(1e-10, rel=1e-6, abs=0)


@pytest.mark.parametrize(("n", "p"), [(6, 2), (6, 5), (40, 30)])
def test_anchor_is_the_product_of_lapacks_reflections(n, p):
    base = frames(n, p)
    anchor, identity = Anchor.at(base), torch.eye(n, dtype=torch.float64)
    full = anchor.apply(identity)
    torch.testing.assert_close(full[:, :p], base)
    torch.testing.assert_close(full[:, p:], torch.linalg.qr(base, mode="complete")[0][:, p:])
    torch.testing.assert_close(anchor.undo(identity), full.mT)


def test_alignment_undoes_signs_and_order_and_moves_the_scales():
    draws = polar(frames(8, 3) + 0.05 * torch.randn(4, 50, 8, 3, dtype=torch.float64))
    scales = torch.tensor([3.0, 1.0, -2.0]).double() + 0.1 * torch.randn(4, 50, 3).double()
    order = torch.rand(4, 50, 3).argsort(-1)
    signs = torch.randn(4, 50, 1, 3).sign()
    shuffled = signs * draws.take_along_dim(order.unsqueeze(-2), -1)
    aligned, sorted_scales = align_columns(shuffled, scales.gather(-1, order))
    assert torch.equal(sorted_scales, scales)
    assert torch.equal(aligned, draws * (aligned * draws)[0, 0].sum(0).sign())
    assert torch.equal(aligned, align_columns(draws, scales)[0])


def test_principal_angles_promote_mixed_dtypes():
    first, second = frames(5, 2), torch.eye(5, 2)
    assert torch.equal(principal_angles(second, first), principal_angles(second.double(), first))
