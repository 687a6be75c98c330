"""A target that runs from recordings of its own operations."""

import contextlib
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_stiefel._utils.warnings import ConvergenceWarning, warn
from torch_stiefel.infer.speed.program import UnrecordableError
from torch_stiefel.infer.speed.recording import Recording

_AUDIT_EVERY = 50
_HARMLESS, _ROUNDINGS = 0.01, 1000


class Density(Protocol):
    """Takes positions (rows, size) to the log density (rows,) and its gradient."""

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]: ...

    def gradient(self, position: Tensor) -> Tensor:
        """A surrogate gradient, which may be approximate but depends on the position alone."""


class CompiledDensity:
    """A faster `Density`, which leaves all else to the plain one."""

    def __init__(self, plain: Density) -> None:
        self.plain = plain

    def __getattr__(self, name: str) -> Any:
        if name == "plain":  # It is being copied, and has none yet.
            raise AttributeError(name)
        return getattr(self.plain, name)

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        return self.plain(position)

    def gradient(self, position: Tensor) -> Tensor:
        return self.plain.gradient(position)


class Replayed(CompiledDensity):
    """Now and then the density is audited by the model itself, which takes over if they differ."""

    def __init__(self, plain: Density, example: Tensor) -> None:
        super().__init__(plain)
        self._surrogate = Recording(lambda x: [plain.gradient(x)], example, keep_checks=False)
        self._exact: Recording | None = None
        with contextlib.suppress(UnrecordableError):  # The gradient is most of the gain.
            self._exact = Recording(plain, example)
        self._evaluations = 0

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        if not (outputs := _replay(self._exact, position)):
            return self.plain(position)
        self._evaluations += 1
        if self._evaluations % _AUDIT_EVERY == 0:
            own = self.plain(position)
            if not _is_same_density(outputs[0], own[0], position.dtype):
                warn(
                    "The model's density has changed since it was recorded, so earlier results of "
                    "this fit may be wrong. A model must give the same density for the same values "
                    "in every run. From here on it runs as it is.",
                    ConvergenceWarning,
                )
                self._exact = None
                return own
        return outputs[0], outputs[1]

    def gradient(self, position: Tensor) -> Tensor:
        outputs = _replay(self._surrogate, position)
        return outputs[0] if outputs else self.plain.gradient(position)


def _replay(recording: Recording | None, position: Tensor) -> list[Tensor] | None:
    if recording is None or position.shape != recording.input.shape:
        return None
    try:
        return recording(position)
    except torch.linalg.LinAlgError:  # The plain route finds out which row it was.
        return None


def _is_same_density(replayed: Tensor, own: Tensor, dtype: torch.dtype) -> bool:
    """At the edge of overflow, rounding may decide whether a density is finite."""
    rounding = _ROUNDINGS * torch.finfo(dtype).eps * own.abs()
    is_apart = (replayed - own).abs() > _HARMLESS + rounding
    return not (is_apart & replayed.isfinite()).any()
