"""The log joint density of a Pyro model and its gradient in the latent values, for all chains."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from torch_stiefel._upstream.dispatch import add_missing_batching_rules
from torch_stiefel._upstream.sites import is_deterministic
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.tuned import Values

# What a model raises when a trajectory has run off to where it is not defined.
_OFF_THE_MAP = (torch.linalg.LinAlgError, ValueError)
_VALUES_BATCH = 16  # The model's intermediate tensors grow with the batch.

add_missing_batching_rules()


class ChangingSitesError(RuntimeError):
    """The model's latent sites differ from one run to the next."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"The site {name!r} appears in some runs of the model and not in others. HMC needs the "
            "same latent sites every time: sample it always, and use it only where it applies."
        )


class PyroJoint:
    """A `FusedDensity` made by running the model, under `vmap` or one chain at a time.

    A site whose support may depend on others is given in its coordinates, and mapped in the run.
    """

    def __init__(
        self,
        model: Callable[[], object],
        space: Space,
        vectorised: bool,
        obstacle: str | None = None,
    ) -> None:
        self.model, self.vectorised = model, vectorised
        self.obstacle = obstacle  # Why it does not run under `vmap`, if that was tried.
        self.unmapped = {site.name for site in space.sites if site.transform is None}

    def __call__(self, given: Values, with_density: bool = True) -> tuple[Tensor, Values]:
        if self.vectorised:
            try:
                return self.evaluate(given, vectorised=True)
            except _OFF_THE_MAP:
                pass
        densities, gradients = zip(*map(self._evaluate_one, _batches(given, 1)), strict=True)
        return torch.cat(densities), _concatenate(gradients)

    def evaluate(self, given: Values, vectorised: bool) -> tuple[Tensor, Values]:
        """One run of the model, for all chains or for a single one. Errors pass through."""
        leaves = {
            name: value.detach().contiguous().requires_grad_() for name, value in given.items()
        }
        with torch.enable_grad():
            density = _run(self._log_joint, leaves, vectorised)["density"]
        if not density.requires_grad:
            return density, {name: torch.zeros_like(value) for name, value in given.items()}
        gradients = torch.autograd.grad(
            density, list(leaves.values()), torch.ones_like(density), materialize_grads=True
        )
        return density.detach(), dict(zip(given, gradients, strict=True))

    def site_values(self, given: Values) -> Values:
        """The latent and deterministic sites, each (chains, ...)."""
        batches = _batches(given, _VALUES_BATCH if self.vectorised else 1)
        return _concatenate([_run(self._values, batch, self.vectorised) for batch in batches])

    def _evaluate_one(self, given: Values) -> tuple[Tensor, Values]:
        try:
            return self.evaluate(given, vectorised=False)
        except _OFF_THE_MAP:
            undefined = {name: torch.full_like(value, math.nan) for name, value in given.items()}
            return next(iter(given.values())).new_full(
                (1,), math.nan, dtype=torch.float64
            ), undefined

    def _log_joint(self, given: Values) -> Values:
        with _Replay(given, self.unmapped, with_density=True) as replay:
            self.model()
        return {"density": sum(replay.terms[1:], replay.terms[0])}

    def _values(self, given: Values) -> Values:
        with _Replay(given, self.unmapped, with_density=False) as replay:
            self.model()
        return replay.values


def _run(function: Callable[[Values], Values], given: Values, vectorised: bool) -> Values:
    if vectorised:
        return torch.func.vmap(function)(given)
    result = function({name: value[0] for name, value in given.items()})
    return {name: value[None] for name, value in result.items()}


def _batches(values: Values, size: int) -> list[Values]:
    pieces = zip(*(value.split(size) for value in values.values()), strict=True)
    return [dict(zip(values, piece, strict=True)) for piece in pieces]


def _concatenate(batches: Any) -> Values:
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}


class _Replay(Messenger):
    """Feeds values to the latent sites and collects the log density: a trace without its costs."""

    def __init__(self, given: Values, unmapped: set[str], with_density: bool) -> None:
        super().__init__()
        self.waiting, self.unmapped, self.with_density = dict(given), unmapped, with_density
        self.terms: list[Tensor] = []
        self.values: Values = {}

    def _pyro_sample(self, msg: Any) -> None:
        msg["stop"] = True  # Handlers around the call to `sample` have no part in this run.
        if msg["is_observed"] or site_is_subsample(msg):
            return
        name = msg["name"]
        if name not in self.waiting:
            raise ChangingSitesError(name)
        msg["value"] = x = self.waiting.pop(name)
        if name in self.unmapped:
            transform = biject_to(msg["fn"].support)
            msg["value"] = transform(x)
            self._add(transform.log_abs_det_jacobian(x, msg["value"]))
        self.values[name] = msg["value"]

    def _pyro_post_sample(self, msg: Any) -> None:
        if is_deterministic(msg):
            self.values[msg["name"]] = msg["value"]
        elif self.with_density and not site_is_subsample(msg):
            density = msg["fn"].log_prob(msg["value"], *msg["args"], **msg["kwargs"])
            self._add(scale_and_mask(density, msg["scale"], msg["mask"]))

    def _add(self, density: Tensor) -> None:
        self.terms.append(density.sum(dtype=torch.float64))

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        super().__exit__(kind, error, traceback)
        if kind is None and self.waiting:
            raise ChangingSitesError(next(iter(self.waiting)))
