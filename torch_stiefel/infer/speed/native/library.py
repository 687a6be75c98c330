"""Compiling C++ sources to shared libraries, through a cache on disk.

An entry is named by a hash of the source, the compiler, its flags and the processor's features,
and then by a hash of its own bytes. So a stale entry is never found, and a damaged one never run.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, cast

from torch_stiefel._utils.scratch import remove_abandoned, scratch_folder
from torch_stiefel.infer.speed.program import UnrecordableError

# The sources bring their own vectors, so the compiler's vectoriser stays off. It is slow, and in
# GCC 12.2 wrong: given AVX512-VPOPCNTDQ, it folds the popcount of a constant vector wrongly.
_FLAGS = "-std=c++17 -O1 -fno-math-errno -fno-trapping-math -fno-strict-aliasing -fno-exceptions"
_FLAGS += " -fno-asynchronous-unwind-tables -fPIC -pipe -w"
_MOST_ENTRIES = 256


class CompilerError(UnrecordableError):
    """There is no compiler, or it failed."""


class Compiler(NamedTuple):
    """A command, and its macros, which name its version and the instructions that it uses."""

    command: tuple[str, ...]
    identity: str
    vector_bytes: int
    threading: str  # The flag for a source that starts threads.


def find_compiler(is_safe: bool = False) -> Compiler:
    """One that `is_safe` uses no instruction and no library that every such processor lacks."""
    found = next(filter(shutil.which, ["c++", "g++", "clang++"]), "c++")
    return _compiler(os.environ.get("CXX") or found, is_safe)


@functools.cache
def _compiler(name: str, is_safe: bool) -> Compiler:
    command = shlex.split(name) + _FLAGS.split()
    macros = ""
    if not is_safe:
        with contextlib.suppress(CompilerError):
            macros = _macros([*command, "-march=native"])
            command.append("-march=native")
    macros = macros or _macros(command)
    is_clang = "__clang__" in macros
    if not is_safe:  # Multiplications and additions are fused.
        command += ["-ffp-contract=fast", *["-fexpensive-optimizations"] * (not is_clang)]
    size, letter = (
        (64, "e") if "__AVX512VL__" in macros else (32, "d") if "__AVX2__" in macros else (16, "")
    )
    command.append(f"-DVECTOR_BYTES={size}")
    if letter and _has_vector_library():
        command.append(f'-DFLOATS_PREFIX="_ZGV{letter}N{size // 4}"')
        command.append(f'-DDOUBLES_PREFIX="_ZGV{letter}N{size // 8}"')
    identity = "".join([*sorted(macros.splitlines()), *platform.libc_ver()])
    return Compiler(tuple(command), identity, size, "-pthread" if is_clang else "-fopenmp")


def _macros(command: list[str]) -> str:
    process = _start([*command, "-dM", "-E", "-x", "c++", os.devnull], None)
    return _finish(process, time.monotonic() + 60)


def _has_vector_library() -> bool:
    """Glibc 2.35 completed it. Once it is loaded, a library finds its functions without linking."""
    with contextlib.suppress(OSError):
        return hasattr(ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL), "_ZGVdN4v_erf")
    return False


def load(sources: Sequence[str], compiler: Compiler, timeout: float = 600) -> list[ctypes.CDLL]:
    """The library that each source compiles to. Those not in the cache are built together."""
    cache = _cache_folder()
    keys = [
        _digest("\0".join([one, *compiler.command, compiler.identity]).encode()) for one in sources
    ]
    libraries = {key: found for key in keys if cache and (found := _cached(cache, key))}
    missing = {
        key: source for key, source in zip(keys, sources, strict=True) if key not in libraries
    }
    if missing:
        with contextlib.ExitStack() as stack:
            folder = _first_usable(stack, [cache, Path(tempfile.gettempdir())])
            _build(missing, compiler, folder, time.monotonic() + timeout)
            for key in missing:
                libraries[key] = _open(folder / f"{key}.so")
                if cache:
                    _keep(folder / f"{key}.so", key, cache)
    return [libraries[key] for key in keys]


def _first_usable(stack: contextlib.ExitStack, parents: list[Path | None]) -> Path:
    for parent in filter(None, parents):
        with contextlib.suppress(OSError):
            return stack.enter_context(scratch_folder(parent))
    raise CompilerError("there is no folder to compile in; set TORCH_STIEFEL_CACHE to one")


def _build(sources: dict[str, str], compiler: Compiler, folder: Path, deadline: float) -> None:
    processes = []
    try:
        for key, source in sources.items():
            (file := folder / f"{key}.cpp").write_text(source, encoding="utf-8")
            flags = ["-shared", *[compiler.threading] * ("_OPENMP" in source)]
            command = [*compiler.command, *flags, str(file), "-o", str(file.with_suffix(".so"))]
            processes.append(_start(command, folder))
        for process in processes:
            _finish(process, deadline)
    finally:
        for process in processes:
            _stop(process)


def _start(command: list[str], folder: Path | None) -> "subprocess.Popen[str]":
    """The compiler's own temporary files go in `folder`, and so vanish with it."""
    environment = os.environ | ({"TMPDIR": str(folder)} if folder else {})
    try:
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment,
            process_group=0,
            errors="replace",
        )
    except OSError:
        raise CompilerError(f"there is no C++ compiler {command[0]!r}; set CXX to one") from None


def _finish(process: "subprocess.Popen[str]", deadline: float) -> str:
    name = cast(list[str], process.args)[0]
    try:
        output = process.communicate(timeout=max(0, deadline - time.monotonic()))[0]
    except subprocess.TimeoutExpired:
        _stop(process)
        raise CompilerError(f"{name} took too long") from None
    if process.returncode:
        errors = [line for line in output.splitlines() if "error" in line] or [output]
        raise CompilerError(f"{name} failed: {errors[0].rpartition('.cpp:')[2].strip()[:160]}")
    return output


def _stop(process: "subprocess.Popen[str]") -> None:
    if process.poll() is None:  # The work is done by its children.
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def _cached(cache: Path, key: str) -> ctypes.CDLL | None:
    for entry in cache.glob(f"{key}-*.so"):
        with contextlib.suppress(OSError):
            if entry.name == _entry_name(key, entry):
                return _open(entry)
            entry.unlink()
    return None


def _open(file: Path) -> ctypes.CDLL:
    """A disk that is mounted `noexec` can keep a library, but a copy must be loaded elsewhere."""
    try:
        return ctypes.CDLL(str(file))
    except OSError as error:
        cause = str(error).rpartition(": ")[2]
    for parent in (tempfile.gettempdir(), os.environ.get("XDG_RUNTIME_DIR"), "/dev/shm", "~"):
        if parent:
            with contextlib.suppress(OSError), scratch_folder(Path(parent).expanduser()) as folder:
                return ctypes.CDLL(str(shutil.copy(file, folder)))
    raise CompilerError(
        f"compiled code cannot be loaded ({cause}); set TORCH_STIEFEL_CACHE to a folder on a disk "
        "that is not mounted noexec"
    )


def _keep(built: Path, key: str, cache: Path) -> None:
    with contextlib.suppress(OSError):
        built.replace(cache / _entry_name(key, built))  # Atomic, for processes that race.
        entries = sorted(cache.glob("*-*.so"), key=lambda one: one.stat().st_mtime)
        for entry in entries[:-_MOST_ENTRIES]:
            entry.unlink()
    remove_abandoned(cache, "tmp*")  # As earlier releases named their folders.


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
