"""Summaries, files and the export to ArviZ."""

import contextlib
import io
import itertools
import json
import os
import pickle
import signal
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.support.targets import regression, short_sample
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


def test_summaries_show_labels_and_convert_to_a_dataframe():
    draws = torch.arange(6.0).view(1, 1, 3, 2)
    dims = {"frame": ("node", "component")}
    for labels, shown in ((["x", "y", "ž"], "frame[ž,1]"), (["2", "0", "1"], "frame['1',1]")):
        posterior = Posterior(
            {"frame": draws}, method="map", dims=dims, info={"coords": {"node": labels}}
        )
        summary = posterior.summary()
        assert shown in str(summary) and "frame[2,1]" not in str(summary)
        assert summary[shown] == summary["frame[2,1]"] == {"mode": 5.0}
        assert summary.to_dataframe().loc[shown, "mode"] == 5.0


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


def test_damage_anywhere_is_named_or_harmless(tmp_path):
    path, small = tmp_path / "fit", Posterior({"x": torch.arange(4.0).view(1, 4)})
    small.save(path)
    whole = path.read_bytes()
    for length in range(0, len(whole), 37):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            Posterior.load(path)
    for place, bits in zip(range(len(whole)), itertools.cycle((1, 12, 12))):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ bits]) + whole[place + 1 :])
        try:
            assert_same(Posterior.load(path), small)
        except ValueError as error:
            assert "damaged" in str(error) or "not a torch_stiefel" in str(error)


def test_a_damaged_checkpoint_is_named_and_left_alone(tmp_path):
    path, data = tmp_path / "run", (torch.randn(5, 2), torch.randn(5))
    short_sample(regression, *data, num_warmup=5, num_samples=5, checkpoint=path)
    damaged = bytearray(path.read_bytes())
    damaged[damaged.index(b"PK\x01\x02") + 10] = 99  # The method of compression.
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match="truncated or damaged"):
        short_sample(regression, *data, num_warmup=5, num_samples=5, checkpoint=path)
    assert path.read_bytes() == damaged


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and locks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_save_removes_what_killed_saves_left_and_spares_running_ones(tmp_path, device):
    posterior = Posterior({"x": torch.ones(1, 1, device="cpu")})
    if not (child := os.fork()):
        np.save = lambda *args, **kwargs: os.kill(os.getpid(), signal.SIGSTOP)
        try:
            posterior.save(tmp_path / "other")
        finally:
            os._exit(0)
    try:
        os.waitpid(child, os.WUNTRACED)
        posterior.save(tmp_path / "fit")
        assert len(list(tmp_path.glob("*.partial"))) == 1
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    for name in (f".fit.{'0' * 32}.partial", ".fit.mine.partial"):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (0, 0))
    posterior.save(tmp_path / "fit")
    assert sorted(path.name for path in tmp_path.iterdir()) == [".fit.mine.partial", "fit"]


@contextlib.contextmanager
def address_space_left(size):
    resource = pytest.importorskip("resource")
    if not (status := Path("/proc/self/statm")).exists():
        pytest.skip("needs /proc")
    used = int(status.read_text().split()[0]) * resource.getpagesize()
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_the_memory_guards_see_ulimit(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("0.npy", b"")
        archive.getinfo("0.npy").file_size = 2**29
    with torch.device("cpu"), address_space_left(2**28):
        with pytest.raises(MemoryError, match="thin=k"):
            short_sample(regression, torch.randn(5, 100), torch.randn(5), num_samples=200_000)
        with pytest.raises(MemoryError, match="where there is more"):
            Posterior.load(tmp_path / "fit")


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


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_permissions(mode, tmp_path):
    example().save(tmp_path / "fit")
    (tmp_path / "fit").chmod(mode)
    example().save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_mode & 0o777 == mode


def test_declared_sizes_are_checked_before_allocating(tmp_path):
    header = {"format": "torch_stiefel", "version": 1, "kind": "posterior", "fields": {}}
    array = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        array, {"descr": "<f8", "fortran_order": False, "shape": (2**20, 2**20)}
    )
    with zipfile.ZipFile(tmp_path / "fit", "w") as archive:
        archive.writestr("header.json", json.dumps(header | {"tensors": ["samples/x"]}))
        archive.writestr("0.npy", array.getvalue() + bytes(8))
    with pytest.raises(ValueError, match="declares the shape"):
        Posterior.load(tmp_path / "fit")
