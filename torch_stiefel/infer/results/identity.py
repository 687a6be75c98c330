"""Telling whether a model and data are those that a result was fitted to."""

import contextlib
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.sites import is_deterministic, validation_off
from torch_stiefel._utils.random import seeded
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.conditioning import ConditionedRun
from torch_stiefel.infer.results.predictions import Observations, evaluating

_MOST_ARGUMENTS = 64  # In one list or dict. A longer one is not looked into.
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

    def _observations(self, posterior: Any, *args: Any, **kwargs: Any) -> Observations:
        """What the posterior says of these data, which need not be the fitted ones."""
        raise NotImplementedError

    def _check_evidence(self, posterior: Any, data: Any) -> None:
        """Refuse, in the model's own terms, a fit from which `log_evidence` would be wrong."""

    def _with_latent_sites(self, data: Any, draws: Values) -> Values:
        """Draws of the sites that a fit returns, with the latent ones that follow from them."""
        return draws


def identify(
    model: Callable[..., object],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    samples: Mapping[str, Tensor],
) -> dict[str, Any]:
    """Entries for `Posterior.info` by which to know the model and data again.

    A user's model is known by its sites, its tensor arguments, and its log joint density at the
    first draw, unless some sites were not kept or it takes subsamples.
    """
    if isinstance(model, Identified):
        return model._identity(*args, **kwargs)
    info: dict[str, Any] = {"inputs": _fingerprints([args, kwargs])}
    # A value that was made up for a site may not suit the model, and must not cost the fit.
    with contextlib.suppress(Exception), seeded(0), torch.no_grad(), validation_off():
        run = _at_first_draw(partial(model, *args, **kwargs), samples)
        info["sites"] = {"latent": run.latent, "observed": [*run.observed, *run.imputed]}
        if not (run.drawn or run.subsampled) and math.isfinite(density := _log_joint(run)[0]):
            info["first_log_joint"] = density
    return info


def has_new_inputs(args: Any, kwargs: Any, info: Mapping[str, Any]) -> bool:
    """Whether any tensor among the arguments is known to be none of the fitted ones."""
    return "inputs" in info and not all(
        any(same_fingerprint(one, other) for other in info["inputs"])
        for one in _fingerprints([args, kwargs])
    )


def check_same_problem(
    model: Callable[..., object],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    samples: Mapping[str, Tensor],
    info: Mapping[str, Any],
) -> None:
    """Refuse a user's model, or data for it, that gave other draws than these."""
    with evaluating(0):
        run = _at_first_draw(partial(model, *args, **kwargs), samples)
        density, size = _log_joint(run)
    if unused := [name for name in samples if name not in run.nodes]:
        raise ValueError(
            f"The posterior has the site {unused[0]!r}, and this model, with these arguments, does "
            "not. Pass the model and all the arguments that were fitted."
        )
    for name in run.drawn:
        if name in samples:
            raise ValueError(
                f"The site {name!r} has shape {tuple(run.nodes[name]['fn'].shape())} in this "
                f"model, and {tuple(samples[name].shape[2:])} in the posterior. Pass what was "
                "fitted."
            )
        if name in info.get("sites", {}).get("observed", ()):
            raise ValueError(f"The site {name!r} was given no data. Pass those that were fitted.")
        if run.nodes[name]["infer"].get("enumerate") != "parallel":
            raise ValueError(
                f"The posterior lacks the latent site {name!r}. Fit this model without keep."
            )
    if "first_log_joint" not in info:
        if has_new_inputs(args, kwargs, info):
            raise ValueError("These are not the data that were fitted. Pass the same arguments.")
    elif not abs(density - (fitted := info["first_log_joint"])) <= _DENSITY_ROUNDING * (1 + size):
        raise ValueError(
            f"This is not the model and data that were fitted: the log density of the first draw "
            f"is {density:.7g}, and was {fitted:.7g}. Pass the same model and all its arguments. "
            "If you changed the draws yourself, delete posterior.info['first_log_joint']."
        )


def _at_first_draw(model: Callable[[], object], samples: Mapping[str, Tensor]) -> ConditionedRun:
    return ConditionedRun(model, {name: x[0, 0] for name, x in samples.items()}, explores=True)


def _log_joint(run: ConditionedRun) -> tuple[float, float]:
    """And the sum of the finite terms' sizes, which sets the rounding error."""
    terms = [run.log_density(x) for x, node in run.nodes.items() if not is_deterministic(node)]
    terms = [term.double() for term in terms]
    sums = sum(torch.stack([term.sum(), term.nan_to_num(0, 0, 0).abs().sum()]) for term in terms)
    total, size = torch.as_tensor(sums).tolist()
    return total, size


def _fingerprints(value: Any) -> list[dict[str, Any]]:
    """Of the dense real tensors among a model's arguments."""
    if isinstance(value, Tensor):
        is_plain = value.layout == torch.strided and not value.is_complex()
        return [fingerprint(value)] if is_plain else []
    parts = value.values() if isinstance(value, dict) else value
    if not isinstance(value, dict | list | tuple) or len(value) > _MOST_ARGUMENTS:
        return []
    return [one for part in parts for one in _fingerprints(part)]
