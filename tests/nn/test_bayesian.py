"""Layers with random weights."""

import copy

import pytest

pytest.importorskip("pyro")

import pyro
import pyro.distributions as dist
import scipy.special
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS
from pyro.nn import PyroModule, PyroSample
from pyro.nn.module import to_pyro_module_
from torch import nn
from torch.testing import assert_close

from tests.support.layers import moved, parameter_of
from tests.support.montecarlo import assert_chain_mean
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.nn import StiefelLinear, freeze, orthogonal, set_prior


def converted(method):
    layer = StiefelLinear(2, 5, False, method=method)
    to_pyro_module_(layer)
    return layer


each_route = pytest.mark.parametrize(
    "build",
    [
        lambda method: PyroModule[StiefelLinear](2, 5, False, method=method),
        lambda method: orthogonal(PyroModule[nn.Linear](2, 5, False), method=method),
        converted,
    ],
    ids=["subclass", "registered", "converted"],
)


@each_route
def test_a_pyro_sample_takes_the_place_of_the_map(build):
    layer = build("cayley")
    layer.weight = PyroSample(StiefelUniform(5, 2))
    trace = poutine.trace(layer).get_trace(torch.eye(2))
    assert_close(trace.nodes["_RETURN"]["value"].T, trace.nodes["weight"]["value"])
    assert not list(layer.parameters())


@each_route
def test_without_a_prior_the_map_is_a_pyro_parameter(method, build):
    layer = moved(build(method))
    other, weight = copy.deepcopy(layer), layer.weight
    trace = poutine.trace(layer, param_only=True).get_trace(torch.eye(2))
    (site,) = trace.nodes.values()
    assert site["value"] is parameter_of(layer)
    assert torch.equal(freeze(other).weight, weight)
    assert torch.equal(layer.weight, weight)


def test_a_prior_for_filter_banks_gates_and_wide_weights():
    class Model(PyroModule):
        def __init__(self):
            super().__init__()
            convolution = orthogonal(nn.Conv1d(2, 4, 3))
            gates = orthogonal(nn.GRU(4, 3), "weight_hh_l0", blocks=3)
            self.convolution = set_prior(convolution, StiefelUniform(6, 4))
            self.gates = set_prior(gates, StiefelUniform(3, 3), "weight_hh_l0")
            self.head = set_prior(StiefelLinear(3, 2), StiefelUniform(3, 2))

        def forward(self, inputs):
            return self.head(self.gates(self.convolution(inputs).T)[0])

    model, inputs = Model(), torch.randn(2, 7)
    trace = poutine.trace(model).get_trace(inputs)
    values = {name: site.get("value") for name, site in trace.nodes.items()}
    assert_close(values["convolution.weight"].flatten(1), values["convolution.weight_frame"].T)
    assert_close(values["gates.weight_hh_l0"].view(3, 3, 3), values["gates.weight_hh_l0_frame"])
    assert_close(values["head.weight"], values["head.weight_frame"].T)
    assert_close(poutine.replay(model, trace)(inputs), values["_RETURN"])
    assert not torch.equal(model(inputs), values["_RETURN"])


def test_nuts_finds_the_von_mises_posterior_of_a_unit_row():
    layer = StiefelLinear(2, 1, bias=False, dtype=torch.float64)
    set_prior(layer, StiefelUniform(2, 1, dtype=torch.float64))
    identity = torch.eye(2, dtype=torch.float64)

    def model():
        pyro.sample("y", dist.Normal(layer(identity)[:, 0], 1.0).to_event(1), obs=2 * identity[1])

    chain = MCMC(NUTS(model, max_tree_depth=3), 200, 40, disable_progbar=True)
    chain.run()
    expected = [0.0, scipy.special.i1(2.0) / scipy.special.i0(2.0)]
    assert_chain_mean(chain.get_samples(group_by_chain=True)["weight_frame"][..., 0], expected)


def test_errors_name_the_cause():
    with pytest.raises(ValueError, match=r"StiefelUniform\(5, 2\)"):
        set_prior(StiefelLinear(5, 2), StiefelUniform(5, 3))
    with pytest.raises(ValueError, match="distribution on 5 × 2 frames"):
        set_prior(StiefelLinear(2, 5), dist.Normal(torch.zeros(5, 2), 1.0).to_event(2))
    with pytest.raises(ValueError, match="orthogonal"):
        set_prior(nn.Linear(2, 5), StiefelUniform(5, 2))
