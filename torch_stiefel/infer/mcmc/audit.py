"""Comparing the chains' own draws with the model, after warm-up and at the end."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.mcmc.kernels import Kernel, Values
from torch_stiefel.infer.options import ChainOptions
from torch_stiefel.infer.results.checkpoint import same_but_for_rounding
from torch_stiefel.infer.speed.routes import Route

Result = TypeVar("Result")

_DRAWS = 128  # Held over all chains, for the comparison to choose from.
_MOST_ENTRIES = 2**24


class MismatchError(Exception):
    """The chains have followed another density than the model's."""

    def __init__(self, symptom: str, positions: Tensor) -> None:
        super().__init__(symptom)
        self.symptom, self.positions = symptom, positions


class Audit(Kernel):
    """It changes nothing, and raises `MismatchError`. Put it after the kernels that use `route`.

    The route takes the state's entries `parts`, side by side.
    """

    def __init__(
        self, route: Route[Any], options: ChainOptions, parts: Sequence[str] = ("position",)
    ) -> None:
        self._parts = parts
        self._route, self._warmup, self._samples = route, options.num_warmup, options.num_samples
        self._held: deque[Values] = deque()

    def __call__(self, state: Values, iteration: int) -> Values:
        position, done = state["position"], iteration + 1 - self._warmup
        room = max(1, min(_DRAWS // len(position), _MOST_ENTRIES // position.numel()))
        # The first draws of a warm-up are far out, so only its last quarter is held.
        span = self._samples if done > 0 else self._warmup // 4
        is_last = iteration >= 0 and done in (0, self._samples)
        if is_last or done % max(1, span // room) == 0:
            self._held.append({name: state[name] for name in (*self._parts, "log_density")})
            if len(self._held) > room:
                self._held.popleft()
        if is_last:
            self._check(16 if done else 8)
        return {}

    def after_interruption(self) -> str | None:
        """What is wrong with draws that Ctrl-C has left unchecked, if anything."""
        try:
            self._check(16)
        except MismatchError as error:
            return (
                f"These draws are not to be trusted: on the {self._route.name} route "
                f"{error.symptom}. A fit that is not interrupted redoes them on a slower one."
            )
        return None

    def _check(self, count: int) -> None:
        """Compare so many of the draws since the last check."""
        if not self._held:
            return
        *parts, densities = (torch.cat([x[name] for x in self._held]) for name in self._held[0])
        positions = torch.cat(parts, 1)
        self._held.clear()
        # A wrong gradient would only slow the chains.
        own = self._route.mismatch(positions, densities=densities, count=count, gradients=False)
        if symptom := next(filter(None, self.processes.gather(own)), None):
            raise MismatchError(symptom, positions)


def until_verified(route: Route[Any], work: Callable[[Route[Any]], Result]) -> Result:
    """Do audited work, and redo it on slower routes until it passes. The model itself must."""
    while True:
        try:
            return work(route)
        except MismatchError as error:
            route = route.slower(error.symptom, error.positions)


def is_saved_by(target: Target, state: Values) -> bool:
    """Whether the target, with its charts, gives the saved state's log density."""
    position, space = state["position"], target.space
    # Where a fast route and the plain density differ, the audit will name the true cause.
    return (position.shape[1], position.dtype) == (space.size, space.dtype) and any(
        same_but_for_rounding(state["log_density"], density(position)[0], space.dtype)
        for density in (target, getattr(target, "plain", target))
    )
