"""Saving a variational fit part-way, and taking it up again."""

import math
from functools import partial
from typing import Any

import torch

from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.variational.ascent import Averages, Iterate, OptimiserState
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.restarts import Search
from torch_stiefel.infer.optim.variational.row_gaussians import RowGaussians
from torch_stiefel.infer.optim.variational.run import State
from torch_stiefel.infer.optim.variational.windows import Window
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.archive import PathLike
from torch_stiefel.infer.results.checkpoint import CheckpointFile, same_but_for_rounding

# The other settings only say where to start, when to stop or what to return.
_PATH_SETTINGS = ("seed", "guide_rank", "num_particles", "learning_rate")


class VariationalCheckpoint(CheckpointFile):
    """A file that belongs to one model, one data set and one path of the optimiser.

    It knows the model and data again by the log density at the saved mean.
    """

    def __init__(self, path: PathLike, settings: dict[str, Any], processes: Processes) -> None:
        super().__init__(path, "variational checkpoint", settings, _PATH_SETTINGS, processes)

    @property
    def is_without_rows(self) -> bool:
        """Whether it holds a fit in which no sites were kept apart by rows."""
        return bool(self.fields) and "rows/mean" not in self.tensors

    def resume(self, search: Search) -> None:
        """Put the search where the file has it, if the file belongs to this problem."""
        saved, given = self.fields.get("num_starts"), len(search.centres)
        self.require(saved in (None, given), f"{saved} different starts, not {given}")
        objective, start = search.objective, search.centres[0].within(search.objective.space)
        search.state = state = self._state(objective, start)
        search.elbos = self.fields.get("elbos", [])
        search.optima = self.fields.get("optima", [None] * (len(search.elbos) + 1))
        if "layout" in self.fields:
            found = _density(objective, state.centre, state.rows)
            self.require(same_but_for_rounding(self.fields["density"], found, start.space.dtype))
        else:
            _resume_from_0_1(search, state, self.fields["first_density"])

    def _state(self, objective: Objective, start: Centre) -> State:
        fields, group = self.fields, partial(self.group, device=start.space.device)
        self.require(fields["sites"] == _sites(objective))

        def centre(name: str) -> Centre:
            return Centre.of(start.space, group(f"{name}.values"), group(f"{name}.signs"))

        # Before 0.3 the charts moved at every step, and so nothing was shifted in them.
        unshifted = {"shift": torch.zeros_like(start.position)}
        iterate = Iterate(
            **unshifted | group("iterate"),
            optimiser=OptimiserState(**group("pace")),
            averages=Averages(**unshifted | group("window")),
        )
        place = fields["window"], fields["length"], group("window.values")
        return State(
            fields["step"],
            centre("iterate"),
            iterate,
            Window(*place, fields.get("stride", 1), fields.get("is_current", True)),
            Gaussian(centre("average"), **group("average")),
            math.inf if fields["unrest"] is None else fields["unrest"],
            fields["failures"],
            fields.get("hold", 0),
            None if self.is_without_rows else RowGaussians(**group("rows")),
        )

    def save(self, search: Search) -> None:
        """Every rank must call it."""
        objective, state = search.objective, search.state
        if state is None:
            return
        iterate, window, average = state.iterate, state.window, state.average
        groups = {
            "iterate": {"shift": iterate.shift, "scale": iterate.scale, "factor": iterate.factor},
            "pace": iterate.optimiser._asdict(),
            "window": iterate.averages._asdict(),
            "window.values": window.values,
            "average": {"scale": average.scale, "factor": average.factor},
            "rows": state.rows._asdict() if state.rows else {},
        }
        for name, centre in (("iterate", state.centre), ("average", average.centre)):
            groups |= {f"{name}.values": centre.values, f"{name}.signs": centre.signs}
        fields = {
            # A run keeps its layout, which tells a ready model the coordinates that it began in.
            "layout": self.fields.get("layout", 3),
            "sites": _sites(objective),
            "density": _density(objective, state.centre, state.rows),
            "faults": objective.evaluator.route.faults,
            "step": state.step,
            "failures": state.failures,
            "hold": state.hold,
            "unrest": state.change if state.change < math.inf else None,
            "window": window.number,
            "length": window.length,
            "stride": window.stride,
            "is_current": window.is_current,
            "num_starts": len(search.centres),
            "elbos": search.elbos,
            "optima": search.optima,
        }
        self.write(fields, groups)


def _resume_from_0_1(search: Search, state: State, first_density: float) -> None:
    """That version chose its start before the first step, and saved the density there.

    The start may since have moved. The data may have changed instead, so the fit must then settle
    anew on those that it is given now.
    """
    del search.centres[1:]
    found = _density(search.objective, search.centres[0], None)
    if not same_but_for_rounding(first_density, found, state.centre.space.dtype):
        fresh = State.at_rest(Gaussian(state.centre, state.iterate.scale, state.iterate.factor))
        search.state = fresh._replace(step=state.step, average=state.average)


def _sites(objective: Objective) -> list[str]:
    shapes = objective.rows.shapes() if objective.rows else {}
    sites = objective.density.space.sites
    return [f"{x.name} {list(shapes.get(x.name, x.shape))} {x.dtype}" for x in sites]


def _density(objective: Objective, centre: Centre, rows: RowGaussians | None) -> float:
    position = centre.position
    if rows and objective.rows:
        batch = rows.take(objective.indices(0).get(objective.rows.plate, slice(None)))
        position = torch.cat([position, batch.mean.flatten()])
    return objective.average(objective.target(centre, 0)(position[None])[0]).item()
