"""Four small models of a user's own: `infer.sample`, compiled and not, beside NumPyro's NUTS.

Both sides run 4 chains of 500 + 1000 iterations in float64 on both cores, from random starts. The
figure is the smallest bulk ESS over the sites that the data identify, summed chain by chain. Our
time includes the checks and diagnostics of the call; NumPyro's is that of its chains alone.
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
from unittest import mock

import torch

from examples.benchmarks import plain_models as models
from examples.benchmarks.harness import figure, print_table, ratio, spread, time_once
from examples.benchmarks.peers import CORES, numpyro_runs, smallest_ess
from examples.common import argument_parser
from torch_stiefel import ConvergenceWarning, PerformanceWarning, infer
from torch_stiefel.infer.mcmc import sampler

SORTED = ("variances", "scales")  # The components may come in any order.


class Case(NamedTuple):
    model: Callable[..., None]
    numpyro_model: Callable[..., None]
    data: Callable[[], Any]
    sites: tuple[str, ...]


CASES = {
    "ppca": Case(
        models.ppca, models.numpyro_ppca, models.ppca_data, ("variances", "noise_variance")
    ),
    "completion": Case(
        models.completion, models.numpyro_completion, models.completion_data, ("scales", "noise")
    ),
    "synchronisation": Case(
        models.synchronisation,
        models.numpyro_synchronisation,
        models.synchronisation_data,
        ("rotations", "kappa"),
    ),
    "two_level": Case(
        models.two_level,
        models.numpyro_two_level,
        models.two_level_data,
        ("mean", "between", "within"),
    ),
}


class Fit(NamedTuple):
    seconds: float
    compiling: float  # Of those seconds; for us, recording the model and building or loading it.
    ess: float
    mean: float  # Of the last site's first entry, to show that both sides sample one posterior.


def summarised(samples: Mapping[str, torch.Tensor], sites: Sequence[str], *seconds: float) -> Fit:
    ess = smallest_ess(*(samples[k].sort().values if k in SORTED else samples[k] for k in sites))
    return Fit(*seconds, ess, samples[sites[-1]].mean((0, 1)).flatten()[0].item())


def our_fit(
    model: Callable[..., None], arguments: Sequence[Any], device: str, options: dict[str, Any]
) -> tuple[infer.Posterior, float, float]:
    """The posterior, the seconds of the whole call, and those spent on choosing its route."""
    fastest_route, spent = sampler.fastest_route, []

    def timed(*args: Any, **kwargs: Any) -> Any:
        route, seconds = time_once(partial(fastest_route, *args, **kwargs))
        spent.append(seconds)
        return route

    tensors = models.as_tensors(arguments, device)
    with mock.patch.object(sampler, "fastest_route", timed), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Columns differ in sign and order.
        warnings.simplefilter("error", PerformanceWarning)  # A fallback is not what is measured.
        fit = partial(infer.sample, model, *tensors, progress=False, **options)
        return *time_once(fit), spent[0]


def our_fits(name: str, device: str, threads: int, runs: Sequence[dict[str, Any]]) -> list[Fit]:
    torch.set_num_threads(threads)
    case = CASES[name]
    fits = (our_fit(case.model, arguments_of(case), device, options) for options in runs)
    return [summarised(posterior.samples, case.sites, *times) for posterior, *times in fits]


def arguments_of(case: Case) -> tuple[Any, ...]:
    data = case.data()
    return data if isinstance(data, tuple) else (data,)


def rate_row(title: str, ours: Sequence[Fit], theirs: Sequence[Fit], compiled: bool) -> list[str]:
    cells, rates = [title], []
    for fits in (ours, theirs):
        seconds = [fit.seconds - compiled * fit.compiling for fit in fits]
        rates.append([fit.ess / time for fit, time in zip(fits, seconds, strict=True)])
        cells += [figure(statistics.median(seconds)), spread(rates[-1])]
    return [*cells, ratio(*rates), f"{figure(ours[0].mean)} / {figure(theirs[0].mean)}"]


def rows_of(name: str, flags: Any) -> Iterator[list[str]]:
    """The compiled row and the uncompiled one."""
    case, fits = CASES[name], partial(our_fits, name, flags.device)
    warmup, draws = (10, 20) if flags.quick else (500, 1000)
    size = {"num_warmup": warmup, "num_samples": draws, "num_chains": 4}
    seeds = range(flags.seed, flags.seed + (1 if flags.quick else flags.repeats))
    runs = numpyro_runs(case.numpyro_model, arguments_of(case), case.sites, seeds=seeds, **size)
    peer = [summarised(run.samples, case.sites, sum(run[1:4]), run.compile_seconds) for run in runs]
    # This short fit also takes a new process's lazy imports, which are timed for neither side.
    first = size | {"num_warmup": 0, "num_samples": 4, "compile": True}
    cold = cached = warm = fits(CORES, [first])
    if not flags.quick:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            options = [size | {"seed": seed, "compile": True} for seed in seeds]
            cached = pool.submit(fits, CORES, [first, *options]).result()
        warm = cached[1:]
    starts = [figure(time) for time in (cold[0].seconds, cached[0].seconds, peer[0].compiling)]
    yield [*rate_row(f"{name}, compiled", warm, peer, compiled=True), " / ".join(starts)]
    # A second thread only slows torch's small operations.
    uncompiled = fits(1, [size | {"seed": seed} for seed in seeds])
    yield [*rate_row(f"{name}, uncompiled", uncompiled, peer, compiled=False), ""]


def compare(names: Sequence[str], flags: Any) -> None:
    header = ["Model", "Our seconds", "Our ESS/s", "NumPyro's seconds", "NumPyro's ESS/s", "Ratio"]
    header += ["A scale's mean: ours / NumPyro's", "Start, s: cold / second process / NumPyro"]
    rows = (row for name in names for row in rows_of(name, flags))
    print_table("Compiled rows leave out both sides' compilation", header, rows)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--only", choices=list(CASES), nargs="+")
    parser.add_argument("--repeats", type=int, default=3, help="seeds for each side")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCH_STIEFEL_CACHE"] = os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        compare(flags.only or list(CASES)[: 1 if flags.quick else None], flags)


if __name__ == "__main__":
    main()
