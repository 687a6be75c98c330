"""How far VI's means and standard deviations are from HMC's, on the same problems.

An error is the root mean square difference of the means, in HMC's standard deviations. A width is
the median ratio of VI's standard deviation to HMC's.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from examples.benchmarks.harness import print_table
from examples.benchmarks.planted_network import planted_network
from examples.common import argument_parser, data_file
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import Posterior
from torch_stiefel.models import PPCA, Eigenmodel

RANKS = (0, 5)


def spiked_rows(count: int, features: int, device: str) -> torch.Tensor:
    scores = torch.randn(count, 3) * torch.tensor([20.0, 10.0, 5.0]).sqrt()
    rows = scores @ StiefelUniform(features, 3).sample().T + torch.randn(count, features)
    return rows.to(device)


def compared(name: str, exact: Posterior, fits: list[Posterior]) -> Iterator[list[str]]:
    for site, draws in exact.pooled().items():
        if site == "mean_offset":
            continue
        cells = []
        for fit in fits:
            other = fit.pooled()[site]
            if site == "frame":  # Each fit turns its columns to a side of its own.
                other = other * (other.mean(0) * draws.mean(0)).sum(0).sign()
            error = ((other.mean(0) - draws.mean(0)) / draws.std(0)).square().mean().sqrt()
            cells += [f"{error:.2f}", f"{(other.std(0) / draws.std(0)).median():.2f}"]
        yield [name, f"`{site}`", *cells]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--nodes", type=int, default=500, help="of the planted network")
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    common: dict[str, Any] = {"seed": arguments.seed, "progress": False}
    hmc = dict(common)
    vi = common | {"method": "vi"}
    if arguments.quick:
        hmc |= {"num_warmup": 30, "num_samples": 20, "max_steps": 8}
        vi |= {"tolerance": 10.0, "num_samples": 50}

    network = Eigenmodel(3)
    planted = planted_network(60 if arguments.quick else arguments.nodes, arguments.device)
    fits = [network.fit(planted.network, **options) for options in (hmc, vi)]
    fits.append(network.fit(planted.network, batch_size=planted.network.num_dyads // 6, **vi))
    scores = [planted.true_scores, *(network.edge_probabilities(x, planted.pairs) for x in fits)]
    print_table(
        f"Held-out AUC on a planted network of {planted.network.n} nodes",
        ["True parameters", "HMC", "VI, all pairs", "VI, edges and a sixth of the pairs"],
        [[f"{planted.auc(score):.4f}" for score in scores]],
    )

    problems: list[tuple[str, Any, Any]] = [
        ("PPCA, 100 × 50", PPCA(3), spiked_rows(100, 50, arguments.device))
    ]
    if arguments.quick:
        print("\nThe quick run leaves out the protein network.")
    elif path := data_file("protein_230.csv"):
        adjacency = torch.as_tensor(np.genfromtxt(path, delimiter=","), device=arguments.device)
        problems.append(("Protein eigenmodel", network, adjacency.float()))
    else:
        print("\nprotein_230.csv is absent, so only simulated data are compared.")
    print_table(
        "VI against HMC",
        ["Problem", "Site", "Error", "Width", f"Error, rank {RANKS[1]}", f"Width, rank {RANKS[1]}"],
        (
            row
            for name, model, data in problems
            for row in compared(
                name,
                model.fit(data, **hmc),
                [model.fit(data, guide_rank=rank, **vi) for rank in RANKS],
            )
        ),
    )


if __name__ == "__main__":
    main()
