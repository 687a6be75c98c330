"""The latent positions of a network's nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._extras import require

_MAX_ELLIPSES = 300


def latent_positions(
    frames: Tensor,
    eigenvalues: Tensor,
    *,
    edges: Any = None,
    labels: Sequence[object] | None = None,
    components: tuple[int, int] = (0, 1),
    max_labels: int = 10,
    ax: Any = None,
) -> Any:
    """Nodes at the posterior mean of Q√|Λ|, with ellipses of one standard deviation.

    Args:
        frames: Aligned draws of shape (..., n, p), such as `posterior.samples["frame"]`.
        eigenvalues: Their eigenvalues, shape (..., p).
        edges: Pairs of row numbers to join, shape (2, m), such as `Network.edges`.
        labels: A name for each node.
        components: The two columns to show.
        max_labels: How many nodes to name: the outermost that do not crowd each other.
        ax: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes. Ellipses are drawn for up to 300 nodes.
    """
    n, p = frames.shape[-2:]
    if len(set(components)) != 2 or not all(0 <= index < p for index in components):
        raise ValueError(f"components must be two different columns of the {p}, not {components}.")
    if labels is not None and len(labels) != n:
        raise ValueError(f"There are {n} nodes but {len(labels)} labels.")
    ends = None if edges is None else _checked_edges(edges, n)
    pyplot = require("matplotlib.pyplot", "plot")
    ax = pyplot.subplots(figsize=(6.5, 5.5), layout="constrained")[1] if ax is None else ax
    scales = eigenvalues[..., list(components)].reshape(-1, 1, 2)
    draws = frames[..., list(components)].reshape(-1, n, 2) * scales.abs().sqrt()
    points = draws.detach().cpu().double().numpy()
    centres = points.mean(0)
    if ends is not None:
        segments = centres[ends.T]
        lines = require("matplotlib.collections", "plot").LineCollection
        ax.add_collection(lines(segments, color="0.45", linewidth=0.4, alpha=0.5, zorder=2))
    if len(points) > 1 and n <= _MAX_ELLIPSES:
        _add_ellipses(ax, points)
    ax.scatter(*centres.T, s=16, color="C0", zorder=3)
    ax.margins(0.1)
    if labels is not None:
        _name_outermost(ax, centres, labels, max_labels)
    means = scales.mean((0, 1)).tolist()
    ax.set_xlabel(f"Component {components[0] + 1} (eigenvalue {means[0]:.3g})")
    ax.set_ylabel(f"Component {components[1] + 1} (eigenvalue {means[1]:.3g})")
    return ax


def _checked_edges(edges: Any, n: int) -> np.ndarray:
    ends = edges.cpu().numpy() if torch.is_tensor(edges) else np.asarray(edges)
    if ends.ndim != 2 or len(ends) != 2:
        raise ValueError(
            f"edges must have shape (2, m), but has {ends.shape}. Transpose a list of pairs, or "
            "pass Network(graph).edges."
        )
    if ends.dtype.kind not in "iu" or ((ends < 0) | (ends >= n)).any():
        raise ValueError(f"edges must hold row numbers from 0 to {n - 1}, as Network.edges does.")
    return ends


def _add_ellipses(ax: Any, points: np.ndarray) -> None:
    ellipse = require("matplotlib.patches", "plot").Ellipse
    for draws in points.transpose(1, 0, 2):
        variances, axes = np.linalg.eigh(np.cov(draws.T))
        width, height = 2 * np.sqrt(variances.clip(min=0))
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        ax.add_patch(ellipse(draws.mean(0), width, height, angle=angle, alpha=0.07, linewidth=0))


def _name_outermost(ax: Any, centres: np.ndarray, labels: Sequence[object], count: int) -> None:
    scaled = centres / np.ptp(centres, axis=0).clip(min=1e-12)
    named: list[int] = []
    for node in np.argsort(-np.hypot(*(scaled - np.median(scaled, axis=0)).T)):
        if len(named) >= count:
            break
        # A name is about five times as wide as it is high.
        if (np.abs(scaled[named] - scaled[node]) > (0.22, 0.05)).any(-1).all():
            named.append(node)
            ax.annotate(
                str(labels[node]),
                centres[node],
                xytext=(0, 5),
                textcoords="offset points",
                ha="center",
                fontsize=9,
                bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
                zorder=4,
            )
