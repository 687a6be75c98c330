"""The error and the cost of `infer.log_evidence`, where the evidence is known.

A frame seen through noise has it in closed form. For PPCA on scikit-learn's wines the references
come from tempered sequential Monte Carlo, with no chart and no folding, and are good to 0.04. Each
fit has the default 4 × 1000 draws, and is timed with its compiled model already in the cache.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from sklearn.datasets import load_wine
from torch import Tensor

from examples.benchmarks.harness import print_table, spread, time_once
from examples.common import argument_parser
from torch_stiefel import ConvergenceWarning, infer
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.special import log_langevin_normalizer

NOISY_FRAMES = [(5, 2, 1.0), (10, 3, 0.3), (50, 3, 0.1), (200, 5, 0.03), (3, 3, 0.7)]
ALL_WINES = [-3064.69, -2942.43, -2885.26, -2863.67]
SOME_WINES = [-511.85, -509.69, -509.41, -507.95]


def noisy_frame(seen: Tensor, noise: float) -> None:
    frame = pyro.sample("frame", StiefelUniform(*seen.shape, dtype=seen.dtype, device=seen.device))
    pyro.sample("seen", dist.Normal(frame, noise).to_event(2), obs=seen)


def exact_evidence(seen: Tensor, noise: float) -> float:
    n, p = seen.shape
    normalizer = log_langevin_normalizer(torch.linalg.svdvals(seen) / noise**2, n)
    squares = (seen.square().sum() + p) / (2 * noise**2)
    return float(normalizer - squares) - n * p * math.log(noise * math.sqrt(math.tau))


def ppca(table: Tensor, rank: int) -> None:
    one, (count, features) = table.new_ones(()), table.shape
    frame = pyro.sample("frame", StiefelUniform(features, rank, dtype=one.dtype, device=one.device))
    scales = pyro.sample("scales", dist.HalfNormal(2 * one).expand([rank]).to_event(1))
    noise = pyro.sample("noise", dist.HalfNormal(one))
    rows = dist.LowRankMultivariateNormal(0 * table[0], frame * scales, noise.expand(features) ** 2)
    with pyro.plate("rows", count):
        pyro.sample("table", rows, obs=table)


def problems(device: str) -> Iterator[tuple[str, Callable[..., None], tuple[Any, ...], float]]:
    for n, p, noise in NOISY_FRAMES:
        seen = torch.eye(n, p) + noise * torch.randn(n, p)
        args = seen.to(device, torch.float64), noise
        yield f"{n} × {p} frame, noise {noise}", noisy_frame, args, exact_evidence(*args)
    wines = torch.tensor(load_wine().data, device=device)
    for table, references in ((wines, ALL_WINES), (wines[::3, :6], SOME_WINES)):
        table = (table - table.mean(0)) / table.std(0, correction=0)
        for rank, reference in enumerate(references, 1):
            name = f"PPCA, {len(table)} × {table.shape[1]}, rank {rank}"
            yield name, ppca, (table, rank), reference


def measure(
    model: Callable[..., None],
    args: tuple[Any, ...],
    reference: float,
    seeds: range,
    **options: Any,
) -> list[str]:
    errors, stated, fits, bridges = [], [], [], []
    infer.sample(model, *args, seed=0, progress=False, **options | {"num_samples": 4})
    for seed in seeds:
        fit = partial(infer.sample, model, *args, seed=seed, progress=False, **options)
        posterior, fit_seconds = time_once(fit)
        evidence, seconds = time_once(
            partial(infer.log_evidence, model, posterior, *args, seed=seed)
        )
        errors.append(evidence.value - reference)
        stated.append(evidence.error)
        fits.append(fit_seconds)
        bridges.append(seconds)
    typical = math.sqrt(sum(error**2 for error in errors) / len(errors))
    return [f"{typical:.3f}", f"{sum(stated) / len(stated):.3f}", spread(bridges), spread(fits)]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="", help="the problems whose names contain this")
    flags = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # Unaligned chains always get one.
    torch.manual_seed(flags.seed)
    chosen = [one for one in problems(flags.device) if flags.only in one[0]]
    seeds = range(flags.seed, flags.seed + (1 if flags.quick else flags.repeats))
    options = {"num_warmup": 30, "num_samples": 30} if flags.quick else {"compile": True}
    print_table(
        f"Log evidence in nats, over {len(seeds)} fits",
        ["Problem", "Root mean square error", "Stated error", "Seconds", "Seconds to fit"],
        (
            [name, *measure(model, args, reference, seeds, **options)]
            for name, model, args, reference in chosen[: 1 if flags.quick else None]
        ),
    )


if __name__ == "__main__":
    main()
