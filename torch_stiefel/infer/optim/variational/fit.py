"""`approximate`: variational inference on any Pyro model, with nothing to tune."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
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
from torch_stiefel.infer.optim.audit import choose_route, require_gradients, route_passes
from torch_stiefel.infer.optim.objective import FILLER, Objective, Stream
from torch_stiefel.infer.optim.output import Output
from torch_stiefel.infer.optim.starts import WarmStart
from torch_stiefel.infer.optim.variational.checkpoint import VariationalCheckpoint
from torch_stiefel.infer.optim.variational.draws import Approximation
from torch_stiefel.infer.optim.variational.expansion import subset_of
from torch_stiefel.infer.optim.variational.restarts import Search, elbo_of
from torch_stiefel.infer.optim.variational.run import State
from torch_stiefel.infer.optim.variational.stepper import Stepper
from torch_stiefel.infer.optim.variational.windows import window_length
from torch_stiefel.infer.options import advice, checked
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.archive import PathLike
from torch_stiefel.infer.results.checkpoint import run_steps
from torch_stiefel.infer.results.posterior import Posterior

_NUM_SAMPLES, _FEWEST_SAMPLES, _MOST_ROW_ENTRIES = 1000, 2, 2**25
_MAX_STEPS, _MAX_PASSES = 10_000, 300
_GRADIENTS_TO_START, _USUAL_STEPS, _USUAL_PASSES = 100, 300, 1000
_CHECKED_DRAWS, _FEWEST_CHECKED, _CHECKED_ENTRIES = 8, 3, 2**20
_EARLY_CHECK = 300  # The step at which a long fit first has its route checked.
_REMEDIES = {
    "max_steps": "raise max_steps or num_particles",
    "batches": "take larger batches",
    "init": "pass a better init",
}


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
        max_steps: Stop here in any case, with a `ConvergenceWarning`. By default 10000, or 300
            passes through a subsampled plate of latent sites if that is more.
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
    processes = Processes(distributed)
    file = None if checkpoint is None else VariationalCheckpoint(checkpoint, settings, processes)
    objective = Objective(model, args, model_kwargs, processes, settings["seed"])
    settings["seed"], is_shown = objective.seed, progress and not processes.rank
    output, notes = Output(objective, keep, align), []
    if objective.rows and max_steps is None:
        passes = _MAX_PASSES * objective.rows.size // objective.rows.batch_size
        settings["max_steps"] = max(_MAX_STEPS, passes)
    if num_samples is None and _NUM_SAMPLES // thin * output.row_entries > _MOST_ROW_ENTRIES:
        count = max(_MOST_ROW_ENTRIES // output.row_entries, _FEWEST_SAMPLES)
        settings["num_samples"] = thin * count
        notes.append(
            f"There are only {count} draws, since each holds {output.row_entries} latent values of "
            "the rows. For more, pass num_samples, or leave those sites out of keep."
        )
    storage = output.storage(settings["num_samples"] // thin)
    with objective.running():
        state, start_elbos = _fit(objective, init or {}, settings, file, is_shown)
        fit = Approximation(state.best(), state.rows)
        is_whole = bool(fit.gaussian.rank) or not guide_rank
        info: dict[str, Any] = settings | elbo_of(objective, fit.gaussian, num_particles, fit.rows)
        info |= {"converged": is_whole and state.change < tolerance, "num_steps": state.step}
        info |= {"start_elbos": start_elbos, "widened": []}
        info["notes"] = _warn_about(objective, state, info) + notes
        redrawn = list(output.conditionals())
        if linear_response and info["converged"]:
            fit = _with_linear_response(objective, fit, [*redrawn, FILLER], info)
        info["widened"] += redrawn
        info["notes"].append(_note_on_correction(objective, info["widened"]))
        fit.fill(storage, objective, output)
        samples = output.aligned(storage)
    return output.posterior(samples, "vi", info)


def _fit(
    objective: Objective,
    init: Mapping[str, Tensor],
    settings: dict[str, Any],
    file: VariationalCheckpoint | None,
    is_shown: bool,
) -> tuple[State, list[float]]:
    """The last state, also after Ctrl-C, and the ELBO that each start reached."""
    shapes = {site.name: site.shape for site in objective.density.space.sites}
    shapes |= objective.rows.shapes() if objective.rows else {}
    is_fixed = isinstance(init, WarmStart) or all(
        name in init and torch.as_tensor(init[name]).shape == shape
        for name, shape in shapes.items()
    )
    may_find_rows = not settings["guide_rank"] and not (file and file.is_without_rows)
    centres = objective.starts(
        init, 1 if is_fixed else max(settings["num_starts"], 1), may_find_rows
    )
    steps = min(_USUAL_STEPS, settings["max_steps"])
    if rows := objective.rows:
        steps += _USUAL_PASSES * len(subset_of(objective)) // rows.batch_size
    choose_route(
        objective,
        centres[0],
        settings["num_particles"],
        compile=settings["compile"],
        gradients=_GRADIENTS_TO_START * len(centres) + steps,
        progress=is_shown,
        faults=file.fields.get("faults") if file else None,
    )
    search = Search(Stepper(objective, centres[0]), centres, init)
    if file and file.fields:
        file.resume(search)
    # Each failure leads to a slower route, and the model's own code never fails.
    while (state := _run(search, settings, file, is_shown)) is None:
        search = Search(Stepper(objective, centres[0]), centres, init)
    part, gaussian, some = Approximation(state.best(), state.rows).on_subset(objective)
    offset = gaussian.offsets(*gaussian.noise(1, objective.generator(Stream.ELBO)))[0]
    position, scale = gaussian.centre.position + offset, gaussian.scale
    if some:
        start = objective.space.size
        position = torch.cat([position[:start], some.mean.flatten()])
        scale = torch.cat([scale[:start], some.scale.flatten()])
    require_gradients(part, gaussian.centre, position, scale)
    return state, search.elbos


def _run(
    search: Search, settings: dict[str, Any], file: VariationalCheckpoint | None, is_shown: bool
) -> State | None:
    """The last state, or None if the route has turned out to differ from the model."""
    objective = search.objective

    def passes(state: State) -> bool:
        fit = Approximation(state.best(), state.rows)
        size = objective.space.size + (state.rows.mean.numel() if state.rows else 0)
        count = min(max(_CHECKED_ENTRIES // size, _FEWEST_CHECKED), _CHECKED_DRAWS)
        draws = fit.flat_draws(count, objective.generator(Stream.DRAW))
        return route_passes(objective, fit.gaussian.centre, draws)

    def steps() -> Iterator[int]:
        with tqdm(desc="Variational fit", disable=not is_shown) as bar:
            for state in search.steps(settings):
                if state.step == _EARLY_CHECK and not passes(state):
                    raise _WrongRouteError
                bar.set_postfix(change=state.change, refresh=False)
                bar.update()
                yield state.step

    def has_result() -> bool:
        return (best := search.best()) is not None and best.step >= window_length(0)

    save = partial(file.save, search) if file else lambda: None
    try:
        run_steps(steps(), settings["checkpoint_every"], save, has_result)
    except _WrongRouteError:
        return None
    best = search.best()
    assert best is not None
    return best if passes(best) else None


def _with_linear_response(
    objective: Objective, fit: Approximation, skipped: list[str], info: dict[str, Any]
) -> Approximation:
    """Correct the small sites, and say in `info` how that went."""
    num_gradients = info["num_steps"] * info["num_particles"]
    result, names = fit.with_linear_response(objective, skipped, num_gradients)
    if result:
        info["widened"] += names
        return result
    remedy = "take larger batches" if objective.is_sampled else "lower the tolerance"
    note = (
        "Linear response failed, since the ELBO is flat or still rising in some direction. Look "
        f"for sites that the data do not identify, or {remedy}."
    )
    warn_and_note(info, note, ApproximationWarning)
    return fit


def _note_on_correction(objective: Objective, names: list[str]) -> str:
    others = [x.name for x in objective.density.space.sites if x.name not in (*names, FILLER)]
    parts = {"Standard deviations corrected": names, "Not corrected": others}
    return " ".join(f"{label}: {', '.join(x)}." for label, x in parts.items() if x)


def _warn_about(objective: Objective, state: State, info: dict[str, Any]) -> list[str]:
    """Raise the warnings that a fit deserves, and return them for its summary."""
    notes = []
    if not info["converged"]:
        is_cut_short = state.step < info["max_steps"]
        remedy = advice(_REMEDIES, _REMEDIES if objective.is_sampled else ("max_steps", "init"))
        moved = f": it last moved {state.change:.2g} standard deviations, against a tolerance of "
        detail = f"{moved}{info['tolerance']}" if state.change < math.inf else ""
        notes.append(
            f"The variational fit had not settled after {state.step} steps{detail}. "
            + ("It was interrupted." if is_cut_short else remedy)
        )
    if state.failures:
        notes.append(
            f"The log density was undefined in {state.failures} of the last steps, so the fit "
            "may be too narrow. Give each site a prior whose support is where the model is defined."
        )
    for note in notes:
        warn(note, ConvergenceWarning)
    return notes
