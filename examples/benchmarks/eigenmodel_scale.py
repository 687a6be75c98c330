"""Time, peak memory and held-out AUC of the variational eigenmodel on large sparse networks.

The networks are drawn from the model, with 10 edges a node. With `--heavy-tailed` they have node
effects and a power law of degrees, and the fit has node effects too. It is in float32, with the
default options. Peak memory is that of the whole process, simulation and imports included, so the
sizes run upwards.
"""

import resource
import sys
import time
from collections.abc import Iterator
from functools import partial

import torch

from examples.benchmarks.harness import figure, print_table, time_once
from examples.benchmarks.planted_network import heavy_tailed_network, planted_network
from examples.common import argument_parser
from torch_stiefel.models import Eigenmodel


def peak_gigabytes(device: str) -> float:
    if torch.device(device).type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def rows(
    sizes: list[int], heavy: bool, device: str, seed: int, **options: float
) -> Iterator[list[object]]:
    model = Eigenmodel(3, node_effects=heavy)
    for n in sizes:
        torch.manual_seed(seed)
        planted = (heavy_tailed_network if heavy else planted_network)(n, device)
        fit = partial(model.fit, planted.network, method="vi", seed=seed, progress=False, **options)
        start = time.process_time()
        posterior, seconds = time_once(fit)
        spent, degrees = time.process_time() - start, planted.network.edges.flatten().bincount()
        fitted = planted.auc(model.edge_probabilities(posterior, planted.pairs))
        true = planted.auc(planted.true_scores)
        yield [
            *(n, planted.network.edges.shape[1], degrees.max().item(), posterior.info["num_steps"]),
            *("yes" if posterior.info["converged"] else "no", figure(seconds), figure(spent)),
            *(
                f"{peak_gigabytes(device):.2f}",
                f"{fitted:.4f}",
                f"{true:.4f}",
                f"{true - fitted:.4f}",
            ),
        ]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[5000, 50_000])
    parser.add_argument("--heavy-tailed", action="store_true")
    arguments = parser.parse_args()
    sizes, options = ([300], {"max_steps": 5}) if arguments.quick else (arguments.nodes, {})
    print_table(
        "A sparse eigenmodel of rank 3 by VI",
        [
            *("Nodes", "Edges", "Largest degree", "Steps", "Settled", "Seconds", "CPU seconds"),
            *("Peak GB", "AUC", "True AUC", "Gap"),
        ],
        rows(sorted(sizes), arguments.heavy_tailed, arguments.device, arguments.seed, **options),
    )


if __name__ == "__main__":
    main()
