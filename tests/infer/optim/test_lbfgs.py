import pyro
import pytest
import torch

from tests.support.targets import DOUBLE, tilted
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import StiefelReparam
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.optim.lbfgs import maximise
from torch_stiefel.infer.optim.starts import optima


@pytest.mark.parametrize("method", ["polar", "cayley"])
def test_optima_are_modes_on_the_manifold_whatever_the_sites_map(method):
    # At this size the tilt is weaker than a chart's Jacobian.
    mode = StiefelUniform(60, 2, **DOUBLE).sample()
    model = tilted(mode * torch.tensor([20.0, 5.0], **DOUBLE))
    density = ModelDensity(pyro.poutine.reparam(model, {"q": StiefelReparam(method)}), (), {})
    with torch.no_grad(), pyro.validation_enabled(False):
        modes, heights = optima(density, {}, 3)
    assert (modes["q"] * mode).sum(-2).min() > 0.99
    assert heights[0] - heights[-1] < 0.05


def test_a_bare_density_is_maximised_from_a_batch_of_starts_in_bounded_moves():
    rates, visited = torch.logspace(-4, 4, 12, **DOUBLE).reshape(2, 3, 2), []

    def log_gamma(x):
        visited.append(x)
        return (500 * x - rates * x.exp()).sum(-1), 500 - rates * x.exp()

    top = maximise(log_gamma, torch.zeros_like(rates), longest_step=2.0)
    torch.testing.assert_close(top.position, (500 / rates).log(), rtol=0, atol=0.005)
    assert len(visited) < 80 and all(x.abs().max() <= 2.001 * k for k, x in enumerate(visited))
