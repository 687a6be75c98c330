"""Compiling C++ source to a shared library, through a cache on disk.

An entry is named by a hash of the source, the compiler, its flags and the processor's features,
and then by a hash of its own bytes. So a stale entry is never found, and a damaged one never run.
"""

import contextlib
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from torch_stiefel.infer.speed.program import UnrecordableError

_FLAGS = "-std=c++17 -O3 -fno-math-errno -fno-trapping-math -fno-strict-aliasing -fopenmp-simd"
_FLAGS += " -fPIC -pthread -w"
_MOST_SECONDS = 600
_MOST_ENTRIES = 256


class CompilerError(UnrecordableError):
    """There is no compiler, or it failed."""


def load(source: str) -> ctypes.CDLL:
    """The library that this source compiles to."""
    command, identity = _compiler()
    key = _digest("\0".join([source, *command, identity, *platform.libc_ver()]).encode())
    cache = _cache_folder()
    for entry in cache.glob(f"{key}-*.so") if cache else ():
        with contextlib.suppress(OSError):
            if entry.name == _entry_name(key, entry):
                return ctypes.CDLL(str(entry))
        with contextlib.suppress(OSError):
            entry.unlink()
    with tempfile.TemporaryDirectory(dir=cache, ignore_cleanup_errors=True) as folder:
        built = Path(folder, "model.so")
        _run([*command, "-shared", "-x", "c++", "-", "-o", str(built)], source)
        library = ctypes.CDLL(str(built))
        if cache:
            with contextlib.suppress(OSError):
                built.replace(cache / _entry_name(key, built))  # Atomic, for processes that race.
                entries = sorted(cache.glob("*-*.so"), key=lambda one: one.stat().st_mtime)
                for entry in entries[:-_MOST_ENTRIES]:
                    entry.unlink()
    return library


def _compiler() -> tuple[list[str], str]:
    """The command, and its macros, which name its version and the instructions that it uses."""
    found = next(filter(shutil.which, ["c++", "g++", "clang++"]), "c++")
    command = shlex.split(os.environ.get("CXX") or found) + _FLAGS.split()
    probe = ["-dM", "-E", "-x", "c++", "-"]
    try:
        macros = _run([*command, "-march=native", *probe], "")
        command.append("-march=native")
    except CompilerError:
        macros = _run(command + probe, "")
    if "__clang__" not in macros:  # GCC always comes with OpenMP.
        command.append("-fopenmp")
    return command, "".join(sorted(macros.splitlines()))


def _run(command: list[str], source: str) -> str:
    try:
        done = subprocess.run(
            command, input=source, capture_output=True, encoding="utf-8", timeout=_MOST_SECONDS
        )
    except OSError:
        raise CompilerError(f"there is no C++ compiler {command[0]!r}; set CXX to one") from None
    except subprocess.TimeoutExpired:
        raise CompilerError(f"{command[0]} took over {_MOST_SECONDS} seconds") from None
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line] or [done.stderr]
        raise CompilerError(f"{command[0]} failed: {errors[0].strip()[:160]}")
    return done.stdout


def _cache_folder() -> Path | None:
    """None if there is no folder that this user, and nobody else, can write to."""
    try:
        folder = Path(
            os.environ.get("TORCH_STIEFEL_CACHE")
            or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torch_stiefel")
        )
        folder = folder.absolute() / "compiled"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        is_private = status.st_uid == os.getuid() and not status.st_mode & 0o022
    except (OSError, RuntimeError, AttributeError):  # No home, no disk, or no owners.
        return None
    return folder if is_private and os.access(folder, os.W_OK) else None


def _entry_name(key: str, file: Path) -> str:
    return f"{key}-{_digest(key.encode() + file.read_bytes())}.so"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
