"""Held-out AUC of the variational eigenmodel on real sparse graphs, beside two classic scores.

A tenth of the edges are set to 0, and are then to be told from ten times as many pairs that were
never edges. Each split has its own seed. The SVD is that of the adjacency matrix, at the same rank.
A simulated graph replaces a file that is absent.
"""

import statistics
import time
import warnings
from collections.abc import Iterator
from typing import Any

import networkx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from examples.benchmarks.harness import figure, print_table
from examples.benchmarks.planted_network import auc
from examples.common import argument_parser, data_file
from torch_stiefel import ConvergenceWarning, PriorWarning
from torch_stiefel.models import Eigenmodel, Network

CASES = ["cora:3", "cora:8", "cora:16", "cora:8:weak", "yeast:8"]


def edges_of(name: str, quick: bool) -> np.ndarray:
    path = data_file(f"{name}_edges.csv")
    if path and not quick:
        return np.loadtxt(path, delimiter=",", skiprows=1, dtype=int)
    print(f"\nA simulated graph replaces {name}.")
    return np.array(networkx.powerlaw_cluster_graph(60 if quick else 2000, 3, 0.5, seed=0).edges)


def split(edges: np.ndarray, seed: int) -> tuple[Any, np.ndarray, int]:
    """The training matrix, the pairs to score, and how many of the first of them are edges."""
    random, n, count = np.random.default_rng(seed), edges.max() + 1, len(edges) // 10
    edges = random.permutation(edges)

    def matrix(pairs: np.ndarray) -> Any:
        half = scipy.sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(n, n))
        return half + half.T

    others = random.integers(n, size=(10 * count, 2))
    others = others[(others[:, 0] != others[:, 1]) & (matrix(edges)[*others.T] == 0)]
    return matrix(edges[count:]), np.concatenate([edges[:count], others]), count


def classic_scores(matrix: Any, pairs: np.ndarray, rank: int) -> list[np.ndarray]:
    """Adamic and Adar's, and the truncated SVD's."""
    shared = matrix[pairs[:, 0]].multiply(matrix[pairs[:, 1]])
    values, vectors = scipy.sparse.linalg.eigsh(matrix, rank, v0=np.ones(matrix.shape[0]))
    adamic_adar = shared @ (1 / np.log(matrix.sum(0).clip(min=2)))
    return [adamic_adar, vectors[pairs].prod(1) @ values]


def rows(cases: list[str], flags: Any) -> Iterator[list[object]]:
    for case in cases:
        name, rank, *prior = case.split(":")
        model = Eigenmodel(int(rank), eigenvalue_prior=prior[0] if prior else None)
        edges, results, seconds, dead = edges_of(name, flags.quick), [], [], 0
        for seed in range(flags.seed, flags.seed + (1 if flags.quick else flags.splits)):
            matrix, pairs, count = split(edges, seed)
            network, start = Network(matrix, device=flags.device), time.process_time()
            options = {"max_steps": 10} if flags.quick else {}
            posterior = model.fit(network, method="vi", seed=seed, progress=False, **options)
            seconds.append(time.process_time() - start)
            dead += any("dead" in note for note in posterior.info["notes"])
            scores = model.edge_probabilities(posterior, pairs).cpu().numpy()
            all_scores = scores, *classic_scores(matrix, pairs, model.rank)
            results.append([auc(one[:count], one[count:]) for one in all_scores])
        ours, *classic = np.transpose(results)
        yield [
            *(name, rank, prior[0] if prior else "default"),
            f"{ours.mean():.3f} ({ours.min():.3f}–{ours.max():.3f})",
            *(f"{one.mean():.3f}" for one in classic),
            *(f"{figure(statistics.median(seconds))}, at most {figure(max(seconds))}", dead),
        ]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--cases", nargs="+", default=CASES, help="graph:rank, or graph:rank:weak")
    parser.add_argument("--splits", type=int, default=5)
    flags = parser.parse_args()
    for category in (ConvergenceWarning, PriorWarning):
        warnings.simplefilter("ignore", category)
    header = ["Graph", "Rank", "Prior", "Mean AUC (range)", "Adamic–Adar", "SVD", "CPU seconds"]
    print_table(
        "Link prediction on real graphs",
        [*header, "Fits with dead components"],
        rows(flags.cases[:1] if flags.quick else flags.cases, flags),
    )


if __name__ == "__main__":
    main()
