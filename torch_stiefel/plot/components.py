"""The columns of a frame under a posterior: as loadings, as curves, and by their angles."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._utils.arrays import from_array
from torch_stiefel._utils.checks import check_level, check_tall
from torch_stiefel._utils.dataframes import labels_of
from torch_stiefel._utils.extras import require
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.geometry import frames as geometry
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.pca.table import in_label_order
from torch_stiefel.plot._sites import check_no_site, matrix_site
from torch_stiefel.plot._text import literal

_MAX_LABELS = 60


def loadings(
    frames: Posterior | Tensor,
    *,
    site: str | None = None,
    component: int = 0,
    level: float = 0.9,
    names: Sequence[object] | None = None,
    truth: Tensor | None = None,
    ax: Any = None,
) -> Any:
    """One column's entries: their posterior medians and central intervals.

    A DataFrame or Series is matched with the rows by its index.

    Args:
        frames: A `Posterior`, or aligned draws of shape (..., n, p).
        site: The posterior's matrix or vector to show, which need not be orthonormal. By default
            "frame", or else its only frame. "frames[2]" is one entry of a plate of them.
        component: The column to show, counted from 0.
        level: The probability of each interval.
        names: A name for each of the n rows; by default the posterior's. At most 60 are shown.
        truth: A frame (n, p) to mark with crosses. Its column is turned to the draws' side.
        ax: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes.
    """
    draws = _Draws.of(frames, site)
    low, middle, high = draws.band([component], level)[..., 0]
    places = np.arange(len(middle))
    names = draws.labels if names is None else list(draws.in_order("names", names))
    if names is not None and len(names) != len(places):
        raise ValueError(f"names must have {len(places)} entries, but has {len(names)}.")
    true = None if truth is None else draws.facing("truth", truth, component, middle)
    ax = _axes(ax, width=min(11.0, max(5.0, 0.17 * len(places))))
    size = min(4.0, max(1.0, 300 / len(places)))
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.vlines(places, low, high, "C0", linewidth=size / 2.5, label=f"{100 * level:g}% interval")
    ax.plot(places, middle, "o", color="C0", markersize=size, label="median")
    if true is not None:
        ax.plot(places, true, "x", color="C3", markersize=size + 1, label="truth")
    if names is None:
        ax.locator_params(axis="x", integer=True)
        ax.set_xlabel(literal(draws.axis))
    else:
        stride = math.ceil(len(places) / _MAX_LABELS)
        ax.set_xticks(places[::stride], [literal(name) for name in names[::stride]], rotation=90)
    ax.set_ylabel(f"loading on component {component + 1}")
    _legend_above(ax)
    return ax


def component_curves(
    frames: Posterior | Tensor,
    *,
    site: str | None = None,
    components: Sequence[int] | None = None,
    grid: Any = None,
    level: float = 0.9,
    reference: Tensor | None = None,
    ax: Any = None,
) -> Any:
    """Columns as curves: their posterior medians, with pointwise central bands.

    Args:
        frames: As in `loadings`.
        site: As in `loadings`.
        components: The columns to show, counted from 0; by default all.
        grid: The positions of the n rows; by default the fitted grid, or else 0, 1, 2, ….
        level: The probability of the band at each point.
        reference: A frame (n, p) to draw in grey behind, such as classical PCA's. Its columns are
            turned to the draws' side.
        ax: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes.
    """
    draws = _Draws.of(frames, site)
    chosen = list(range(draws.frames.shape[-1]) if components is None else components)
    low, middle, high = draws.band(chosen, level)
    grid = draws.grid if grid is None else from_array(draws.in_order("grid", grid))
    places = torch.as_tensor(grid, dtype=torch.float64).cpu().numpy()
    if places.shape != (len(middle),):
        raise ValueError(f"grid must have shape ({len(middle)},), but has {places.shape}.")
    ax = _axes(ax, width=7.0)
    ax.axhline(0, color="0.6", linewidth=0.8)
    for index, component in enumerate(chosen):
        if reference is not None:
            curve = draws.facing("reference", reference, component, middle[:, index])
            ax.plot(places, curve, color="0.55", linewidth=0.7)
        colour = f"C{component}"
        ax.fill_between(places, low[:, index], high[:, index], color=colour, alpha=0.25, lw=0)
        ax.plot(places, middle[:, index], color=colour, label=f"component {component + 1}")
    ax.set(xlabel="position", ylabel=f"median and {100 * level:g}% band")
    ax.margins(x=0)
    _legend_above(ax)
    return ax


@full_precision
def angle_histograms(
    frames: Posterior | Tensor,
    base: Tensor,
    *,
    site: str | None = None,
    by_column: bool = False,
    bins: int = 40,
    ax: Any = None,
) -> Any:
    """Histograms of the principal angles between each draw's subspace and that of `base`.

    Args:
        frames: As in `loadings`.
        site: As in `loadings`.
        base: A frame (n, p), such as the mode or the truth.
        by_column: Show instead the angle between each column and the same column of `base`,
            whatever their signs, as Jauch and Pourzanjani et al. do.
        bins: The number of bins, which the histograms share.
        ax: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes.
    """
    given = _Draws.of(frames, site)
    draws, base = given.frames, given.like("base", base)
    if by_column:
        angles = geometry.principal_angles(draws.mT.unsqueeze(-1), base.mT.unsqueeze(-1))[..., 0]
    else:
        angles = geometry.principal_angles(draws, base)
    values = angles.cpu().numpy()
    edges = np.histogram_bin_edges(values, bins)
    ax = _axes(ax, width=6.0)
    for index, column in enumerate(values.T):
        label = f"{'column' if by_column else 'angle'} {index + 1}"
        heights = ax.hist(column, edges, density=True, color=f"C{index}", alpha=0.15)[0]
        ax.stairs(heights, edges, color=f"C{index}", linewidth=1.5, label=label)
    ax.set(xlabel=f"{'angle' if by_column else 'principal angle'} (radians)", ylabel="density")
    _legend_above(ax)
    return ax


class _Draws(NamedTuple):
    """Frames (draws, n, p), with what is known of their rows."""

    frames: Tensor
    labels: Sequence[object] | None
    axis: str
    grid: Sequence[float]

    @classmethod
    def of(cls, given: Any, site: str | None) -> "_Draws":
        if isinstance(given, Posterior):
            frames, dims = matrix_site(given, site)
            axis = dims[0] if dims else "feature"
            labels: Sequence[object] | None = given.labels(axis)
            is_on_grid = axis == given.dims.get("frame", [axis])[0]
            grid = given.info.get("grid") if is_on_grid else None
        else:
            check_no_site(site)
            frames, axis, labels, grid = from_array(given), "feature", labels_of(given, 0), None
            check_tall("frames", frames)
        frames = frames.detach().reshape(-1, *frames.shape[-2:])
        return cls(frames, labels, axis, grid or range(frames.shape[1]))

    def band(self, components: list[int], level: float) -> np.ndarray:
        """The lower end, the median and the upper end: (3, n, components)."""
        check_level(level)
        count = self.frames.shape[-1]
        if not components or not all(0 <= index < count for index in components):
            raise ValueError(f"The components are 0 to {count - 1}, not {components}.")
        chosen = self.frames[..., components].cpu().numpy()
        return np.quantile(chosen, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)

    def in_order(self, name: str, value: Any) -> Any:
        return in_label_order(value, name, self.labels, "the frame's rows")

    def like(self, name: str, value: Any) -> Tensor:
        """One more frame of the same rows."""
        frame, shape = from_array(self.in_order(name, value)), tuple(self.frames.shape[1:])
        frame = frame[:, None] if frame.dim() == 1 else frame
        if frame.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, but has {tuple(frame.shape)}.")
        return frame.detach().to(self.frames)

    def facing(self, name: str, frame: Any, column: int, side: np.ndarray) -> np.ndarray:
        values = self.like(name, frame)[:, column].cpu().numpy()
        return -values if values @ side < 0 else values


def _axes(ax: Any, width: float) -> Any:
    pyplot = require("matplotlib.pyplot", "plot")
    return ax or pyplot.figure(figsize=(width, 3.6), layout="constrained").add_subplot()


def _legend_above(ax: Any) -> None:
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0)
