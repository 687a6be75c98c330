import math

import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from tests.support.components import spiked_rows, with_gaps
from torch_stiefel import ApproximationWarning
from torch_stiefel.geometry import polar, principal_angles
from torch_stiefel.infer import Posterior
from torch_stiefel.models import FunctionalPCA
from torch_stiefel.models.pca.curves import Waves

pytestmark = pytest.mark.filterwarnings(
    "ignore:The (chains disagree|effective sample)|Trajectories",
    "error::torch_stiefel.PerformanceWarning",
    "error::torch_stiefel.PriorWarning",
)
QUIET = {"progress": False, "seed": 0}


def correlations(points, phi):
    index = torch.arange(points, dtype=torch.float64)
    return phi ** (index[:, None] - index).abs()


def noisy_curves(rows=20, points=60, phi=0.5):
    phase = torch.linspace(0, 2 * math.pi, points, dtype=torch.float64)
    frame = polar(torch.stack([phase.sin(), (2 * phase).cos()], -1))
    signal = torch.randn(rows, 2, dtype=torch.float64) * frame.new_tensor([12, 6]) @ frame.T
    noise = torch.randn_like(signal) @ torch.linalg.cholesky(correlations(points, phi)).T
    return signal + noise, signal, frame


@pytest.mark.parametrize("length_scale", [2.0, 5.0, 30.0])
@pytest.mark.parametrize("resolution", [1e-3, 1.0])
def test_the_waves_give_the_squared_exponential_kernel(length_scale, resolution):
    grid = (50 * torch.rand(40, dtype=torch.float64)).sort().values
    waves = Waves.covering(grid, 2.0, 30.0, resolution, 1)
    spread, factor = waves.scales(grid.new_tensor(length_scale))
    root = waves.basis * (spread * factor).T
    kernel = (-((grid[:, None] - grid) / length_scale).square() / 2).exp()
    torch.testing.assert_close(root @ root.T, kernel, rtol=0, atol=1e-4)


def test_smooth_components_beat_classical_pca_and_the_noise_is_learnt():
    data, signal, frame = noisy_curves()
    options = {"num_chains": 4, "num_warmup": 40, "num_samples": 20, "max_steps": 12}
    draws = FunctionalPCA(2, center=False).fit(data, **options, **QUIET).pooled()
    for name, truth in {"autocorrelation": 0.5, "noise_variance": 1.0}.items():
        assert abs(draws[name].mean() - truth) < 4 * draws[name].std() < 0.3
    left, sizes, right = torch.linalg.svd(data, full_matrices=False)
    errors = (principal_angles(one, frame).norm() for one in (draws["frame"].mean(0), right[:2].T))
    assert next(errors) < next(errors)
    fitted = (draws["left_frame"] * draws["singular_values"][:, None] @ draws["frame"].mT).mean(0)
    assert (fitted - signal).norm() < (left[:, :2] * sizes[:2] @ right[:2] - signal).norm()
    assert (draws["singular_values"].diff() <= 0).all()


def test_with_everything_off_the_mode_is_the_truncated_svd():
    data = spiked_rows(12, 8, [30.0, 10.0])[0]
    priors = {"singular_value_prior": "flat", "noise_prior": "flat"}
    model = FunctionalPCA(2, smooth=False, autoregressive=False, center=False, **priors)
    left, sizes, right = torch.linalg.svd(data, full_matrices=False)
    init = {"frame": polar(right[:2].T + 0.1), "singular_values": [5.0, 3.0], "noise_variance": 4.0}
    mode = model.fit(data, method="map", init=init, **QUIET).pooled()
    assert set(mode) == {"frame", "left_frame", "singular_values", "noise_variance"}
    fitted = mode["left_frame"][0] * mode["singular_values"][0] @ mode["frame"][0].T
    torch.testing.assert_close(fitted, left[:, :2] * sizes[:2] @ right[:2], rtol=0, atol=1e-5)
    torch.testing.assert_close(mode["noise_variance"][0], sizes[2:].square().sum() / data.numel())


@pytest.mark.parametrize("scale", [1e6, 1e-6])
def test_the_posterior_density_rescales_with_the_data(scale):
    data, model = with_gaps(noisy_curves(8, 30)[0], 0.1), FunctionalPCA(2)
    powers = {"singular_values": 1, "noise_variance": 2}
    differences = []
    for _ in range(2):
        trace = poutine.trace(model).get_trace(data)
        values = {name: trace.nodes[name]["value"] for name in trace.stochastic_nodes[:-1]}
        values = {name: value * scale ** powers.get(name, 0) for name, value in values.items()}
        scaled = poutine.trace(poutine.condition(model, values)).get_trace(data * scale)
        differences.append(trace.log_prob_sum() - scaled.log_prob_sum())
    torch.testing.assert_close(*differences)


def test_a_length_scale_beyond_the_waves_is_reported():
    model = FunctionalPCA(2, length_scale_prior=dist.LogNormal(math.log(30), 0.05))
    parsed = model._parse(noisy_curves()[0])
    with pytest.warns(ApproximationWarning, match="beyond its prior's range"):
        model._finish(Posterior({"length_scale": torch.full((1, 5), 15.0)}), parsed)


def test_the_mode_is_reached_in_float32_too():
    data = noisy_curves(8, 12)[0]
    single, double = (
        FunctionalPCA(1).fit(rows, method="map", tolerance=1e-3, **QUIET)
        for rows in (data.float(), data)
    )
    assert single.info["converged"] and double.info["converged"]
    torch.testing.assert_close(
        single.samples, double.samples, rtol=0.01, atol=0.002, check_dtype=False
    )


def test_noise_that_absorbs_a_component_is_reported():
    model = FunctionalPCA(2, smooth=False)
    parsed = model._parse(noisy_curves()[0])
    sizes = parsed.start["singular_values"][None, None]
    draws = {"singular_values": sizes, "autocorrelation": sizes.new_full((1, 1), 0.99)}
    assert "notes" not in model._finish(Posterior(draws), parsed).info
    draws["singular_values"] = sizes / 3
    with pytest.warns(UserWarning, match=r"has absorbed.*autoregressive=False"):
        assert "absorbed" in repr(model._finish(Posterior(draws), parsed).summary())


def test_predictions_are_those_of_the_dense_normal_distribution():
    data, _, frame = noisy_curves(5, 12)
    data, sizes = with_gaps(data, 0.3), frame.new_tensor([9, 6])
    draw = {"frame": frame, "left_frame": frame[:9], "singular_values": sizes, "mean": frame[:, 0]}
    draw |= {"noise_variance": frame.new_tensor(0.7), "autocorrelation": frame.new_tensor(-0.4)}
    posterior = Posterior({name: value[None, None] for name, value in draw.items()})
    loadings, model = frame * sizes.square() / 9, FunctionalPCA(2)
    covariance = loadings @ frame.T + 0.7 * correlations(12, -0.4)
    predicted = model.transform(posterior, data), model.log_predictive_density(posterior, data)
    for row, scores, density in zip(data - draw["mean"], *predicted, strict=True):
        seen = ~row.isnan()
        distribution = dist.MultivariateNormal(0 * row[seen], covariance[seen][:, seen])
        torch.testing.assert_close(density, distribution.log_prob(row[seen]))
        torch.testing.assert_close(
            scores, loadings[seen].T @ distribution.precision_matrix @ row[seen]
        )
