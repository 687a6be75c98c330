"""Saving a sampler's run part-way, and taking it up again."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.archive import (
    PathLike,
    check_writable,
    read_archive,
    tensors_under,
    write_archive,
)
from torch_stiefel.infer.chains import Tuning
from torch_stiefel.infer.draws import Draws
from torch_stiefel.infer.hmc import State
from torch_stiefel.infer.metric import Metric
from torch_stiefel.infer.target import Target
from torch_stiefel.infer.tuned import Values

_KIND = "sampler checkpoint"


class Progress(NamedTuple):
    """A run after some iterations, warm-up included."""

    iteration: int
    state: State
    tuning: Tuning
    divergences: Tensor  # Since warm-up, thinned transitions included.


class Checkpoint:
    """A file that belongs to one model, one data set and one choice of settings."""

    def __init__(self, path: PathLike, settings: dict[str, Any]) -> None:
        check_writable(path)
        self.path, self.settings = path, settings
        self._fields, self._tensors = read_archive(path, _KIND) if Path(path).exists() else ({}, {})
        if self._fields:
            saved = self._fields["settings"]
            if settings["seed"] is None:
                settings["seed"] = saved["seed"]
            for name, value in settings.items():
                if saved.get(name) != value:
                    raise self._foreign(f"{name}={saved.get(name)!r}, not {value!r}")

    def save(self, progress: Progress, draws: Draws) -> None:
        samples, stats = draws.filled()
        tuning = progress.tuning
        groups = {
            "state": progress.state._asdict(),
            "metric": tuning.metric._asdict(),
            "run": {"step_size": tuning.step_size, "divergences": progress.divergences},
            "axes": tuning.axes,
            "samples": samples,
            "stats": stats,
        }
        tensors = {
            f"{group}/{name}": value
            for group, part in groups.items()
            for name, value in part.items()
        }
        fields = {
            "settings": self.settings,
            "iteration": progress.iteration,
            "length": tuning.length,
        }
        write_archive(self.path, _KIND, fields, tensors)

    def resume(self, target: Target, draws: Draws) -> Progress | None:
        """The saved progress, with its draws put into `draws`; None if there is no file yet."""
        if not self._fields:
            return None

        def group(name: str) -> Values:
            return tensors_under(name, self._tensors, target.space.device)

        state, run, samples = State(**group("state")), group("run"), group("samples")
        space = target.space
        if (
            (state.position.shape[1], state.position.dtype) != (space.size, space.dtype)
            or list(samples) != list(draws.samples)
            or not torch.allclose(
                target(state.position)[0], state.log_density, 100 * torch.finfo(space.dtype).eps
            )
        ):
            raise self._foreign("another model, other data or other starting values")
        draws.restore(samples, group("stats"))
        tuning = Tuning(
            Metric(**group("metric")), run["step_size"], self._fields["length"], group("axes")
        )
        self._tensors = {}
        return Progress(self._fields["iteration"], state, tuning, run["divergences"])

    def _foreign(self, difference: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} was made with {difference}. Repeat the original call to "
            "resume it, or give another path to start afresh."
        )
