"""Weights as geoopt parameters."""

import copy

import pytest
import scipy.linalg
import torch
from torch import nn
from torch.testing import assert_close

from tests.support.layers import moved, residual, train
from torch_stiefel.nn import StiefelLinear, from_geoopt, orthogonal, to_geoopt

geoopt = pytest.importorskip("geoopt")

LAYERS = {
    "tall": (lambda: nn.Linear(3, 8, bias=False), 1, (1, 8, 3)),
    "wide": (lambda: nn.Linear(8, 3, bias=False), 1, (1, 3, 8)),
    "filters": (lambda: nn.Conv2d(2, 4, 3, bias=False), 1, (1, 4, 18)),
    "blocks": (lambda: nn.Linear(2, 12, bias=False), 3, (3, 4, 2)),
}


@pytest.mark.parametrize("kind", LAYERS)
def test_there_and_back_keeps_the_weight_and_its_layout(method, kind):
    build, blocks, matrices = LAYERS[kind]
    layer = moved(orthogonal(build(), method=method, blocks=blocks))
    weight = layer.weight
    (point,) = copy.deepcopy(to_geoopt(layer)).parameters()
    assert isinstance(point, geoopt.ManifoldParameter)
    assert point.manifold.check_point_on_manifold(point)
    assert torch.equal(layer.weight, weight)
    (parameter,) = from_geoopt(layer, method=method).parameters()
    assert type(parameter) is nn.Parameter
    assert_close(layer.weight, weight)
    assert residual(moved(layer).weight.view(matrices)) < 1e-6


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("optimizer", [geoopt.optim.RiemannianSGD, geoopt.optim.RiemannianAdam])
def test_riemannian_optimisers_solve_procrustes(kind, optimizer):
    build, blocks, matrices = LAYERS[kind]
    layer, target = to_geoopt(orthogonal(build(), blocks=blocks)), torch.randn(matrices)
    steps = optimizer(layer.parameters(), 0.1)
    train(steps, lambda: -(layer.weight.view(matrices) * target).sum(), 200)
    expected = [torch.tensor(scipy.linalg.polar(one.cpu().numpy())[0]) for one in target]
    assert_close(layer.weight.view(matrices), torch.stack(expected), atol=1e-2, rtol=0)
    assert residual(layer.weight.view(matrices)) < 1e-5


def test_a_model_written_for_geoopt_converts(method):
    model, frames = nn.Module(), geoopt.Stiefel().random(2, 5, 3)
    model.frames = geoopt.ManifoldParameter(frames.clone(), geoopt.Stiefel())
    model.point = point = geoopt.ManifoldParameter(torch.eye(3)[0], geoopt.Sphere())
    assert_close(from_geoopt(model, method=method).frames, frames)
    assert model.point is point


def test_errors_name_the_cause():
    with pytest.raises(TypeError, match="geoopt.Stiefel"):
        to_geoopt(StiefelLinear(2, 3), geoopt.Sphere())
    with pytest.raises(ValueError, match="no geoopt parameter"):
        from_geoopt(StiefelLinear(2, 3))
    with pytest.raises(ValueError, match="from_geoopt"):
        orthogonal(to_geoopt(StiefelLinear(2, 3)))
    chained = nn.utils.parametrize.register_parametrization(
        StiefelLinear(2, 3), "weight", nn.Tanh()
    )
    with pytest.raises(ValueError, match="further parametrisations"):
        to_geoopt(chained)
