"""The picture of a choice of rank."""

from typing import Any

from torch_stiefel._utils.extras import require


def rank_selection(selection: Any, *, ax: Any = None) -> Any:
    """Each rank's score below the highest, with one standard error either side.

    Args:
        selection: The result of `models.select_rank`. Its `best` is ringed.
        ax: The axes to draw on; by default new ones.
    """
    ax = ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ranks, heights = selection.ranks, (-selection.gap).tolist()
    ax.axhline(0, color="0.8", linewidth=1)
    ax.errorbar(ranks, heights, selection.gap_error.tolist(), fmt="o-", capsize=3)
    best = selection.best
    ring = {"markersize": 14, "fillstyle": "none", "color": "C3"}
    ax.plot(best, heights[ranks.index(best)], "o", **ring, label=f"chosen: {best}")
    score = "log evidence" if selection.criterion == "evidence" else "held-out log density"
    ax.set(xlabel="rank", ylabel=f"{score} − highest")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(loc="lower right")
    return ax
