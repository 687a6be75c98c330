"""Saving a variational fit part-way, and taking it up again."""

import math
from functools import partial
from typing import Any

import torch

from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.lbfgs import History
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.variational.ascent import Averages, Iterate, OptimiserState
from torch_stiefel.infer.optim.variational.by_rows.gaussians import RowGaussians
from torch_stiefel.infer.optim.variational.by_rows.profile import Place
from torch_stiefel.infer.optim.variational.by_rows.search import RowSearch, RowState
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.old_releases import resume_from_0_1, upgrade
from torch_stiefel.infer.optim.variational.restarts import Search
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

    def resume(self, search: Search | RowSearch) -> None:
        """Put the search where the file has it, if the file belongs to this problem."""
        objective, start = search.objective, search.centres[0].within(search.objective.space)
        if self.is_without_rows:
            upgrade(self, start.position)
        fields, space = self.fields, start.space
        saved, given = fields.get("num_starts"), len(search.centres)
        self.require(saved in (None, given), f"{saved} different starts, not {given}")
        self.require(fields["sites"] == _sites(objective))
        self.require(self.is_without_rows == isinstance(search, Search))
        search.elbos = fields["elbos"]
        if isinstance(search, RowSearch):
            search.state = self._row_state(space)
            self.require(search.fits(search.state), "another subsample_size")
        else:
            search.state = self._state(space)
            search.optima = fields["optima"]
            if "layout" not in fields:
                return resume_from_0_1(search, search.state, fields["first_density"])
        return self.require(same_but_for_rounding(fields["density"], _density(search), space.dtype))

    def save(self, search: Search | RowSearch) -> None:
        """Every rank must call it."""
        if (state := search.state) is None:
            return
        fields, groups = _of_rows(state) if isinstance(state, RowState) else _of_steps(state)
        fields |= {
            # A run keeps its layout, which tells a ready model the coordinates that it began in.
            "layout": self.fields.get("layout", 3),
            "sites": _sites(search.objective),
            "density": _density(search),
            "faults": search.objective.evaluator.route.faults,
            "step": state.step,
            "unrest": state.change if state.change < math.inf else None,
            "num_starts": len(search.centres),
            "elbos": search.elbos,
            "optima": search.optima if isinstance(search, Search) else [],
        }
        self.write(fields, groups)

    @property
    def _change(self) -> float:
        return math.inf if self.fields["unrest"] is None else self.fields["unrest"]

    def _centre(self, name: str, space: Space) -> Centre:
        values, signs = (self.group(f"{name}.{x}", space.device) for x in ("values", "signs"))
        return Centre.of(space, values, signs)

    def _state(self, space: Space) -> State:
        fields, group = self.fields, partial(self.group, device=space.device)
        centre = self._centre("iterate", space)
        iterate = Iterate(
            **group("iterate"),
            optimiser=OptimiserState(**group("pace")),
            averages=Averages(**group("window")),
        )
        place = fields["window"], fields["length"], group("window.values")
        return State(
            fields["step"],
            centre,
            iterate,
            Window(*place, fields["is_current"]),
            Gaussian(self._centre("average", space), **group("average")),
            self._change,
            fields["failures"],
            fields["hold"],
        )

    def _row_state(self, space: Space) -> RowState:
        fields, group = self.fields, partial(self.group, device=space.device)
        rows = RowGaussians(**group("rows"))
        place = Place(self._centre("iterate", space), rows=rows, **group("iterate"))
        history = History(place.point)
        vars(history).update(group("history"), count=fields["pairs"])
        counts = fields["rounds"], self._change, fields["slack"], fields["stalls"]
        return RowState(fields["step"], place, history, *counts)


def _of_steps(state: State) -> tuple[dict[str, Any], dict[str, Values]]:
    iterate, window, average = state.iterate, state.window, state.average
    groups = {
        "iterate": {"shift": iterate.shift, "scale": iterate.scale, "factor": iterate.factor},
        "pace": iterate.optimiser._asdict(),
        "window": iterate.averages._asdict(),
        "window.values": window.values,
        "average": {"scale": average.scale, "factor": average.factor},
    }
    fields = {"failures": state.failures, "hold": state.hold, "is_current": window.is_current}
    fields |= {"window": window.number, "length": window.length}
    return fields, groups | _of_centre("iterate", state.centre) | _of_centre(
        "average", average.centre
    )


def _of_rows(state: RowState) -> tuple[dict[str, Any], dict[str, Values]]:
    centre, scale, rows, point = state.place
    history = {name: x for name, x in vars(state.history).items() if torch.is_tensor(x)}
    groups = {
        "iterate": {"scale": scale, "point": point},
        "rows": rows._asdict(),
        "history": history,
    }
    fields = {"rounds": state.rounds, "slack": state.slack, "stalls": state.stalls}
    return fields | {"pairs": state.history.count}, groups | _of_centre("iterate", centre)


def _of_centre(name: str, centre: Centre) -> dict[str, Values]:
    return {f"{name}.values": centre.values, f"{name}.signs": centre.signs}


def _sites(objective: Objective) -> list[str]:
    shapes = objective.rows.shapes() if objective.rows else {}
    sites = objective.density.space.sites
    return [f"{x.name} {list(shapes.get(x.name, x.shape))} {x.dtype}" for x in sites]


def _density(search: Search | RowSearch) -> float:
    if isinstance(search, Search):
        assert search.state is not None
        return search.objective.height(search.state.centre)
    ((centre, *_), rows, _), indices = search.on_one_batch()
    assert rows is not None
    position = torch.cat([centre.position, rows.mean.flatten()])
    return search.objective.on(centre, indices)(position[None])[0].item()
