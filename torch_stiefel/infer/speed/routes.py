"""The one way in: the fastest form of a density that agrees with the model, or why there is none.

The routes, fastest first, are compiled code, a replayed recording and the plain density. Even that
may be hand-written or vectorised, so all are judged by the model's own code, run row by row.
"""

import contextlib
import copy
import functools
import gc
import math
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar, cast

import torch
from torch import Tensor

from torch_stiefel._utils.warnings import ConvergenceWarning, PerformanceWarning, warn
from torch_stiefel.infer.density.target import Density, Target, first_line, trial_point
from torch_stiefel.infer.speed.cost import estimate_cost, status
from torch_stiefel.infer.speed.inductor import InductorDensity
from torch_stiefel.infer.speed.native.target import Native
from torch_stiefel.infer.speed.program import (
    USE_STACK,
    TooLargeError,
    UnrecordableError,
)
from torch_stiefel.infer.speed.replay import CompiledDensity, Replayed
from torch_stiefel.infer.speed.verification import filled, mismatch

AnyDensity = TypeVar("AnyDensity", bound=Density)

_FEWEST_GRADIENTS = 500  # With less work ahead, no build can pay.
_LONGEST_UNASKED_BUILD = 120  # Expected seconds.
_NOTABLE_GAIN = 20  # Expected seconds. A smaller one is missed without a warning.
_SURROGATE_ERROR = 1e-2
_MAC_TOOLS = ("/Library/Developer/CommandLineTools", "/Applications/Xcode.app")


class WrongValuesError(UnrecordableError):
    """A route was built, and disagrees with the plain density."""


class _TooLongError(UnrecordableError):
    """Compiling would pay, but takes longer than anyone should wait unasked."""


@dataclass(frozen=True)
class _Request:
    plain: Any
    reference: Any
    position: Tensor
    compile: bool | str
    gradients: int
    progress: bool
    # What has been found wrong, with the cause: "density", "optimised", "compiled" or "recording".
    faults: dict[str, str]
    narrow: bool


@dataclass(frozen=True)
class Route(Generic[AnyDensity]):
    """How a density will be evaluated.

    Attributes:
        target: What to call in its place.
        name: "compiled", "replayed" or "plain".
        reason: Why it is slower than was asked for.
    """

    target: AnyDensity
    name: str
    reason: str | None
    request: _Request
    witness: tuple[Tensor, Tensor] | None = None  # Positions, with their densities at the build.

    @property
    def info(self) -> dict[str, str | None]:
        """The entries for `Posterior.info`."""
        causes = dict.fromkeys([*self.faults.values(), self.reason])
        return {"route": self.name, "route_reason": "; ".join(filter(None, causes)) or None}

    @property
    def faults(self) -> dict[str, str]:
        """For a checkpoint: given these, `fastest_route` comes straight to this route."""
        return self.request.faults

    def mismatch(self, positions: Tensor, **options: Any) -> str | None:
        """How the route differs from the model at these draws. `mismatch` has the options."""
        if self.target is self.request.reference:
            return None
        return self._compare(self.target, self.request.reference, positions, **options)

    def slower(self, symptom: str, positions: Tensor) -> "Route[AnyDensity]":
        """The route on which to redo the work after a mismatch. It warns of the cause."""
        faults = {kind: f"{cause}: {symptom}" for kind, cause in self._blame(positions).items()}
        route = _choose(replace(self.request, faults=self.faults | faults))
        warn(
            f"At the fit's own draws, {next(iter(faults.values()))}. That work is discarded and "
            f"redone more slowly, on the {route.name} route.",
            ConvergenceWarning if len(faults) > 1 else PerformanceWarning,
        )
        return route

    def _compare(self, fast: Any, slow: Any, positions: Tensor, **options: Any) -> str | None:
        rows, sites = len(self.request.position), _repeatable_sites(self.request.plain)
        options = {"rows": rows, "sites": sites, **options}
        return mismatch(fast, slow, positions, **options)

    def _blame(self, positions: Tensor) -> dict[str, str]:
        """Try the layers from the model upwards, until one differs."""
        plain, reference = self.request.plain, self.request.reference
        if plain is not reference and self._compare(plain, reference, positions):
            if not isinstance(plain, Target) or plain.density is not plain.joint:
                return {"density": "the model's hand-written density differs from its Pyro code"}
            return {"density": "the model gives other values under torch.vmap than alone"}
        if not self.witness or not torch.allclose(
            plain(self.witness[0])[0], self.witness[1], 1e-6, 1e-3, equal_nan=True
        ):
            cause = "the model's density has changed since the fit began, which it must not do"
            return {"density": cause, "recording": cause}
        if self.name == "compiled":
            try:
                is_recorded_wrongly = self._compare(
                    Replayed(plain, self.witness[0]), plain, positions
                )
            except UnrecordableError:
                is_recorded_wrongly = None
            if not is_recorded_wrongly:
                can_retry = isinstance(self.target, Native) and "optimised" not in self.faults
                kind = "optimised" if can_retry else "compiled"
                return {kind: "the compiled code differs from the model"}
        return {"recording": _recording_fault(plain, positions)}


def fastest_route(
    target: AnyDensity,
    position: Tensor,
    *,
    compile: bool | str = False,
    gradients: int = 0,
    progress: bool = False,
    reference: Density | None = None,
    faults: Mapping[str, str] | None = None,
    narrow: bool = False,
) -> Route[AnyDensity]:
    """The fastest route for positions of the shape of `position`. It warns of one that it misses.

    It is checked only near `position`, so ask the route for its `mismatch` once there are draws.

    Args:
        target: The plain density. Its constants are copied, so it must not change.
        position: Shape (rows, size).
        compile: With "auto", it is compiled only where the work ahead repays that.
        gradients: About how many will be asked for, each of all the rows.
        progress: Show that a long compilation is under way.
        reference: The judge. By default a `Target`'s Pyro code, and otherwise `target` itself.
        faults: Those of an earlier route.
        narrow: Allow a surrogate gradient in float32, for a `Hamiltonian` kernel to watch.
    """
    judge = reference or _own_code(target)
    return _choose(
        _Request(target, judge, position, compile, gradients, progress, dict(faults or {}), narrow)
    )


def uses_inductor(position: Tensor) -> bool:
    """Whether `compile=True` means Inductor for this position, and not our own C++."""
    return not position.is_cpu or os.name != "posix"


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """A recording is many small objects that all stay alive, so collections would only cost."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def _choose(request: _Request) -> Route[Any]:
    if "density" in request.faults:
        request = replace(request, plain=request.reference)
    if "recording" in request.faults:
        return Route(request.plain, "plain", None, request)
    failure, gain = None, 0.0
    try:
        if gain := _gain_from_compiling(request):
            with status("Compiling the model (compile=False skips this)", request.progress):
                return _compiled(request)
    except Exception as error:  # Whatever the cause, the other routes are still right.
        failure = error
    reason = _told(failure) if failure else None
    route = _uncompiled(request, reason)
    if reason and "no C++ compiler" in reason and request.compile == "auto":
        _advise_a_compiler()
    elif reason and (request.compile != "auto" or route.name == "replayed"):
        is_missed = gain > _NOTABLE_GAIN and not isinstance(failure, TooLargeError)
        if (
            request.compile != "auto"
            or is_missed
            or isinstance(failure, WrongValuesError | _TooLongError)
        ):
            warn(
                f"The model could not be compiled, so it runs uncompiled: {reason}.",
                PerformanceWarning,
            )
    return route


def _gain_from_compiling(request: _Request) -> float:
    """The seconds that it should save in all: 0 if it is not to be tried, infinite if it must."""
    if not request.compile or "compiled" in request.faults:
        return 0
    if request.compile != "auto":
        return math.inf
    if request.gradients < _FEWEST_GRADIENTS or not _may_seek_compiler(request.position):
        return 0
    cost = estimate_cost(request.plain, request.position, _runs_row_by_row(request.plain))
    gain = request.gradients * cost.saving - cost.build
    if gain > 0 and cost.build > _LONGEST_UNASKED_BUILD:
        raise _TooLongError(
            f"compiling would take about {cost.build:.0f} s, and save about {gain / 60:.0f} "
            "minutes; pass compile=True to wait for it"
        )
    return max(gain, 0)


def _compiled(request: _Request) -> Route[Any]:
    """Wrong code may be the C++ compiler's fault, so it is built once more with safer flags."""
    is_safe, is_unasked = "optimised" in request.faults, request.compile == "auto"
    options: dict[str, Any] = {"safe": is_safe, "narrow": request.narrow}
    options |= {"timeout": _LONGEST_UNASKED_BUILD} if is_unasked else {}
    is_native = not uses_inductor(request.position)

    def build(plain: Density, example: Tensor) -> CompiledDensity:
        nonlocal is_native
        try:
            if is_native:
                return Native(plain, example, only_if_quick=is_unasked, **options)
        except TooLargeError:  # For a very large model, fusing loops matters more than overhead.
            if is_unasked:
                raise
        is_native = False
        return InductorDensity(plain, example)

    try:
        return _built(request, "compiled", build)
    except WrongValuesError as error:
        if is_safe or not is_native:
            raise
        cause = f"{error}, so it was built again with safer flags"
        return _compiled(replace(request, faults=request.faults | {"optimised": cause}))


def _uncompiled(request: _Request, reason: str | None) -> Route[Any]:
    plain = request.plain
    try:
        with status("Recording the model", request.progress):
            route = replace(_built(request, "replayed", Replayed), reason=reason)
    except TooLargeError as error:  # It loses little, so there is no warning.
        route = Route(plain, "plain", str(error), request)
    except Exception as error:
        cause = _told(error)
        if isinstance(error, WrongValuesError):
            cause = _recording_fault(plain, trial_point(plain, request.position))
        if request.compile == "auto" or cause != reason:
            turns = " and the chains take turns" if _runs_row_by_row(plain) else ""
            warn(
                "The model's operations could not be recorded, so it runs in Python at every "
                f"step{turns}, which is many times slower for a small model: {cause}.",
                PerformanceWarning,
            )
        return Route(plain, "plain", cause, request)
    if _runs_row_by_row(plain) and plain.joint.obstacle and len(request.position) > 1:
        warn(
            f"The model does not run under torch.vmap ({plain.joint.obstacle}), so uncompiled "
            "chains take turns, which is slower. Build tensors with torch.stack and torch.where, "
            "instead of writing latent values into them.",
            PerformanceWarning,
        )
    return route


def _built(
    request: _Request, name: str, build: Callable[[Density, Tensor], CompiledDensity]
) -> Route[Any]:
    """The route, built at one point and compared with the plain density there and at another."""
    plain = request.plain
    first = trial_point(plain, request.position)
    fast = build(plain, first)
    second = trial_point(plain, first)
    fast.gradient(first)  # Anything that one run leaves behind shows in the next.
    points, rows = torch.cat([first, second]), len(first)
    symptom = mismatch(fast, plain, points, rows=rows)
    found, expected = fast.gradient(second), plain.gradient(second)
    if not (found - expected).norm() <= _SURROGATE_ERROR * (1 + expected.norm()):
        symptom = symptom or "the gradient differs"
    if symptom:
        raise WrongValuesError(f"the {name} code differs from the model: {symptom}")
    return Route(fast, name, None, request, (first, fast(first)[0]))


def _recording_fault(plain: Density, positions: Tensor) -> str:
    """A recording that is right wherever it was made has taken a latent value for a constant."""

    def both(density: Density, x: Tensor) -> tuple[Tensor, Tensor]:
        return density(x)[0], density.gradient(x)

    with contextlib.suppress(UnrecordableError):
        few = filled(positions, 8)
        if not mismatch(lambda x: both(Replayed(plain, x), x), functools.partial(both, plain), few):
            return (
                "the recording has frozen a value that the model computes from a latent site "
                f"outside torch ({USE_STACK})"
            )
    return "a replayed operator differs from torch's own"


def _runs_row_by_row(target: object) -> bool:
    is_pyro = isinstance(target, Target) and target.density is target.joint
    return is_pyro and not cast(Target, target).joint.vectorised


def _own_code(target: Any) -> Any:
    if not isinstance(target, Target) or _runs_row_by_row(target):
        return target
    joint = copy.copy(target.joint)
    joint.vectorised = False
    return Target(target.space, joint)


def _repeatable_sites(target: object) -> list[str]:
    """The sites that `values` gives, less any that may depend on a random discrete draw."""
    if not isinstance(target, Target):
        return []
    space = target.space
    return [*(site.name for site in space.sites), *(() if space.discrete else space.derived)]


def _may_seek_compiler(position: Tensor) -> bool:
    if sys.platform == "darwin":  # Calling one that is not installed opens a dialogue.
        return position.is_cpu and any(map(os.path.exists, _MAC_TOOLS))
    return not uses_inductor(position)


@functools.cache
def _advise_a_compiler() -> None:
    warn(
        "There is no C++ compiler, with which this fit would probably run several times faster. "
        "Install g++ or clang++, or name one in CXX. Pass compile=False to silence this.",
        PerformanceWarning,
    )


def _told(error: Exception) -> str:
    return str(error) if isinstance(error, UnrecordableError) else first_line(error)
