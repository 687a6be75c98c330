"""Frames in three dimensions, drawn on an equal-area map of the sphere."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torch_stiefel._extras import require
from torch_stiefel.geometry.observations import read_frames

if TYPE_CHECKING:
    from torch_stiefel.models import Cones


def frames_on_sphere(
    frames: Any,
    *,
    credible: "Cones | None" = None,
    predictive: "Cones | None" = None,
    groups: Any = None,
    names: tuple[str, ...] | None = None,
    ax: Any = None,
) -> Any:
    """Show the columns of frames, and cones around them, on a Hammer map of the whole sphere.

    Longitude runs from the first axis towards the second, and the third axis points up.

    Args:
        frames: Shape (N, 3, p). Each column gets its own marker.
        credible: Cones to outline with a solid line, such as `LangevinModel.credible_cones` gives.
        predictive: Cones to outline with a dashed line.
        groups: Integers of shape (N,), such as cluster labels, to colour by instead of by column.
        names: What the legend calls the columns.
        ax: Matplotlib axes with a map projection; by default those of a new figure.

    Returns:
        The axes.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    points = read_frames(frames, minimum=1).frames.cpu().numpy()
    count, n, p = points.shape
    if n != 3:
        raise ValueError(f"Only frames with 3 rows can be drawn on the sphere, but these have {n}.")
    names = names or tuple(f"column {index}" for index in range(p))
    if len(names) != p or (groups is not None and len(groups) != count):
        raise ValueError(f"Give {p} names, one a column, and {count} groups, one an observation.")
    if ax is None:
        ax = pyplot.figure(figsize=(8, 4.6), layout="constrained").add_subplot(projection="hammer")
    for index, (name, marker) in enumerate(zip(names, "o^s", strict=False)):
        colors = f"C{index}" if groups is None else [f"C{int(group) % 10}" for group in groups]
        ax.scatter(
            *_angles(points[..., index]), s=14, c=colors, marker=marker, alpha=0.7, lw=0, label=name
        )
    for cones, kind, style in ((credible, "credible", "-"), (predictive, "predictive", "--")):
        if cones is None:
            continue
        for index, (axis, angle) in enumerate(
            zip(cones.axes.mT.tolist(), cones.angles.tolist(), strict=True)
        ):
            label = None if index else f"{100 * cones.level:g}% {kind} cone"
            ax.plot(*_outline(np.array(axis), angle), style, color="0.15", lw=1.2, label=label)
    ax.set_xticks(np.radians(np.arange(-120, 121, 60)))
    ax.set_yticks(np.radians(np.arange(-60, 61, 30)))
    ax.tick_params(labelsize="x-small", labelcolor="0.4")
    ax.grid(alpha=0.3)
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.02), ncols=4, frameon=False, fontsize="small"
    )
    return ax


def _angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = vectors.T
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))


def _outline(axis: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """The edge of a cone, broken where it leaves one side of the map for the other."""
    turns = np.linspace(0, 2 * np.pi, 721)
    ring = np.stack([np.cos(turns), np.sin(turns)], -1) @ np.linalg.svd(axis[None]).Vh[1:]
    longitude, latitude = _angles(np.cos(angle) * axis + np.sin(angle) * ring)
    breaks = np.flatnonzero(np.abs(np.diff(longitude)) > np.pi) + 1
    return np.insert(longitude, breaks, np.nan), np.insert(latitude, breaks, np.nan)
