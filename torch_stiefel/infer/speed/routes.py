"""The one way in: the fastest form of a target that passes a check, or why there is none."""

import contextlib
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar, cast

from torch import Tensor

from torch_stiefel._utils.warnings import PerformanceWarning, warn
from torch_stiefel.infer.density.target import agree, first_line, trial_point
from torch_stiefel.infer.speed.native.target import Native
from torch_stiefel.infer.speed.program import TooLargeError, UnrecordableError
from torch_stiefel.infer.speed.replay import CompiledDensity, Density, Replayed

AnyDensity = TypeVar("AnyDensity", bound=Density)


class Route(NamedTuple, Generic[AnyDensity]):
    """How a target will be evaluated."""

    target: AnyDensity
    name: str  # "compiled", "replayed" or "plain".
    reason: str | None  # Why it is slower than was asked for.

    @property
    def info(self) -> dict[str, str | None]:
        """The entries for `Posterior.info`."""
        return {"route": self.name, "route_reason": self.reason}


def fastest_route(
    target: AnyDensity, position: Tensor, *, compile: bool | str = False
) -> Route[AnyDensity]:
    """The fastest route for positions of the shape of `position`. It warns of one that it misses.

    The target must not change from call to call, since its constants are copied. With
    `compile="auto"` it is compiled only where that is quick and sure to pay, and nothing warns.
    """
    reason = None
    if compile == "auto":
        compile = False
        # On macOS, asking for a compiler that is not there opens a dialogue.
        if position.is_cpu and sys.platform == "linux":
            try:
                build = partial(Native, only_if_quick=True)
                return Route(_checked(build, target, position), "compiled", None)
            except Exception as error:
                reason = _told(error)
    elif compile:
        try:
            return Route(_checked(_compiled, target, position), "compiled", None)
        except Exception as error:  # Whatever the cause, the other routes are still right.
            reason = _told(error)
        warn(
            f"The model could not be compiled ({reason}), so it runs uncompiled. Compiling needs a "
            "C++ compiler, and a model that uses torch.where, never `if`, on latent values.",
            PerformanceWarning,
        )

    try:
        return Route(_checked(Replayed, target, position), "replayed", reason)
    except Exception as error:
        # A large model loses little, and one that `vmap` refuses has had its warning.
        is_vectorised = getattr(getattr(target, "joint", None), "vectorised", True)
        is_hand_written = getattr(target, "density", None) is not getattr(target, "joint", None)
        if not (compile or isinstance(error, TooLargeError)) and (is_vectorised or is_hand_written):
            warn(
                f"The model's operations could not be recorded ({_told(error)}), so it runs in "
                "Python at every step, which is several times slower for a small model.",
                PerformanceWarning,
            )
        return Route(target, "plain", _told(error))


def _compiled(plain: Density, example: Tensor) -> CompiledDensity:
    if example.is_cpu and os.name == "posix":
        with contextlib.suppress(TooLargeError):  # Then fusing loops matters more than overhead.
            return Native(plain, example)
    from torch_stiefel.infer.speed.inductor import InductorDensity  # Slow to import.

    return InductorDensity(plain, example)


def _checked(
    build: Callable[[Density, Tensor], CompiledDensity],
    target: AnyDensity,
    position: Tensor,
) -> AnyDensity:
    """The compiled density, built at one point and compared with the target at another."""
    first = trial_point(target, position)
    fast = build(target, first)
    second = trial_point(target, first)
    fast(first), fast.gradient(first)  # Anything that one run leaves behind shows in the next.
    found, expected = ([*one(second), one.gradient(second)] for one in (fast, target))
    if not agree(found, expected):
        raise UnrecordableError("its recording gives other values than the model")
    return cast(AnyDensity, fast)


def _told(error: Exception) -> str:
    return str(error) if isinstance(error, UnrecordableError) else first_line(error)
