"""A `Posterior` as ArviZ's `InferenceData`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from pyro import poutine
from pyro.distributions import Unit
from pyro.distributions.util import scale_and_mask
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torch_stiefel._extras import require
from torch_stiefel._upstream.sites import is_deterministic, validation_off
from torch_stiefel.infer.density.tuned import TunedModel, Values
from torch_stiefel.infer.results.memory import check_draws_fit

if TYPE_CHECKING:
    from torch_stiefel.infer.results.posterior import Posterior

_STAT_NAMES = {"log_density": "lp", "acceptance": "acceptance_rate", "num_steps": "n_steps"}


def to_arviz(
    posterior: "Posterior", model: Callable[..., object] | None, args: Any, kwargs: Any
) -> Any:
    """See `Posterior.to_arviz`."""
    arviz = require("arviz", "arviz")
    groups = {
        "posterior": posterior.samples,
        "sample_stats": {_STAT_NAMES.get(name, name): one for name, one in posterior.stats.items()},
    }
    if model is not None:
        tuned = model if isinstance(model, TunedModel) else TunedModel()
        own = tuned._pointwise_log_likelihood(*args, **kwargs)
        pointwise = own or (lambda draw: _observed_densities(model, draw, args, kwargs))
        groups["log_likelihood"] = _over_draws(posterior, pointwise)
    arrays = {
        group: {name: value.detach().cpu().numpy() for name, value in values.items()}
        for group, values in groups.items()
        if values
    }
    dims = {name: list(axes) for name, axes in posterior.dims.items()}
    return arviz.from_dict(**arrays, dims=dims, coords=posterior.info.get("coords"))


def _over_draws(posterior: "Posterior", pointwise: Callable[[Values], Values]) -> Values:
    """One draw at a time, so that no draw dimension can be mistaken for a plate."""
    draws, shape = posterior.pooled(), (posterior.num_chains, posterior.num_samples)
    count = shape[0] * shape[1]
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
                store[index] = densities[name]
    return {name: store.unflatten(0, shape) for name, store in stores.items()}


def _observed_densities(
    model: Callable[..., object], draw: Values, args: Any, kwargs: Any
) -> dict[str, Tensor]:
    with poutine.block():
        trace = poutine.trace(poutine.condition(model, draw)).get_trace(*args, **kwargs)
    densities = {}
    node: Any
    for name, node in trace.nodes.items():
        if node["type"] != "sample" or name in draw or site_is_subsample(node):
            continue
        if not node["is_observed"]:
            raise ValueError(f"The posterior lacks the latent site {name!r}. Fit without keep.")
        if not is_deterministic(node) and not isinstance(node["fn"], Unit):
            density = node["fn"].log_prob(node["value"])
            densities[name] = scale_and_mask(density, node["scale"], node["mask"])
    if not densities:
        raise ValueError(
            "The model has no observed site. A pyro.factor does not count: write the likelihood as "
            "pyro.sample(..., obs=...) in a plate."
        )
    return densities
