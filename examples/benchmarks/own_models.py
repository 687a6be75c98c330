"""Models of a user's own, in plain Pyro with default options, beside NumPyro's and Stan's NUTS.

Every side runs 4 chains of 500 + 1000 iterations in float64, from random starts, in a new process.
The ESS is the least bulk ESS over the sites that the data identify, summed chain by chain. Our time
is that of the whole call, from an empty cache: compilation, checks and diagnostics count.

The large models run on one core, and the peers' compilation is left out. The small ones run on two,
and NumPyro's compilation counts. Stan is skipped unless cmdstanpy finds a CmdStan.
"""

import statistics
import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from examples.benchmarks import plain_models as models
from examples.benchmarks.harness import figure, print_table, ratio, spread, time_cold
from examples.benchmarks.peers import CORES, in_new_process, numpyro_runs, smallest_ess, stan_runs
from examples.common import argument_parser
from torch_stiefel import ConvergenceWarning, PerformanceWarning, infer

SORTED = ("variances", "scales")  # The components may come in any order.
# The sites that the data identify.
LARGE = {
    "regression": ("scales", "noise"),
    "counts": ("scales", "intercept"),
    "svd": ("scales", "noise"),
}
SMALL = {
    "ppca": ("variances", "noise_variance"),
    "completion": ("scales", "noise"),
    "synchronisation": ("rotations", "kappa"),
    "two_level": ("mean", "between", "within"),
}


class Fit(NamedTuple):
    seconds: float
    ess: float
    mean: float  # Of the last site's first entry, to show that all sides sample one posterior.


def summarised(samples: Mapping[str, torch.Tensor], sites: Sequence[str], seconds: float) -> Fit:
    ess = smallest_ess(*(samples[k].sort().values if k in SORTED else samples[k] for k in sites))
    return Fit(seconds, ess, samples[sites[-1]].mean((0, 1)).flatten()[0].item())


def arguments_of(name: str) -> tuple[Any, ...]:
    data = getattr(models, f"{name}_data")()
    return data if isinstance(data, tuple) else (data,)


def stan_data(name: str) -> dict[str, Any]:
    *inputs, table = arguments_of(name)
    data = {"n": len(table), "m": table.shape[1], "rank": 4 if name == "svd" else models.RANK}
    cells = table.flatten("F").astype(np.int64 if name == "counts" else np.float64)
    if not inputs:
        return data | {"cells": cells}
    return data | {
        "n": inputs[0].shape[1],
        "count": len(table),
        "inputs": inputs[0],
        "outputs": cells,
    }


def our_fit(
    model: Callable[..., None], arguments: Sequence[Any], device: str, options: dict[str, Any]
) -> tuple[infer.Posterior, float]:
    """The posterior, and the seconds of the whole call."""
    tensors = models.as_tensors(arguments, device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Columns differ in sign and order.
        warnings.simplefilter("error", PerformanceWarning)  # A fallback is not what is measured.
        return time_cold(partial(infer.sample, model, *tensors, progress=False, **options))


def ours(name: str, device: str, options: dict[str, Any]) -> Fit:
    posterior, seconds = our_fit(getattr(models, name), arguments_of(name), device, options)
    return summarised(posterior.samples, (LARGE | SMALL)[name], seconds)


def row(name: str, flags: Namespace) -> list[str]:
    sites, is_large = (LARGE | SMALL)[name], name in LARGE
    warmup, draws = (10, 20) if flags.quick else (500, 1000)
    size = {"num_warmup": warmup, "num_samples": draws, "num_chains": 4}
    seeds = range(flags.seed, flags.seed + (1 if flags.quick else flags.repeats))
    cores, peer_seeds = (1, seeds[:1]) if is_large else (CORES, seeds)
    sides = [[in_new_process(cores, ours, name, flags.device, size | {"seed": s}) for s in seeds]]
    model, job = getattr(models, f"numpyro_{name}"), {"seeds": peer_seeds, **size}
    peers = [numpyro_runs(model, arguments_of(name), sites, cores=cores, **job)]
    if is_large and not flags.quick:
        peers.append(stan_runs(name, stan_data(name), sites, flags.output / "stan", **job))
    for runs in filter(None, peers):
        times = [sum(run[2 if is_large else 1 : 4]) for run in runs]
        sides.append([summarised(x.samples, sites, t) for x, t in zip(runs, times, strict=True)])
    rates = [[fit.ess / fit.seconds for fit in fits] for fits in sides]
    cells = [
        f"{spread(rate)} in {figure(statistics.median(fit.seconds for fit in fits))} s"
        for rate, fits in zip(rates, sides, strict=True)
    ]
    cells += ["not run"] * (2 + is_large - len(cells))
    best = max(rates[1:], key=statistics.median)
    return [name, *cells, ratio(rates[0], best), " / ".join(figure(x[0].mean) for x in sides)]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--only", choices=[*LARGE, *SMALL], nargs="+")
    parser.add_argument(
        "--repeats", type=int, default=3, help="seeds; a large model's peers take 1"
    )
    flags = parser.parse_args()
    names = flags.only or (["svd"] if flags.quick else [*LARGE, *SMALL])
    tables = [
        ("ESS per second on one core", LARGE, ["NumPyro", "Stan", "Ours ÷ the faster"]),
        ("ESS per second on two cores, with all compilation", SMALL, ["NumPyro", "Ratio"]),
    ]
    for title, cases, columns in tables:
        if chosen := [name for name in names if name in cases]:
            header = ["Model", "Ours", *columns, "A scalar's mean on each side"]
            print_table(title, header, (row(name, flags) for name in chosen))


if __name__ == "__main__":
    main()
