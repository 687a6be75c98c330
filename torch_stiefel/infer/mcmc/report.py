"""Warnings about how a run went, each with the remedies that its method offers."""

from collections.abc import Collection

from torch_stiefel._utils.warnings import ConvergenceWarning, warn, warn_and_note
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.options import advice
from torch_stiefel.infer.results.diagnostics import worst_diagnostics
from torch_stiefel.infer.results.posterior import Posterior

_UNSETTLED_RHAT = 1.2
_FOR_DIVERGENCES = {
    "target_acceptance": "raise target_acceptance towards 0.95",
    "model_kwargs": "write hierarchical priors in non-centred form",
    "anchor": "try another map, with anchor",
}
_FOR_STUCK_CHAINS = {
    "num_warmup": "give a longer warm-up",
    "init": "pass better starting values as init",
    "model_kwargs": "look for a jump in the log density",
}


def warn_about_run(posterior: Posterior, done: int, taken: Collection[str]) -> None:
    """Report on `done` iterations after warm-up, advising only the options in `taken`."""
    info, chains, messages = posterior.info, posterior.num_chains, []
    if done < info["num_samples"]:
        messages.append(
            f"Interrupted: returning the first {posterior.num_samples} draws of each chain."
        )
    if posterior.num_divergences:
        messages.append(
            f"{posterior.num_divergences} of {done * chains} transitions diverged, so part of the "
            f"posterior may be missed. {advice(_FOR_DIVERGENCES, taken)}"
        )
    acceptance = posterior.stats.get("acceptance")
    if acceptance is not None and (stuck := int((acceptance.mean(1) < 0.05).sum())):
        messages.append(
            f"{stuck} of {chains} chains hardly moved. {advice(_FOR_STUCK_CHAINS, taken)}"
        )
    if "max_steps" in taken and info["mean_steps"] > info["max_steps"]:
        messages.append(
            f"Trajectories were cut short at max_steps={info['max_steps']}, so the chains move "
            "slowly. Raise it, or give a longer warm-up."
        )
    for message in messages:
        warn(message, ConvergenceWarning)


def warn_about_model(posterior: Posterior, density: ModelDensity, samples: Values) -> None:
    """Name the sites whose flat priors seem to leave the posterior improper."""
    flat = [site.name for site in density.space.sites if site.is_flat and site.name in samples]
    unsettled = [name for name in flat if worst_diagnostics(samples[name])[0] > _UNSETTLED_RHAT]
    for note in density.notes_on(samples, unsettled):
        warn_and_note(posterior.info, note, ConvergenceWarning)
