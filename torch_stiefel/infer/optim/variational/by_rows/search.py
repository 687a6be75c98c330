"""Maximising the profile: first on a subset of the rows, and then by passes through them all."""

import copy
import math
import statistics
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stiefel._utils.random import seeded
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.lbfgs import History, Point, iterates
from torch_stiefel.infer.optim.minibatches import stream_seed
from torch_stiefel.infer.optim.objective import Objective, Stream
from torch_stiefel.infer.optim.rows import TABLE
from torch_stiefel.infer.optim.variational.by_rows.gaussians import RowGaussians, block_size
from torch_stiefel.infer.optim.variational.by_rows.profile import Place, Profile
from torch_stiefel.infer.optim.variational.by_rows.response import corrected
from torch_stiefel.infer.optim.variational.draws import Approximation
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.start import Start

_SUBSET_ROWS, _MOST_BATCHES = 4096, 32
_USUAL_ON_SUBSET, _USUAL_PASSES, _GRADIENTS_PER_STEP = 200, 20, 4
_FEWEST_PAIRS = {True: 8, False: 4}  # Of fixed draws. Their errors matter more in a small table.
_ROUND, _RECENT, _MOST_STALLS = 10, 3, 3
_FIRST_NEWTON_STEPS = 30
_PROBES, _LAST_PROBES = 32, 256
_MEMORY = 30
_MOST_DENSE, _DENSE_PER_ROUND = 2048, 256  # Coordinates for which the curvature is a matrix.
_FAR, _NEAR = 1.0, 0.3  # Changes above which the history, and the curvature, go stale in a round.
_PATIENT_ROUNDS = 10
_LONGEST_SHIFT = 3.0  # In the same charts, as a root mean square in standard deviations.
_SOFT_DIRECTIONS = 50  # A round's gain is taken to lie in so few.
_ROW_SLACK = 3.0


class RowState(NamedTuple):
    """A fit after some rounds. Its rows are those of the subset, or all."""

    step: int
    place: Place
    history: History
    rounds: int = 0
    change: float = math.inf
    slack: float = 1.0  # For the next solution of the rows: about the gradient's length.
    stalls: int = 0  # Rounds in a row that have gained nothing.

    @property
    def is_stalled(self) -> bool:
        return self.stalls >= _MOST_STALLS


class RowSearch:
    """The fit from the start that has the best ELBO once it is near the data.

    Attributes:
        num_draws: In one evaluation of the model.
        gradients: About how many of those there will be.
        subset: The profile on some batches of rows, which is `whole` if there are no more.
        state: The fit that is under way.
        elbos: Those of the starts.
    """

    def __init__(
        self,
        objective: Objective,
        centres: list[Centre],
        init: Mapping[str, Tensor],
        settings: dict[str, Any],
    ) -> None:
        sites = objective.rows
        assert sites is not None
        self.objective, self.centres, self.init = objective, centres, init
        self._block = block_size(sites.size, sites.width)
        is_small = _subset_size(objective) == sites.size
        fewest = max(self._block, _FEWEST_PAIRS[is_small], settings["num_particles"] // 2)
        pairs = fewest + fewest % 2
        self.settings, options = settings, (self._block, pairs)
        # The starts take one pair at a time, and on a CPU so does the rest at little loss.
        self.num_draws = 2 if sites.device.type == "cpu" else 2 * pairs
        self.gradients = _GRADIENTS_PER_STEP * usual_steps(objective) * 2 * pairs // self.num_draws
        indices = torch.arange(sites.size, device=sites.device)
        self.subset = self.whole = Profile(objective, indices, *options)
        if (count := _subset_size(objective)) < sites.size:
            generator = objective.generator(Stream.ROWS)
            chosen = torch.randperm(sites.size, generator=generator, device=sites.device)[:count]
            self.subset = Profile(objective, chosen, *options)
        self.state: RowState | None = None
        self.elbos: list[float] = []

    def steps(self) -> Iterator[RowState]:
        """The state after each round."""
        settings = self.settings
        if self.state is None:
            self.state = self._best_start()
        while self.state.step < settings["max_steps"]:
            state, is_whole = self.state, self._is_whole(self.state.place)
            if state.change < settings["tolerance"] or state.is_stalled:
                if is_whole:
                    return
                state = state._replace(place=self._extended(state.place), change=0.0, stalls=0)
            self.state = self._round(state, settings["max_steps"], settings["tolerance"])
            yield self.state

    def best(self) -> RowState | None:
        """What to return after an interruption."""
        return self.state

    def fits(self, state: RowState) -> bool:
        """Whether a saved state has the rows of one of the profiles."""
        return len(state.place.rows.mean) in (len(self.subset.indices), len(self.whole.indices))

    def has_result(self) -> bool:
        return self.state is not None and self.state.step > 0

    def approximation(self) -> Approximation:
        """With all the rows, and with more exact scales."""
        assert self.state is not None
        place = self.state.place
        place = place if self._is_whole(place) else self._extended(place)
        return _approximation(self.whole.rescaled(place, _LAST_PROBES))

    def on_one_batch(self) -> tuple[Approximation, Values]:
        """The fit under way and the indices of subsampled plates, at which to check the route."""
        assert self.state is not None and self.objective.rows is not None
        place, sites, indices = self.state.place, self.objective.rows, self.objective.indices(1)
        places = self.subset.indices[: sites.batch_size]
        if sites.plate in indices:
            indices[sites.plate] = places
        rows = place.rows.take(places if self._is_whole(place) else slice(len(places)))
        return _approximation(place._replace(rows=rows)), indices

    def corrected(self, fit: Approximation, names: list[str]) -> Approximation | None:
        """The fit with linear response in those sites, unless that fails."""
        assert self.state is not None
        return corrected(fit, self.subset, self.state.place, self.state.history, names)

    def _is_whole(self, place: Place) -> bool:
        return len(place.rows.mean) == len(self.whole.indices)

    def _best_start(self) -> RowState:
        places, elbos = [], []
        for number, centre in enumerate(self.centres):
            with seeded(stream_seed(self.objective.seed, Stream.START, number)):
                place = self._first_place(centre)
            solved = self.subset(place, 1.0, _FIRST_NEWTON_STEPS)
            places.append(place._replace(rows=solved.rows))
            elbos.append(solved.elbo.nan_to_num(-math.inf, -math.inf, -math.inf).item())
        self.elbos, place = elbos if len(elbos) > 1 else [], places[elbos.index(max(elbos))]
        return RowState(0, place, History(place.point, _MEMORY))

    def _first_place(self, centre: Centre) -> Place:
        part, table = self.objective.with_table(self.subset.indices), centre.values[TABLE]
        centre = centre.within(part.space, **{TABLE: table[self.subset.indices]})
        start = Start.near(part, centre, self.init)
        centre, table = start.centre.within(self.objective.space), start.centre.values[TABLE]
        scales = start.scale * part.weights(start.centre).sqrt()
        scale, of_rows = scales.split([centre.space.size, table.numel()])
        return Place.at(centre, scale, RowGaussians.independent(table, of_rows, self._block))

    def _extended(self, place: Place) -> Place:
        """The other rows start from the subset's average, and from its narrowest."""
        known, count = place.rows, len(self.whole.indices)
        starts = known.mean.mean(0), known.scale.amin(0).diag_embed()
        mean, root = (x.expand(count, *x.shape).clone() for x in starts)
        mean[self.subset.indices], root[self.subset.indices] = known
        place = place._replace(rows=RowGaussians(mean, root))
        return place._replace(rows=self.whole(place, 1.0, _FIRST_NEWTON_STEPS).rows)

    def _refreshed(self, state: RowState, profile: Profile) -> tuple[Place, History]:
        """The charts, scales and curvature, brought up to date unless the fit is near its end.

        The fixed draws change with the first two, so a fit that kept them current would wander.
        """
        place, history = state.place, copy.deepcopy(state.history)
        is_near = state.change < _NEAR * (1 + state.rounds / _PATIENT_ROUNDS)
        if is_near and place.point.square().mean().sqrt() < _LONGEST_SHIFT:
            return place, history
        place = profile.rescaled(place, _PROBES)
        history.rescale(place.scale / state.place.scale)
        size = len(place.scale)
        is_due = size <= _MOST_DENSE and not state.rounds % -(-size // _DENSE_PER_ROUND)
        if is_due and profile is self.subset:
            history = History(place.point, _MEMORY) if state.change > _FAR else history
            history.preconditioner = profile.inverse_curvature(place)
        return place, history

    def _round(self, state: RowState, max_steps: int, tolerance: float) -> RowState:
        """Some steps of L-BFGS."""
        profile = self.whole if self._is_whole(state.place) else self.subset
        place, history = self._refreshed(state, profile)
        best = latest = profile(place, state.slack)
        point = Point(place.point, best.elbo, best.gradient)

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal latest
            slack = max(point.gradient.norm().item(), tolerance / 3)
            latest = profile(place._replace(rows=best.rows, point=x), slack)
            return latest.elbo, latest.gradient

        longest = (place.centre.reach() / place.scale).double()
        rounding = 8 * torch.finfo(place.scale.dtype).eps * abs(best.elbo.item()) + tolerance
        count = min(_ROUND, max(-(-(max_steps - state.step) // profile.steps), 1))
        gains = []
        for reached in islice(iterates(evaluate, point, longest, rounding, history), count):
            # From the gradients, since the densities can round too much.
            step, gradient = reached.position - point.position, reached.gradient + point.gradient
            gains.append(abs((step @ gradient).item()) / 2)
            best, point = latest if step.any() else best, reached
            per_round = _ROUND * statistics.mean(gains[-_RECENT:])
            moved = math.sqrt(2 * per_round / min(len(step), _SOFT_DIRECTIONS))
            left = abs((point.gradient @ history.direction(point.gradient)).item())
            change = max(moved, math.sqrt(left / len(step)), best.row_gradient / _ROW_SLACK)
            if len(gains) >= _RECENT and change < tolerance / 3:
                break
        is_defined = math.isfinite(left + best.elbo.item())
        return RowState(
            state.step + len(gains) * profile.steps,
            place._replace(rows=best.rows, point=point.position),
            history,
            state.rounds + 1,
            change if is_defined else math.inf,
            max(point.gradient.norm().item(), tolerance / 3) if is_defined else 1.0,
            state.stalls + 1 if moved < tolerance else 0,
        )


def usual_steps(objective: Objective) -> int:
    """About how many batches a fit takes."""
    assert objective.rows is not None
    rows = _USUAL_ON_SUBSET * _subset_size(objective) + _USUAL_PASSES * objective.rows.size
    return rows // objective.rows.batch_size


def _subset_size(objective: Objective) -> int:
    """The number of rows that stand for all of them, where a curvature or a start is enough."""
    sites = objective.rows
    assert sites is not None
    batches = min(-(-_SUBSET_ROWS // sites.batch_size), _MOST_BATCHES)
    return sites.size if 2 * batches * sites.batch_size > sites.size else batches * sites.batch_size


def _approximation(place: Place) -> Approximation:
    centre, scale, rows, _ = place.recentred()
    return Approximation(Gaussian(centre, scale, scale.new_empty(len(scale), 0)), rows)
