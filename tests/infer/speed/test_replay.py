"""The recorded gradient against the model's own, away from where it was recorded."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.support.montecarlo import assert_chain_mean
from tests.support.targets import DOUBLE, short_sample
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer.density.preparation import Problem
from torch_stiefel.infer.speed import recording, replay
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


def probit():
    pyro.factor("f", torch.special.log_ndtr(4 * scalar(30)).sum())


def indexes():
    x, rows = scalar(4), torch.tensor([0, 3, 3, -1])
    square = x.outer(x.sin())
    pyro.factor(
        "f", square[rows, rows.flip(0)].cos().sum() + x[x.argsort()][1] + square.T[rows].sum()
    )


def targets(model, *args):
    with pyro.validation_enabled(False):
        plain, position = Problem(model, args, {}).start({}, 3)
        return plain, replay.with_replay(plain, position), position


@pytest.fixture(autouse=True)
def as_in_the_sampler():
    with torch.no_grad(), pyro.validation_enabled(False):
        yield


@pytest.mark.parametrize("model", [frames, writes_in_place, branches_on_its_data, probit, indexes])
def test_own_models(model):
    plain, replayed, position = targets(model)
    assert replayed is not plain
    for spread in (0.1, 1, 10):
        x = spread * torch.randn_like(position)
        torch.testing.assert_close(replayed.gradient(x), plain.gradient(x))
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


def test_a_gradient_is_not_overwritten_by_the_next():
    plain, replayed, position = targets(frames)
    first = replayed.gradient(position)
    replayed.gradient(-position)
    torch.testing.assert_close(first, plain.gradient(position))


@pytest.mark.parametrize("read", [lambda x: x.sum().item(), lambda x: x.sum().tolist()])
def test_a_value_read_by_python_is_not_frozen(read):
    plain, _, position = targets(scalar)
    plain.density = lambda values, _: (None, {"x": values["x"] * read(values["x"])})
    assert replay.with_replay(plain, position) is plain


def test_large_models_are_not_recorded(monkeypatch):
    monkeypatch.setattr(recording, "_MOST_BYTES", 1000)
    plain, replayed, _ = targets(frames)
    assert replayed is plain


def test_a_wrong_recording_cannot_bias_the_draws(monkeypatch):
    right, used = replay._ReplayedTarget.gradient, []

    def wrong(self, position):
        used.append(None)
        return 0.7 * right(self, position) + 0.3

    monkeypatch.setattr(replay._ReplayedTarget, "gradient", wrong)
    x = short_sample(scalar, num_chains=16, num_samples=400, max_steps=8).samples["x"]
    assert used
    assert_chain_mean(torch.cat([x, x.square()], -1), [0.0, 0.0, 1.0, 1.0])
