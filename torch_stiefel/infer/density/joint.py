"""The log joint density of a Pyro model and its gradient in the latent values, for all chains."""

import contextlib
import copy
import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import add_missing_batching_rules, is_batching, is_watched
from torch_stiefel._upstream.masks import DenseMaskedWrites
from torch_stiefel._utils.random import seeded
from torch_stiefel.infer.density.model_run import ModelRun
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.tuned import Values

# What a model raises when a trajectory has run off to where it is not defined.
_OFF_THE_MAP = (torch.linalg.LinAlgError, ValueError)
_VALUES_BATCH = 16  # The model's intermediate tensors grow with the batch.

add_missing_batching_rules()


class PyroJoint:
    """A `JointDensity` made by running the model, under `vmap` or one chain at a time.

    A site whose support may depend on others is given in its coordinates, and mapped in the run.
    Discrete sites are summed out.
    """

    def __init__(
        self,
        model: Callable[[], object],
        space: Space,
        vectorised: bool,
        obstacle: str | None = None,
    ) -> None:
        self.model, self.space, self.vectorised = model, space, vectorised
        self.obstacle = obstacle  # Why it does not run under `vmap`, if that was tried.
        self.unmapped = {site.name: site for site in space.sites if site.transform is None}
        self._with_jacobians = True
        self._rows = {
            name: torch.arange(plate.batch_size, device=space.device)
            for name, plate in space.subsampled.items()
        }

    def on_rows(self, rows: Values) -> "PyroJoint":
        """The estimate from another batch than the first: indices for each subsampled plate."""
        twin = copy.copy(self)
        twin._rows = self._rows | rows
        return twin

    def variant(self, with_jacobians: bool = True, takes_values: bool = False) -> "PyroJoint":
        """A twin that leaves out the Jacobians of unmapped sites, or takes those sites' values."""
        twin = copy.copy(self)
        twin._with_jacobians, twin.unmapped = with_jacobians, {} if takes_values else self.unmapped
        return twin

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
            total = density.sum()  # Given a cotangent instead, autograd would import SymPy.
        if not density.requires_grad:
            return density, {name: torch.zeros_like(value) for name, value in given.items()}
        gradients = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
        return density.detach(), dict(zip(given, gradients, strict=True))

    def log_density(self, given: Values, batch_size: int = _VALUES_BATCH) -> Tensor:
        """The log density alone, for any number of draws."""
        return self.in_batches(self._log_joint, given, batch_size=batch_size)["density"]

    def site_values(self, given: Values, wanted: Collection[str] | None = None) -> Values:
        """The latent and deterministic sites, each (chains, ...), with draws of discrete ones."""
        if wanted is None:
            wanted = {site.name for site in self.space.sites} | self.space.derived.keys()
        values, discrete = partial(self._values, wanted), self.space.discrete
        if not discrete:
            return self.in_batches(values, given)
        # Seeded by the input's last digits, so that a resumed run draws what an unbroken one would.
        total = sum(value.sum(dtype=torch.float64) for value in given.values())
        with seeded(int(torch.as_tensor(total).view(torch.int64)) % 2**31):
            if any(site.is_enumerated for site in discrete.values()):
                drawn = self.in_batches(lambda x: self.run(x).draw_enumerated(), given, "different")
                given = given | drawn
            if given.keys() >= set(wanted) and not (self.unmapped or self.space.imputed):
                return {name: value for name, value in given.items() if name in wanted}
            return self.in_batches(values, given, "different")

    def in_batches(
        self,
        function: Callable[[Values], Values],
        given: Values,
        randomness: str = "error",
        batch_size: int = _VALUES_BATCH,
    ) -> Values:
        """Apply a function of one draw to any number of them, vectorised where that works."""
        if self.vectorised:
            # Only the density is known to run under vmap. A true error comes back below.
            with contextlib.suppress(RuntimeError, ValueError):
                batched = torch.func.vmap(function, randomness=randomness)
                return _concatenate([batched(part) for part in _batches(given, batch_size)])
        return _concatenate([_run(function, part, False) for part in _batches(given, 1)])

    def run(self, given: Values, with_density: bool = True) -> ModelRun:
        """One run of the model at one draw, which may also give values to discrete sites."""
        # Row by row and unrecorded, which is how the other routes are judged, nothing is rewritten.
        is_opaque = is_watched.get() or is_batching()
        with DenseMaskedWrites() if is_opaque else contextlib.nullcontext():
            return ModelRun(self.model, self.space, given, self.unmapped, self._rows, with_density)

    def _evaluate_one(self, given: Values) -> tuple[Tensor, Values]:
        try:
            return self.evaluate(given, vectorised=False)
        except _OFF_THE_MAP:
            undefined = {name: torch.full_like(value, math.nan) for name, value in given.items()}
            return next(iter(given.values())).new_full(
                (1,), math.nan, dtype=torch.float64
            ), undefined

    def _log_joint(self, given: Values) -> Values:
        run = self.run(given)
        terms = run.log_densities() + (run.jacobians if self._with_jacobians else [])
        first, *rest = (term.sum(dtype=torch.float64) for term in terms)
        return {"density": sum(rest, first)}

    def _values(self, wanted: Collection[str], given: Values) -> Values:
        values = self.run(given, with_density=False).values
        return {name: value for name, value in values.items() if name in wanted}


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
