"""`Posterior.subspace` against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.linalg
import torch

from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.geometry import polar
from torch_stiefel.infer import Posterior


def scattered(*batch, n=7, noise=0.1):
    """Frames about the first two axes, each in a random basis of its span."""
    frames = polar(torch.eye(n, 2) + noise * torch.randn(4, 250, *batch, n, 2))
    return frames @ StiefelUniform(2, 2).sample(frames.shape[:-2])


@pytest.mark.parametrize("n", [7, 40])
def test_the_mean_and_the_angle_are_those_of_the_projectors(n):
    frames = scattered(n=n)
    found = Posterior({"b": frames}).subspace("b", level=0.8)
    draws = frames.flatten(0, 1).double().cpu().numpy()
    mean = np.linalg.eigh((draws @ draws.transpose(0, 2, 1)).mean(0))[1][:, -2:]
    assert scipy.linalg.subspace_angles(found.mean.cpu().numpy(), mean).max() < 1e-3
    torch.testing.assert_close(found.mean.mT @ found.mean, torch.eye(2))
    angles = [scipy.linalg.subspace_angles(one, mean).max() for one in draws]
    assert found.angle.item() == pytest.approx(np.quantile(angles, 0.8), rel=1e-3)
    assert found.rhat < 1.02 and found.ess > 500
    assert f"2 of {n} dimensions: 80% within" in repr(found)


@pytest.mark.parametrize("n", [7, 300])
def test_a_chain_with_another_span_shows_in_rhat(n):
    frames = scattered(n=n, noise=0.02)
    frames[0] = frames[0].roll(1, -2)
    found = Posterior({"b": frames}).subspace("b")
    assert found.rhat > 1.3 and found.ess < 20


def test_batches_loadings_vectors_and_parts_of_a_frame():
    frames = scattered(3)
    square = torch.cat([frames[:, :, 1], torch.randn(4, 250, 7, 5)], -1)
    sites = {"all": frames, "loadings": frames[:, :, 1] @ torch.randn(2, 2), "square": square}
    posterior = Posterior(sites | {"vector": 3 * square[..., 0]})
    batch = posterior.subspace("all")
    assert batch.mean.shape == (3, 7, 2) and batch.ess.shape == (3,)
    for one in posterior.subspace("loadings"), posterior.subspace("square", columns=[0, 1]):
        torch.testing.assert_close(one.angle, batch.angle[1], atol=1e-3, rtol=0)
    line = posterior.subspace("square", columns=[0])
    torch.testing.assert_close(posterior.subspace("vector").angle, line.angle, atol=1e-3, rtol=0)


def test_a_mode_has_no_angle_and_an_approximation_no_rhat():
    frames = scattered()
    assert Posterior({"frame": frames[:1, :1]}, method="map").subspace().angle.isnan()
    found = Posterior({"frame": frames[:1]}, method="vi").subspace()
    assert found.angle > 0 and found.rhat.isnan() and found.ess.isnan()


def test_refusals_name_the_remedy():
    posterior = Posterior({"square": torch.randn(2, 9, 3, 3), "flat": torch.ones(2, 9, 3, 2)})
    with pytest.raises(ValueError, match="pass columns"):
        posterior.subspace("square")
    with pytest.raises(ValueError, match="linearly dependent"):
        posterior.subspace("flat")
    with pytest.raises(KeyError, match="No site is called 'frame'"):
        posterior.subspace()
