"""The model judges every route, and `compile="auto"` compiles what pays."""

import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.utils.dlpack import to_dlpack

from tests.infer.mcmc.test_runs import stop_at
from tests.support.montecarlo import assert_chain_mean
from tests.support.ranks import on_two_ranks
from tests.support.targets import DOUBLE, short_sample
from torch_stiefel import ConvergenceWarning, infer, models
from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.infer.density.tuned import TunedModel
from torch_stiefel.infer.speed import cost, routes
from torch_stiefel.infer.speed.replay import Replayed
from torch_stiefel.infer.speed.verification import mismatch

TINY = {"num_warmup": 2, "num_samples": 2, "num_chains": 2, "max_steps": 2}
SHORT = {"num_warmup": 60, "num_samples": 30, "num_chains": 16, "max_steps": 4}
FEW = SHORT | {"num_samples": 4, "num_chains": 4, "compile": False}
FAR = 30.0  # The posterior mean, to which no start comes near.


def far_from_its_start(extra=lambda x: None):
    x = pyro.sample("x", dist.Normal(torch.tensor(FAR, **DOUBLE), 1.0))
    pyro.factor("large", torch.tensor(-1e6, **DOUBLE))
    extra(x)


def caught_by(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return run(), " ".join(str(one.message) for one in caught)


def assert_right(posterior):
    offset = posterior.samples["x"] - FAR
    assert_chain_mean(torch.stack([offset, offset.square()], -1), [0.0, 1.0])


@pytest.mark.parametrize(
    "copy",
    [
        lambda rho: torch.tensor([[1, rho], [rho, 1]]),
        lambda rho: torch.as_tensor([[1, rho], [rho, 1]]),
        lambda rho: torch.Tensor([[1, rho], [rho, 1]]),
        lambda rho: rho.new_tensor([[1, rho], [rho, 1]]),
        lambda rho: torch.from_dlpack(rho.detach()).expand(2, 2).triu(1) + torch.eye(2),
        lambda rho: torch.from_dlpack(to_dlpack(rho.detach())).expand(2, 2).triu(1) + torch.eye(2),
    ],
    ids=["tensor", "as_tensor", "Tensor", "new_tensor", "DLPack", "capsule"],
)
@pytest.mark.parametrize("compile", [False, True])
def test_a_copied_latent_is_never_frozen(copy, compile):
    def model():
        rho = pyro.sample("rho", dist.Uniform(-1.0, 1.0))
        entry = pyro.deterministic("entry", copy(rho)[0, 1])
        pyro.factor("pairs", -30 * (entry - 0.8).square() - 4000)

    posterior, said = caught_by(lambda: short_sample(model, **TINY, compile=compile))
    assert posterior.info["route"] == "plain"
    assert "torch.stack" in said and "torch.stack" in posterior.info["route_reason"]
    torch.testing.assert_close(posterior.samples["entry"], posterior.samples["rho"])


def test_a_latent_frozen_only_in_a_deterministic_site_is_stored_rightly():
    def copied(x):
        pyro.deterministic("copy", torch.from_dlpack(to_dlpack(x.detach())) + 0)

    posterior = caught_by(lambda: short_sample(far_from_its_start, copied, **TINY, compile=True))[0]
    torch.testing.assert_close(posterior.samples["copy"], posterior.samples["x"])


class WrongFarOut(TunedModel):
    def __call__(self):
        far_from_its_start()

    def _handwritten_density(self):
        def density(values, with_density):
            x = values["x"]
            total = dist.Normal(FAR, 1.0).log_prob(x) - 1e6 + (x - 20).clamp(min=0)
            return total, {"x": FAR - x + (x > 20)}

        return density


def test_a_hand_written_density_that_is_wrong_at_the_draws_is_dropped(tmp_path):
    def run():
        return short_sample(WrongFarOut(), **SHORT, compile=False, checkpoint=tmp_path / "run")

    posterior, said = caught_by(run)
    assert "hand-written density differs" in said
    assert "hand-written" in posterior.info["route_reason"]
    assert_right(posterior)
    resumed, said = caught_by(run)
    assert "hand-written" not in said and torch.equal(resumed.samples["x"], posterior.samples["x"])


def miscompiled(error, is_mended_by_safe_flags=False):
    """In place of the C++ route: it adds `error(position)` to the log density."""

    class Miscompiled(Replayed):
        def __init__(self, plain, example, safe=False, **options):
            super().__init__(plain, example)
            self.is_right = safe and is_mended_by_safe_flags

        def __call__(self, x):
            density, gradient = super().__call__(x)
            return density + (0 if self.is_right else error(x)), gradient

    return Miscompiled


def far_out(x):
    return 0.02 * (x[:, 0] - 20).clamp(min=0)


@pytest.mark.usefixtures("on_the_cpu")
@pytest.mark.parametrize("is_mended", [False, True])
@pytest.mark.parametrize("error", [far_out, lambda x: x[:, 0]], ids=["at the draws", "at once"])
def test_wrong_code_gives_way_to_safer_flags_and_then_to_the_replay(error, is_mended, monkeypatch):
    monkeypatch.setattr(routes, "Native", miscompiled(error, is_mended))
    posterior, said = caught_by(lambda: short_sample(far_from_its_start, **SHORT, compile=True))
    assert posterior.info["route"] == ("compiled" if is_mended else "replayed")
    assert "compiled code differs" in posterior.info["route_reason"]
    assert ("compiled code differs" in said) == (error is far_out or not is_mended)
    assert_right(posterior)


@pytest.mark.usefixtures("on_the_cpu")
def test_a_resumed_run_that_is_found_wrong_keeps_none_of_its_checkpoint(monkeypatch, tmp_path):
    run = partial(short_sample, far_from_its_start, **SHORT, checkpoint_every=5)
    monkeypatch.setattr(routes, "Native", miscompiled(lambda x: 0))
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        stop_at(patch, 72, SystemExit)
        run(compile=True, checkpoint=tmp_path / "run")
    monkeypatch.setattr(routes, "Native", miscompiled(far_out))  # As on another machine.
    resumed, said = caught_by(lambda: run(compile=True, checkpoint=tmp_path / "run"))
    assert "compiled code differs" in said
    assert torch.equal(resumed.samples["x"], run(compile=False).samples["x"])


@pytest.mark.usefixtures("on_the_cpu")
def test_one_rank_with_wrong_code_makes_all_start_again(tmp_path):
    first, second = on_two_ranks(with_wrong_code_on_rank_one, tmp_path)
    assert first[0] == second[0] == "replayed" and torch.equal(first[1], second[1])
    torch.testing.assert_close(first[1], short_sample(far_from_its_start, **FEW).samples["x"])


def with_wrong_code_on_rank_one(rank):
    routes.Native = miscompiled(lambda x: rank * 5 * far_out(x))
    posterior = short_sample(far_from_its_start, **FEW | {"compile": True}, distributed=True)
    return posterior.info["route"], posterior.samples["x"]


@pytest.mark.parametrize("name", ["PPCA", "marginal", "conditional"])
def test_a_ready_model_is_judged_too(name, monkeypatch):
    right, begin = Replayed.__call__, infer.mcmc.run.Run.begin

    def wrong(self, x):
        density, gradient = right(self, x)
        return density + x.sum(-1), gradient

    def once_it_has_been_checked(*args):
        monkeypatch.setattr(Replayed, "__call__", wrong)
        begin(*args)

    monkeypatch.setattr(infer.mcmc.run.Run, "begin", once_it_has_been_checked)
    frames = MatrixLangevin(5 * torch.eye(3, 2, **DOUBLE)).sample((9,))
    options = {"num_warmup": 8, "num_samples": 4, "seed": 0, "progress": False}
    if name == "PPCA":
        fit = partial(models.PPCA(1).fit, frames[..., 0], max_steps=2, compile=False)
    else:
        fit = partial(models.LangevinModel(free_axes=name == "conditional").fit, frames)
    assert "redone more slowly, on the plain route" in caught_by(lambda: fit(**options))[1]


def test_a_model_that_changes_is_sampled_afresh_as_it_now_is(monkeypatch):
    centre, warm_up = torch.tensor(0.0, **DOUBLE), infer.mcmc.run.warm_up

    def then_change(*args):
        yield from warm_up(*args)
        centre.fill_(FAR)

    monkeypatch.setattr(infer.mcmc.run, "warm_up", then_change)
    options = SHORT | {"num_chains": 4, "max_steps": 2, "seed": 0, "progress": False}
    with pytest.warns(ConvergenceWarning) as caught:
        posterior = infer.sample(lambda: pyro.sample("x", dist.Normal(centre, 3.0)), **options)
    assert any("has changed since the fit began" in str(one.message) for one in caught)
    assert posterior.info["route"] == "plain" and posterior.info["step_size"] > 0.1
    assert abs(posterior.samples["x"].mean() - FAR) < 3


def test_rounding_is_measured_and_excuses_nothing_else():
    counts = torch.poisson(torch.full((4, 5), 1e4))

    def poisson(x, is_rearranged=False, tilt=0.0):
        terms = dist.Poisson(x.exp()[:, None]).log_prob(counts)
        if is_rearranged:
            terms = counts * x[:, None] - (counts + 1).lgamma() - x.exp()[:, None]
        return terms.sum((1, 2), dtype=torch.float64) + tilt * x[:, 0].double(), x

    draws = counts.mean(0).log() + 5e-3 * torch.randn(16, 5)

    def other(tilt):
        return lambda x: poisson(x, True, tilt)

    assert (other(0)(draws)[0] - poisson(draws)[0]).std() > 0.01
    assert mismatch(other(0), poisson, draws) is None
    assert "log density" in mismatch(other(200), poisson, draws)
    assert "gradient" in mismatch(lambda x: (poisson(x)[0], 1.1 * x), poisson, draws)


@pytest.mark.parametrize("compile", [False, True])
def test_an_interval_far_in_the_upper_tail_keeps_its_probability(compile):
    floors = torch.cat([(3 * torch.randn(199)).floor(), torch.tensor([22.0])])

    def log_likelihood(sigma):
        low, high = (torch.special.log_ndtr((floors + k) / sigma) for k in (0, 1))
        return (high + (-(low - high).expm1()).log()).sum(-1)

    def model():
        pyro.factor("data", log_likelihood(pyro.sample("sigma", dist.Uniform(2.5, 5.0))))

    grid = torch.linspace(2.5, 5.0, 400, **DOUBLE)
    expected = log_likelihood(grid[:, None]).softmax(0) @ grid
    posterior = short_sample(model, **SHORT, compile=compile)
    assert posterior.info["route_reason"] is None
    assert_chain_mean(posterior.samples["sigma"][..., None].double(), [expected.item()])


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere it depends on the tools at hand")
@pytest.mark.usefixtures("on_the_cpu")
def test_only_a_long_run_compiles_unasked_and_a_missing_compiler_is_told_once(monkeypatch):
    def run(**options):
        return caught_by(lambda: short_sample(far_from_its_start, num_chains=2, **options))

    long = {"num_warmup": 200, "num_samples": 4000}
    assert run(num_warmup=5, num_samples=5)[0].info["route"] == "replayed"
    assert run(**long)[0].info["route"] == "compiled"
    monkeypatch.setenv("CXX", "no-such")
    routes._advise_a_compiler.cache_clear()
    assert "compiler" not in run(num_warmup=5, num_samples=5)[1]
    (first, said), (_, said_again) = run(**long), run(**long)
    assert first.info["route"] == "replayed" and "CXX" in first.info["route_reason"]
    assert "Install g++" in said and "compiler" not in said_again
    with pytest.raises(ValueError, match="compile"):
        run(compile="always")


@pytest.mark.usefixtures("on_the_cpu")
def test_a_very_long_build_is_left_to_the_user_and_a_long_one_shows_itself(monkeypatch, capsys):
    monkeypatch.setattr(routes, "estimate_cost", lambda *_: cost.Cost(build=900, saving=10))
    posterior, said = caught_by(
        lambda: short_sample(far_from_its_start, **SHORT | {"max_steps": 6})
    )
    assert posterior.info["route"] == "replayed" and "about 900 s" in said
    with cost.status("Compiling", is_shown=True, delay=0.01):
        time.sleep(0.3)
    assert "Compiling: 0 s" in capsys.readouterr().err


@pytest.mark.usefixtures("on_the_cpu")
def test_chains_are_said_to_take_turns_only_where_they_do():
    def written(x):
        pair = torch.zeros(2, **DOUBLE)
        pair[0] = x

    run = partial(short_sample, far_from_its_start, written, **TINY)
    assert "take turns" in caught_by(lambda: run(compile=False))[1]
    posterior, said = caught_by(lambda: run(compile=True))
    assert posterior.info["route"] == "compiled" and "take turns" not in said


A_FIRST_FIT = """
from torch_stiefel import distributions, infer
import sys, pyro, torch

def model():
    pyro.sample("frame", distributions.StiefelUniform(3, 2))
    pyro.sample("scale", pyro.distributions.HalfNormal(1.0))

broadcast, before = torch.broadcast_shapes, set(sys.modules)
infer.sample(model, num_warmup=2, num_samples=2, max_steps=2, progress=False)
print(torch.broadcast_shapes is broadcast, {"sympy", "torch._dynamo"} & set(sys.modules) - before)
"""


def test_a_first_fit_imports_nothing_slow():
    command, root = [sys.executable, "-W", "ignore", "-c", A_FIRST_FIT], Path(__file__).parents[3]
    assert subprocess.check_output(command, cwd=root, text=True).strip() == "True set()"
