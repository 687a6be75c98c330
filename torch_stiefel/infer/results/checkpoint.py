"""The checkpoint file of every engine, on which all ranks agree."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.archive import (
    PathLike,
    check_writable,
    read_archive,
    tensors_under,
    write_archive,
)

# Other processors round otherwise, and even a float64 model may have float32 constants.
_RELATIVE = {torch.float64: 1e-9, torch.float32: 1e-5}
_ABSOLUTE = {torch.float64: 1e-5, torch.float32: 1e-3}


class CheckpointFile:
    """A file that belongs to one model, one data set and one choice of the `binding` settings.

    Every rank makes the same calls. The first rank that has the file reads it for all, and rank 0
    writes it, so they need no shared disk. If the file exists and `settings["seed"]` is None, that
    is set to the saved seed.
    """

    def __init__(
        self,
        path: PathLike,
        kind: str,
        settings: dict[str, Any],
        binding: Iterable[str],
        processes: Processes | None = None,
    ) -> None:
        self.path, self.kind, self.settings = path, kind, settings
        self.processes = processes = processes or Processes(distributed=False)
        processes.on_one(lambda: check_writable(path))
        found = processes.gather(Path(path).is_file())
        self.fields: dict[str, Any] = {}
        self.tensors: dict[str, Tensor] = {}
        if any(found):
            reader = found.index(True)
            self.fields, self.tensors = processes.on_one(
                lambda: read_archive(path, kind, ["settings"]), reader
            )
            if settings["seed"] is None:
                settings["seed"] = self.fields["settings"]["seed"]
        self.binding: list[str] = []
        self.bind(binding)

    def bind(self, names: Iterable[str]) -> None:
        """Save these settings too, and refuse a file that was made with others."""
        for name in names:
            self.binding.append(name)
            if self.fields:
                saved, given = self.fields["settings"].get(name), self.settings[name]
                self.require(saved == given, f"{name}={saved!r}, not {given!r}")

    def group(self, name: str, device: torch.device) -> dict[str, Tensor]:
        """One of the saved groups of tensors."""
        return tensors_under(name, self.tensors, device)

    def write(self, fields: Mapping[str, Any], groups: Mapping[str, Mapping[str, Tensor]]) -> None:
        """Replace the file, whole or not at all. Other ranks than 0 do nothing."""
        if self.processes.rank:
            return
        settings = {name: self.settings[name] for name in self.binding}
        tensors = {
            f"{group}/{name}": value
            for group, part in groups.items()
            for name, value in part.items()
        }
        write_archive(self.path, self.kind, {"settings": settings, **fields}, tensors)

    def require(self, holds: bool, difference: str = "another model or other data") -> None:
        """Refuse the file on every rank unless something holds on all of them."""
        if not all(self.processes.gather(holds)):
            raise self.foreign(difference)

    def foreign(self, difference: str = "another model or other data") -> ValueError:
        """The error for a file that another run made."""
        return ValueError(
            f"The checkpoint {self.path} was made with {difference}. Repeat the original call to "
            "resume it, or give another path to start afresh."
        )


def run_steps(
    steps: Iterable[int], every: int, save: Callable[[], None], has_result: Callable[[], bool]
) -> bool:
    """Take an optimiser's `steps`, which give their numbers, and say whether Ctrl-C ended them.

    It saves on reaching a multiple of `every`, and at the end. Ctrl-C passes through until
    `has_result`.
    """
    is_interrupted, last = False, None
    try:
        for step in steps:
            if step % every == 0 or (last is not None and step // every > last // every):
                save()
            last = step
    except KeyboardInterrupt:
        if not has_result():
            raise
        is_interrupted = True
    save()
    return is_interrupted


def same_but_for_rounding(saved: Tensor | float, found: Tensor | float, dtype: torch.dtype) -> bool:
    """Whether log densities of a model in `dtype` differ no more than between two processors."""
    one, other = (torch.as_tensor(x, dtype=torch.float64, device="cpu") for x in (saved, found))
    tolerances = _RELATIVE[dtype], _ABSOLUTE[dtype]
    return one.shape == other.shape and torch.allclose(one, other, *tolerances)
