"""Summaries of draws of a partition, shaped (draws, N), that do not depend on its labels."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

_ENTRIES_AT_ONCE = 2**22
_MOST_ROWS = 20_000
_MOST_DRAWS = 400
_WORK = 2**26
_REFINEMENTS = 10


def count_clusters(assignments: Tensor) -> Tensor:
    """The number of distinct labels along the last axis."""
    slots = int(assignments.max()) + 1
    rows = assignments.flatten(0, -2)
    counts = torch.stack([(torch.bincount(row, minlength=slots) > 0).sum() for row in rows])
    return counts.view(assignments.shape[:-1])


def co_clustering(assignments: Tensor, like: Tensor) -> Tensor:
    """The share of draws in which each pair is together: (N, N), in the dtype of `like`."""
    size, slots = assignments.shape[1], int(assignments.max()) + 1
    if size > _MOST_ROWS:
        raise ValueError(
            f"A {size} × {size} matrix is too large; the limit is {_MOST_ROWS} observations. "
            "Choose some with rows=, or use point_clustering."
        )
    together = like.new_zeros(size, size)
    for block in assignments.split(max(1, _ENTRIES_AT_ONCE // (size * slots))):
        members = one_hot(block.mT.long(), slots).flatten(1).to(like.dtype)
        together.addmm_(members, members.mT)
    return together.div_(len(assignments))


def point_clustering(assignments: Tensor) -> Tensor:
    """Labels (N,), by descending cluster size, with a low expected number of misjudged pairs.

    That is Binder's loss. The best of some draws is improved by moving observations; contingency
    tables replace the N × N matrix.
    """
    size, slots = assignments.shape[1], int(assignments.max()) + 1
    count = max(20, min(_MOST_DRAWS, _WORK // (16 * size)))
    draws = assignments[:: math.ceil(len(assignments) / count)].long()
    # Every cluster of every draw gets a number of its own.
    cells = draws + slots * torch.arange(len(draws), device=draws.device).unsqueeze(-1)

    def overlaps(labels: Tensor) -> Tensor:
        flat = (cells * slots + labels).flatten()
        return torch.bincount(flat, minlength=len(draws) * slots**2).view(-1, slots).double()

    def loss(labels: Tensor) -> float:
        agreement = overlaps(labels).square().sum() / len(draws)
        return float(torch.bincount(labels).square().sum() - 2 * agreement)

    best = min(draws[:: math.ceil(len(draws) * draws.numel() / _WORK)], key=loss)
    for _ in range(_REFINEMENTS):
        table = overlaps(best)
        companions = sum(table[row] for row in cells) / len(draws)
        members = torch.bincount(best, minlength=slots) + one_hot(best, slots)
        gain = companions - members.to(table) / 2
        moved = gain.argmax(-1)
        if loss(moved) >= loss(best):
            break
        best = moved
    return torch.bincount(best).argsort(descending=True, stable=True).argsort()[best]
