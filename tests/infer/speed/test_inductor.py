"""The route of accelerators and Windows. All but one test run its graphs without building them."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.devices.simulator import DEVICE, Simulator
from tests.support.targets import DOUBLE, short_sample
from torch_stiefel import models
from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.mcmc.hmc import State, propose
from torch_stiefel.infer.mcmc.metric import Metric
from torch_stiefel.infer.speed import inductor, routes
from torch_stiefel.infer.speed.program import UnrecordableError

pytestmark = pytest.mark.filterwarnings(
    "error::torch_stiefel.PerformanceWarning", "ignore::torch_stiefel.ConvergenceWarning"
)
BRIEF = {"num_warmup": 2, "num_samples": 2, "num_chains": 2, "max_steps": 2, "compile": True}
BRIEF |= {"seed": 0, "progress": False}


@pytest.fixture(autouse=True)
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(routes, "uses_inductor", lambda position: True)


@pytest.fixture
def unbuilt(monkeypatch):
    monkeypatch.setattr(inductor, "compile_graph", lambda graph, _: graph)


def table():
    return torch.randn(12, 6, **DOUBLE)


def with_holes():
    return table().fill_diagonal_(torch.nan)


def adjacency():
    lower = (torch.rand(7, 7) < 0.4).tril(-1)
    return (lower | lower.T).double()


def directed():
    return (torch.rand(7, 7) < 0.4).double().fill_diagonal_(torch.nan)


def frames():
    return MatrixLangevin(5 * torch.eye(4, 2, **DOUBLE)).sample((8,))


READY = {
    "anchored PPCA": lambda: (models.PPCA(2), table(), {"anchor": True}),
    "factor analysis": lambda: (models.PPCA(1, noise="diagonal"), with_holes(), {}),
    "horseshoe": lambda: (models.SparsePPCA(1, prior="horseshoe"), table(), {}),
    "sparse": lambda: (models.SparsePPCA(1), table(), {}),
    "functional": lambda: (models.FunctionalPCA(1), table().T, {}),
    "eigenmodel": lambda: (models.Eigenmodel(1), adjacency(), {}),
    "reciprocity": lambda: (models.BilinearModel(1, reciprocity=True), directed(), {}),
    "bilinear": lambda: (models.BilinearModel(1, outcome="count"), table().exp().floor(), {}),
}


@pytest.mark.parametrize("name", READY)
def test_a_ready_model_gives_the_draws_of_the_replay(name, unbuilt):
    model, data, options = READY[name]()
    found, expected = (model.fit(data, **BRIEF | options | {"compile": x}) for x in (True, False))
    assert found.info["route"] == "compiled"
    torch.testing.assert_close(found.samples, expected.samples, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("model", [models.PPCA(1), models.Eigenmodel(1)], ids=["PPCA", "network"])
def test_on_an_accelerator_a_step_is_one_call_that_never_synchronises(model, monkeypatch):
    calls = []

    def counted(graph, _):
        def call(*tensors):
            before = len(simulator.syncs)
            outputs = graph(*tensors)
            calls.append((graph, len(simulator.syncs) - before))
            return outputs

        return call

    monkeypatch.setattr(inductor, "compile_graph", counted)
    with Simulator().running() as simulator:
        data = adjacency().to(DEVICE)
        density = ModelDensity(model, (model._parse(data),), {})
        plain, position = density.start({}, 2)
        fast = routes.fastest_route(plain, position, compile=True).target
        state, metric = State.at(fast, position), Metric.diagonal(torch.ones_like(position[0]))
        calls.clear()
        propose(fast, metric, state, position, torch.full_like(position[:, :1], 0.01), 5)
    assert calls[:-1] == [(calls[0][0], 0)] * 4  # The last call is the exact density.


def test_real_inductor_takes_each_leapfrog_step_as_one_graph(monkeypatch):
    from torch._inductor import config

    def only_the_step(graph, examples, build=inductor.compile_graph):
        is_step = sum("input" in node.name for node in graph.graph.nodes) > 1
        return build(graph, examples) if is_step else graph

    monkeypatch.setattr(inductor, "compile_graph", only_the_step)
    model, data = models.Eigenmodel(1), adjacency()
    density = ModelDensity(model, (model._parse(data),), {})
    plain, position = density.start_anchored("cayley", density.latent_values(*density.start({}, 1)))
    position = position + 0.1 * torch.randn(2, position.shape[1], **DOUBLE)
    # Probing the processor and preparing patterns would take most of the time.
    with config.patch({"cpp.vec_isa_ok": False, "pattern_matcher": False, "compile_threads": 1}):
        fast = routes.fastest_route(plain, position, compile=True).target
    state, noise, size = State.at(plain, position), torch.randn_like(position), position.shape[1]
    directions = torch.eye(size, **DOUBLE)[:2].roll(1, 1)
    metric = Metric(0.5 + torch.rand(size, **DOUBLE), directions, noise.new_tensor([0.3, 2]))
    arguments = metric, state, noise, noise.new_tensor([[0.02], [0.01]]), 5
    expected = propose(plain, *arguments)
    plain.gradient = None  # Every step must be the compiled one.
    found = propose(fast, *arguments)
    torch.testing.assert_close(found[:3], expected[:3], rtol=1e-4, atol=1e-4)
    (step,) = fast._steps.values()
    operators = " ".join(str(node.target) for node in step.graph.graph.nodes)
    assert "inv_ex" in operators
    assert not any(word in operators for word in ("rand", "scalar_dense", "check", "svd", "eigh"))


def test_a_failed_factorisation_is_seen_and_the_data_may_be_branched_on(unbuilt):
    walls = torch.tensor([5.0, -1.0], **DOUBLE)

    def walled():
        x = pyro.sample("x", dist.Normal(torch.tensor(0.0, **DOUBLE), 1.0))
        wall = walls[walls > 0] if walls.sum() > 0 else 0
        pyro.factor("wall", torch.linalg.cholesky((wall - x).reshape(1, 1)).sum())

    plain, position = ModelDensity(walled, (), {}).start({}, 2)
    beyond = torch.tensor([[1.0], [6.0]], **DOUBLE)
    fast = inductor.InductorDensity(plain, position)
    torch.testing.assert_close(fast(beyond), plain(beyond), equal_nan=True)


def test_a_function_keeps_no_state_and_changes_no_argument(unbuilt):
    kept = torch.zeros(2)

    def changing(x, shift):
        signs = torch.tensor([1.0, 1.0])
        signs[1] *= -1
        signs += x[0]
        return torch.mul(signs, shift, out=kept).sum(), signs * x

    fast = inductor.InductorFunction(changing, torch.ones(2, 2), torch.tensor(1))
    for shift, x in enumerate(torch.randn(3, 2, 2)):
        torch.testing.assert_close(fast(x, torch.tensor(shift)), changing(x, torch.tensor(shift)))


@pytest.mark.parametrize(
    "function", [lambda x: x * x.sum().item(), lambda x: x[x > 0], lambda x: x + torch.rand(2)]
)
def test_what_might_differ_for_another_input_is_refused(function, unbuilt):
    with pytest.raises(UnrecordableError):
        inductor.InductorFunction(lambda x: [function(x)], torch.ones(2))


@pytest.mark.parametrize("model", [models.LangevinModel(), models.LangevinMixture(max_clusters=2)])
def test_the_langevin_models_as_pyro_code(model, unbuilt):
    assert short_sample(model, frames(), **BRIEF).info["route"] == "compiled"
