import pytest
import torch

from torch_stiefel.datasets import load_bullet_lead
from torch_stiefel.stats import principal_rotation


def test_published_singular_values_and_determinants():
    data = load_bullet_lead()
    values = torch.linalg.svdvals(data.frames.mean(0))
    assert values.tolist() == pytest.approx([0.9901, 0.6951, 0.4310, 0.1781], abs=5e-5)
    assert (data.rotations.det() < 0).sum() == 9
    assert load_bullet_lead(dtype=torch.float32).frames.dtype == torch.float32


def test_each_covariance_gives_its_published_rotation():
    data = load_bullet_lead()
    rotations = principal_rotation(data.covariances, reference=data.rotations)
    torch.testing.assert_close(rotations, data.rotations, atol=1e-4, rtol=0)


def test_default_signs_give_proper_rotations_onto_descending_axes():
    covariances = load_bullet_lead().covariances
    rotations = principal_rotation(covariances)
    variances = torch.linalg.eigvalsh(covariances).flip(-1)
    torch.testing.assert_close(rotations @ covariances @ rotations.mT, variances.diag_embed())
    assert (rotations.det() > 0).all()
    assert (rotations.amax(-1) > -rotations.amin(-1))[:, :-1].all()
    with pytest.raises(ValueError, match="symmetric"):
        principal_rotation(rotations)
