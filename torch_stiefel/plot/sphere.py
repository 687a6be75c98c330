"""Frames in three dimensions, drawn on an equal-area map of the sphere."""

from typing import Any

import numpy as np
from torch import Tensor

from torch_stiefel._utils.extras import require
from torch_stiefel._utils.labels import matching_order
from torch_stiefel.geometry.observations import in_order_of, read_frames, row_labels
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models import Cones, LangevinMixture, LangevinModel
from torch_stiefel.plot._sites import check_no_site, matrix_site
from torch_stiefel.plot._text import literal

_MOST_DRAWS = 2000


def frames_on_sphere(
    frames: Any,
    *,
    site: str | None = None,
    credible: Cones | Posterior | None = None,
    predictive: Cones | Posterior | None = None,
    groups: Any = None,
    names: tuple[str, ...] | None = None,
    ax: Any = None,
) -> Any:
    """Show the columns of frames, and cones around them, on a Hammer map of the whole sphere.

    Longitude runs from the first axis towards the second, and the third axis points up.

    Args:
        frames: Shape (N, 3, p), or a `Posterior`, for up to 2000 of its draws of the mode. Each
            column gets its own marker.
        site: The posterior's frames or unit vectors to show, as in `loadings`.
        credible: Cones to outline with a solid line, or a `LangevinModel`'s posterior for its own.
        predictive: The same, with a dashed line.
        groups: N numbers or names to colour by instead of by column, or a `LangevinMixture`'s
            posterior for its point clustering.
        names: What the legend calls the columns.
        ax: Matplotlib axes with a map projection; by default those of a new figure.

    Returns:
        The axes.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    if not isinstance(frames, Posterior):
        check_no_site(site)
    given = _modes(frames, site) if isinstance(frames, Posterior) else frames
    points = read_frames(given, minimum=1).frames.cpu().numpy()
    if isinstance(credible, Posterior):
        credible = LangevinModel(free_axes="axes" in credible.samples).credible_cones(credible)
    if isinstance(predictive, Posterior):
        model = LangevinModel(free_axes="axes" in predictive.samples)
        predictive = model.predictive_cones(predictive, seed=0)
    groups = None if groups is None else _colors(groups, frames)
    count, n, p = points.shape
    if n != 3:
        raise ValueError(f"Only frames with 3 rows can be drawn on the sphere, but these have {n}.")
    names = tuple(f"column {index}" for index in range(p)) if names is None else tuple(names)
    if len(names) != p or (groups is not None and len(groups) != count):
        raise ValueError(f"Give {p} names, one a column, and {count} groups, one an observation.")
    if ax is None:
        ax = pyplot.figure(figsize=(8, 4.6), layout="constrained").add_subplot(projection="hammer")
    for index, marker in enumerate("o^s"[:p]):
        # Matplotlib leaves a label such as "_x" out of the legend, unless something precedes it.
        name, colors = literal(names[index]), groups or f"C{index}"
        name = f" {name}" if name.startswith("_") else name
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


def _modes(posterior: Posterior, site: str | None) -> Tensor:
    """Evenly spaced draws of a site. By default turned by "axes"; of a mixture, those in use."""
    draws = posterior.pooled()
    if site is None and "frame" in draws:
        modes = draws["frame"].double()
        if "axes" in draws:
            modes = modes @ draws["axes"].double().mT
        if modes.dim() == 4 and draws.get("concentration", modes).dim() == 3:
            modes = modes[draws["concentration"].any(-1)]
    else:
        modes = matrix_site(posterior, site, takes_plates=True)[0]
    modes = modes.flatten(0, -3)
    return modes[:: -(-len(modes) // _MOST_DRAWS)]


def _colors(groups: Any, frames: Any) -> list[str]:
    if isinstance(groups, Posterior):
        named = groups.labels("observation")
        groups = LangevinMixture().point_clustering(groups)
        if named and (wanted := row_labels(frames)):
            groups = groups[matching_order(named, "the posterior", wanted, "frames")]
    groups = in_order_of(frames, "frames", groups, "groups")
    values = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
    if values.dtype.kind not in "biu":
        values = np.unique(values.astype(str), return_inverse=True)[1]
    return [f"C{int(value) % 10}" for value in values]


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
