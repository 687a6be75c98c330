"""The cache of compiled code."""

import pytest

from torch_stiefel.infer.speed.native import library

pytestmark = pytest.mark.usefixtures("on_the_cpu")


def answer(number):
    return library.load(f'extern "C" int answer() {{ return {number}; }}').answer()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_STIEFEL_CACHE", str(tmp_path))
    return tmp_path / "compiled"


@pytest.fixture
def builds(monkeypatch):
    commands, run = [], library._run

    def counted(command, source):
        commands.extend(command[:1] if "-shared" in command else [])
        return run(command, source)

    monkeypatch.setattr(library, "_run", counted)
    return commands


def test_an_entry_serves_only_its_source_flags_and_compiler(cache, builds, monkeypatch):
    assert [answer(1), answer(2), answer(1)] == [1, 2, 1] and len(builds) == 2
    monkeypatch.setattr(library, "_FLAGS", library._FLAGS + " -O1")
    assert answer(1) == 1 and len(builds) == 3
    command = library._compiler()[0]
    monkeypatch.setattr(library, "_compiler", lambda: (command, "another version or processor"))
    assert answer(1) == 1 and len(builds) == 4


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
