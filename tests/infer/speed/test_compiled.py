"""Compiled targets against the model's own."""

import signal

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special

from tests.support.montecarlo import assert_chain_mean
from tests.support.targets import DOUBLE, short_sample
from torch_stiefel import PerformanceWarning
from torch_stiefel.distributions import MatrixLangevin, StiefelUniform
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.mcmc.hmc import State, propose
from torch_stiefel.infer.mcmc.metric import Metric
from torch_stiefel.infer.speed.routes import fastest_route

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.PerformanceWarning")
TINY = {"num_warmup": 5, "num_samples": 5, "num_chains": 2, "compile": True}


def sphere(data):
    frame = pyro.sample("q", StiefelUniform(3, 1, **DOUBLE))
    pyro.factor("data", (data.sum(0) @ frame).sum())


def compiled(model, rows=3):
    plain, position = ModelDensity(model, (), {}).start({}, rows)
    return plain, fastest_route(plain, position, compile=True).target, position


def test_compiled_models_have_the_right_posterior_and_share_code_across_data(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_STIEFEL_CACHE", str(tmp_path))
    runs = []

    def counted(data):
        runs.append(sphere(data))

    for direction in torch.tensor([[0.0, 0.0, 1.0], [0.6, -0.8, 0.0]], **DOUBLE):
        posterior = short_sample(counted, direction.repeat(10, 1), compile=True, num_samples=500)
        assert posterior.info["route"] == "compiled" and posterior.info["route_reason"] is None
        assert_chain_mean(posterior.samples["q"][..., 0], (0.9 * direction).tolist())
    assert len(runs) < 400  # Two fits have over a thousand iterations.
    assert len(list(tmp_path.rglob("*.so"))) <= 3  # The runtime, and the kernels in two parts.


@pytest.mark.usefixtures("on_the_cpu")
def test_a_trajectory_is_the_samplers_own_on_any_number_of_threads():
    def model():
        kappa = pyro.sample("kappa", dist.LogNormal(torch.ones(2, **DOUBLE), 1.0).to_event(1))
        pyro.sample("q", MatrixLangevin.from_concentration(torch.eye(32, 2, **DOUBLE), kappa))

    torch.set_num_threads(3)
    try:
        plain, fast, position = compiled(model, rows=5)
    finally:
        torch.set_num_threads(1)
    position[0, 0] = 11  # Past the series' reach, so that torch is asked.
    state, noise, size = State.at(plain, position), torch.randn_like(position), position.shape[1]
    directions = StiefelUniform(size, 2, **DOUBLE).sample().mT
    metric = Metric(0.5 + torch.rand(size, **DOUBLE), directions, noise.new_tensor([0.3, 2]))
    step = noise.new_tensor([[1e-6], [0.05], [0.1], [0.02], [1e200]])
    found, expected = (
        propose(one, metric, state, noise, step, 6, torch.clone) for one in (fast, plain)
    )
    assert found.energy_error.isinf().tolist() == [False] * 4 + [True]
    torch.testing.assert_close(found.watched[:, :4], expected.watched[:, :4], rtol=1e-6, atol=1e-6)
    for one, other in zip(
        [*found.state, *found[1:3]], [*expected.state, *expected[1:3]], strict=True
    ):
        torch.testing.assert_close(one[:4], other[:4], rtol=1e-6, atol=1e-6)
    alone = propose(fast, metric, State(*(x[2:3] for x in state)), noise[2:3], step[2:3], 6)
    assert torch.equal(alone.state.position[0], found.state.position[2])


def walled():
    x = pyro.sample("x", dist.Normal(torch.tensor(0.0, **DOUBLE), 1.0))
    pyro.factor("wall", torch.linalg.cholesky((5 - x).reshape(1, 1)).sum())
    pyro.deterministic("square", x * x), pyro.deterministic("is_positive", x[None] > 0)
    pyro.factor("has no C++ form", torch.special.zeta(3, x.exp()))


def test_unknown_operators_and_failed_factorisations_act_as_in_torch():
    plain, fast, _ = compiled(walled, rows=2)
    beyond = torch.tensor([[1.0], [6.0]], **DOUBLE)
    torch.testing.assert_close(fast(beyond), plain(beyond), equal_nan=True)
    assert fast(beyond)[0].isnan().tolist() == [False, True]
    assert "values" in vars(fast) or not beyond.is_cpu
    torch.testing.assert_close(fast.values(beyond - 3), plain.values(beyond - 3))


@pytest.mark.usefixtures("on_the_cpu")
def test_a_probits_surrogate_is_mills_ratio_even_where_autograd_cancels():
    def probit():
        z = pyro.sample("z", dist.Normal(torch.zeros(9, **DOUBLE), 1e30).to_event(1))
        pyro.factor("signs", torch.special.log_ndtr(z).sum())

    z = torch.tensor([[-1e9, -1e4, -30, -3, -0.1, 0, 1, 6, 20]], **DOUBLE)
    expected = (2 / torch.pi) ** 0.5 / torch.tensor(special.erfcx(-z.numpy() / 2**0.5))
    found = compiled(probit, rows=1)[1].gradient(z)
    torch.testing.assert_close(found, expected, rtol=1e-12, atol=1e-50)


@pytest.mark.usefixtures("on_the_cpu")
def test_ctrl_c_is_not_lost_in_a_call_to_torch():
    _, fast, position = compiled(walled, rows=1)
    many = torch.zeros_like(position).expand(10**6, 1)
    earlier = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        for delay in (0.001, 0.002, 0.003, 0.005, 0.008):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_VIRTUAL, delay)
                fast(many)
    finally:
        signal.signal(signal.SIGVTALRM, earlier)
    assert fast(many[:1])[0].isfinite() and not torch.is_inference_mode_enabled()


@pytest.mark.usefixtures("on_the_cpu")
def test_float32_gives_way_where_the_units_defeat_it():
    times = torch.linspace(-1, 1, 3000, **DOUBLE)
    data = 1e9 + 2 * times + torch.randn_like(times)

    def line():
        level, trend = pyro.sample("b", dist.Normal(0 * times[:2], 1e10).to_event(1))
        pyro.sample("y", dist.Normal(level + trend * times, 1.0).to_event(1), obs=data)

    posterior = short_sample(line, compile=True, num_warmup=200, num_samples=300)
    assert posterior.info["route"] == "compiled" and posterior.info["mean_steps"] < 8
    fitted = [data.mean().item(), ((data - data.mean()) @ times / (times @ times)).item()]
    assert_chain_mean(posterior.samples["b"], fitted)


@pytest.mark.parametrize("read", [bool, lambda x: x.tolist()], ids=["if", "tolist"])
def test_control_flow_on_a_latent_value_is_never_frozen(read):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("kink", -x if read(x > 0) else x)

    with pytest.warns(PerformanceWarning) as caught:
        posterior = short_sample(model, **TINY)
        plain = short_sample(model, **TINY | {"compile": False})
    assert any("could not be compiled" in str(warning.message) for warning in caught)
    assert posterior.info["route"] == "plain" and "into Python" in posterior.info["route_reason"]
    assert torch.equal(posterior.samples["x"], plain.samples["x"])


@pytest.mark.usefixtures("on_the_cpu")
@pytest.mark.parametrize(("compiler", "words"), [("no-such", "set CXX"), ("false", "false failed")])
def test_a_machine_without_a_working_compiler_falls_back(compiler, words, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    with pytest.warns(PerformanceWarning, match=words):
        info = short_sample(sphere, torch.ones(2, 3, **DOUBLE), **TINY).info
    assert info["route"] == "replayed" and words in info["route_reason"]
