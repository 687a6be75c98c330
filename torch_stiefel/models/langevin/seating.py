"""One sweep of the Chinese restaurant sampler (Neal, 2000, algorithm 2).

With G uniform, one observation's marginal density is 1 whatever κ is. A new cluster therefore has
weight α exactly, its κ comes from the prior, and its G from the Langevin law centred on that
observation. Each choice depends on the last, so the scan runs on the host, in NumPy.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Table(NamedTuple):
    """A new cluster's F, flattened, and log normaliser."""

    parameter: np.ndarray
    log_normalizer: float


def reseat(
    frames: np.ndarray,
    labels: np.ndarray,
    log_densities: np.ndarray,
    alpha: float,
    open_table: Callable[[int], Table],
    generator: np.random.Generator,
) -> np.ndarray:
    """Redraw each observation's cluster in turn, given all the others.

    Args:
        frames: Flattened observations, (N, np).
        labels: Their clusters, (N,).
        log_densities: Of each observation in each cluster, (N, K).
        alpha: The concentration of the Dirichlet process.
        open_table: Draws a cluster for the observation with this index.
        generator: The source of randomness.

    Returns:
        The new labels. Clusters opened in this sweep are numbered from K on.
    """
    size, slots = log_densities.shape
    # Gumbel noise turns each draw into an argmax. Column 0 stands for a new cluster.
    scores = generator.gumbel(size=(size, slots + 1))
    scores[:, 1:] += log_densities
    logs = [-math.inf, *np.log(np.arange(1, size + 1)).tolist()]
    seats = (labels + 1).tolist()
    counts = np.bincount(seats, minlength=slots + 1).tolist()
    weights = np.array([math.log(alpha), *(logs[count] for count in counts[1:])])
    for index, old in enumerate(seats):
        counts[old] -= 1
        weights[old] = logs[counts[old]]
        new = int((scores[index] + weights).argmax())
        if new == 0:
            new = len(counts)
            counts.append(0)
            if new == len(weights):
                scores = np.concatenate([scores, np.zeros_like(scores)], 1)
                weights = np.concatenate([weights, np.full_like(weights, -math.inf)])
            parameter, log_normalizer = open_table(index)
            noise = generator.gumbel(size=size - index)
            scores[index:, new] = frames[index:] @ parameter - log_normalizer + noise
        counts[new] += 1
        weights[new] = logs[counts[new]]
        seats[index] = new
    return np.array(seats) - 1
