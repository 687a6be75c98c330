"""`sample`: Hamiltonian Monte Carlo on any Pyro model, all chains in one tensor computation."""

import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._modes import isolated
from torch_stiefel._precision import warn_if_reduced_precision
from torch_stiefel._random import resolve_seed, seeded
from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._warnings import ConvergenceWarning, warn
from torch_stiefel.infer.density.preparation import Problem
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import TunedModel
from torch_stiefel.infer.mcmc.chains import Kernel
from torch_stiefel.infer.mcmc.checkpoint import Checkpoint, Progress
from torch_stiefel.infer.mcmc.run import Run
from torch_stiefel.infer.mcmc.warmup import mean_steps
from torch_stiefel.infer.options import checked
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.archive import PathLike
from torch_stiefel.infer.results.diagnostics import warn_about_mixing
from torch_stiefel.infer.results.draws import Draws
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.speed.replay import with_replay


@isolated
def sample(
    model: Callable[..., object],
    *args: Any,
    num_warmup: int = 500,
    num_samples: int = 1000,
    num_chains: int = 4,
    seed: int | None = None,
    progress: bool = True,
    model_kwargs: Mapping[str, Any] | None = None,
    init: Mapping[str, Tensor] | None = None,
    num_starts: int = 0,
    anchor: bool | str = False,
    compile: bool = False,
    target_acceptance: float = 0.85,
    max_steps: int = 512,
    thin: int = 1,
    keep: Collection[str] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 200,
    distributed: bool = False,
) -> Posterior:
    """Draw from the posterior of a Pyro model whose latent sites are continuous.

    The chains run together on the model's device. Step size, mass matrix and trajectory length are
    tuned in warm-up. A site on O(n) also gets reflection moves, so both components are visited.
    Divergences, high R-hat and low effective sample size raise a `ConvergenceWarning`. Ctrl-C after
    warm-up returns the draws so far.

    Args:
        model: The Pyro model.
        args: Its positional arguments.
        num_warmup: Tuning iterations, which are discarded.
        num_samples: Iterations of each chain after warm-up.
        num_chains: Chains.
        seed: The same seed gives the same draws. By default one is taken from torch's generator.
        progress: Show a progress bar.
        model_kwargs: The model's keyword arguments.
        init: Starting values for some sites, each of the site's shape or with a leading dimension
            of `num_chains` (of `num_starts`, if that is given). Other sites start at random.
        num_starts: Optimise from this many starts, and begin all chains at the best optimum. R-hat
            then says nothing about other modes.
        anchor: Put each Stiefel site in a chart centred at the first chain's start: True or
            "cayley", or "givens". It suits concentrated posteriors. Without `init` or `num_starts`
            it implies `num_starts=num_chains`. Sites on O(n) stay in the polar map.
        compile: Compile the gradient with Inductor. That takes some tens of seconds the first
            time. If it cannot be done, a `PerformanceWarning` says why and the run goes on.
        target_acceptance: The mean acceptance probability that sets the step size.
        max_steps: The most leapfrog steps in one transition.
        thin: Store only every `thin`-th draw.
        keep: The sites to return; by default all latent and `pyro.deterministic` ones. Draws that
            would fill more than a third of the memory are refused before the run starts.
        checkpoint: A file to save progress to. If it exists, the same call resumes from it and
            gives the draws of an unbroken run.
        checkpoint_every: Iterations between saves after warm-up; in warm-up each window is saved.
        distributed: Share the chains among the ranks of `torch.distributed`. Every rank must make
            the same call, and every rank gets all the draws.

    Returns:
        A `Posterior`, in which `samples[name]` has shape (chains, draws, ...).
    """
    settings = checked(
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        seed=seed,
        num_starts=num_starts,
        anchor=anchor,
        target_acceptance=target_acceptance,
        max_steps=max_steps,
        thin=thin,
        checkpoint_every=checkpoint_every,
    )
    processes = Processes(distributed)
    if num_chains % processes.count:
        raise ValueError(f"num_chains must be a multiple of the {processes.count} ranks.")
    file = None if checkpoint is None else Checkpoint(checkpoint, settings)
    settings["seed"] = seed = processes.agree_on(resolve_seed(settings["seed"]))

    with seeded(seed), torch.no_grad(), warnings.catch_warnings():
        # vmap loops over the few operators that it cannot batch, and users can do nothing about it.
        warnings.filterwarnings("ignore", "There is a performance drop")
        problem = Problem(model, args, model_kwargs or {})
        draws = Draws(problem.space, num_chains, num_samples // thin, keep)
        with validation_off():
            target, position = _begin(problem, init or {}, num_chains, num_starts, anchor)
            warn_if_reduced_precision(position, "energies are noisy and draws may be biased")
            target = _quickened(target, position[: num_chains // processes.count], compile)
            run = Run(Kernel(target, seed, max_steps, processes), draws, settings, file)
            end = run.advance(position, progress and processes.rank == 0)
    posterior = _collect(problem.tuned, draws, end, settings)
    _warn_about(posterior, end)
    return posterior


def _begin(
    problem: Problem,
    init: Mapping[str, Tensor],
    num_chains: int,
    num_starts: int,
    anchor: bool | str,
) -> tuple[Target, Tensor]:
    frames = [site.name for site in problem.space.sites if site.frames]
    if anchor and not num_starts and not set(frames) <= set(init):
        num_starts = num_chains
    if num_starts:
        init = {name: value[0] for name, value in problem.optima(init, num_starts)[0].items()}
    target, position = problem.start(init, num_chains)
    if not anchor:
        return target, position
    starts = problem.latent_values(target, position)
    return problem.start_anchored("cayley" if anchor is True else str(anchor), starts)


def _quickened(target: Target, position: Tensor, compile: bool) -> Target:
    if compile:
        from torch_stiefel.infer.speed.compiled import compile_target  # Slow to import.

        if (compiled := compile_target(target, position)) is not target:
            return compiled
    return with_replay(target, position)


def _collect(tuned: TunedModel, draws: Draws, end: Progress, settings: dict[str, Any]) -> Posterior:
    samples, stats = draws.filled()
    samples = tuned._align(samples)
    info = settings | {
        "step_size": end.tuning.step_size[0].item(),
        "mean_steps": mean_steps(end.tuning),
        "unkept_divergences": int(end.divergences.sum() - stats["diverging"].sum()),
    }
    kept = {name: samples[name] for name in draws.wanted}
    return Posterior(kept, stats=stats, dims=tuned.dims, info=info)


def _warn_about(posterior: Posterior, end: Progress) -> None:
    info = posterior.info
    done = end.iteration - info["num_warmup"]
    if done < info["num_samples"]:
        warn(
            f"Interrupted: returning the first {posterior.num_samples} draws of each chain.",
            ConvergenceWarning,
        )
    if posterior.num_divergences:
        warn(
            f"{posterior.num_divergences} of {done * posterior.num_chains} transitions diverged, "
            "so part of the posterior may be missed. Raise target_acceptance towards 0.95, write "
            "hierarchical priors in non-centred form, or try another map.",
            ConvergenceWarning,
        )
    if (stuck := int((posterior.stats["acceptance"].mean(1) < 0.05).sum())) > 0:
        warn(
            f"{stuck} of {posterior.num_chains} chains hardly moved. Give a longer warm-up or "
            "better starting values, and look for a jump in the log density.",
            ConvergenceWarning,
        )
    if info["mean_steps"] > info["max_steps"]:
        warn(
            f"Trajectories were cut short at max_steps={info['max_steps']}, so the chains move "
            "slowly. Raise it, give a longer warm-up, or rescale the model's parameters.",
            ConvergenceWarning,
        )
    warn_about_mixing(posterior.samples)
