"""Saving a variational fit part-way, and taking it up again."""

import math
from functools import partial
from typing import Any

from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.variational.ascent import OptimiserState
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.restarts import Search
from torch_stiefel.infer.optim.variational.run import State
from torch_stiefel.infer.optim.variational.windows import Window
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.archive import PathLike
from torch_stiefel.infer.results.checkpoint import CheckpointFile, same_but_for_rounding

# The other settings only say where to start, when to stop or what to return.
_PATH_SETTINGS = ("seed", "guide_rank", "num_particles", "learning_rate")
_WINDOW_TENSORS = ("variance", "factor", "slope", "failures")


class VariationalCheckpoint(CheckpointFile):
    """A file that belongs to one model, one data set and one path of the optimiser.

    It knows the model and data again by the log density at the saved mean.
    """

    def __init__(self, path: PathLike, settings: dict[str, Any], processes: Processes) -> None:
        super().__init__(path, "variational checkpoint", settings, _PATH_SETTINGS, processes)

    def resume(self, search: Search) -> None:
        """Put the search where the file has it, if the file belongs to this problem."""
        saved, given = self.fields.get("num_starts"), len(search.centres)
        self.require(saved in (None, given), f"{saved} different starts, not {given}")
        search.state = self._state(search.objective, search.centres[0])
        search.elbos = self.fields.get("elbos", [])
        if saved is None:  # Version 0.1 chose its start before the first step.
            del search.centres[1:]

    def _state(self, objective: Objective, start: Centre) -> State:
        fields, dtype = self.fields, start.space.dtype
        self.require(fields["sites"] == _sites(start))
        group = partial(self.group, device=start.space.device)

        def gaussian(name: str) -> Gaussian:
            centre = Centre(start.space, group(f"{name}.values"), group(f"{name}.signs"))
            return Gaussian(centre, **group(name))

        state = State(
            fields["step"],
            gaussian("iterate"),
            OptimiserState(**group("pace")),
            Window(fields["window"], fields["length"], group("window.values"), **group("window")),
            gaussian("average"),
            math.inf if fields["unrest"] is None else fields["unrest"],
            fields["failures"],
            fields.get("hold", 0),
        )
        if "layout" in fields:
            found = _density(objective, state.iterate.centre)
            self.require(same_but_for_rounding(fields["density"], found, dtype))
        elif not same_but_for_rounding(fields["first_density"], _density(objective, start), dtype):
            # Version 0.1 saved the density at a start that may since have moved. The data may
            # have changed instead, so the fit must settle anew on those that it is given now.
            window = Window.empty(0, state.iterate)
            return state._replace(window=window, change=math.inf)
        return state

    def save(self, search: Search) -> None:
        """Every rank must call it."""
        objective, state = search.objective, search.state
        if state is None:
            return
        groups = {"pace": state.optimiser._asdict(), "window.values": state.window.values}
        groups["window"] = {name: getattr(state.window, name) for name in _WINDOW_TENSORS}
        for name, gaussian in (("iterate", state.iterate), ("average", state.average)):
            groups[name] = {"scale": gaussian.scale, "factor": gaussian.factor}
            groups[f"{name}.values"] = gaussian.centre.values
            groups[f"{name}.signs"] = gaussian.centre.signs
        centre = state.iterate.centre
        # A run keeps its layout, which tells a ready model the coordinates that it began in.
        layout = self.fields.get("layout", 3)
        fields = {"layout": layout, "sites": _sites(centre), "density": _density(objective, centre)}
        fields |= {"step": state.step, "failures": state.failures, "hold": state.hold}
        fields |= {"window": state.window.number, "length": state.window.length}
        fields["unrest"] = state.change if state.change < math.inf else None
        self.write(fields | {"num_starts": len(search.centres), "elbos": search.elbos}, groups)


def _sites(centre: Centre) -> list[str]:
    return [f"{site.name} {list(site.shape)} {site.dtype}" for site in centre.space.sites]


def _density(objective: Objective, centre: Centre) -> float:
    return objective.average(objective.target(centre, 0)(centre.position[None])[0]).item()
