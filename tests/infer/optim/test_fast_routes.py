"""VI and MAP on the fast routes, with the user's model as the judge."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.devices.simulator import DEVICE, Simulator
from tests.support.montecarlo import assert_mean
from tests.support.row_models import regression
from torch_stiefel import (
    ApproximationWarning,
    ConvergenceWarning,
    PerformanceWarning,
    infer,
    models,
)
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer.density.tuned import TunedModel
from torch_stiefel.infer.speed import inductor, routes

QUIET = {"seed": 0, "progress": False, "num_starts": 1}
ENGINES = pytest.mark.parametrize("engine", [infer.approximate, infer.optimize], ids=["vi", "map"])
FAR = torch.tensor(40.0, dtype=torch.float64)


def said_by(fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return fit(), " ".join(str(one.message) for one in caught)


def assert_at_the_model(posterior):
    draws = posterior.samples["x"][0]
    if posterior.method == "vi":
        assert_mean(draws, FAR)
    else:
        torch.testing.assert_close(draws[0], FAR)


def tilted(parameter):
    like = {"dtype": parameter.dtype, "device": parameter.device}
    frame = pyro.sample("frame", StiefelUniform(*parameter.shape, **like))
    scale = pyro.sample("scale", dist.LogNormal(parameter.new_zeros(()), 0.3))
    pyro.factor("tilt", (parameter * frame).sum() - (scale - frame[0, 0]).square())


@ENGINES
def test_compiled_code_gives_the_fit_of_the_replay_on_batches(engine, device):
    inputs, outputs = torch.randn(23, 2).double(), torch.randn(23).double()
    options = QUIET | ({"tolerance": 0.5} if engine is infer.approximate else {})
    fast, slow = (
        engine(regression, inputs, outputs, 10, compile=x, **options) for x in (True, False)
    )
    assert (fast.info["route"], slow.info["route"]) == ("compiled", "replayed")
    torch.testing.assert_close(fast.samples, slow.samples, rtol=1e-5, atol=1e-5)


@ENGINES
def test_a_copied_latent_is_named_and_never_frozen(engine):
    def model():
        rho = pyro.sample("rho", dist.Uniform(-1.0, 1.0))
        entry = pyro.deterministic("entry", torch.tensor([[1, rho], [rho, 1]])[0, 1])
        pyro.factor("pairs", -30 * (entry - 0.8).square() - 4000)

    options = {"num_samples": 5} if engine is infer.approximate else {}
    posterior, said = said_by(lambda: engine(model, max_steps=3, compile=True, **options, **QUIET))
    assert posterior.info["route"] == "plain" and "torch.stack" in posterior.info["route_reason"]
    assert "depends on 'rho' in a way that autograd cannot follow" in said
    torch.testing.assert_close(posterior.samples["entry"], posterior.samples["rho"])


class WrongFarOut(TunedModel):
    def __call__(self):
        pyro.factor("offset", 0 * pyro.sample("x", dist.Normal(FAR, 1.0)) - 1e6)

    def _handwritten_density(self):
        def density(values, with_density):
            x = values["x"]
            total = dist.Normal(FAR, 1.0).log_prob(x) - 1e6 + (x - 20).clamp(min=0)
            return total, {"x": FAR - x + (x > 20)}

        return density


@ENGINES
def test_a_density_that_is_wrong_only_at_the_fit_is_dropped(engine):
    with pytest.warns(PerformanceWarning, match="hand-written density differs.*redone"):
        posterior = engine(WrongFarOut(), init={"x": 0 * FAR}, **QUIET)
    assert "hand-written" in posterior.info["route_reason"]
    assert_at_the_model(posterior)


@pytest.fixture
def graphs(monkeypatch):
    """Inductor's route, with each graph run as it is. This lists those that have been called."""
    called = []

    def unbuilt(graph, _):
        return lambda *tensors: called.append(graph) or graph(*tensors)

    monkeypatch.setattr(routes, "uses_inductor", lambda position: True)
    monkeypatch.setattr(inductor, "compile_graph", unbuilt)
    return called


@ENGINES
def test_code_that_is_wrong_only_at_the_fit_gives_way_to_the_replay(engine, graphs, monkeypatch):
    def miscompiled(graph, _):
        def call(x, *others):
            density, gradient, *rest = graph(x, *others)
            return density + (x[:, 0] - 20).clamp(min=0), gradient + (x > 20), *rest

        return call if sum("input" in one.name for one in graph.graph.nodes) == 1 else graph

    monkeypatch.setattr(inductor, "compile_graph", miscompiled)
    model = WrongFarOut().__call__
    posterior, said = said_by(lambda: engine(model, init={"x": 0 * FAR}, compile=True, **QUIET))
    assert "compiled code differs from the model" in said and posterior.info["route"] == "replayed"
    assert_at_the_model(posterior)


@pytest.mark.filterwarnings("error::torch_stiefel.PerformanceWarning")
@pytest.mark.parametrize("case", ["frame", "batches", "ready"])
def test_whole_steps_give_the_fit_of_the_replay(case, graphs):
    data = torch.randn(12, 3).double()
    options = QUIET | {"num_samples": 3, "tolerance": 9, "linear_response": False}
    fit = {
        "frame": lambda **more: infer.approximate(tilted, 9 * data[:4, :2], guide_rank=1, **more),
        "batches": lambda **more: infer.approximate(regression, data, data[:, 0], 5, **more),
        "ready": lambda **more: models.PPCA(1).fit(data, method="vi", **more),
    }[case]
    fast, slow = (fit(compile=compile, **options) for compile in (True, False))
    assert graphs.count(graphs[-1]) < fast.info["num_steps"] < len(graphs)
    torch.testing.assert_close(fast.samples, slow.samples, rtol=1e-4, atol=1e-4)


def test_on_an_accelerator_a_step_is_one_call_and_nothing_synchronises(graphs):
    parameter, counts = 9 * torch.eye(4, 2), []
    for max_steps in (1, 1, 4):
        graphs.clear()
        with Simulator().running() as simulator, pytest.warns(ConvergenceWarning):
            options = QUIET | {"max_steps": max_steps, "num_samples": 1, "compile": True}
            init = {"frame": parameter.to(DEVICE) / 9, "scale": torch.ones(()).to(DEVICE)}
            infer.approximate(tilted, parameter.to(DEVICE), init=init, **options)
        counts.append((len(graphs), len(simulator.syncs)))
    assert counts[2] == (counts[1][0] + 3, counts[1][1])


def test_a_wrong_step_is_found_at_the_end_of_its_window(graphs, monkeypatch):
    def miscompiled(graph, _):
        def call(*tensors):
            first, *rest = graph(*tensors)
            return first + 0.1 * (len(rest) > 2), *rest

        return call

    monkeypatch.setattr(inductor, "compile_graph", miscompiled)
    with pytest.warns(PerformanceWarning, match="compiled step differs"):
        assert_at_the_model(infer.approximate(WrongFarOut().__call__, compile=True, **QUIET))


@pytest.mark.filterwarnings("error::torch_stiefel.PerformanceWarning")
def test_real_inductor_takes_each_step_as_one_graph(monkeypatch):
    from torch._inductor import config

    steps, build = [], inductor.compile_graph

    def only_the_step(graph, examples):
        if sum("input" in one.name for one in graph.graph.nodes) == 1:
            return graph
        steps.append(" ".join(str(node.target) for node in graph.graph.nodes))
        return build(graph, examples)

    monkeypatch.setattr(routes, "uses_inductor", lambda position: True)
    monkeypatch.setattr(inductor, "compile_graph", only_the_step)
    parameter = 9 * torch.eye(3, 1).double()
    # Probing the processor and preparing patterns would take most of the time.
    with config.patch({"cpp.vec_isa_ok": False, "pattern_matcher": False, "compile_threads": 1}):
        fast, slow = (
            infer.approximate(tilted, parameter, compile=x, **QUIET) for x in (True, False)
        )
    torch.testing.assert_close(fast.samples, slow.samples, rtol=1e-6, atol=1e-6)
    (operators,) = steps
    assert "inv_ex" in operators
    assert not any(word in operators for word in ("rand", "normal", "scalar_dense", "check"))


def test_a_wall_that_two_sites_move_is_named():
    data = torch.linspace(2, 5, 30).double()

    def model():
        middle = pyro.sample("middle", dist.Normal(data.new_zeros(()), 10))
        half = pyro.sample("half", dist.LogNormal(data.new_zeros(()), 1))
        pyro.sample("data", dist.Uniform(middle - half, middle + half), obs=data)

    with pytest.warns(ConvergenceWarning, match="edge of the support of 'data'"):
        infer.optimize(model, **QUIET)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("error", ApproximationWarning)
        with pytest.raises((ValueError, ApproximationWarning), match="'data'.*(HMC|infer.sample)"):
            infer.approximate(model, max_steps=100, linear_response=False, **QUIET)
