"""Checks and notices that the guide and the engines share."""

import math
from numbers import Real

from torch_stiefel._warnings import ApproximationWarning, warn
from torch_stiefel.constraints import is_disconnected, stiefel


def check_positive(name: str, value: object) -> None:
    """Refuse anything but a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, but is {value!r}.")


def warn_of_one_component(name: str, frames: stiefel | None) -> None:
    """Say so if a site is on O(n), half of which no chart or continuous path reaches."""
    if frames is not None and is_disconnected(frames):
        warn(
            f"The site {name!r} is on O({frames.n}), and the fit keeps the determinant that it "
            "starts with. Start it on the side that you want, or use special=True for rotations.",
            ApproximationWarning,
        )
