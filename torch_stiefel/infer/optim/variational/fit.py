"""`approximate`: variational inference on any Pyro model, with nothing to tune."""

import contextlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_stiefel._utils.modes import isolated
from torch_stiefel._utils.warnings import (
    ApproximationWarning,
    ConvergenceWarning,
    warn,
    warn_and_note,
)
from torch_stiefel.infer.density.checks import listed
from torch_stiefel.infer.optim.audit import choose_route, route_passes
from torch_stiefel.infer.optim.objective import FILLER, Objective, Stream
from torch_stiefel.infer.optim.output import Output
from torch_stiefel.infer.optim.starts import WarmStart
from torch_stiefel.infer.optim.variational.by_rows.search import RowSearch, RowState, usual_steps
from torch_stiefel.infer.optim.variational.checkpoint import VariationalCheckpoint
from torch_stiefel.infer.optim.variational.draws import Approximation
from torch_stiefel.infer.optim.variational.response import small_sites
from torch_stiefel.infer.optim.variational.restarts import Search, elbo_of
from torch_stiefel.infer.optim.variational.run import State
from torch_stiefel.infer.options import advice, checked
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.archive import PathLike
from torch_stiefel.infer.results.checkpoint import run_steps
from torch_stiefel.infer.results.labels import Labels
from torch_stiefel.infer.results.posterior import Posterior

_NUM_SAMPLES, _FEWEST_SAMPLES, _MOST_ROW_ENTRIES = 1000, 2, 2**25
_MAX_STEPS, _MOST_TIMES_USUAL = 10_000, 10
_CHECKED_DRAWS, _FEWEST_CHECKED, _CHECKED_ENTRIES = 6, 3, 2**20
_DRAWS_FOR_WALLS, _MOST_IMPOSSIBLE = 128, 0.5
_EARLY_CHECK = 300  # The step at which a long fit first has its route checked.
_REMEDIES = {
    "max_steps": "raise max_steps or num_particles",
    "batches": "take larger batches",
    "init": "pass a better init",
}
_STALLED = (
    "It has stopped improving, as happens where the density has kinks or is not defined. Raise "
    "num_particles, or use smooth distributions for the rows' latent sites."
)


class _WrongRouteError(Exception):
    """The route differs from the model at the fit's draws."""


@isolated
def approximate(
    model: Callable[..., object],
    *args: Any,
    num_samples: int | None = None,
    guide_rank: int = 0,
    num_particles: int = 2,
    learning_rate: float = 0.5,
    tolerance: float = 0.1,
    max_steps: int | None = None,
    linear_response: bool = True,
    seed: int | None = None,
    progress: bool = True,
    model_kwargs: Mapping[str, Any] | None = None,
    init: Mapping[str, Tensor] | None = None,
    num_starts: int = 4,
    align: bool = False,
    thin: int = 1,
    keep: Collection[str] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 200,
    distributed: bool = False,
    compile: bool | str = "auto",
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> Posterior:
    """Fit a Gaussian on the manifold to the posterior until it stops changing, and draw from it.

    A plate with a `subsample_size` gets a new minibatch at each step. One such plate may hold
    latent sites: each of its rows gets a Gaussian of its own, and a step costs only its batch. The
    draws are approximate: their means may be biased, and the intervals of frames and of large
    sites may be too narrow.

    Args:
        model: A Pyro model. Discrete sites that are marked for enumeration are summed out.
        args: Its positional arguments.
        num_samples: Independent draws to return. By default 1000, or as many as keep those of a
            subsampled plate's latent sites within 2²⁵ numbers.
        guide_rank: The rank of the covariance that couples all coordinates; 0 for mean-field.
        num_particles: Draws in each step, an even number, since they come in mirrored pairs.
        learning_rate: The first step size, in posterior standard deviations. It decays.
        tolerance: Stop when the fit moves less than this many standard deviations, in root mean
            square, from one window of steps to the next.
        max_steps: Stop here in any case, with a `ConvergenceWarning`. By default 10000, or more
            where a subsampled plate of latent sites has many batches, each of which is a step.
        linear_response: Correct the spread of the smallest sites, up to 64 coordinates in all.
        seed: The same seed gives the same draws. By default one is taken from torch's generator.
        progress: Show a progress bar.
        model_kwargs: The model's keyword arguments.
        init: Starting values for some sites, each of the site's shape or with a leading dimension
            of `num_starts`. Other sites start at random.
        num_starts: Fit roughly from this many starts, and finish the fit with the best ELBO. An
            `init` with one value for every site is a single start.
        align: Undo the model's symmetries in the signs and the order of each frame's columns.
        thin: Return only `num_samples // thin` draws.
        keep: The sites to return; by default all. Draws that would fill more than a third of the
            memory are refused before the fit starts.
        checkpoint: A file to save progress to. If it exists, the same call resumes from it and
            gives the draws of an unbroken run.
        checkpoint_every: Steps between saves.
        distributed: Average each gradient over the ranks of `torch.distributed`, each on its own
            rows. Every rank must make the same call, and every rank gets the draws.
        compile: As in `infer.sample`. "auto" compiles the model only if the work ahead repays it.
        dims: Names for the sites' dimensions, as in `infer.sample`.
        coords: Labels along those.

    Returns:
        A `Posterior` of one chain. Its `info` has "converged", "num_steps", "elbo" with its
        Monte Carlo error "elbo_error", "start_elbos", "route", and "widened", the corrected sites.
    """
    settings = checked(
        num_samples=_NUM_SAMPLES if num_samples is None else num_samples,
        guide_rank=guide_rank,
        num_particles=num_particles,
        learning_rate=learning_rate,
        tolerance=tolerance,
        max_steps=_MAX_STEPS if max_steps is None else max_steps,
        linear_response=linear_response,
        seed=seed,
        num_starts=num_starts,
        thin=thin,
        checkpoint_every=checkpoint_every,
        compile=compile,
    )
    labels = Labels(dims, coords, partial(model, *args, **model_kwargs or {}))
    processes = Processes(distributed)
    file = None if checkpoint is None else VariationalCheckpoint(checkpoint, settings, processes)
    objective = Objective(model, args, model_kwargs, processes, settings["seed"])
    settings["seed"], is_shown = objective.seed, progress and not processes.rank
    output, notes = Output(objective, keep, align), []
    if objective.rows and guide_rank:
        raise ValueError(
            f"guide_rank must be 0, since the subsampled plate {objective.rows.plate!r} holds "
            "latent sites. Linear response couples the small sites."
        )
    if objective.rows and max_steps is None:
        settings["max_steps"] = max(_MAX_STEPS, _MOST_TIMES_USUAL * usual_steps(objective))
    if num_samples is None and _NUM_SAMPLES // thin * output.row_entries > _MOST_ROW_ENTRIES:
        count = max(_MOST_ROW_ENTRIES // output.row_entries, _FEWEST_SAMPLES)
        settings["num_samples"] = thin * count
        notes.append(
            f"There are only {count} draws, since each holds {output.row_entries} latent values of "
            "the rows. For more, pass num_samples, or leave those sites out of keep."
        )
    storage = output.storage(settings["num_samples"] // thin)
    with objective.running():
        search = _fit(objective, init or {}, settings, file, is_shown)
        fit, state = search.approximation(), search.best()
        assert state is not None
        is_whole = bool(fit.gaussian.rank) or not guide_rank
        info: dict[str, Any] = settings | elbo_of(objective, fit.gaussian, num_particles, fit.rows)
        info |= {"converged": is_whole and state.change < tolerance, "num_steps": state.step}
        info |= {"start_elbos": search.elbos, "widened": []}
        info["notes"] = _warn_about(objective, state, info) + notes
        redrawn, is_settled = list(output.conditionals()), info["converged"]
        if linear_response and is_settled:
            corrected = _with_linear_response(search, fit, [*redrawn, FILLER], info)
            fit, is_settled = corrected or fit, corrected is not None
        info["widened"] += redrawn
        info["notes"].append(_note_on_correction(objective, info["widened"]))
        _warn_of_walls(objective, output, fit, info)
        fit.fill(storage, objective, output)
        samples = output.aligned(storage)
    return labels.attach(output.posterior(samples, "vi", info, is_settled))


def _fit(
    objective: Objective,
    init: Mapping[str, Tensor],
    settings: dict[str, Any],
    file: VariationalCheckpoint | None,
    is_shown: bool,
) -> Search | RowSearch:
    """The search at its end, also after Ctrl-C."""
    shapes = {site.name: site.shape for site in objective.density.space.sites}
    shapes |= objective.rows.shapes() if objective.rows else {}
    is_fixed = isinstance(init, WarmStart) or all(
        name in init and torch.as_tensor(init[name]).shape == shape
        for name, shape in shapes.items()
    )
    may_find_rows = not settings["guide_rank"] and not (file and file.is_without_rows)
    count = 1 if is_fixed else max(settings["num_starts"], 1)
    centres = objective.starts(init, count, may_find_rows)
    new_search = partial(
        RowSearch if objective.rows else Search, objective, centres, init, settings
    )
    search, faults = new_search(), file.fields.get("faults") if file else None
    options = {"compile": settings["compile"], "progress": is_shown, "faults": faults}
    choose_route(objective, centres[0], search.num_draws, gradients=search.gradients, **options)
    if file and file.fields:
        file.resume(search)
    # Each failure leads to a slower route, and the model's own code never fails.
    while True:
        with contextlib.suppress(_WrongRouteError):
            _run(search, file, is_shown)
            return search
        search = new_search()


def _run(search: Search | RowSearch, file: VariationalCheckpoint | None, is_shown: bool) -> None:
    def steps() -> Iterator[int]:
        is_checked = False
        with tqdm(desc="Variational fit", disable=not is_shown) as bar:
            for state in search.steps():
                if state.step >= _EARLY_CHECK and not is_checked:
                    is_checked = True
                    _check_route(search)
                bar.set_postfix(change=state.change, refresh=False)
                bar.update()
                yield state.step

    save = partial(file.save, search) if file else lambda: None
    run_steps(steps(), search.settings["checkpoint_every"], save, search.has_result)
    _check_route(search)


def _check_route(search: Search | RowSearch) -> None:
    objective, (fit, indices) = search.objective, search.on_one_batch()
    size = len(fit.gaussian.scale) + (fit.rows.mean.numel() if fit.rows else 0)
    count = min(max(_CHECKED_ENTRIES // size, _FEWEST_CHECKED), _CHECKED_DRAWS)
    draws = fit.flat_draws(count, objective.generator(Stream.DRAW))
    if not route_passes(objective, fit.gaussian.centre, draws, indices):
        raise _WrongRouteError


def _with_linear_response(
    search: Search | RowSearch, fit: Approximation, skipped: list[str], info: dict[str, Any]
) -> Approximation | None:
    """Correct the small sites, and say in `info` how that went."""
    objective = search.objective
    if not (names := small_sites(fit.gaussian.centre.space, skipped)):
        return fit
    if result := search.corrected(fit, names):
        info["widened"] += names
        return result
    remedy = "take larger batches" if objective.is_sampled else "lower the tolerance"
    note = (
        "Linear response failed, since the ELBO is flat or still rising in some direction. Look "
        f"for sites that the data do not identify, or {remedy}."
    )
    warn_and_note(info, note, ApproximationWarning)
    return None


def _warn_of_walls(
    objective: Objective, output: Output, fit: Approximation, info: dict[str, Any]
) -> None:
    if not objective.density.may_have_walls or objective.rows:
        return
    drawn = fit.draw(_DRAWS_FOR_WALLS, objective.generator(Stream.ELBO))
    share, sites = objective.density.walls_at(output.values(fit.gaussian.centre, *drawn))
    if share > _MOST_IMPOSSIBLE:
        raise ValueError(
            f"The variational fit has left the support of {listed(sites)}, whose edge moves with "
            "the latent sites and gives a Gaussian no gradient. Use infer.sample."
        )
    if share:
        note = (
            f"About {share:.0%} of the draws are impossible under {listed(sites)}, since a "
            "Gaussian cannot stop at the edge of a support. Use HMC, or put the limit in a prior."
        )
        warn_and_note(info, note, ApproximationWarning)


def _note_on_correction(objective: Objective, names: list[str]) -> str:
    others = [x.name for x in objective.density.space.sites if x.name not in (*names, FILLER)]
    parts = {"Standard deviations corrected": names, "Not corrected": others}
    return " ".join(f"{label}: {', '.join(x)}." for label, x in parts.items() if x)


def _warn_about(objective: Objective, state: State | RowState, info: dict[str, Any]) -> list[str]:
    """Raise the warnings that a fit deserves, and return them for its summary."""
    notes = []
    if not info["converged"]:
        is_cut_short = state.step < info["max_steps"]
        cause = (
            _STALLED if isinstance(state, RowState) and state.is_stalled else "It was interrupted."
        )
        remedy = advice(_REMEDIES, _REMEDIES if objective.is_sampled else ("max_steps", "init"))
        moved = f": it last moved {state.change:.2g} standard deviations, against a tolerance of "
        detail = f"{moved}{info['tolerance']}" if state.change < math.inf else ""
        notes.append(
            f"The variational fit had not settled after {state.step} steps{detail}. "
            + (cause if is_cut_short else remedy)
        )
    if isinstance(state, State) and state.failures:
        notes.append(
            f"The log density was undefined in {state.failures} of the last steps, so the fit "
            "may be too narrow. Give each site a prior whose support is where the model is defined."
        )
    for note in notes:
        warn(note, ConvergenceWarning)
    return notes
