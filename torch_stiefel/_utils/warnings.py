"""The library's warning categories, and a way to attribute a warning to the user's own line."""

import os
import sys
import warnings
from types import FrameType
from typing import Any


class ApproximationWarning(UserWarning):
    """A result is approximate where the same call is exact for other inputs."""


class ConvergenceWarning(UserWarning):
    """A sampler or optimiser gave signs that its result is not to be trusted."""


class PerformanceWarning(UserWarning):
    """A slower route was taken. The result is still right."""


class PriorWarning(UserWarning):
    """A prior, not the data, has set an estimate."""


_LIBRARIES = ("torch_stiefel", "torch", "pyro", "contextlib")


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first frame outside this library, torch and Pyro."""
    warnings.warn(message, category, stacklevel=_users_frame()[1])


def users_line() -> str:
    """Such as " at model.py:12", for the innermost line of the user's own code."""
    frame = _users_frame()[0]
    return f" at {os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}" if frame else ""


def _users_frame() -> tuple[FrameType | None, int]:
    """The frame, and its stack level as the caller would count it."""
    frame: FrameType | None = sys._getframe(2)
    level = 2
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    return frame, level


def warn_and_note(info: dict[str, Any], note: str, category: type[Warning]) -> None:
    """Warn, and add to the notes in a posterior's `info`, which its summary prints."""
    info["notes"] = [*info.get("notes", ()), note]
    warn(note, category)
