"""Distributions, normalisers and estimators take NumPy arrays, and ignore the caller's modes."""

import pytest
import torch

from tests.support.orientations import uniform_frames
from torch_stiefel import distributions as distributions
from torch_stiefel import geometry, special, stats


def of_distributions(x, frames, give):
    square, weights = x @ x.mT + torch.eye(4), x[0, :2]
    made = [
        distributions.StiefelUniform(4, 2),
        distributions.GrassmannUniform(4, 2),
        distributions.MatrixLangevin(give(x[:, :2])),
        distributions.MatrixLangevin.from_concentration(give(frames[0]), give(weights)),
        distributions.MatrixFisher(give(x)),
        distributions.MatrixFisher.from_bingham(distributions.Bingham(give(x))),
        distributions.Bingham(give(x)),
        distributions.MatrixBingham(give(x / 4), give(weights)),
        distributions.BinghamLangevin(give(x / 4), give(weights), give(x[:, 2:] / 4)),
        distributions.MatrixAngularGaussian(give(square), 2),
        distributions.CayleyNormal(give(frames[0]), 0.3, factor=give(x.flatten()[:10].view(5, 2))),
        distributions.VonMisesFisher(give(frames[0, :, 0]), give(weights.abs())),
    ]
    for distribution in made:
        draws = distribution.sample((2,))
        yield from (draws, distribution.log_prob(give(draws)))
        if hasattr(distribution, "gibbs_sweep"):
            yield distribution.gibbs_sweep(give(draws))
        for name in ("mean", "mode", "concentration", "log_normalizer", "covariance", "entropy"):
            try:
                value = getattr(distribution, name)
                yield value() if callable(value) else value
            except (AttributeError, NotImplementedError):
                continue
    yield torch.distributions.kl_divergence(made[2], made[3])


def of_functions(x, frames, give):
    yield special.log_bessel_i(1.5, give(x.abs()))
    yield special.log_langevin_normalizer(give(x), 5)
    yield from (f(give(x)) for f in (special.log_fisher_normalizer, special.log_bingham_normalizer))
    rotations = geometry.quaternion_to_rotation(give(frames[..., 0]))
    yield from (rotations, geometry.rotation_to_quaternion(give(rotations)))
    yield geometry.complete_rotation(give(rotations[..., :2]))
    yield geometry.euler_to_rotation(give(geometry.rotation_to_euler(give(rotations[..., :2]))))
    yield stats.principal_rotation(give(x + x.mT))
    yield from (f(give(rotations)) for f in (stats.mean_rotation, stats.median_rotation))
    yield stats.fit_langevin(give(frames)).parameter_error
    yield stats.fit_bingham(give(frames[..., 0])).eigenvalue_errors
    yield stats.fit_angular_gaussian(give(frames)).covariance
    yield stats.PoleRegion(give(rotations), num_resamples=99).angles
    yield torch.tensor(stats.rank_test(give(frames), 1, num_resamples=19).pvalue)


@pytest.mark.parametrize("results", [of_distributions, of_functions])
def test_modes_and_arrays_change_nothing(results):
    x, frames = torch.randn(4, 4), uniform_frames(30, 4, 2).float()
    # Made of whole numbers, so that the products above are the same in bfloat16.
    x = x.round()

    def run(give):
        torch.manual_seed(1)
        return list(results(x.clone(), frames.clone(), give))

    with torch.inference_mode():
        inferred = run(lambda value: value)
    with torch.autocast(x.device.type, torch.bfloat16):
        cast = run(lambda value: value)
    expected = run(lambda value: value)
    for found in (inferred, cast):
        torch.testing.assert_close(found, expected, atol=0, rtol=0)
    if x.is_cpu:
        torch.testing.assert_close(run(lambda value: value.numpy()), expected)
