"""`sample_prior`: draws of every site, before any data."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import torch

from torch_stiefel._utils.labels import name_some
from torch_stiefel._utils.modes import isolated
from torch_stiefel._utils.random import resolve_seed
from torch_stiefel._utils.warnings import ApproximationWarning, warn_and_note
from torch_stiefel.infer.density.tuned import TunedModel, Values
from torch_stiefel.infer.options import checked, kept_sites
from torch_stiefel.infer.results.batches import over_draws, vectorised
from torch_stiefel.infer.results.conditioning import ConditionedRun, is_factor, is_improper
from torch_stiefel.infer.results.labels import Labels
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.results.predictions import evaluating


@isolated
def sample_prior(
    model: Callable[..., object],
    *args: Any,
    num_samples: int = 1000,
    seed: int | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
    keep: Collection[str] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> Posterior:
    """Draw the latent, deterministic and observed sites of a Pyro model from their prior.

    Observed sites are drawn whether or not their data are passed. Improper priors are refused. A
    `pyro.factor` cannot shape the draws, and gets a warning.

    Args:
        model: The Pyro model.
        args: Its positional arguments.
        num_samples: Independent draws.
        seed: The same seed gives the same draws. By default one is taken from torch's generator.
        model_kwargs: The model's keyword arguments.
        keep: The sites to return; by default all.
        dims: As in `sample`.
        coords: As in `sample`.

    Returns:
        A `Posterior` with `method="prior"`, whose samples have shape (1, num_samples, ...).
    """
    info: dict[str, Any] = checked(num_samples=num_samples, seed=resolve_seed(seed))
    bind = model._pointwise if isinstance(model, TunedModel) else partial(partial, model)
    bound = bind(*args, **model_kwargs or {})
    labels = Labels(dims, coords, bound)
    with evaluating(info["seed"]):
        run = ConditionedRun(bound, {}, explores=True)
        if improper := [name for name in run.latent if is_improper(run.nodes[name])]:
            raise ValueError(
                f"The prior of {name_some(improper)} is improper, so it has no draws. Give it a "
                "wide proper one."
            )
        wanted = kept_sites(keep, run.returned)

        def simulate(_: Values) -> Values:
            nodes = ConditionedRun(bound, {}, new_data=True).nodes
            return {name: nodes[name]["value"] for name in wanted}

        places = {"": torch.zeros(()).expand(1, info["num_samples"])}
        samples = over_draws(vectorised(simulate), places, "Lower num_samples, or pass keep.")
    if factors := [name for name, node in run.nodes.items() if is_factor(node)]:
        note = (
            f"These draws ignore the pyro.factor {name_some(factors)}. If it is part of the prior, "
            "run infer.sample on the model without its likelihood."
        )
        warn_and_note(info, note, ApproximationWarning)
    info["sites"] = {"latent": run.latent, "observed": [*run.observed, *run.imputed]}
    own = model.dims if isinstance(model, TunedModel) else None
    return labels.attach(Posterior(samples, method="prior", dims=own, info=info))
