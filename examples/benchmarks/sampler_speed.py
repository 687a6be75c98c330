"""Effective draws a second of `infer.sample` beside NumPyro's and Pyro's NUTS, in float64.

Each side gets both cores, and its time includes warm-up. The figure is the smallest bulk ESS over
the scalar parameters. For the peers and plain models it is summed chain by chain after sorting the
components, so that chains in different modes cost them nothing. On the network they also start at
the dominant mode for free; the ready model has to find it.
"""

import multiprocessing
import os
import statistics
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import torch

from examples.benchmarks import plain_models
from examples.benchmarks.harness import figure, print_table, spread, time_cold
from examples.benchmarks.own_models import our_fit
from examples.benchmarks.peers import CORES, run_numpyro, run_pyro, smallest_ess
from examples.common import argument_parser, protein_network
from torch_stiefel import ConvergenceWarning, infer
from torch_stiefel.models import Eigenmodel, Network

HEADER = [
    "Sampler",
    "Seconds",
    "Smallest ESS",
    "ESS/s",
    "× NumPyro",
    "× Pyro",
    "ESS/1000 gradients",
]


class Case(NamedTuple):
    """A problem for all sides."""

    title: str
    model: Callable[..., None]
    numpyro_model: Callable[..., None]
    arguments: tuple[Any, ...]
    sites: tuple[str, str]  # One with a value for each component, and one scalar.
    options: dict[str, Any]  # For `infer.sample`.
    numpyro_draws: int  # For each chain. Short runs are extended to 4000 draws at their own speed.
    pyro_length: int  # Pyro's warm-up and draws for each chain.
    plain_seeds: int
    threads: int  # Torch's. A second one only slows small tensors.


class Result(NamedTuple):
    """One run."""

    seconds: float
    ess: float
    gradients: float | None


def least_ess(samples: Mapping[str, torch.Tensor], sites: tuple[str, str]) -> float:
    return smallest_ess(samples[sites[0]].sort().values, samples[sites[1]])


def measure(
    fit: Callable[[], infer.Posterior], sites: tuple[str, str], aligned: bool = False
) -> Result:
    with warnings.catch_warnings():
        # A plain model's columns differ in sign and order between chains.
        warnings.simplefilter("ignore", ConvergenceWarning)
        posterior, seconds = time_cold(fit)
    gradients = posterior.stats["num_steps"].sum().item()
    pooled = min(
        infer.effective_sample_size(posterior.samples[name]).min().item() for name in sites
    )
    return Result(seconds, pooled if aligned else least_ess(posterior.samples, sites), gradients)


def plain_fit(case: Case, device: str, **options: Any) -> Result:
    torch.set_num_threads(case.threads)
    arguments = plain_models.as_tensors(case.arguments, device)
    fit = partial(infer.sample, case.model, *arguments, progress=False, **case.options | options)
    return measure(fit, case.sites)


def compiled_fit(
    case: Case, device: str, cache: str, options: dict[str, Any]
) -> tuple[float, Result]:
    """In a new process: the seconds spent compiling, and the rest of the run."""
    os.environ["TORCH_STIEFEL_CACHE"] = os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
    torch.set_num_threads(CORES)
    options = case.options | options | {"compile": True}
    posterior, seconds, compiling = our_fit(case.model, case.arguments, device, options)
    ess, gradients = least_ess(posterior.samples, case.sites), posterior.stats["num_steps"].sum()
    return compiling, Result(seconds - compiling, ess, gradients.item())


def numpyro_fit(case: Case, warmup: int, draws: int, seed: int) -> tuple[Result, float, float]:
    """The run, its seconds of compiling, and the ESS a gradient of 4 chains in lockstep."""
    init = {name: value.cpu().numpy() for name, value in case.options.get("init", {}).items()}
    if init:
        # The gradient of eigh is NaN at equal eigenvalues, so the columns get unequal lengths.
        frame = init.pop("frame")
        init["x"] = frame * len(frame) ** 0.5 * [0.95, 1, 1.05]
    length = {"num_warmup": warmup, "num_samples": min(2 * draws, case.numpyro_draws)}
    run = run_numpyro(
        case.numpyro_model, case.arguments, case.sites, seed=seed, init=init, **length
    )
    ess, steps = least_ess(run.samples, case.sites), run.num_steps
    factor = 4 * draws / steps.numel()
    seconds = ess * factor / run.rate(ess, 4 * draws)
    # Batched NUTS would wait at every draw for its longest tree.
    lockstep = ess / (4 * steps.reshape(4, -1).amax(0).sum().item())
    return Result(seconds, ess * factor, steps.sum().item() * factor), run.compile_seconds, lockstep


def pyro_fit(case: Case, length: int, draws: int) -> Result:
    run = run_pyro(
        case.model,
        plain_models.as_tensors(case.arguments, "cpu"),
        case.sites,
        num_warmup=length,
        num_samples=length,
        init={name: value.cpu() for name, value in case.options.get("init", {}).items()},
        max_tree_depth=6,
    )
    ess = least_ess(run.samples, case.sites)
    total = ess * 2 * draws / length
    return Result(total / run.rate(ess, 4 * draws), total, None)


def median_rate(results: Sequence[Result]) -> float:
    return statistics.median(one.ess / one.seconds for one in results)


def compare(case: Case, ready: Callable[..., infer.Posterior] | None, flags: Any) -> None:
    draws, warmup = (20, 10) if flags.quick else (1000, 200)
    size = {"num_warmup": warmup, "num_samples": draws}
    seeds = range(flags.seed, flags.seed + (1 if flags.quick else 3))
    nuts, compiling, lockstep = zip(
        *(numpyro_fit(case, warmup, draws, seed) for seed in seeds), strict=True
    )
    stock = pyro_fit(case, 4 if flags.quick else case.pyro_length, draws)
    ours_compiling = []

    def row(name: str, results: Sequence[Result], peer: Sequence[Result] = nuts) -> list[str]:
        efficiency = [1000 * one.ess / one.gradients for one in results if one.gradients]
        return [
            name,
            spread([one.seconds for one in results]),
            spread([one.ess for one in results]),
            spread([one.ess / one.seconds for one in results]),
            figure(median_rate(results) / median_rate(peer)),
            figure(median_rate(results) / median_rate([stock])),
            figure(statistics.median(efficiency)) if efficiency else "",
        ]

    def rows() -> Iterator[list[str]]:
        yield row("NumPyro NUTS", nuts)
        yield row("Pyro NUTS", [stock])
        if ready:
            many = {"num_chains": 16, "num_warmup": warmup // 2, "num_samples": draws // 4}
            for name, options in (("16 chains", many), ("4 chains", size)):
                fits = [partial(ready, seed=seed, **options) for seed in seeds]
                yield row(f"Ready model, {name}", [measure(f, case.sites, True) for f in fits])
        if flags.only == "ready":
            return
        plain = [size | {"seed": seed} for seed in seeds[: case.plain_seeds]]
        yield row("Plain model, eager", [plain_fit(case, flags.device, **one) for one in plain])
        if flags.quick:
            return
        results = []
        with tempfile.TemporaryDirectory() as cache:
            cold = {"num_warmup": 0, "num_samples": 4}
            for options in (cold, *plain):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    job = pool.submit(compiled_fit, case, flags.device, cache, options)
                    seconds, result = job.result()
                ours_compiling.append(seconds)
                results.append(result)
        peer = [x._replace(seconds=x.seconds - t) for x, t in zip(nuts, compiling, strict=True)]
        yield row("NumPyro NUTS, less compiling", peer, peer)
        yield row("Plain model, compiled, less compiling", results[1:], peer)

    print_table(case.title, HEADER, rows())
    print(f"\nNUTS, 4 chains in lockstep: {spread(lockstep, 1000)} ESS/1000 gradients.")
    print(f"NumPyro compiled in {spread(compiling)} s.", flush=True)
    if ours_compiling:
        cold, *cached = ours_compiling
        print(f"Ours compiled in {figure(cold)} s cold and {spread(cached)} s cached.", flush=True)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--only", choices=["ready", "eigenmodel", "ppca"])
    flags = parser.parse_args()
    if flags.only != "ppca":
        adjacency, name = protein_network(230, flags.quick)
        model, network = Eigenmodel(plain_models.RANK), Network(adjacency, device=flags.device)
        mode = model.fit(network, method="map", progress=False).samples
        case = Case(
            f"Eigenmodel of rank 3 on {name}",
            plain_models.eigenmodel,
            plain_models.numpyro_eigenmodel,
            plain_models.dyads(adjacency),
            ("eigenvalues", "intercept"),
            {"init": {name: value[0, 0] for name, value in mode.items()}, "anchor": True},
            numpyro_draws=800,
            pyro_length=150,
            plain_seeds=1,
            threads=2,
        )
        compare(case, partial(model.fit, network, progress=False), flags)
    if flags.only in (None, "ppca"):
        case = Case(
            "PPCA with 50 features, rank 3 and 100 rows",
            plain_models.ppca,
            plain_models.numpyro_ppca,
            (plain_models.ppca_data(),),
            ("variances", "noise_variance"),
            {},
            numpyro_draws=2000,
            pyro_length=200,
            plain_seeds=3,
            threads=1,
        )
        compare(case, None, flags)


if __name__ == "__main__":
    main()
