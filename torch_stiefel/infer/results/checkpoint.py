"""What the sampler's and the variational engine's checkpoints share."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.archive import (
    PathLike,
    check_writable,
    read_archive,
    tensors_under,
    write_archive,
)


class CheckpointFile:
    """A file that belongs to one model, one data set and one choice of the `binding` settings.

    If the file exists and `settings["seed"]` is None, that is set to the saved seed.
    """

    def __init__(
        self, path: PathLike, kind: str, settings: dict[str, Any], binding: Iterable[str]
    ) -> None:
        check_writable(path)
        self.path, self.kind, self.settings, self.binding = path, kind, settings, tuple(binding)
        self.fields, self.tensors = read_archive(path, kind) if Path(path).exists() else ({}, {})
        if not self.fields:
            return
        saved = self.fields["settings"]
        if settings["seed"] is None:
            settings["seed"] = saved["seed"]
        for name in self.binding:
            if saved.get(name) != settings[name]:
                raise self.foreign(f"{name}={saved.get(name)!r}, not {settings[name]!r}")

    def group(self, name: str, device: torch.device) -> Values:
        """One of the saved groups of tensors."""
        return tensors_under(name, self.tensors, device)

    def write(self, fields: Mapping[str, Any], groups: Mapping[str, Values]) -> None:
        """Replace the file, whole or not at all."""
        settings = {name: self.settings[name] for name in self.binding}
        tensors = {
            f"{group}/{name}": value
            for group, part in groups.items()
            for name, value in part.items()
        }
        write_archive(self.path, self.kind, {"settings": settings, **fields}, tensors)

    def foreign(
        self, difference: str = "another model, other data or other starting values"
    ) -> ValueError:
        """The error for a file that another run made."""
        return ValueError(
            f"The checkpoint {self.path} was made with {difference}. Repeat the original call to "
            "resume it, or give another path to start afresh."
        )
