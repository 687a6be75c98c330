"""A target that runs from recordings of its own operations."""

from typing import Any, Protocol

import torch
from torch import Tensor

from torch_stiefel.infer.speed.recording import Recording


class Density(Protocol):
    """Takes positions (rows, size) to the log density (rows,) and its gradient."""

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]: ...

    def gradient(self, position: Tensor) -> Tensor:
        """A gradient to steer by, which may be approximate but depends on the position alone."""


class StandIn:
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


class Replayed(StandIn):
    """Replays either the steering gradient or, `with_density`, the whole evaluation."""

    def __init__(self, plain: Density, example: Tensor, with_density: bool) -> None:
        super().__init__(plain)
        self._with_density = with_density
        function = plain if with_density else lambda x: [plain.gradient(x)]
        self._recording = Recording(function, example, keep_checks=with_density)

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        if self._with_density and (outputs := self._replay(position)):
            return outputs[0], outputs[1]
        return self.plain(position)

    def gradient(self, position: Tensor) -> Tensor:
        outputs = self._replay(position)
        return outputs[-1] if outputs else self.plain.gradient(position)

    def _replay(self, position: Tensor) -> list[Tensor] | None:
        if position.shape != self._recording.input.shape:
            return None
        try:
            return self._recording(position)
        except torch.linalg.LinAlgError:  # The plain route finds out which row it was.
            return None
