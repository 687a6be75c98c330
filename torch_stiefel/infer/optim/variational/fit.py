"""`approximate`: variational inference on any Pyro model, with nothing to tune."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from torch_stiefel._utils.modes import isolated
from torch_stiefel._utils.random import seeded
from torch_stiefel._utils.warnings import (
    ApproximationWarning,
    ConvergenceWarning,
    warn,
    warn_and_note,
)
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.minibatches import stream_seed
from torch_stiefel.infer.optim.objective import Objective, Stream
from torch_stiefel.infer.optim.variational.checkpoint import VariationalCheckpoint
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.response import corrected, small_sites
from torch_stiefel.infer.optim.variational.restarts import Search, elbo_of
from torch_stiefel.infer.optim.variational.run import State
from torch_stiefel.infer.optim.variational.windows import window_length
from torch_stiefel.infer.options import advice, checked
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.archive import PathLike
from torch_stiefel.infer.results.checkpoint import run_steps
from torch_stiefel.infer.results.draws import Draws
from torch_stiefel.infer.results.posterior import Posterior

_BLOCK_ENTRIES = 2**22
_REMEDIES = {
    "max_steps": "raise max_steps or num_particles",
    "batches": "take larger batches",
    "init": "pass a better init",
}


@isolated
def approximate(
    model: Callable[..., object],
    *args: Any,
    num_samples: int = 1000,
    guide_rank: int = 0,
    num_particles: int = 2,
    learning_rate: float = 0.5,
    tolerance: float = 0.1,
    max_steps: int = 10_000,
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
) -> Posterior:
    """Fit a Gaussian on the manifold to the posterior until it stops changing, and draw from it.

    A plate with a `subsample_size` gets a new minibatch at each step. It may hold observations and
    enumerated sites, but no continuous latent site. The draws are approximate: their means may be
    biased, and the intervals of frames and of large sites may be too narrow.

    Args:
        model: A Pyro model. Discrete sites that are marked for enumeration are summed out.
        args: Its positional arguments.
        num_samples: Independent draws to return.
        guide_rank: The rank of the covariance that couples all coordinates; 0 for mean-field.
        num_particles: Draws in each step, an even number, since they come in mirrored pairs.
        learning_rate: The first step size, in posterior standard deviations. It decays.
        tolerance: Stop when the fit moves less than this many standard deviations, in root mean
            square, from one window of steps to the next.
        max_steps: Stop here in any case, with a `ConvergenceWarning`.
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

    Returns:
        A `Posterior` of one chain. Its `info` has "converged", "num_steps", "elbo" with its
        Monte Carlo error "elbo_error", "start_elbos", and "widened", the corrected sites.
    """
    settings = checked(
        num_samples=num_samples,
        guide_rank=guide_rank,
        num_particles=num_particles,
        learning_rate=learning_rate,
        tolerance=tolerance,
        max_steps=max_steps,
        linear_response=linear_response,
        seed=seed,
        num_starts=num_starts,
        thin=thin,
        checkpoint_every=checkpoint_every,
    )
    processes = Processes(distributed)
    file = None if checkpoint is None else VariationalCheckpoint(checkpoint, settings, processes)
    objective = Objective(model, args, model_kwargs, processes, settings["seed"])
    settings["seed"], is_silent = objective.seed, not progress or processes.rank > 0
    draws = Draws(objective.space, 1, num_samples // thin, keep)
    wanted = draws.wanted
    if align and keep is not None:  # Finding the symmetries takes every latent site.
        latent = [site.name for site in objective.space.sites]
        draws = Draws(objective.space, 1, num_samples // thin, [*wanted, *latent])
    with objective.running():
        with tqdm(desc="Variational fit", disable=is_silent) as bar:
            state, start_elbos = _fit(objective, init or {}, settings, file, bar)
        gaussian = state.best()
        is_whole = bool(gaussian.rank) or not guide_rank
        info: dict[str, Any] = settings | elbo_of(objective, gaussian, num_particles)
        info |= {"converged": is_whole and state.change < tolerance, "num_steps": state.step}
        info |= {"start_elbos": start_elbos, "widened": []}
        info["notes"] = _warn_about(objective, state, info)
        conditionals = objective.conditionals()
        if linear_response and info["converged"]:
            gaussian = _with_linear_response(
                objective, gaussian, small_sites(objective.space, conditionals), info
            )
        info["widened"] += conditionals
        info["notes"].append(_note_on_correction(objective, info["widened"]))
        _fill(draws, objective, gaussian, conditionals)
        samples = objective.aligned(draws.samples, align)
    return objective.posterior(samples, wanted, "vi", info)


def _fit(
    objective: Objective,
    init: Mapping[str, Tensor],
    settings: dict[str, Any],
    file: VariationalCheckpoint | None,
    bar: tqdm,
) -> tuple[State, list[float]]:
    """The last state, also after Ctrl-C, and the ELBO that each start reached."""
    search = Search(objective, init, settings["num_starts"])
    objective.quicken(search.centres[0], settings["num_particles"])
    if file and file.fields:
        file.resume(search)

    def steps() -> Iterator[int]:
        for state in search.steps(settings):
            bar.set_postfix(change=state.change, refresh=False)
            bar.update()
            yield state.step

    def has_result() -> bool:
        return (best := search.best()) is not None and best.step >= window_length(0)

    save = partial(file.save, search) if file else lambda: None
    run_steps(steps(), settings["checkpoint_every"], save, has_result)
    best = search.best()
    assert best is not None
    return best, search.elbos


def _with_linear_response(
    objective: Objective, gaussian: Gaussian, names: list[str], info: dict[str, Any]
) -> Gaussian:
    """Apply linear response to those sites, and say in `info` how that went."""
    if not names:
        return gaussian
    if result := corrected(objective, gaussian, names, info["num_steps"] * info["num_particles"]):
        info["widened"] += names
        return result
    remedy = "take larger batches" if objective.is_sampled else "lower the tolerance"
    note = (
        "Linear response failed, since the ELBO is flat or still rising in some direction. Look "
        f"for sites that the data do not identify, or {remedy}."
    )
    warn_and_note(info, note, ApproximationWarning)
    return gaussian


def _note_on_correction(objective: Objective, names: list[str]) -> str:
    others = [site.name for site in objective.space.sites if site.name not in names]
    parts = {"Standard deviations corrected": names, "Not corrected": others}
    return " ".join(f"{label}: {', '.join(x)}." for label, x in parts.items() if x)


def _fill(
    draws: Draws,
    objective: Objective,
    gaussian: Gaussian,
    conditionals: Mapping[str, Callable[[Values], Tensor]],
) -> None:
    centre, generator = gaussian.centre, objective.generator(Stream.DRAW)
    space, target = centre.space, objective.target(centre, 0)
    entries = space.size + sum(value.numel() for value in space.derived.values())
    length = next(iter(draws.samples.values())).shape[1]
    block = max(1, _BLOCK_ENTRIES // entries)
    with seeded(stream_seed(objective.seed, Stream.DRAW, 1)):
        for start in range(0, length, block):
            noise = gaussian.noise(min(block, length - start), generator)
            values = target.mapped(centre.position + gaussian.offsets(*noise))
            for name, redraw in conditionals.items():
                values[name] = redraw(values)
            if space.derived or target.joint.unmapped:
                values = target.joint.site_values(values)
            for name, store in draws.samples.items():
                store[0, start : start + block] = values[name]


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
