import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

from tests.support.montecarlo import assert_chain_mean
from tests.support.targets import DOUBLE, tilted
from torch_stiefel.distributions import MatrixLangevin, StiefelUniform
from torch_stiefel.infer import GeodesicHMC


def run(model, **options):
    """Draws (copies, draws, ...) and diagnostics. Copies in a plate cost little more than one."""
    kernel = GeodesicHMC(pyro.plate("copies", 10)(model), **options)
    mcmc = MCMC(kernel, 80, 100, disable_progbar=True)
    mcmc.run()
    return {name: x.transpose(0, 1) for name, x in mcmc.get_samples().items()}, mcmc.diagnostics()


def test_mixed_sites_have_their_exact_moments():
    parameter = StiefelUniform(4, 2, **DOUBLE).sample() * torch.tensor([12.0, 3.0], **DOUBLE)

    def model():
        tilted(parameter)()
        pyro.sample("rate", dist.Gamma(torch.tensor(3.0, **DOUBLE), 0.01))

    draws, diagnostics = run(model, step_size=1e-4)
    assert_chain_mean(draws["q"], MatrixLangevin(parameter).mean)
    assert_chain_mean(draws["rate"], 300.0)
    assert 0.7 < diagnostics["acceptance rate"]["chain 0"] < 0.97
    assert diagnostics["divergences"]["chain 0"] == []


def test_uniform_frames():
    frames = run(tilted(torch.zeros(3, 2, **DOUBLE)))[0]["q"]
    assert_chain_mean(torch.stack([frames, frames**2 - 1 / 3], -1), 0.0)


def test_velocity_is_the_derivative_of_the_geodesic():
    kernel = GeodesicHMC(tilted(torch.zeros(5, 3, **DOUBLE)))
    kernel.setup(0)
    position, kernel = kernel._state["position"], kernel._kernel
    move = kernel._tangent(position, torch.randn_like(position))
    after, before = (kernel._flow(position, time * move)[0] for time in (1 + 1e-5, 1 - 1e-5))
    torch.testing.assert_close(kernel._flow(position, move)[1], (after - before) / 2e-5)


def test_start_is_kept_and_bad_settings_are_refused():
    start = StiefelUniform(3, 2, **DOUBLE).sample()
    kernel = GeodesicHMC(tilted(start), init={"q": start})
    kernel.setup(0)
    torch.testing.assert_close(kernel.initial_params["q"], start)
    with pytest.raises(ValueError, match="positive"):
        GeodesicHMC(tilted(start), step_size=0)
