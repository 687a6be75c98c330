"""Effective draws a second of the network models' default `fit`, beside NumPyro's NUTS.

Each side gets both cores and float64, and its time includes warm-up and compiling. The figure is
the smallest bulk ESS over the small sites. NumPyro starts at one of our draws for free, and its ESS
is summed chain by chain. It runs a chain on each core, and its short run is extended to our 4000
draws at its sampling speed. A second table compares the two posteriors.
"""

import statistics
from functools import partial
from typing import Any

import numpy as np
import torch

from examples.benchmarks.harness import figure, print_table, spread, time_cold
from examples.benchmarks.peers import run_numpyro, smallest_ess
from examples.benchmarks.plain_networks import numpyro_network
from examples.common import argument_parser, data_file, protein_network
from torch_stiefel.infer import effective_sample_size
from torch_stiefel.models import BilinearModel, Eigenmodel


def lawyers(quick: bool) -> tuple[np.ndarray, str]:
    if (path := data_file("lawyers_advice.csv")) and not quick:
        return np.genfromtxt(path, delimiter=","), path.name
    n = 12 if quick else 71
    return np.random.default_rng(0).binomial(1, 0.2, (n, n)).astype(float), "a random network"


def compare(model: Any, matrix: np.ndarray, name: str, flags: Any) -> None:
    np.fill_diagonal(matrix, np.nan)
    warmup, draws = (10, 10) if flags.quick else (200, flags.peer_draws)
    options = {"num_warmup": warmup, "num_samples": draws} if flags.quick else {}
    data, ours, uncompiled, theirs = torch.tensor(matrix, device=flags.device), [], [], []
    for seed in range(flags.seed, flags.seed + (1 if flags.quick else 3)):
        fit = partial(model.fit, data, seed=seed, progress=False, **options)
        for runs, route in ((uncompiled, {"compile": False}), (ours, {})):
            posterior, seconds = time_cold(partial(fit, **route))
            small = {x: y.cpu() for x, y in posterior.samples.items() if y[0, 0].numel() < 10}
            runs.append(
                (seconds, min(effective_sample_size(x).min().item() for x in small.values()))
            )
        if len(theirs) == flags.peer_seeds:
            continue
        init = {site: one[0, -1].cpu().numpy() for site, one in posterior.samples.items()}
        for site in [site for site in init if site.endswith("frame")]:
            # The gradient of eigh is NaN at equal eigenvalues, so the columns get unequal lengths.
            init[site] = init[site] * len(matrix) ** 0.5 * np.linspace(0.95, 1.05, model.rank)
        arguments = matrix, model.rank, model.outcome, model.node_effects
        length = {"num_warmup": warmup, "num_samples": draws}
        run = run_numpyro(numpyro_network, arguments, list(small), seed=seed, init=init, **length)
        peer = {
            x: one.sort(descending=True)[0] if one.dim() > 2 else one
            for x, one in run.samples.items()
        }
        ess, total = smallest_ess(*peer.values()), posterior.num_chains * posterior.num_samples
        extended = ess * total / (2 * draws)
        theirs.append((extended / run.rate(ess, total), extended))

    def row(label: str, runs: list[tuple[float, float]]) -> list[str]:
        rates, peers = ([ess / time for time, ess in side] for side in (runs, theirs))
        ratio = statistics.median(rates) / statistics.median(peers)
        return [label, *map(spread, zip(*runs, strict=True)), spread(rates), figure(ratio)]

    print_table(
        f"{type(model).__name__} of rank {model.rank} on {name}",
        ["Sampler", "Seconds", "Smallest ESS", "ESS/s", "× NumPyro"],
        [row("NumPyro NUTS", theirs), row("`fit`", ours), row("`compile=False`", uncompiled)],
    )
    print_table(
        "Means (standard deviations) from each side's last seed",
        ["Site", "NumPyro NUTS", "`fit`"],
        [[site, moments(peer[site]), moments(small[site])] for site in small],
    )


def moments(draws: torch.Tensor) -> str:
    columns = torch.atleast_3d(draws).flatten(0, 1).T
    return ", ".join(f"{x.mean():.4g} ({x.std():.2g})" for x in columns)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--only", choices=["proteins", "lawyers"])
    parser.add_argument("--peer-draws", type=int, default=400, help="for each chain of NumPyro")
    parser.add_argument("--peer-seeds", type=int, default=1, help="at most our three")
    flags = parser.parse_args()
    if flags.only == "proteins" or not (flags.only or flags.quick):
        compare(Eigenmodel(3), *protein_network(230, flags.quick), flags)
    if flags.only != "proteins":
        compare(BilinearModel(2, node_effects=True), *lawyers(flags.quick), flags)


if __name__ == "__main__":
    main()
