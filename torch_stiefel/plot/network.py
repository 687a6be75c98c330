"""The latent positions of a network's nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._utils.arrays import from_array
from torch_stiefel._utils.dataframes import labels_of, to_numpy
from torch_stiefel._utils.extras import require
from torch_stiefel._utils.labels import positions_of
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.plot._sites import check_no_site, matrix_site
from torch_stiefel.plot._text import literal

_MAX_ELLIPSES = 300
_KINDS = ("sender", "receiver")


@full_precision
def latent_positions(
    frames: Any,
    eigenvalues: Any = None,
    *,
    site: str | tuple[str, str] | None = None,
    edges: Any = None,
    labels: Any = None,
    components: Sequence[int] | None = None,
    max_labels: int = 10,
    ax: Any = None,
) -> Any:
    """Nodes at the posterior mean of Q√|Λ|, with ellipses of one standard deviation.

    One component is drawn against the nodes' order along it, with bars in place of ellipses.
    Senders and receivers share the axes, as dots and triangles.

    Args:
        frames: The `Posterior` of a network model, whose names it uses. Or aligned draws of shape
            (..., n, p), or a tuple of the senders' and the receivers'.
        eigenvalues: With draws of frames, their eigenvalues or singular values, shape (..., p).
            With `site`, the name of the site that holds them; by default all are 1.
        site: For the posterior of your own model, its matrix of positions, or a tuple of two.
        edges: The `Network`, or pairs of row and column numbers to join, shape (2, m).
        labels: A name for each node, or a tuple with the senders' and the receivers'.
        components: The one or two columns to show; by default the first two.
        max_labels: How many nodes to name: the outermost that do not crowd each other.
        ax: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes. Ellipses and bars are drawn for up to 300 nodes of a kind.
    """
    sides, scales, fitted = _draws_of(frames, eigenvalues, site)
    p, sizes = scales.shape[-1], [side.shape[-2] for side in sides]
    shown = list(range(min(p, 2)) if components is None else components)
    if not (1 <= len(set(shown)) == len(shown) <= 2 and all(0 <= index < p for index in shown)):
        raise ValueError(
            f"components must be one or two different columns of the {p}, not {shown}."
        )
    names = _checked_labels(labels, fitted, sizes)
    ends = None if edges is None else _checked_edges(edges, fitted, sizes)
    pyplot = require("matplotlib.pyplot", "plot")
    ax = pyplot.subplots(figsize=(6.5, 5.5), layout="constrained")[1] if ax is None else ax
    scales = scales[..., shown].reshape(-1, 1, len(shown))
    points = [
        (side[..., shown].reshape(-1, n, len(shown)) * scales.abs().sqrt()).detach().cpu().numpy()
        for side, n in zip(sides, sizes, strict=True)
    ]
    centres = np.concatenate([draws.mean(0, dtype=np.float64) for draws in points])
    if len(shown) == 1:
        centres = np.column_stack([centres, centres[:, 0].argsort().argsort()])
    by_kind = np.split(centres, sizes[:-1])
    if ends is not None:
        segments = np.stack([by_kind[0][ends[0]], by_kind[-1][ends[1]]], 1)
        lines = require("matplotlib.collections", "plot").LineCollection
        ax.add_collection(lines(segments, color="0.45", linewidth=0.4, alpha=0.5, zorder=2))
    for kind, (draws, places) in enumerate(zip(points, by_kind, strict=True)):
        colour = f"C{kind}"
        if len(draws) > 1 and len(places) <= _MAX_ELLIPSES:
            _add_spreads(ax, draws, places, colour)
        label = f"{_KINDS[kind]}s" if len(sides) == 2 else None
        ax.scatter(*places.T, s=16, color=colour, marker="o^"[kind], zorder=3, label=label)
    if len(sides) == 2:
        ax.legend()
    ax.margins(0.1)
    _name_outermost(ax, centres, names, max_labels)
    word = "eigenvalue" if len(sides) == 1 else "singular value"
    means = scales.mean((0, 1)).tolist()
    titles = [f"Component {k + 1} ({word} {x:.3g})" for k, x in zip(shown, means, strict=True)]
    ax.set(xlabel=titles[0], ylabel=titles[1] if len(shown) == 2 else "Nodes, in that order")
    return ax


def _draws_of(frames: Any, scales: Any, site: Any) -> tuple[list[Tensor], Tensor, list[Any]]:
    """The frames of each kind of node, their scales, and the names that a posterior gives them."""
    if hasattr(frames, "samples"):
        samples = frames.samples
        if site is None and "right_frame" in samples:
            site, scales = ("left_frame", "right_frame"), "singular_values"
        elif site is None and not isinstance(scales, str):
            scales = "eigenvalues"
        found = [matrix_site(frames, x) for x in (site if isinstance(site, tuple) else [site])]
        sides, kinds = [draws for draws, _ in found], _KINDS if len(found) == 2 else ["node"]
        axes = [dims[0] if dims else kind for (_, dims), kind in zip(found, kinds, strict=True)]
        ones = torch.ones_like(sides[0][:, :, 0])
        if scales is not None and not (isinstance(scales, str) and scales in samples):
            raise ValueError(
                f"The posterior has the sites {list(samples)}, and not {scales!r}. Fit a network "
                "model without keep, or name your own sites as site= and eigenvalues=."
            )
        scales = ones if scales is None else samples[scales].reshape(ones.shape)
        return sides, scales, [frames.labels(axis) for axis in axes]
    check_no_site(site)
    if scales is None:
        raise TypeError("Pass a Posterior, or draws of frames with their eigenvalues.")
    sides = [from_array(one) for one in (frames if isinstance(frames, tuple) else [frames])]
    return sides, from_array(scales, sides[0].device), [None] * len(sides)


def _checked_labels(labels: Any, fitted: list[Any], sizes: list[int]) -> list[Any]:
    """One for each node of each kind, or None."""
    is_pair = len(sizes) == 2 and isinstance(labels, tuple) and len(labels) == 2
    chosen = fitted if labels is None else labels if is_pair else [labels] * len(sizes)
    names: list[Any] = []
    for given, known, n in zip(chosen, fitted, sizes, strict=True):
        if given is not None and len(given) != n:
            raise ValueError(f"There are {n} nodes but {len(given)} labels.")
        index, given = labels_of(given, 0), to_numpy(given)
        if known and index and set(map(str, index)) == set(known):
            given = given[positions_of(known, index, "labels")]
        names.extend([None] * n if given is None else given)
    return names


def _checked_edges(edges: Any, fitted: list[Any], sizes: list[int]) -> np.ndarray:
    theirs = getattr(edges, "nodes", None), getattr(edges, "column_nodes", None)
    edges = edges.edges if hasattr(edges, "column_nodes") else edges
    ends = edges.cpu().numpy() if torch.is_tensor(edges) else np.asarray(to_numpy(edges))
    if ends.ndim != 2 or len(ends) != 2:
        raise ValueError(
            f"edges must have shape (2, m), but has {ends.shape}. Transpose a list of pairs, or "
            "pass Network(graph)."
        )
    ends = np.stack(
        [
            np.array(positions_of(names, known, "the fitted nodes"))[end]
            if names and known
            else end
            for end, names, known in zip(ends, theirs, (fitted[0], fitted[-1]), strict=True)
        ]
    )
    for end, n in zip(ends, (sizes[0], sizes[-1]), strict=True):
        if ends.dtype.kind not in "iu" or ((end < 0) | (end >= n)).any():
            raise ValueError(f"edges must hold row numbers from 0 to {n - 1}, as a Network's do.")
    return ends


def _add_spreads(ax: Any, points: np.ndarray, centres: np.ndarray, colour: str) -> None:
    if points.shape[-1] == 1:
        ax.errorbar(*centres.T, xerr=points[..., 0].std(0), fmt="none", color=colour, alpha=0.3)
        return
    ellipse = require("matplotlib.patches", "plot").Ellipse
    for draws, centre in zip(points.transpose(1, 0, 2), centres, strict=True):
        variances, axes = np.linalg.eigh(np.cov(draws.T))
        width, height = 2 * np.sqrt(variances.clip(min=0))
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        style = {"facecolor": colour, "alpha": 0.07, "linewidth": 0}
        ax.add_patch(ellipse(centre, width, height, angle=angle, **style))


def _name_outermost(ax: Any, centres: np.ndarray, labels: Sequence[object], count: int) -> None:
    if all(label is None for label in labels):
        return
    scaled = centres / np.ptp(centres, axis=0).clip(min=1e-12)
    named: list[int] = []
    for node in np.argsort(-np.hypot(*(scaled - np.median(scaled, axis=0)).T)):
        if len(named) >= count:
            break
        if labels[node] is None:
            continue
        # A name is about five times as wide as it is high.
        if (np.abs(scaled[named] - scaled[node]) > (0.22, 0.05)).any(-1).all():
            named.append(node)
            ax.annotate(
                literal(labels[node]),
                centres[node],
                xytext=(0, 5),
                textcoords="offset points",
                ha="center",
                fontsize=9,
                bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
                zorder=4,
            )
