"""The mode finder, against closed forms."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from tests.support.langevin_factor import langevin_factor
from tests.support.row_models import FlatPPCA, NoisyFrames, noisy_frames, regression, spiked_rows
from torch_stiefel import ConvergenceWarning
from torch_stiefel.distributions import MatrixLangevin, StiefelUniform
from torch_stiefel.geometry import polar, principal_angles
from torch_stiefel.infer.optim.mode import optimize

QUIET = {"seed": 0, "progress": False}
MAP = {"method": "map", **QUIET}

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.ConvergenceWarning")


def mode_of(posterior):
    assert (posterior.method, posterior.num_chains, posterior.num_samples) == ("map", 1, 1)
    return {name: value[0, 0] for name, value in posterior.samples.items()}


@pytest.mark.parametrize(
    ("dtype", "factor", "error"),
    [(torch.float64, 1, 1e-7), (torch.float32, 1e6, 1e-3), (torch.float32, 1e-6, 1e-3)],
)
def test_ppca_under_flat_priors_is_tipping_and_bishops(dtype, factor, error):
    rows = factor * spiked_rows(200, 8, dtype)
    mode = mode_of(FlatPPCA().fit(rows, **MAP))
    spectrum, axes = torch.linalg.eigh(rows.double().T.cov(correction=0))
    noise = spectrum[:-2].mean()
    expected = {"noise": noise, "variances": spectrum[-2:].flip(0) - noise, "mean": rows.mean(0)}
    for name, value in expected.items():
        torch.testing.assert_close(mode[name], value.to(dtype), rtol=error, atol=0)
    assert principal_angles(mode["frame"].double(), axes[:, -2:]).max() < error


@settings(max_examples=5)
@given(
    shape=st.sampled_from([(2, 1), (4, 3), (12, 2)]),
    batch=st.sampled_from([(), (3,), (2, 2)]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_the_mode_of_a_langevin_factor_is_the_polar_factor(shape, batch, dtype):
    parameter = 30 * StiefelUniform(*shape, dtype=dtype).sample(batch) + torch.randn(shape).to(
        dtype
    )

    def model():
        distribution = StiefelUniform(*shape, dtype=dtype).expand(batch).to_event(len(batch))
        pyro.factor("tilt", (parameter * pyro.sample("frame", distribution)).sum())

    frame = mode_of(optimize(model, **QUIET))["frame"]
    error = 1e-3 if dtype == torch.float32 else 1e-7
    torch.testing.assert_close(frame, polar(parameter), rtol=0, atol=error)


def test_a_large_tight_frame_from_a_random_start():
    mode = StiefelUniform(10_000, 4).sample()
    found = mode_of(NoisyFrames().fit((mode * torch.logspace(9, 8, 4))[None], **MAP))["frame"]
    assert (found - mode).abs().max() < 1e-6  # A standard deviation is 3e-5 or more.


def test_no_jacobian_moves_the_mode():
    def model():
        one = torch.ones((), dtype=torch.float64)
        pyro.sample("rate", dist.Gamma(3 * one, 4 * one))
        pyro.sample("shares", dist.Dirichlet(one * torch.tensor([2, 3, 6])))
        pyro.sample("frame", MatrixLangevin(torch.eye(4, 2).double()))
        # This support is made of tensors, so it is mapped while the model runs.
        level = pyro.sample("level", dist.Uniform(one, 5 * one))
        pyro.factor("tilt", -(level - 2).square())

    mode = mode_of(optimize(model, **QUIET))
    expected = {"rate": 0.5, "shares": [1 / 8, 2 / 8, 5 / 8], "frame": torch.eye(4, 2), "level": 2}
    for name, value in expected.items():
        torch.testing.assert_close(mode[name], torch.as_tensor(value).double(), rtol=0, atol=1e-6)


def test_rotations_keep_their_determinant():
    parameter = torch.tensor([5.0, 3.0, -1.0], dtype=torch.float64).diag()
    posterior = optimize(langevin_factor, parameter, True, **QUIET)
    torch.testing.assert_close(
        mode_of(posterior)["frame"], parameter.sign().abs(), rtol=0, atol=1e-6
    )
    assert posterior.info["log_density"] == pytest.approx(7)


@pytest.mark.parametrize("source", ["tensor", "loader"])
def test_batches_give_the_exact_mode(source):
    rows = noisy_frames(23)
    loader = DataLoader(rows, batch_size=10, shuffle=True)
    data, options = (rows, {"batch_size": 10}) if source == "tensor" else (loader, {})
    frame = mode_of(NoisyFrames().fit(data, num_chains=4, **options, **MAP))["frame"]
    torch.testing.assert_close(frame, polar(rows.sum(0)), rtol=0, atol=1e-7)


def test_a_subsampled_plate_gives_the_exact_mode_though_its_last_batch_is_short():
    inputs, outputs = torch.randn(23, 2, dtype=torch.float64), torch.randn(23, dtype=torch.float64)
    precision = inputs.T @ inputs + torch.eye(2)
    posterior = optimize(regression, inputs, outputs, 10, **QUIET)
    torch.testing.assert_close(
        mode_of(posterior)["weights"], precision.inverse() @ inputs.T @ outputs
    )
    stds = precision.inverse().diagonal().sqrt().tolist()
    assert posterior.info["widths"]["weights"] == pytest.approx(stds, rel=0.3)


def test_a_density_with_no_mode_is_reported():
    def spike():
        pyro.sample("rate", dist.Gamma(torch.tensor(0.5).double(), 1.0))

    with pytest.warns(ConvergenceWarning, match="has no mode"):
        assert not optimize(spike, max_steps=20, **QUIET).info["converged"]
