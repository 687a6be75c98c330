"""The recorded gradient against the model's own, away from where it was recorded."""

import runpy
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroSample

from tests.support.montecarlo import assert_chain_mean
from tests.support.targets import DOUBLE, short_sample
from torch_stiefel import PerformanceWarning
from torch_stiefel._upstream import dispatch
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.speed import program, replay, routes
from torch_stiefel.infer.speed.routes import fastest_route
from torch_stiefel.models import PPCA, Eigenmodel, FunctionalPCA, SparsePPCA


def scalar(size=2):
    return pyro.sample("x", dist.Normal(torch.zeros(size, **DOUBLE), 1.0).to_event(1))


def frames():
    frame = pyro.sample("q", StiefelUniform(4, 2, **DOUBLE))
    scale = pyro.sample("s", dist.LogNormal(frame.new_zeros(()), 1.0))
    pyro.sample("y", dist.Normal(frame, scale).to_event(2), obs=torch.eye(4, 2, **DOUBLE))


def writes_in_place():
    x = scalar()
    total = torch.zeros_like(x)
    for power in (1, 2, 3):
        total += (x**power).sin()
    total[0] = x[0] * x[1]
    pyro.factor("f", total.unsqueeze_(0).sum())


def branches_on_its_data():
    data = torch.arange(4.0, **DOUBLE)
    pyro.factor("f", -(scalar() - (data[data > 1] if data.sum() > 0 else 0)).square().sum())


def regression():
    data = torch.arange(1200, **DOUBLE).view(40, 30).sin()
    weights = scalar(60).view(30, 2)
    pyro.factor("f", (data @ weights).cos().sum() + (weights.T @ data.T).sin().sum())


def probit():
    pyro.factor("f", torch.special.log_ndtr(4 * scalar(30)).sum())


def indexes():
    x, rows = scalar(4), torch.tensor([0, 3, 3, -1])
    square = x.outer(x.sin())
    pyro.factor(
        "f", square[rows, rows.flip(0)].cos().sum() + x[x.argsort()][1] + square.T[rows].sum()
    )


def changes_its_literals():
    signs = torch.tensor([1.0, 1.0], **DOUBLE)
    signs[1] *= -1
    covariance = torch.tensor([[1.0, 0.5], [0.5, 1.0]], **DOUBLE)
    covariance += 0.1 * torch.eye(2)
    pyro.sample("y", dist.MultivariateNormal(signs * scalar(), covariance), obs=signs.abs())


class Bayesian(PyroModule):
    def __init__(self):
        super().__init__()
        self.weight = PyroSample(dist.Normal(0.0, 1.0, validate_args=True).expand([2]).to_event(1))

    def forward(self):
        pyro.factor("f", self.weight.sin().sum())


def targets(model, *args):
    plain, position = ModelDensity(model, args, {}).start({}, 3)
    return plain, fastest_route(plain, position).target, position


@pytest.mark.parametrize(
    "model",
    [
        frames,
        writes_in_place,
        branches_on_its_data,
        probit,
        regression,
        indexes,
        changes_its_literals,
        Bayesian(),
    ],
)
def test_own_models(model):
    plain, replayed, position = targets(model)
    assert replayed is not plain
    for spread in (0.1, 1, 10):
        x = spread * torch.randn_like(position)
        torch.testing.assert_close(replayed.gradient(x), plain.gradient(x))
        torch.testing.assert_close(replayed(x), plain(x))
    torch.testing.assert_close(replayed.gradient(x[:2]), plain.gradient(x[:2]))


@pytest.mark.parametrize(
    "model",
    [PPCA(2), SparsePPCA(2), SparsePPCA(2, prior="horseshoe"), FunctionalPCA(2), Eigenmodel(2)],
    ids=lambda model: type(model).__name__,
)
def test_ready_models(model):
    data = torch.randn(21, 21, **DOUBLE)
    data = (data + data.T > 1).double() if isinstance(model, Eigenmodel) else data
    plain, replayed, position = targets(model, model._parse(data))
    assert replayed is not plain
    for _ in range(3):
        x = position + 0.3 * torch.randn_like(position)
        plain(torch.randn_like(x))  # It may share its workspace with the recording.
        torch.testing.assert_close(replayed.gradient(x), plain.gradient(x))
        torch.testing.assert_close(replayed(x), plain(x))


def test_a_gradient_is_not_overwritten_by_the_next():
    plain, replayed, position = targets(frames)
    first = replayed.gradient(position)
    replayed.gradient(-position)
    torch.testing.assert_close(first, plain.gradient(position))


def test_a_missed_route_says_why():
    plain, _, position = targets(scalar)
    plain.density = lambda values, _: (
        torch.zeros(1),
        {"x": values["x"] * values["x"].sum().item()},
    )
    with pytest.warns(PerformanceWarning, match="could not be recorded.*into Python"):
        route = fastest_route(plain, position)
    assert route.target is plain
    assert route.info["route"] == "plain" and "into Python" in route.info["route_reason"]


@pytest.mark.filterwarnings("error")
def test_large_models_are_not_recorded(monkeypatch):
    monkeypatch.setattr(program, "_MOST_BYTES", 1000)
    plain, _, position = targets(frames)
    assert fastest_route(plain, position).target is plain


@pytest.mark.parametrize("compile", [False, True])
def test_an_import_and_a_fit_survive_the_loss_of_private_names(compile, monkeypatch):
    monkeypatch.delattr("torch.utils._python_dispatch.TorchDispatchMode")
    monkeypatch.setitem(sys.modules, "torch._inductor", None)
    with monkeypatch.context() as at_import:  # Some releases of torch call this one themselves.
        at_import.delattr("torch._C._dispatch_has_kernel_for_dispatch_key")
        runpy.run_path(dispatch.__file__)["add_missing_batching_rules"]()
        runpy.run_path(routes.__file__)
    with pytest.warns(PerformanceWarning, match="ImportError|ModuleNotFoundError"):
        posterior = short_sample(probit, num_warmup=5, num_samples=5, compile=compile)
    assert posterior.info["route"] == "plain" and posterior.samples["x"].isfinite().all()


def test_a_wrong_surrogate_gradient_cannot_bias_the_draws(monkeypatch):
    right, used = replay.Replayed.gradient, []

    def wrong(self, position):
        used.append(None)
        return 0.7 * right(self, position) + 0.3

    monkeypatch.setattr(replay.Replayed, "gradient", wrong)
    monkeypatch.setattr(routes, "_SURROGATE_ERROR", 10)
    x = short_sample(scalar, num_chains=16, num_samples=400, max_steps=8, compile=False).samples[
        "x"
    ]
    assert len(used) > 400
    assert_chain_mean(torch.cat([x, x.square()], -1), [0.0, 0.0, 1.0, 1.0])
