"""Draws as ArviZ's `InferenceData`, or as the `DataTree` that replaces it in ArviZ 1."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from pyro.distributions import Delta, ExpandedDistribution, Independent, MaskedDistribution
from torch import Tensor

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.extras import require
from torch_stiefel.infer.density.tuned import TunedModel, Values
from torch_stiefel.infer.results.identity import is_factor, scored_sites
from torch_stiefel.infer.results.memory import check_draws_fit

_STAT_NAMES = {"log_density": "lp", "acceptance": "acceptance_rate", "num_steps": "n_steps"}


def to_arviz(
    samples: Values,
    stats: Values,
    log_likelihood: Values,
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Sequence[str]] | None,
) -> Any:
    """Each of the three groups holds tensors of shape (chains, draws, ...)."""
    arviz = require("arviz", "arviz")
    groups = {
        "posterior": samples,
        "sample_stats": {_STAT_NAMES.get(name, name): one for name, one in stats.items()},
        "log_likelihood": log_likelihood,
    }
    is_tree = not arviz.__version__.startswith("0.")

    def allowed(name: str) -> str:
        return name.replace("/", "|") if is_tree else name  # A tree would read it as a path.

    arrays = {
        group: {allowed(name): value.detach().cpu().numpy() for name, value in values.items()}
        for group, values in groups.items()
        if values
    }
    names = {"dims": {allowed(name): list(axes) for name, axes in dims.items()}, "coords": coords}
    if is_tree:
        return arviz.from_dict(arrays, sample_dims=["chain", "draw"], **names)
    return arviz.from_dict(**arrays, **names)


def pointwise_log_likelihood(
    samples: Values, model: Callable[..., object], args: Any, kwargs: Any
) -> Values:
    """One draw at a time, so that no draw dimension can be mistaken for a plate."""
    tuned = model if isinstance(model, TunedModel) else TunedModel()
    own = tuned._pointwise_log_likelihood(*args, **kwargs)
    pointwise = own or (lambda draw: _observed_densities(model, draw, args, kwargs))
    draws = {name: values.flatten(0, 1) for name, values in samples.items()}
    shape = next(iter(samples.values())).shape[:2]
    count = shape.numel()
    stores: Values = {}
    with torch.no_grad(), validation_off():
        for index in range(count):
            densities = pointwise({name: values[index] for name, values in draws.items()})
            if not stores:
                check_draws_fit(
                    {name: count * one.numel() * one.itemsize for name, one in densities.items()},
                    next(iter(densities.values())).device,
                    "Fit with thin=k, or leave out the log likelihood.",
                )
                stores = {name: one.new_empty(count, *one.shape) for name, one in densities.items()}
            for name, store in stores.items():
                if densities[name].shape != store.shape[1:]:
                    raise ValueError(
                        f"The observed entries of {name!r} change from draw to draw, so they have "
                        "no pointwise likelihood. Choose its distribution by torch.where."
                    )
                store[index] = densities[name]
    return {name: store.unflatten(0, shape) for name, store in stores.items()}


def _observed_densities(
    model: Callable[..., object], draw: Values, args: Any, kwargs: Any
) -> dict[str, Tensor]:
    densities = {
        node["name"]: _unmasked(density, node["mask"])
        for node, density in scored_sites(model, args, kwargs, draw)
        if node["is_observed"] and not is_factor(node) and _is_data(node)
    }
    if not densities:
        raise ValueError(
            "The model has no observed site. A pyro.factor does not count: write the likelihood as "
            "pyro.sample(..., obs=...) in a plate."
        )
    return densities


def _unmasked(density: Tensor, mask: Tensor | bool | None) -> Tensor:
    """A masked entry is no observation. If there are any, the others are laid out in one row."""
    is_partial = isinstance(mask, Tensor) and not mask.all()
    return density[torch.as_tensor(mask).expand_as(density)] if is_partial else density


def _is_data(node: Mapping[str, Any]) -> bool:
    """A reparameteriser leaves the latent site that it replaces as an observed point mass."""
    distribution = node["fn"]
    while isinstance(distribution, MaskedDistribution | Independent | ExpandedDistribution):
        distribution = distribution.base_dist
    return not isinstance(distribution, Delta) and node["mask"] is not False
