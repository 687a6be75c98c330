"""The engine behind `fit(method="vi")`."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._modes import isolated
from torch_stiefel._random import resolve_seed, seeded
from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._warnings import ConvergenceWarning, warn
from torch_stiefel.constraints import is_disconnected
from torch_stiefel.infer.optim.centre import warn_of_one_component
from torch_stiefel.infer.optim.checkpoint import VariationalCheckpoint
from torch_stiefel.infer.optim.gaussian import Gaussian
from torch_stiefel.infer.optim.minibatches import Minibatches
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.run import (
    DRAW_STREAM,
    ELBO_STREAM,
    State,
    ascend,
    generator_for,
)
from torch_stiefel.infer.options import checked
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.archive import PathLike
from torch_stiefel.infer.results.draws import Draws
from torch_stiefel.infer.results.posterior import Posterior

_BLOCK_ENTRIES = 2**22
_ELBO_STEPS = 32


@isolated
def fit_variational(
    model: Callable[..., object],
    *args: Any,
    num_samples: int = 1000,
    guide_rank: int = 0,
    num_particles: int = 2,
    learning_rate: float = 0.5,
    tolerance: float = 0.1,
    max_steps: int = 10_000,
    batches: Minibatches | None = None,
    seed: int | None = None,
    progress: bool = True,
    model_kwargs: Mapping[str, Any] | None = None,
    init: Mapping[str, Tensor] | None = None,
    num_starts: int = 0,
    thin: int = 1,
    keep: Collection[str] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 200,
    distributed: bool = False,
) -> Posterior:
    """Fit the family of `AutoStiefelNormal` until it stops changing, and draw from it.

    Args:
        model: A Pyro model whose latent sites are continuous.
        args: Its positional arguments.
        num_samples: Independent draws to return.
        guide_rank: The rank of the covariance that couples all coordinates; 0 for mean-field.
        num_particles: Draws in each step, an even number, since they come in mirrored pairs.
        learning_rate: The first step size, in posterior standard deviations. It decays.
        tolerance: Stop when the fit moves less than this many standard deviations, in root mean
            square, from one window of steps to the next.
        max_steps: Stop here in any case, with a `ConvergenceWarning`.
        batches: A source of minibatches, each passed to the model as `batch=`.
        seed: The same seed gives the same draws. By default one is taken from torch's generator.
        progress: Show a progress bar.
        model_kwargs: The model's keyword arguments.
        init: Starting values for some sites. Other sites start at random.
        num_starts: First optimise from this many starts, on the first batch, and keep the best.
        thin: Return only `num_samples // thin` draws.
        keep: The sites to return; by default all. Draws that would fill more than a third of the
            memory are refused before the fit starts.
        checkpoint: A file to save progress to. If it exists, the same call resumes from it and
            gives the draws of an unbroken run.
        checkpoint_every: Steps between saves.
        distributed: Share each batch among the ranks of `torch.distributed`. Every rank must make
            the same call, and every rank gets the draws.

    Returns:
        A `Posterior` of one chain. Its `info` has "converged", "num_steps", "elbo" and the Monte
        Carlo error of that, "elbo_error".
    """
    settings = checked(
        num_samples=num_samples,
        guide_rank=guide_rank,
        num_particles=num_particles,
        learning_rate=learning_rate,
        tolerance=tolerance,
        max_steps=max_steps,
        seed=seed,
        num_starts=num_starts,
        thin=thin,
        checkpoint_every=checkpoint_every,
    )
    processes = Processes(distributed)
    file = None if checkpoint is None else VariationalCheckpoint(checkpoint, settings)
    settings["seed"] = seed = processes.agree_on(resolve_seed(settings["seed"]))

    def save(state: State) -> None:
        if file and processes.rank == 0:
            file.save(state)

    with seeded(seed), torch.no_grad():
        objective = Objective(model, args, model_kwargs or {}, batches, processes, seed)
        draws = Draws(objective.space, 1, num_samples // thin, keep)
        with validation_off():
            start = objective.start(init or {}, num_starts)
            state = file.resume(objective, start) if file else None
            if state is None:
                state = State.first(objective, start)
            state = ascend(objective, state, settings, save, progress and processes.rank == 0)
            gaussian = state.best()
            _fill(draws, objective, gaussian)
            info = settings | _elbo(objective, gaussian, num_particles)
        samples = objective.aligned(draws.samples, draws.wanted)
    info |= {"converged": state.unrest < tolerance, "num_steps": state.step}
    info["notes"] = _warn_about(state, info)
    return Posterior(samples, method="vi", dims=objective.tuned.dims, info=info)


def _fill(draws: Draws, objective: Objective, gaussian: Gaussian) -> None:
    centre, generator = gaussian.centre, generator_for(objective, DRAW_STREAM)
    target = objective.target(centre, 0)
    entries = centre.space.size + sum(value.numel() for value in centre.space.derived.values())
    length = next(iter(draws.samples.values())).shape[1]
    block = max(1, _BLOCK_ENTRIES // entries)
    for start in range(0, length, block):
        noise = gaussian.noise(min(block, length - start), generator)
        values = target.values(centre.position + gaussian.offsets(*noise))
        for name, store in draws.samples.items():
            store[0, start : start + block] = values[name]


def _elbo(objective: Objective, gaussian: Gaussian, num_particles: int) -> dict[str, float]:
    centre, generator = gaussian.centre, generator_for(objective, ELBO_STREAM)
    estimates = []
    for step in range(_ELBO_STEPS):
        offsets = gaussian.offsets(*gaussian.noise(num_particles, generator))
        density = objective.target(centre, step)(centre.position + offsets)[0]
        estimates.append((density - gaussian.log_prob(offsets)).mean())
    error, mean = torch.std_mean(objective.average(torch.stack(estimates)))
    # A chart's Jacobian is normalised over its own half of O(n).
    halved = [site for site in centre.space.sites if site.frames and is_disconnected(site.frames)]
    missed = math.log(2) * sum(site.shape[:-2].numel() for site in halved)
    return {"elbo": mean.item() - missed, "elbo_error": error.item() / math.sqrt(_ELBO_STEPS)}


def _warn_about(state: State, info: dict[str, Any]) -> list[str]:
    """Raise the warnings that a fit deserves, and return them for its summary."""
    for site in state.iterate.centre.space.sites:
        warn_of_one_component(site.name, site.frames)
    notes = []
    if not info["converged"]:
        is_cut_short = state.step < info["max_steps"]
        remedy = "Raise max_steps, batch_size or num_particles, or pass a better init."
        moved = f": it last moved {state.unrest:.2g} standard deviations, against a tolerance of "
        detail = f"{moved}{info['tolerance']}" if state.unrest < math.inf else ""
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
