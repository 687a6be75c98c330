"""Temporary folders that a later run removes if their process was killed.

A process holds a lock on its own, which the system releases however the process ends.
"""

import contextlib
import os
import platform
import shutil
import sys
import time
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path

_PREFIX, _SUFFIX = ".torch_stiefel-", ".partial"
# Another machine's locks may not show on a shared disk, and some systems have none.
_IDLE_SECONDS = 3600
_MOST_ATTEMPTS = 8


@contextlib.contextmanager
def scratch_folder(parent: Path, mode: int = 0o700) -> Iterator[Path]:
    """A new folder in `parent`, for the time of a block.

    What killed processes have left in `parent` is removed first.
    """
    remove_abandoned(parent)
    for _ in range(_MOST_ATTEMPTS):
        path = parent / f"{_own_prefix()}{uuid.uuid4().hex}{_SUFFIX}"
        path.mkdir(mode)
        try:
            with _lock(path) as is_locked:
                # Until it was locked, another process could take it for abandoned.
                if is_locked is not False and path.exists():
                    yield path
                    return
        finally:
            _remove(path)
    raise OSError(f"Temporary folders in {parent} vanish as they are made. Choose another.")


def remove_abandoned(parent: Path, pattern: str = f"{_PREFIX}*{_SUFFIX}") -> None:
    """Remove this user's temporary files and folders that no running process has."""
    with contextlib.suppress(OSError):
        for path in list(parent.glob(pattern)):
            with contextlib.suppress(OSError):
                _remove_if_abandoned(path)


def _remove_if_abandoned(path: Path) -> None:
    status = path.lstat()
    if path.is_symlink() or (sys.platform != "win32" and status.st_uid != os.getuid()):
        return
    is_idle = time.time() - status.st_mtime > _IDLE_SECONDS
    with _lock(path) as is_locked:
        is_ours = is_locked and path.name.startswith(_own_prefix())
        if is_ours or (is_idle and is_locked is not False):
            _remove(path)


@contextlib.contextmanager
def _lock(path: Path) -> Iterator[bool | None]:
    """Whether the lock was free and is now held; None where there are no locks."""
    with contextlib.ExitStack() as stack:
        is_locked = None
        if sys.platform != "win32":
            import fcntl

            try:
                descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_locked = True
            except BlockingIOError:
                is_locked = False
            except OSError:
                pass
        yield is_locked


def _own_prefix() -> str:
    return f"{_PREFIX}{zlib.crc32(platform.node().encode()):08x}-"


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()
