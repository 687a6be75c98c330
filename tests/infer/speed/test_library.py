"""The cache of compiled code."""

import ctypes
import subprocess

import pytest

from torch_stiefel.infer.speed.native import library

pytestmark = pytest.mark.usefixtures("on_the_cpu")


def answer(number, **changes):
    compiler = library.find_compiler()._replace(**changes)
    return library.load([f'extern "C" int answer() {{ return {number}; }}'], compiler)[0].answer()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_STIEFEL_CACHE", str(tmp_path))
    return tmp_path / "compiled"


@pytest.fixture
def builds(monkeypatch):
    commands, start = [], subprocess.Popen

    def counted(command, **options):
        commands.extend(command[:1] if "-shared" in command else [])
        return start(command, **options)

    monkeypatch.setattr(subprocess, "Popen", counted)
    return commands


def test_an_entry_serves_only_its_source_flags_and_compiler(cache, builds):
    assert [answer(1), answer(2), answer(1)] == [1, 2, 1] and len(builds) == 2
    assert answer(1, command=library.find_compiler(is_safe=True).command) == 1 and len(builds) == 3
    assert answer(1, identity="another version or processor") == 1 and len(builds) == 4


def test_a_cache_on_a_disk_that_runs_nothing_still_saves_the_build(cache, builds, monkeypatch):
    load = ctypes.CDLL

    def refusing(name, *args):
        if name.startswith(str(cache)):
            raise OSError(f"{name}: failed to map segment from shared object")
        return load(name, *args)

    monkeypatch.setattr(ctypes, "CDLL", refusing)
    assert [answer(4), answer(4)] == [4, 4] and len(builds) == 1


def test_a_build_that_takes_too_long_is_stopped_and_leaves_nothing(cache):
    slow = library.find_compiler()._replace(command=("sh", "-c", "sleep 600; true"))
    with pytest.raises(library.CompilerError, match="took too long"):
        library.load([""], slow, timeout=0.05)
    assert not any(cache.iterdir())


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "another's"])
def test_a_damaged_entry_is_rebuilt(cache, builds, damage):
    answer(1)
    (entry,) = cache.iterdir()
    answer(2)
    (other,) = set(cache.iterdir()) - {entry}
    content = entry.read_bytes()
    entry.unlink()  # This process has the old file mapped.
    flipped = content[:-900] + bytes([content[-900] ^ 1]) + content[-899:]
    damaged = {"empty": b"", "cut": content[:999], "flipped": flipped}
    entry.write_bytes(damaged.get(damage, other.read_bytes()))
    assert [answer(1), answer(1)] == [1, 1] and len(builds) == 3


def test_a_folder_that_others_can_write_to_is_not_used(cache):
    cache.mkdir()
    cache.chmod(0o777)
    assert answer(3) == 3 and not any(cache.iterdir())


def test_the_cache_is_bounded(cache, monkeypatch):
    monkeypatch.setattr(library, "_MOST_ENTRIES", 2)
    assert [answer(k) for k in range(3)] == [0, 1, 2] and len(list(cache.iterdir())) == 2
