"""Telling whether a model and data are those that a result was fitted to."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Unit
from pyro.distributions.util import scale_and_mask
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torch_stiefel._upstream.sites import is_deterministic, validation_off

_BLOCK_ENTRIES = 2**20
# Loose enough for the same data in float32, or worked on by another processor.
_DATA_ROUNDING, _DENSITY_ROUNDING = 1e-6, 1e-5


def fingerprint(values: Tensor) -> dict[str, Any]:
    """The shape, and sums with irregular weights, of which the second sees missing entries."""
    sums = torch.zeros(3, dtype=torch.float64, device=values.device)
    for number, block in enumerate(values.detach().flatten().split(_BLOCK_ENTRIES)):
        index = torch.arange(len(block), dtype=torch.float64, device=values.device)
        weights = (0.7 * (index + 1).square() + number).sin()
        known = block.double().nan_to_num(0.0, 0.0, 0.0)
        gaps = (~block.isfinite()).double()
        sums += torch.stack([weights @ known, weights @ gaps, known @ known])
    total, missing, square = sums.tolist()
    rounding = _DATA_ROUNDING if values.is_floating_point() else 1e-12
    return {"shape": list(values.shape), "sums": [total, missing], "slack": rounding * square**0.5}


def same_fingerprint(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether two fingerprints differ by no more than rounding."""
    gaps = [abs(one - other) for one, other in zip(first["sums"], second["sums"], strict=True)]
    slack = max(first["slack"], second["slack"])
    return first["shape"] == second["shape"] and gaps[0] <= slack and gaps[1] <= 1e-8


class Identified:
    """A model that can describe itself and its data without being run."""

    def _identity(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Entries for `Posterior.info`, from the model's arguments."""
        raise NotImplementedError

    def _fitted_arguments(self, posterior: Any, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """The model's arguments as it is run on them, if `posterior` was fitted to them."""
        raise NotImplementedError


def identify(
    model: Callable[..., object],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    samples: Mapping[str, Tensor],
) -> dict[str, Any]:
    """Entries for `Posterior.info` by which to know the model and data again.

    A user's model is known by its log joint density at the first draw, if that can be found.
    """
    if isinstance(model, Identified):
        return model._identity(*args, **kwargs)
    try:
        density, _ = _log_joint(model, args, kwargs, samples)
    except ValueError:  # Some sites were not kept, or the model takes subsamples.
        return {}
    return {"first_log_joint": density} if math.isfinite(density) else {}


def check_same_problem(
    model: Callable[..., object],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    samples: Mapping[str, Tensor],
    info: Mapping[str, Any],
) -> None:
    """Refuse a user's model, or data for it, that gave other draws than these."""
    density, size = _log_joint(model, args, kwargs, samples)
    fitted = info.get("first_log_joint", density)
    if abs(density - fitted) > _DENSITY_ROUNDING * (1 + size):
        raise ValueError(
            f"This is not the model and data that were fitted: the log density of the first draw "
            f"is {density:.7g}, and was {fitted:.7g}. Pass the same model and all its arguments. "
            "If you changed the draws yourself, delete posterior.info['first_log_joint']."
        )


def scored_sites(
    model: Callable[..., object],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    draw: Mapping[str, Tensor],
) -> Iterator[tuple[Any, Tensor]]:
    """Each site of one run at `draw` that has a density, with its log density."""
    with torch.no_grad(), validation_off(), poutine.block():
        trace = poutine.trace(_Draw(draw)(model)).get_trace(*args, **kwargs)
    if unused := [name for name in draw if name not in trace.nodes]:
        raise ValueError(
            f"The posterior has the site {unused[0]!r}, and this model, with these arguments, does "
            "not. Pass the model and all the arguments that were fitted."
        )
    node: Any
    for node in trace.nodes.values():
        if node["type"] == "sample" and not (site_is_subsample(node) or is_deterministic(node)):
            with torch.no_grad(), validation_off():
                density = node["fn"].log_prob(node["value"])
            yield node, scale_and_mask(density, node["scale"], node["mask"])


def is_factor(node: Mapping[str, Any]) -> bool:
    """Whether `pyro.factor` made this site."""
    return isinstance(node["fn"], Unit)


def _log_joint(
    model: Callable[..., object],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    samples: Mapping[str, Tensor],
) -> tuple[float, float]:
    """At the first draw; and the sum of the terms' sizes, which sets the rounding error."""
    draw = {name: values[0, 0] for name, values in samples.items()}
    terms = [density.double() for _, density in scored_sites(model, args, kwargs, draw)]
    sums = sum(torch.stack([term.sum(), term.abs().sum()]) for term in terms)
    total, size = torch.as_tensor(sums).tolist()
    return total, size


class _Draw(poutine.messenger.Messenger):
    """Gives the latent sites their values, and refuses what does not fit them."""

    def __init__(self, draw: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.draw = draw

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if site_is_subsample(msg):
            if (msg["fn"].subsample_size or msg["fn"].size) < msg["fn"].size:
                raise ValueError(
                    f"The plate {name!r} takes a subsample. Pass a model, or arguments, with which "
                    "it takes all the rows."
                )
        elif not msg["is_observed"]:
            if name not in self.draw:
                raise ValueError(
                    f"The posterior lacks the latent site {name!r}. Fit this model without keep."
                )
            value, shape = self.draw[name], msg["fn"].shape()
            pairs = zip(reversed(value.shape), reversed(shape), strict=False)
            if value.dim() < len(shape) or any(wanted not in (1, size) for size, wanted in pairs):
                raise ValueError(
                    f"The site {name!r} has shape {tuple(shape)} in this model, and "
                    f"{tuple(value.shape)} in the posterior. Pass what was fitted."
                )
            msg["value"] = value
