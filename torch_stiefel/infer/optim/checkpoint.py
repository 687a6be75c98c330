"""Saving a variational fit part-way, and taking it up again."""

import math
from functools import partial
from typing import Any

import torch

from torch_stiefel.infer.optim.ascent import Pace
from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.gaussian import Gaussian
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.run import State
from torch_stiefel.infer.optim.windows import Window
from torch_stiefel.infer.results.archive import PathLike
from torch_stiefel.infer.results.checkpoint import CheckpointFile

# The other settings only say when to stop or what to return, so a resumed run may change them.
_PATH_SETTINGS = ("seed", "guide_rank", "num_particles", "learning_rate", "num_starts")
_WINDOW_TENSORS = ("variance", "factor", "slope", "failures")


class VariationalCheckpoint(CheckpointFile):
    """A file that belongs to one model, one data set, one start and one path of the optimiser."""

    def __init__(self, path: PathLike, settings: dict[str, Any]) -> None:
        super().__init__(path, "variational checkpoint", settings, _PATH_SETTINGS)
        self._problem: dict[str, Any] = {}

    def resume(self, objective: Objective, start: Centre) -> State | None:
        """The saved state, or None if there is no file yet. Call it before `save`."""
        density = objective.average(objective.target(start, 0)(start.position[None])[0]).item()
        sites = [f"{site.name} {list(site.shape)} {site.dtype}" for site in start.space.sites]
        self._problem = {"sites": sites, "first_density": density}
        fields = self.fields
        if not fields:
            return None
        rounding = 100 * torch.finfo(start.space.dtype).eps
        if fields["sites"] != sites or not math.isclose(
            fields["first_density"], density, rel_tol=rounding
        ):
            raise self.foreign()

        group = partial(self.group, device=start.space.device)

        def gaussian(name: str) -> Gaussian:
            centre = Centre(start.space, group(f"{name}.values"), group(f"{name}.signs"))
            return Gaussian(centre, **group(name))

        return State(
            fields["step"],
            gaussian("iterate"),
            Pace(**group("pace")),
            Window(fields["window"], fields["length"], group("window.values"), **group("window")),
            gaussian("average"),
            math.inf if fields["unrest"] is None else fields["unrest"],
            fields["failures"],
        )

    def save(self, state: State) -> None:
        groups = {"pace": state.pace._asdict(), "window.values": state.window.values}
        groups["window"] = {name: getattr(state.window, name) for name in _WINDOW_TENSORS}
        for name, gaussian in (("iterate", state.iterate), ("average", state.average)):
            groups[name] = {"scale": gaussian.scale, "factor": gaussian.factor}
            groups[f"{name}.values"] = gaussian.centre.values
            groups[f"{name}.signs"] = gaussian.centre.signs
        fields = self._problem | {"step": state.step, "failures": state.failures}
        fields |= {"window": state.window.number, "length": state.window.length}
        fields["unrest"] = state.unrest if state.unrest < math.inf else None
        self.write(fields, groups)
