"""Checks and notices that the guide and the engines share."""

from torch_stiefel._warnings import ApproximationWarning, warn
from torch_stiefel.constraints import is_disconnected, stiefel


def warn_of_one_component(name: str, frames: stiefel | None) -> None:
    """Say so if a site is on O(n), half of which no chart or continuous path reaches."""
    if frames is not None and is_disconnected(frames):
        warn(
            f"The site {name!r} is on O({frames.n}), and the fit keeps the determinant that it "
            "starts with. Start it on the side that you want, or use special=True for rotations.",
            ApproximationWarning,
        )
