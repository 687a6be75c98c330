"""A target that runs from recordings of its own operations."""

from typing import Any

import torch
from torch import Tensor

from torch_stiefel.infer.density.target import Density, Target
from torch_stiefel.infer.speed.program import Program, UnrecordableError, record
from torch_stiefel.infer.speed.pruning import pruned
from torch_stiefel.infer.speed.recording import Recording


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
    """Positions of another shape than `example` go to the plain density."""

    def __init__(self, plain: Density, example: Tensor) -> None:
        super().__init__(plain)
        surrogate, exact = recorded(plain, example)
        self._surrogate = Recording(surrogate, keep_checks=False)
        self._exact = None if isinstance(exact, UnrecordableError) else Recording(exact)

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        outputs = _replay(self._exact, position)
        return (outputs[0], outputs[1]) if outputs else self.plain(position)

    def gradient(self, position: Tensor) -> Tensor:
        outputs = _replay(self._surrogate, position)
        return outputs[0] if outputs else self.plain.gradient(position)


def recorded(plain: Density, example: Tensor) -> tuple[Program, Program | UnrecordableError]:
    """The programs of the surrogate gradient and of the density, or why the second has none.

    One recording serves for both if the surrogate is exact, as a density that is no `Target` may
    declare by `has_surrogate = False`.
    """
    if isinstance(plain, Target):
        has_surrogate = plain.density is not plain.joint or not example.is_cpu
    else:
        has_surrogate = getattr(plain, "has_surrogate", True)
    try:
        exact: Program | UnrecordableError = pruned(record(plain, example), keep_checks=True)
    except UnrecordableError as error:
        if not has_surrogate:
            raise
        exact = error  # The gradient alone is most of the gain.
    if isinstance(exact, Program) and not has_surrogate:
        return exact._replace(outputs=exact.outputs[1:]), exact
    return record(lambda x: [plain.gradient(x)], example), exact


def _replay(recording: Recording | None, position: Tensor) -> list[Tensor] | None:
    if recording is None or position.shape != recording.input.shape:
        return None
    try:
        return recording(position)
    except torch.linalg.LinAlgError:  # The plain route finds out which row it was.
        return None
