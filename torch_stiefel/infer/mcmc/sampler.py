"""`sample`: Hamiltonian Monte Carlo on any Pyro model, all chains in one tensor computation."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.modes import isolated
from torch_stiefel._utils.precision import warn_if_reduced_precision
from torch_stiefel._utils.random import seeded
from torch_stiefel._utils.warnings import ConvergenceWarning, warn_and_note
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.symmetry.identified import IdentifiedParts
from torch_stiefel.infer.density.symmetry.undo import undo_symmetries
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.mcmc.audit import Audit, is_saved_by, until_verified
from torch_stiefel.infer.mcmc.hamiltonian import Hamiltonian
from torch_stiefel.infer.mcmc.kernels import Kernel, Values
from torch_stiefel.infer.mcmc.old_releases import last_draws, migrate
from torch_stiefel.infer.mcmc.reflections import disconnected_sites, frame_kernels
from torch_stiefel.infer.mcmc.report import warn_about_model, warn_about_run
from torch_stiefel.infer.mcmc.run import Run
from torch_stiefel.infer.optim.starts import optima
from torch_stiefel.infer.options import ChainOptions, checked, option_names
from torch_stiefel.infer.results.archive import PathLike
from torch_stiefel.infer.results.diagnostics import warn_about_mixing
from torch_stiefel.infer.results.draws import Draws
from torch_stiefel.infer.results.identity import identify
from torch_stiefel.infer.results.labels import Labels
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.speed.routes import Route, fastest_route

_TYPICAL_STEPS = 12  # Of a trajectory, to judge the work ahead.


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
    compile: bool | str = "auto",
    target_acceptance: float = 0.85,
    max_steps: int = 512,
    thin: int = 1,
    keep: Collection[str] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 200,
    distributed: bool = False,
    align: bool = False,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> Posterior:
    """Draw from the posterior of a Pyro model whose latent sites are continuous or enumerated.

    The chains run together on the model's device. Step size, mass matrix and trajectory length are
    tuned in warm-up. Metropolis kernels join the modes that no trajectory can: the two components
    of O(n), the signs and order of a frame's columns, and the pieces that a factor of −∞ leaves.
    Divergences, high R-hat and low effective sample size raise a `ConvergenceWarning`. Ctrl-C after
    warm-up returns the draws so far. Discrete sites marked for enumeration are summed out, and
    drawn afterwards.

    Args:
        model: The Pyro model.
        args: Its positional arguments.
        num_warmup: Tuning iterations, which are discarded. From 100 on, more are added while chains
            are still far from the posterior's bulk.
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
        compile: Compile the model, which on the CPU needs a C++ compiler. "auto" does so where the
            run is long enough to repay it. If True fails, a `PerformanceWarning` says why and the
            run goes on. Either way the draws are checked against the model's own code.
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
        align: Find the flips, swaps and rotations of columns that leave the density unchanged, and
            undo them in the draws. All latent sites are then held to the end, whatever `keep` says.
        dims: Names for the dimensions of some sites, as in {"frame": ["feature", "component"]}.
        coords: Labels along some of those, as in {"feature": table.columns}. The summary, the
            plots and ArviZ show them.

    Returns:
        A `Posterior`, in which `samples[name]` has shape (chains, draws, ...).
    """
    options = ChainOptions(
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        seed=seed,
        progress=progress,
        target_acceptance=target_acceptance,
        thin=thin,
        keep=keep,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        distributed=distributed,
    )
    checked(align=align, compile=compile or False)
    labels = Labels(dims, coords, partial(model, *args, **model_kwargs or {}))
    run = Run(options, **checked(num_starts=num_starts, anchor=anchor, max_steps=max_steps))
    with seeded(run.seed), torch.no_grad(), warnings.catch_warnings():
        # vmap loops over the few operators that it cannot batch, and users can do nothing about it.
        warnings.filterwarnings("ignore", "There is a performance drop")
        density = ModelDensity(model, args, model_kwargs or {})
        is_aligned = density.aligns_itself
        needed = [site.name for site in density.space.sites if align and not is_aligned]
        new_draws = partial(Draws, density.space, num_chains, run.num_kept, keep, needed=needed)
        new_draws()  # Refuses draws that would not fit, before any work.
        with validation_off(), density.blaming_flat_priors():
            target, position = _begin(run, density, init or {})
            warn_if_reduced_precision(position, "energies are noisy and draws may be biased")

            def draw(route: Route[Target]) -> tuple[Route[Target], Hamiltonian, str | None]:
                audit = Audit(route, options)
                run.fields["faults"] = route.faults
                hamiltonian = _set_up(run, density, route.target, position, new_draws(), audit)
                run.advance()
                return route, hamiltonian, None if distributed else audit.after_interruption()

            route, hamiltonian, doubt = until_verified(_route(run, target, position, compile), draw)
    tuning = {"step_size": hamiltonian.step_size[0].item(), "mean_steps": hamiltonian.mean_steps}
    samples = undo_symmetries(density, run.draws.filled()[0], find=align)
    posterior = run.posterior(samples, "hmc", density.tuned.dims, **tuning)
    posterior.info |= route.info | identify(model, args, model_kwargs or {}, posterior.samples)
    if doubt:
        warn_and_note(posterior.info, doubt, ConvergenceWarning)
    warn_about_model(posterior, density, samples)
    warn_about_run(posterior, run.done, option_names(sample))
    judged = {k: x for k, x in posterior.samples.items() if k not in density.space.discrete}

    def realign(stride: int) -> Values:
        return undo_symmetries(density, {name: x[:, ::stride] for name, x in samples.items()})

    warn_about_mixing(judged, option_names(sample), None if align or is_aligned else realign)
    return labels.attach(posterior)


def _begin(run: Run, density: ModelDensity, init: Mapping[str, Tensor]) -> tuple[Target, Tensor]:
    """The target and a position for each chain. A checkpoint's anchors and draws come first."""
    chains, anchor, num_starts = (run.settings[k] for k in ("num_chains", "anchor", "num_starts"))
    space, file, starts = density.space, run.file, {}
    if file and file.fields:
        starts = file.group("anchors", space.device) or (last_draws(file, space) if anchor else {})
        shapes = {site.name: site.shape for site in space.sites}
        file.require(not starts or {k: x.shape[1:] for k, x in starts.items()} == shapes)
    if starts:
        init = starts
    elif num_starts or (anchor and any(s.frames and s.name not in init for s in space.sites)):
        best = optima(density, init, num_starts or chains)[0]
        init = {name: value[0] for name, value in best.items()}
    target, position = density.start(init, chains)
    # Saved as they are, so that the same charts come back whatever the start would be by then.
    run.groups["anchors"] = starts = starts or density.latent_values(target, position)
    if anchor:
        return density.start_anchored("cayley" if anchor is True else anchor, starts)
    return target, position


def _route(run: Run, target: Target, position: Tensor, compile: bool | str) -> Route[Target]:
    """The fastest route that every rank can take, and that a checkpoint has not ruled out."""
    options, processes = run.options, run.processes
    steps = min(_TYPICAL_STEPS, run.settings["max_steps"])
    choose = partial(
        fastest_route,
        target,
        position[: options.num_chains // processes.count],
        # The whole run, so that a resumed one takes the same route.
        gradients=(options.num_warmup + options.num_samples) * steps,
        progress=options.progress and not processes.rank,
        faults=run.file.fields.get("faults") if run.file else None,
        narrow=True,
    )
    route = choose(compile=compile)
    return route if len(set(processes.gather(route.name))) == 1 else choose(compile=False)


def _set_up(
    run: Run, density: ModelDensity, target: Target, position: Tensor, draws: Draws, audit: Audit
) -> Hamiltonian:
    """Give the run its kernels, and put it at `position` or where its checkpoint has it."""
    space, file = target.space, run.file
    tuning = {
        name: run.settings[name]
        for name in ("target_acceptance", "max_steps")
        if run.settings[name]
    }

    hamiltonian = Hamiltonian(
        target,
        watched=IdentifiedParts(density, target, position),
        may_have_walls=density.may_have_walls,
        changes_mode=bool(disconnected_sites(space)),
        **tuning,
    )
    kernels: list[Kernel] = [hamiltonian, *frame_kernels(density, target)]

    def record(states: Values) -> Values:
        return target.values(states["position"])

    run.prepare([*kernels, audit], record, draws, space.device)
    if not file or not file.fields:
        run.begin({"position": position})
    elif "layout" in file.fields:
        state = file.group("state", space.device)
        file.require("method" not in file.fields["settings"] and is_saved_by(target, state))
        run.resume()
    else:
        migrate(run, target, position, bool(run.settings["anchor"]))
    return hamiltonian
