"""How a run behaves: seeds, warnings, refusals, interruptions, checkpoints and processes."""

import shutil
import warnings
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.released import cases
from tests.support.targets import DOUBLE, short_sample
from torch_stiefel import ConvergenceWarning, infer
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer.mcmc.run import Run
from torch_stiefel.infer.results.archive import read_archive

TINY = {"num_warmup": 20, "num_samples": 12, "num_chains": 2, "max_steps": 4}


def model(shift=0.0):
    frame = pyro.sample("q", StiefelUniform(2, 2, **DOUBLE))
    x = pyro.sample("x", dist.Normal(frame[0, 0] + shift, 1.0))
    pyro.deterministic("double", 2 * x)


def normal():
    pyro.sample("x", dist.Normal(0.0, 1.0))


def assert_same(first, second):
    torch.testing.assert_close(first.samples, second.samples, rtol=0, atol=0)
    torch.testing.assert_close(first.stats, second.stats, rtol=0, atol=0)


def stop_at(monkeypatch, iteration, error):
    step = Run._step

    def stopping(self, index):
        if index == iteration:
            raise error
        return step(self, index)

    monkeypatch.setattr(Run, "_step", stopping)


def test_a_seed_repeats_exactly_and_touches_no_global_state():
    state = torch.get_rng_state()
    first = short_sample(model, **TINY)
    assert torch.equal(torch.get_rng_state(), state)
    assert dist.is_validation_enabled() and not pyro.get_param_store()
    torch.manual_seed(5)
    assert_same(first, short_sample(model, **TINY))
    assert not torch.equal(first.samples["x"], short_sample(model, **TINY, seed=1).samples["x"])


def test_without_a_seed_torchs_generator_decides():
    runs = []
    for seed in (3, 3, 4):
        torch.manual_seed(seed)
        runs.append(short_sample(normal, **TINY, seed=None).samples["x"])
    assert torch.equal(runs[0], runs[1]) and not torch.equal(runs[0], runs[2])


def test_thin_and_keep_select_from_the_same_chain():
    full = short_sample(model, **TINY)
    part = short_sample(model, **TINY, thin=3, keep=["double"])
    assert list(part.samples) == ["double"]
    assert torch.equal(part.samples["double"], 2 * full.samples["x"][:, 2::3])


def test_progress_bar(capsys):
    short_sample(normal, **TINY, progress=True)
    assert "divergences=" in capsys.readouterr().err
    short_sample(normal, **TINY)
    assert capsys.readouterr().err == ""


def test_a_good_run_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        infer.sample(normal, num_warmup=100, seed=0, progress=False)


def messages(model, **options):
    with pytest.warns(ConvergenceWarning) as caught:
        infer.sample(model, seed=0, progress=False, **options)
    assert {warning.filename for warning in caught} == {__file__}
    return " ".join(str(warning.message) for warning in caught)


def test_separate_modes_are_reported():
    def two_modes():
        x = pyro.sample("x", dist.Normal(0.0, 100.0))
        pyro.factor("wells", -((x.abs() - 30) ** 2))

    init = {"x": torch.tensor([-30.0, 30.0])}
    text = messages(two_modes, num_warmup=30, num_samples=50, num_chains=2, init=init)
    assert "chains disagree" in text and "effective sample size is below 200 for 'x'" in text


def test_divergences_are_reported():
    def cliff():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("cliff", torch.where(x < 0.5, 0.0, -1e6))

    assert "diverged" in messages(
        cliff, **TINY | {"num_warmup": 40, "num_samples": 50}, init={"x": 0.0}
    )


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    full = short_sample(model, **TINY)
    stop_at(monkeypatch, 27, KeyboardInterrupt)
    with pytest.warns(ConvergenceWarning) as caught:
        part = infer.sample(model, **TINY, seed=0, progress=False)
    assert "first 7 draws" in str(caught[0].message)
    assert torch.equal(part.samples["x"], full.samples["x"][:, :7])
    stop_at(monkeypatch, 5, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        short_sample(model, **TINY)


@pytest.mark.parametrize("iteration", [50, 107], ids=["in warm-up", "in sampling"])
def test_a_killed_run_resumes_to_the_same_draws(iteration, monkeypatch, tmp_path):
    options = TINY | {"num_warmup": 100, "checkpoint_every": 5, "max_steps": 2}
    path = tmp_path / "run.zip"
    unbroken = short_sample(model, **options)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        stop_at(patch, iteration, SystemExit)
        short_sample(model, **options, checkpoint=path)
    stop_at(monkeypatch, iteration - 25, AssertionError("This iteration was already saved."))
    assert_same(short_sample(model, **options, checkpoint=path, seed=None), unbroken)


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.zip"
    short_sample(model, **TINY, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="seed=0, not 1"):
        short_sample(model, **TINY, checkpoint=path, seed=1)
    with pytest.raises(ValueError, match="other data"):
        short_sample(model, 0.5, **TINY, checkpoint=path)
    assert path.read_bytes() == before


def test_a_checkpoint_outlives_other_rounding_and_another_start(monkeypatch, tmp_path):
    def tilted(strength):
        pyro.factor("tilt", strength * pyro.sample("q", StiefelUniform(3, 1, **DOUBLE))[0, 0])

    path, options = tmp_path / "run.zip", TINY | {"anchor": True, "checkpoint_every": 5}
    first, other = ({"q": torch.tensor([[0.8], [y], [0.0]], **DOUBLE)} for y in (0.6, -0.6))
    unbroken = short_sample(tilted, 1e3, **options, init=first)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        stop_at(patch, 27, SystemExit)
        short_sample(tilted, 1e3, **options, init=first, checkpoint=path)
    with pytest.raises(ValueError, match="other data"):
        short_sample(tilted, 1e3 + 1e-3, **options, init=first, checkpoint=path)
    resumed = short_sample(tilted, 1e3 * (1 + 4e-12), **options, init=other, checkpoint=path)
    torch.testing.assert_close(resumed.samples, unbroken.samples)


@pytest.mark.parametrize(("stage", "saved"), [("early", 0), ("late", 10), ("finished", 40)])
def test_an_anchored_checkpoint_of_0_1_0_resumes_from_another_start(stage, saved, tmp_path):
    """That release wrote these by the same call without `init`, and stored no anchor."""
    stored = Path(__file__).with_name(f"anchored_{stage}.zip")
    options = {"num_warmup": 40, "num_samples": 40, "num_chains": 2, "checkpoint_every": 10}
    options |= {"anchor": True, "init": {"frame": cases.frames()[1]}, "seed": 0}
    options |= {"checkpoint": shutil.copy(stored, tmp_path), "progress": False}
    if saved:
        with pytest.raises(ValueError, match="other data"):
            infer.sample(cases.own_model, 1.001 * cases.frames(), **options)
    with pytest.warns(ConvergenceWarning) as caught:
        frames = infer.sample(cases.own_model, cases.frames(), **options).samples["frame"]
    assert ("holds too little" in str(caught[0].message)) == (not saved)
    before = read_archive(stored.with_name("anchored_finished.zip"), "sampler checkpoint")[1]
    before = before["samples/frame"]
    assert torch.equal(frames[:, :saved], before[:, :saved])
    assert (frames - before.mean((0, 1))).abs().max() < 6 * before.std((0, 1)).max()


def test_signs_that_differ_are_named_and_can_be_undone():
    def axial():
        frame = pyro.sample("q", StiefelUniform(3, 1, **DOUBLE))
        pyro.factor("tilt", 100 * pyro.deterministic("height", frame[0, 0]) ** 2)

    pole = torch.eye(3, 1, **DOUBLE)
    options = {"num_warmup": 50, "num_samples": 50, "num_chains": 2}
    options["init"] = {"q": torch.stack([pole, -pole])}
    text = messages(axial, **options)
    assert "Only the signs and order" in text and "disagree" not in text
    heights = short_sample(axial, **options, align=True, keep=["height"]).samples["height"]
    assert heights.mean().abs() > 0.98


def subsampled():
    with pyro.plate("rows", 10, subsample_size=2):
        pyro.sample("x", dist.Normal(0.0, 1.0))


def noisy():
    pyro.factor("noise", 100 * pyro.sample("x", dist.Normal(0.0, 1.0)) * torch.randn(()))


def impossible():
    pyro.factor("never", pyro.sample("x", dist.Normal(0.0, 1.0)) - torch.inf)


def changing():
    if pyro.sample("x", dist.Normal(0.0, 1.0)) > 0:
        pyro.sample("sometimes", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    ("bad_model", "options", "error", "message"),
    [
        (lambda: pyro.sample("k", dist.Poisson(3.0)), {}, ValueError, "'k' is discrete"),
        (lambda: None, {}, ValueError, "no latent site"),
        (subsampled, {}, ValueError, "subsample_size"),
        (noisy, {}, ValueError, "two different densities"),
        (impossible, {}, ValueError, "density of 'never' is zero"),
        (changing, {}, RuntimeError, "'sometimes' appears in some runs"),
        (model, {"num_chains": 0}, ValueError, "num_chains must be at least 1"),
        (model, {"num_chains": 10**7}, ValueError, "the limit is 65536"),
        (model, {"thin": 100}, ValueError, "keep none"),
        (model, {"keep": ["y"]}, ValueError, "keep must name"),
        (model, {"init": {"y": 0.0}}, ValueError, "latent sites are"),
        (model, {"init": {"x": torch.zeros(3)}}, ValueError, "must have shape"),
        (model, {"init": {"q": torch.ones(2, 2)}}, ValueError, "not orthonormal"),
        (model, {"num_samples": 10**8}, MemoryError, "thin=k"),
        (model, {"distributed": True}, RuntimeError, "torchrun"),
        (model, {"checkpoint": "absent/run.zip"}, FileNotFoundError, "Create it first"),
    ],
)
def test_refusals_name_the_cause(bad_model, options, error, message):
    with pytest.raises(error, match=message):
        short_sample(bad_model, **options)
