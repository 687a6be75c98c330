"""Predicting new nodes' ties by `add_nodes`, beside a refit that has seen the same ties.

A tenth of the nodes are left out of a variational fit. Each then shows half of its pairs with the
other nodes, edges or not, and the AUC is over the other half. A simulated graph replaces a
file that is absent.
"""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np

from examples.benchmarks.harness import figure, print_table
from examples.benchmarks.planted_network import auc
from examples.benchmarks.real_graphs import edges_of
from examples.common import argument_parser
from torch_stiefel import ConvergenceWarning, PriorWarning
from torch_stiefel.models import Eigenmodel, Network


def split(edges: np.ndarray, seed: int) -> tuple[np.ndarray, int, np.ndarray, np.ndarray]:
    """The matrix with the new nodes last, the count of the old, and the hidden pairs and ties."""
    random, n = np.random.default_rng(seed), edges.max() + 1
    rows, columns = random.permutation(n)[edges].T
    matrix, old = np.zeros((n, n)), n - n // 10
    matrix[rows, columns] = matrix[columns, rows] = 1
    pairs = np.argwhere(random.random((n - old, old)) < 0.5) + np.array([old, 0])
    is_tie = matrix[*pairs.T] == 1
    matrix[*pairs.T] = matrix[*pairs.T[::-1]] = matrix[old:, old:] = np.nan
    return matrix, old, pairs, is_tie


def compare(model: Eigenmodel, edges: np.ndarray, seed: int, flags: Any) -> list[object]:
    matrix, old, pairs, is_tie = split(edges, seed)
    scored = is_tie | (np.random.default_rng(seed).random(len(pairs)) < 0.1)
    options = {"method": "vi", "seed": seed, "progress": False, "linear_response": False}
    fit = partial(model.fit, **options, **({"max_steps": 10} if flags.quick else {}))
    posterior, row = fit(Network(matrix[:old, :old], device=flags.device)), [seed]
    network = Network(matrix, device=flags.device)
    for method in (partial(model.add_nodes, posterior, seed=seed), fit):
        start = time.process_time()
        result, seconds = method(network), time.process_time() - start
        scores = model.edge_probabilities(result, pairs[scored]).cpu().numpy()
        row += [f"{auc(scores[is_tie[scored]], scores[~is_tie[scored]]):.3f}", figure(seconds)]
    return row


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--graph", choices=["yeast", "cora"], default="yeast")
    parser.add_argument("--rank", type=int, default=8)
    parser.add_argument("--node-effects", action="store_true")
    parser.add_argument("--splits", type=int, default=3)
    flags = parser.parse_args()
    for category in (ConvergenceWarning, PriorWarning):
        warnings.simplefilter("ignore", category)
    edges = edges_of(flags.graph, flags.quick)
    model = Eigenmodel(flags.rank, node_effects=flags.node_effects)
    seeds = range(flags.seed, flags.seed + (1 if flags.quick else flags.splits))
    print_table(
        f"{(edges.max() + 1) // 10} new nodes of {flags.graph}, at rank {flags.rank}",
        ["Split", "AUC of `add_nodes`", "CPU seconds", "AUC of a refit", "CPU seconds"],
        (compare(model, edges, seed, flags) for seed in seeds),
    )


if __name__ == "__main__":
    main()
