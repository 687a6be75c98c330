import warnings
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.spatial.transform import Rotation
from scipy.stats import chi2, vonmises, vonmises_fisher

from tests.support.montecarlo import Z_LIMIT
from tests.support.orientations import assert_rate, uniform_frames, vectorcardiogram
from torch_stiefel import ApproximationWarning, stats
from torch_stiefel.datasets import load_bullet_lead
from torch_stiefel.distributions import (
    Bingham,
    MatrixAngularGaussian,
    MatrixBingham,
    MatrixFisher,
    MatrixLangevin,
)
from torch_stiefel.stats.rank import rank_statistic


def distribution_with(concentration, n, special=False):
    kappa = torch.tensor(concentration, dtype=torch.float64)
    left, right = (uniform_frames(rows, len(kappa), special=special) for rows in (n, len(kappa)))
    return (MatrixFisher if special else MatrixLangevin)(left * kappa @ right.mT)


def test_reference_estimates(data_file):
    _, frank, mcfee = vectorcardiogram(data_file)
    assert stats.fit_langevin(mcfee).concentration.tolist() == approx([11.618, 6.161], abs=5e-4)
    assert stats.fit_langevin(frank).concentration.tolist() == approx([12.211, 7.050], abs=5e-4)
    kappa = stats.fit_langevin(mcfee, method="large").concentration
    means = 1 - 0.5 / kappa - 0.5 / kappa.sum()
    torch.testing.assert_close(means, torch.linalg.svdvals(mcfee.mean(0)), atol=1e-4, rtol=0)


def test_bullet_lead():
    frames = load_bullet_lead().frames
    exact = stats.fit_langevin(frames)
    assert exact.concentration.tolist() == approx([201.06, 4.429, 1.757, 0.612], rel=1e-3)
    with pytest.warns(ApproximationWarning, match="below 0.3"):
        small = stats.fit_langevin(frames, method="small")
    assert small.concentration.tolist() == approx([4.9506, 3.4754, 2.1549, 0.8903], abs=1e-4)
    assert small.log_likelihood < exact.log_likelihood
    assert "201.1" in str(exact)
    with pytest.raises(ValueError, match="9 with determinant −1"):
        stats.fit_langevin(load_bullet_lead().rotations, special=True)


def test_the_sphere_and_the_circle_agree_with_scipy():
    vectors = vonmises_fisher([0, 0.6, 0, 0.8], 7).rvs(100, random_state=0)
    mean, kappa = vonmises_fisher.fit(vectors)
    fit = stats.fit_langevin(vectors[..., None])
    assert (fit.concentration.item(), *fit.mode.flatten().tolist()) == approx((kappa, *mean))
    angles = vonmises(3, loc=1).rvs(100, random_state=0)
    rotations = Rotation.from_euler("z", angles[:, None]).as_matrix()[:, :2, :2]
    half = vonmises.fit(angles, fscale=1)[0] / 2
    assert stats.fit_langevin(rotations, special=True).concentration.tolist() == approx([half] * 2)


@settings(max_examples=15)
@given(
    st.sampled_from([(2, 1), (2, 2), (3, 2), (3, 3), (4, 4), (7, 3)]),
    st.sampled_from([0.0, 1.0, 30.0]),
    st.booleans(),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_the_fitted_distribution_has_the_sample_mean(shape, scale, special, dtype):
    (n, p), special = shape, special and shape[0] == shape[1]
    frames = (
        distribution_with([scale / (1 + i) for i in range(p)], n, special).sample((40,)).to(dtype)
    )
    with torch.no_grad():
        fit = stats.fit_langevin(frames, special=special)
    torch.testing.assert_close(fit.distribution().mean, frames.mean(0))
    assert fit.log_likelihood == approx(fit.distribution().log_prob(frames).sum().item(), abs=0.01)
    assert (fit.concentration.diff() < 1e-6).all()


@pytest.mark.parametrize(
    ("concentration", "n", "special"),
    [
        ([500, 500], 3, False),
        ([1e8, 3e7], 3, False),
        ([1e7, 40, 0.8], 5, False),
        ([3e6, 2e6, -1e6], 3, True),
        ([9, 6, 4, -2], 4, True),
        ([300, 100], 200, False),
    ],
)
def test_extreme_concentrations_are_recovered(concentration, n, special):
    frames = distribution_with(concentration, n, special).sample((2000,))
    fit = stats.fit_langevin(frames, special=special)
    distance = (fit.concentration - torch.tensor(concentration)).abs() / fit.concentration_error
    assert distance.max() < Z_LIMIT
    assert (fit.concentration_error < 0.2 * fit.concentration.abs()).all()


@pytest.mark.parametrize(
    ("concentration", "n", "special"), [([9, 3], 4, False), ([8, 4, -1], 3, True)]
)
def test_standard_errors_are_those_of_the_full_information(concentration, n, special):
    """The twin inverts the covariance of a large sample, and maps it through autograd."""
    fit = stats.fit_langevin(
        distribution_with(concentration, n, special).sample((200,)), special=special
    )
    draws = fit.distribution().sample((100_000,)).flatten(1)
    covariance = torch.linalg.inv(draws.mT.cov()) / 200

    def summaries(parameter):
        left, values, right = torch.linalg.svd(parameter, full_matrices=False)
        signs = fit.concentration.sign()
        return torch.cat([parameter.flatten(), (left * signs @ right).flatten(), values])

    jacobian = torch.autograd.functional.jacobian(summaries, fit.parameter).flatten(1)
    errors = [fit.parameter_error.flatten(), fit.mode_error.flatten(), fit.concentration_error]
    # A standard deviation of these heavy-tailed draws has a relative error of about 0.5%.
    expected = (jacobian @ covariance @ jacobian.mT).diagonal().sqrt()
    torch.testing.assert_close(torch.cat(errors), expected, rtol=Z_LIMIT * 0.005, atol=0)


def test_each_approximation_is_close_in_its_own_range():
    for method, concentration, special in [
        ("small", [0.3, 0.2], False),
        ("large", [400, 200], False),
        ("large", [400, 200, 100], True),
    ]:
        frames = distribution_with(concentration, 3, special).sample((3000,))
        with warnings.catch_warnings(action="error"):
            exact, near = (
                stats.fit_langevin(frames, special=special, method=one) for one in ("exact", method)
            )
        torch.testing.assert_close(near.concentration, exact.concentration, rtol=0.02, atol=0)
        assert not torch.allclose(near.concentration, exact.concentration)
    with pytest.warns(ApproximationWarning, match="above n = 5"):
        stats.fit_langevin(load_bullet_lead().frames, method="large")


@pytest.mark.parametrize(
    "function", [stats.fit_langevin, stats.rayleigh_test, partial(stats.rank_test, rank=1)]
)
def test_an_array_of_rotations_is_not_silently_taken_for_any_square_frames(function):
    rotations = uniform_frames(20, 3, 3, special=True)
    for frames, kind in [(rotations, "rotations"), (-rotations, "reflections")]:
        with pytest.warns(UserWarning, match=f"all {kind}.*special=True"):
            function(frames)
    with warnings.catch_warnings(action="error"):
        function(rotations, special=True), function(rotations, special=False)
        function(torch.cat([rotations, -rotations[:1]]))
    with pytest.raises(ValueError, match="20 with determinant −1.*negate one column"):
        function(-rotations, special=True)


def test_infinite_concentrations_get_a_clear_message():
    with pytest.raises(ValueError, match="all identical.*infinite"):
        stats.fit_langevin(uniform_frames(3, 2).float().expand(5, 3, 2))
    with pytest.raises(ValueError, match="agree exactly in one direction"):
        stats.fit_langevin(Rotation.from_euler("z", np.arange(9.0)[:, None]))
    with pytest.raises(ValueError, match="too few"):
        stats.fit_langevin(Rotation.random(3, 0))
    with pytest.raises(ValueError, match="only one observation"):
        stats.fit_langevin(uniform_frames(1, 3, 2))


@pytest.mark.parametrize(
    ("concentration", "n", "special"),
    [([0, 0], 3, False), ([5, 0], 3, False), ([6, 0, 0], 4, False), ([6, 3, 0], 3, True)],
)
def test_size_and_power_of_the_rank_test(concentration, n, special):
    rank = sum(kappa > 0 for kappa in concentration)
    samples = distribution_with(concentration, n, special).sample((500, 200))
    null = rank_statistic(samples.mean(1), 200, rank, special)
    public = stats.rank_test(samples[0], rank, special=special)
    assert public.statistic == approx(null[0].item())
    critical = chi2.ppf(0.95, public.df)
    assert_rate(null > critical, 0.05)
    alternative = [*concentration[:rank], -2, *concentration[rank + 1 :]]
    means = distribution_with(alternative, n, special).sample((50, 200)).mean(1)
    assert (rank_statistic(means, 200, rank, special) > critical).double().mean() > 0.8


def test_the_bootstrap_of_the_rank_test_matches_the_true_null_distribution():
    distribution = distribution_with([20, 0], 3)
    frames = distribution.sample((12,))
    test = stats.rank_test(frames, 1, num_resamples=999, seed=0)
    null = rank_statistic(distribution.sample((2000, 12)).mean(1), 12, 1)
    expected = (null > test.statistic).double().mean().item()
    error = (expected * (1 - expected) * (1 / 999 + 1 / 2000)) ** 0.5
    assert test.pvalue == approx(expected, abs=Z_LIMIT * error)
    with pytest.raises(ValueError, match="rank must be below 2"):
        stats.rank_test(frames, 2)


def test_bingham_and_fisher_fits_of_the_same_rotations_agree():
    rotations = Rotation.from_matrix(
        distribution_with([8, 4, -1], 3, True).sample((100,)).cpu().numpy()
    )
    bingham, fisher = stats.fit_bingham(rotations), stats.fit_langevin(rotations)
    first, second, third = fisher.concentration.tolist()
    expected = [0, -2 * (second + third), -2 * (first + third), -2 * (first + second)]
    assert bingham.eigenvalues.tolist() == approx(expected)
    assert bingham.log_likelihood == approx(fisher.log_likelihood)


@pytest.mark.parametrize("family", ["bingham", "angular"])
def test_axial_fits_are_maxima_with_calibrated_errors(family):
    axes = uniform_frames(4, 4)
    if family == "bingham":
        truth = torch.tensor([0, -5, -15, -4000], dtype=torch.float64)
        distribution, fit, free = Bingham(axes * truth @ axes.mT), stats.fit_bingham, slice(1, None)
    else:
        truth = torch.tensor([20, 2, 0.5, 0.05], dtype=torch.float64)
        distribution = MatrixAngularGaussian(axes * truth @ axes.mT, 2)
        fit, free = stats.fit_angular_gaussian, slice(None)
    samples = distribution.sample((40, 200))
    fits = [fit(sample) for sample in samples]
    scores = torch.stack(
        [((one.eigenvalues - truth) / one.eigenvalue_errors)[free] for one in fits]
    )
    assert scores.std().item() == approx(1, abs=Z_LIMIT / (2 * scores.numel()) ** 0.5)
    assert scores.mean(0).abs().max() < Z_LIMIT / 40**0.5

    best = fits[0]
    parameter = (best.axes * best.eigenvalues @ best.axes.mT).requires_grad_()
    arguments = ((parameter + parameter.mT) / 2, *([] if family == "bingham" else [2]))
    log_likelihood = type(distribution)(*arguments).log_prob(samples[0]).sum()
    assert torch.autograd.grad(log_likelihood, parameter)[0].abs().max() < 1e-4
    assert best.log_likelihood == approx(best.distribution().log_prob(samples[0]).sum().item())
    assert "standard errors" in str(best)


@pytest.mark.parametrize(
    ("eigenvalues", "weights"), [([0, -4, -12], [0.5, 1]), ([0, -300, -800, -2000], [-0.5, 1, 0.3])]
)
def test_the_bingham_fit_of_frames_is_the_maximum(eigenvalues, weights):
    n, p, axes = len(eigenvalues), len(weights), uniform_frames(len(eigenvalues), len(eigenvalues))
    parameters = axes * axes.new_tensor(eigenvalues) @ axes.mT, axes.new_tensor(weights)
    truth = MatrixBingham(*parameters, sampler="gibbs", num_sweeps=6)
    frames = truth.sample((200,))
    fit = stats.fit_bingham(frames)
    assert fit.log_likelihood == approx(fit.distribution().log_prob(frames).sum().item())
    gain = 2 * (fit.log_likelihood - truth.log_prob(frames).sum().item())
    assert 0 < gain < chi2.isf(1e-5, n * (n + 1) / 2 + p - 2)
    assert "column weights" in str(fit)

    def log_likelihood(x):
        weights = fit.column_weights + x[-p:] * (fit.column_weight_errors > 0)
        quadratic = fit.parameter + x[:-p].view(n, n)
        return MatrixBingham(quadratic, weights).log_prob(frames).sum()

    # The errors are those of the information in every entry of A, not only its eigenvalues.
    zero = frames.new_zeros(n * n + p)
    assert torch.autograd.functional.jacobian(log_likelihood, zero).abs().max() < 1e-3
    information = -torch.autograd.functional.hessian(log_likelihood, zero)
    variances = torch.linalg.pinv(information, rtol=1e-13, hermitian=True).diagonal()[-p:]
    assert fit.column_weight_errors.square().tolist() == approx(variances.tolist(), 1e-2, 1e-9)


def test_axial_fits_refuse_data_without_a_maximum():
    frames = uniform_frames(20, 4, 1)
    with pytest.raises(ValueError, match="identical"):
        stats.fit_bingham(frames[:1].expand(9, 4, 1))
    with pytest.raises(ValueError, match="transposed"):
        stats.fit_bingham(frames[..., 0].T)
    with pytest.raises(ValueError, match="more than 5.33"):
        stats.fit_angular_gaussian(frames[:5])
    with pytest.raises(ValueError, match="no maximum"):
        stats.fit_bingham(torch.stack([torch.block_diag(x[:1] ** 0, x) for x in frames]))
    frames[:10] = frames[0]
    with pytest.raises(ValueError, match="no maximum"):
        stats.fit_angular_gaussian(frames)
