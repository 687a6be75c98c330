import pyro
import pytest
import torch

from tests.support.targets import DOUBLE, tilted
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import StiefelReparam
from torch_stiefel.infer.density.preparation import Problem


@pytest.mark.parametrize("method", ["polar", "cayley"])
def test_optima_are_modes_on_the_manifold_whatever_the_sites_map(method):
    # At this size the tilt is weaker than a chart's Jacobian.
    mode = StiefelUniform(60, 2, **DOUBLE).sample()
    model = tilted(mode * torch.tensor([20.0, 5.0], **DOUBLE))
    problem = Problem(pyro.poutine.reparam(model, {"q": StiefelReparam(method)}), (), {})
    with torch.no_grad(), pyro.validation_enabled(False):
        optima, heights = problem.optima({}, 3)
    assert (optima["q"] * mode).sum(-2).min() > 0.99
    assert heights[0] - heights[-1] < 0.05
