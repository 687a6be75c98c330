"""Summaries, files and the export to ArviZ."""

import json
import pickle
import sys
import zipfile
from pathlib import Path

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch

from tests.support.targets import short_sample
from torch_stiefel.infer import Posterior


def example():
    """The contents of `posterior_format_1.zip`."""
    frame = torch.eye(3, 2, dtype=torch.float64).repeat(2, 4, 1, 1)
    return Posterior(
        {"frame": frame, "a/b": torch.arange(8.0).view(2, 4)},
        stats={"diverging": torch.eye(2, 4, dtype=torch.bool), "num_steps": torch.full((2, 4), 3)},
        dims={"frame": ("node", "component")},
        info={"seed": 7, "coords": {"node": ["x", "y", "ž"]}},
    )


def assert_same(first, second):
    torch.testing.assert_close(first.samples, second.samples, rtol=0, atol=0)
    torch.testing.assert_close(first.stats, second.stats, rtol=0, atol=0)
    assert (first.method, first.dims, first.info) == (second.method, second.dims, second.info)


def test_summary_has_the_right_numbers_and_reads_as_a_table():
    draws = torch.randn(4, 100, 2, dtype=torch.float64)
    summary = Posterior({"x": draws, "big": torch.randn(4, 100, 20, 3)}).summary(level=0.5)
    pooled = draws[..., 1].flatten().cpu().numpy()
    row = summary["x[1]"]
    expected = [pooled.mean(), pooled.std(ddof=1), *np.quantile(pooled, [0.25, 0.75])]
    assert [row["mean"], row["sd"], row["25%"], row["75%"]] == pytest.approx(expected)
    assert list(summary) == ["x[0]", "x[1]", "big (20 × 3)"]
    assert str(summary).splitlines()[0].split() == ["mean", "sd", "25%", "75%", "ess", "rhat"]


def test_summaries_of_approximations_say_so():
    assert "approximation" in str(Posterior({"x": torch.randn(1, 9)}, method="vi").summary())
    mode = Posterior({"x": torch.ones(1, 1)}, method="map").summary()
    assert dict(mode) == {"x": {"mode": 1.0}} and "no uncertainty" in str(mode)


def test_bad_shapes_and_names_are_refused():
    with pytest.raises(ValueError, match="same \\(chains, draws\\)"):
        Posterior({"x": torch.zeros(2, 3), "y": torch.zeros(2, 4)})
    with pytest.raises(KeyError, match="there are"):
        example().summary("nothing")


def test_round_trip(tmp_path, device):
    example().save(tmp_path / "fit")
    assert_same(Posterior.load(tmp_path / "fit", device=device), example())
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def test_format_1_still_opens(device):
    path = Path(__file__).with_name("posterior_format_1.zip")
    assert_same(Posterior.load(path, device=device), example())


def test_every_truncation_and_a_flipped_bit_are_noticed(tmp_path):
    path = tmp_path / "fit"
    example().save(path)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(np.float32(7).tobytes())] ^= 1
    for damaged in [flipped, *(whole[:length] for length in range(0, len(whole), 37))]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            Posterior.load(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("a,b\n1,2\n"),
        lambda path: path.write_bytes(pickle.dumps({"x": 1})),
        lambda path: torch.save({"x": torch.ones(2)}, path),
    ],
    ids=["text", "pickle", "torch"],
)
def test_foreign_files_are_named_as_such(write, tmp_path):
    write(tmp_path / "other.pt")
    with pytest.raises(ValueError, match="not a torch_stiefel posterior"):
        Posterior.load(tmp_path / "other.pt")


@pytest.mark.parametrize(
    ("change", "message"), [({"version": 2}, "Upgrade"), ({"kind": "checkpoint"}, "a checkpoint")]
)
def test_newer_and_other_kinds_of_file(change, message, tmp_path):
    header = {"format": "torch_stiefel", "version": 1, "kind": "posterior"} | change
    with zipfile.ZipFile(tmp_path / "fit", "w") as archive:
        archive.writestr("header.json", json.dumps(header))
    with pytest.raises(ValueError, match=message):
        Posterior.load(tmp_path / "fit")


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch, device):
    def disk_full(*args, **kwargs):
        raise OSError("No space left on device")

    example().save(tmp_path / "fit")
    monkeypatch.setattr(np, "save", disk_full)
    with pytest.raises(OSError, match="No space"):
        Posterior({"x": torch.ones(1, 1)}).save(tmp_path / "fit")
    assert_same(Posterior.load(tmp_path / "fit", device=device), example())
    assert len(list(tmp_path.iterdir())) == 1


def test_arviz_gets_named_dimensions():
    data = example().to_arviz()
    assert data.posterior["frame"].dims == ("chain", "draw", "node", "component")
    assert data.posterior["node"].values.tolist() == ["x", "y", "ž"]
    assert data.sample_stats["diverging"].sum() == 2


def test_arviz_summary_trace_and_loo():
    def model(data):
        mean = pyro.sample("mean", dist.Normal(data.new_zeros(()), 1.0))
        with pyro.plate("rows", len(data)):
            pyro.sample("data", dist.Normal(mean, 1.0), obs=data)

    data = torch.randn(20, dtype=torch.float64)
    posterior = short_sample(model, data, num_chains=4, num_samples=200)
    exported = posterior.to_arviz(model, data)
    assert {"lp", "energy", "acceptance_rate", "n_steps"} < set(exported.sample_stats)
    table = arviz.summary(exported, round_to="none")
    assert table.loc["mean", "mean"] == pytest.approx(posterior.summary()["mean"]["mean"])
    assert arviz.plot_trace(exported).shape == (1, 2)
    rows = data.cpu().numpy()
    exact = scipy.stats.norm.logpdf(rows, (rows.sum() - rows) / 20, (1 + 1 / 20) ** 0.5).sum()
    # The error is that of the mean total log likelihood, twice over for the importance weights.
    total = exported.log_likelihood["data"].sum("data_dim_0").values
    assert arviz.loo(exported).elpd_loo == pytest.approx(exact, abs=4.5 * 2 * arviz.mcse(total))


def test_a_factor_is_no_pointwise_likelihood():
    def model():
        pyro.factor("data", -pyro.sample("x", dist.Normal(0.0, 1.0)).square())

    with pytest.raises(ValueError, match="no observed site"):
        Posterior({"x": torch.zeros(1, 2)}).to_arviz(model)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[arviz\]"'):
        example().to_arviz()
