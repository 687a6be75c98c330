"""The options `dims` and `coords`: names for the dimensions of sites, and labels along them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torch_stiefel._utils.labels import name_some
from torch_stiefel.infer.density.tuned import TunedModel
from torch_stiefel.infer.results.conditioning import ConditionedRun
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.results.predictions import evaluating


class Labels:
    """The two options, checked against one run of the model so that a mistake costs no fit.

    `model` is a `functools.partial` of the model with its arguments.
    """

    def __init__(
        self,
        dims: Mapping[str, Sequence[str]] | None,
        coords: Mapping[str, Any] | None,
        model: Callable[[], object],
    ) -> None:
        for option, value in (("dims", dims), ("coords", coords)):
            if not isinstance(value, Mapping | None):
                raise TypeError(f"{option} must be a dict, not a {type(value).__name__}.")
        self.dims = {site: _names(site, axes) for site, axes in (dims or {}).items()}
        self.coords = {axis: _labels(axis, labels) for axis, labels in (coords or {}).items()}
        if self.dims or self.coords:
            self._check(model)

    def attach(self, posterior: Posterior) -> Posterior:
        """Add them to a result, in place of any that the data gave."""
        posterior.dims |= {x: axes for x, axes in self.dims.items() if x in posterior.samples}
        if others := {x: list(axes) for x, axes in self.dims.items() if x not in posterior.samples}:
            posterior.info["observed_dims"] = others
        if self.coords:
            posterior.info["coords"] = posterior.info.get("coords", {}) | self.coords
        return posterior

    def _check(self, model: Callable[[], object]) -> None:
        with evaluating(0):
            run = ConditionedRun(model, {}, explores=True)
        shapes = {name: torch.as_tensor(run.nodes[name]["value"]).shape for name in run.returned}
        ready = getattr(model, "func", None)
        own = ready.dims if isinstance(ready, TunedModel) else {}
        sizes: dict[str, tuple[int, str]] = {}
        for site, axes in ({x: own[x] for x in own if x in shapes} | self.dims).items():
            if site not in shapes:
                raise ValueError(f"dims names {site!r}, but the sites are {list(shapes)}.")
            if len(axes) != len(shapes[site]):
                raise ValueError(
                    f"dims gives {site!r} {len(axes)} names, but its shape is "
                    f"{tuple(shapes[site])}. Name each dimension, without chain and draw."
                )
            for axis, size in zip(axes, shapes[site], strict=True):
                known, other = sizes.setdefault(axis, (size, site))
                if known != size:
                    raise ValueError(
                        f"The dimension {axis!r} has size {known} in {other!r} and {size} in "
                        f"{site!r}. Give them different names."
                    )
        for axis, labels in self.coords.items():
            if axis not in sizes:
                if any(axis in axes for axes in own.values()):
                    continue  # That of a site which only the model's own samplers have.
                raise ValueError(f"coords labels {axis!r}, but dims names only {list(sizes)}.")
            if len(labels) != sizes[axis][0]:
                raise ValueError(
                    f"coords gives {axis!r} {len(labels)} labels ({name_some(labels)}), but it has "
                    f"size {sizes[axis][0]} in {sizes[axis][1]!r}."
                )


def _names(site: str, axes: Any) -> tuple[str, ...]:
    names = tuple(axes) if isinstance(axes, Iterable) and not isinstance(axes, str) else (axes,)
    if not all(isinstance(name, str) and name not in ("chain", "draw") for name in names):
        raise ValueError(
            f'dims[{site!r}] must list strings other than "chain" and "draw", but is {axes!r}.'
        )
    return names


def _labels(axis: str, labels: Any) -> list[Any]:
    """As a file can hold them: numbers if all are, and otherwise text."""
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise TypeError(f"coords[{axis!r}] must list one label for each entry, not {labels!r}.")
    values = labels.tolist() if isinstance(labels, torch.Tensor) else list(labels)
    values = [x.as_py() if hasattr(x, "as_py") else x for x in values]  # Arrow's scalars.
    values = [x.item() if isinstance(x, np.integer | np.floating) else x for x in values]
    are_numbers = all(type(x) in (int, float) and math.isfinite(x) for x in values)
    return values if are_numbers else [str(x) for x in values]
