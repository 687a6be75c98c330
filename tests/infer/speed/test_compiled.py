import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.support.montecarlo import assert_chain_mean
from tests.support.targets import DOUBLE, short_sample
from torch_stiefel import PerformanceWarning
from torch_stiefel._upstream.inductor import compile_graph, trace
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer.density.preparation import Problem
from torch_stiefel.infer.speed import compiled

TINY = {"num_warmup": 5, "num_samples": 5, "num_chains": 2, "compile": True}


def sphere(data):
    frame = pyro.sample("q", StiefelUniform(3, 1, **DOUBLE))
    pyro.factor("data", (data.sum(0) @ frame).sum())


def test_compiled_model_has_the_right_posterior():
    calls = []

    def counted(data):
        calls.append(None)
        sphere(data)

    data = torch.tensor([[0.0, 0.0, 1.0]], **DOUBLE).repeat(10, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", PerformanceWarning)
        posterior = short_sample(counted, data, compile=True, num_chains=8, num_samples=200)
    assert len(calls) < 30
    assert_chain_mean(posterior.samples["q"][..., 0], [0.0, 0.0, 0.9])


def test_a_failed_factorisation_is_not_lost_in_the_graph(monkeypatch):
    def model():
        x = pyro.sample("x", dist.Normal(torch.tensor(0.0, **DOUBLE), 1.0))
        pyro.factor("wall", torch.linalg.cholesky((5 - x).reshape(1, 1)).sum())

    monkeypatch.setattr(compiled, "compile_graph", lambda graph, *_: graph)
    problem = Problem(model, (), {})
    with torch.no_grad(), pyro.validation_enabled(False):
        eager, position = problem.start({}, 2)
        target = compiled.compile_target(eager, position)
        beyond = torch.tensor([[1.0], [6.0]], **DOUBLE)
        assert target is not eager
        torch.testing.assert_close(target(beyond), eager(beyond), equal_nan=True)
        assert target(beyond)[0].isnan().tolist() == [False, True]


def test_a_hot_graph_computes_and_raises_as_torch_does():
    def spectrum(matrix):
        return (torch.linalg.eigh(matrix @ matrix.mT)[0],)

    matrix = torch.randn(3, 3, **DOUBLE)
    function = compile_graph(trace(spectrum, matrix), [matrix], is_hot=True)
    torch.testing.assert_close(function(2 * matrix)[0], spectrum(2 * matrix)[0])
    with pytest.raises(RuntimeError):
        function(matrix * torch.nan)


@pytest.mark.parametrize("read", [bool, lambda x: x.tolist()], ids=["if", "tolist"])
def test_control_flow_on_a_latent_value_is_never_frozen(read):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("kink", -x if read(x > 0) else x)

    with pytest.warns(PerformanceWarning) as caught:
        posterior = short_sample(model, **TINY)
        plain = short_sample(model, **TINY | {"compile": False})
    assert any("could not be compiled" in str(warning.message) for warning in caught)
    assert torch.equal(posterior.samples["x"], plain.samples["x"])


def test_untraceable_work_on_the_data_falls_back():
    with pytest.warns(PerformanceWarning, match="could not be compiled"):
        short_sample(
            lambda data: sphere(data if data.sum() > 0 else -data),
            torch.ones(2, 3, **DOUBLE),
            **TINY,
        )


def test_a_machine_without_a_compiler_falls_back(device):
    if device.type != "cpu":
        pytest.skip("only the CPU backend calls a C++ compiler")
    from torch._inductor import config

    settings = {"cpp.cxx": ("no-such-compiler",), "fx_graph_cache": False}
    with config.patch(settings), pytest.warns(PerformanceWarning, match="InvalidCxxCompiler"):
        posterior = short_sample(sphere, torch.ones(2, 3, **DOUBLE), **TINY)
    assert posterior.samples["q"].shape == (2, 5, 3, 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_traced_form_of_log_ndtr_is_exact(dtype):
    z = torch.cat([torch.linspace(-50, 10, 601, dtype=dtype), torch.tensor([-1e6, 0, 1e6])])
    traced = trace(lambda z: torch.special.log_ndtr(z), z)
    assert "log_ndtr" not in traced.code
    tolerance = 8 * torch.finfo(dtype).eps
    torch.testing.assert_close(traced(z), torch.special.log_ndtr(z), rtol=tolerance, atol=tolerance)
