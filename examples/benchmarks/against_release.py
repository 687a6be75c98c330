"""Default fits by this code and by an earlier commit, in turns, each in a process of its own.

The figure is the smallest bulk ESS over the sites named below, per second, or for a method that is
not a chain the fits per second. The time includes compiling, from an empty cache, but not imports.
It needs a git clone; with `--quick`, this code replaces the earlier one.
"""

import io
import multiprocessing
import statistics
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import networkx
import numpy as np
import torch
from sklearn.datasets import load_digits, load_wine

from examples.benchmarks.harness import figure, print_table, spread, time_cold
from examples.common import ROOT, argument_parser

CASES = {
    "ppca": ("`PPCA(3)`, wines", ["variances", "noise_variance"]),
    "sparse": ("`SparsePPCA(3)`, wines", ["variances", "noise_variance", "frame"]),
    "network": ("`Eigenmodel(2)`, Les Misérables", ["eigenvalues", "intercept"]),
    "langevin": ("`LangevinModel()`, 98 frames", ["concentration"]),
    "own": ("`infer.sample`, a Langevin distribution on 10 × 3 frames", ["frame"]),
    "ppca_vi": ("`PPCA(10)` by VI, digits", []),
    "ppca_map": ("`PPCA(10)` by MAP, digits with gaps", []),
    "network_vi": ("`Eigenmodel(2)` by VI, Les Misérables", []),
}
# These need version 0.2.0 or later, which is `--commit cc965cb`.
OWN_MODELS = {
    f"{name}_{method}": (f"{name}, `infer.{engine}`", [])
    for method, engine in (("vi", "approximate"), ("map", "optimize"))
    for name in ("regression", "counts", "svd")
}


def measure(case: str, source: str, device: str, options: dict[str, Any]) -> tuple[float, float]:
    """Seconds and ESS, with the package imported from the folder `source`."""
    sys.path.insert(0, source)
    import pyro

    from torch_stiefel import distributions, infer, models

    if not infer.__file__.startswith(source):
        raise RuntimeError(f"The package came from {infer.__file__}, not from {source}.")
    torch.broadcast_shapes((1,))  # Torch imports SymPy in the first such call.
    torch.manual_seed(0)
    tensor = partial(torch.as_tensor, dtype=torch.float64, device=device)
    wines, digits = load_wine().data, tensor(load_digits().data)
    wines = tensor((wines - wines.mean(0)) / wines.std(0))
    gaps = digits.masked_fill(tensor(np.random.default_rng(0).random(digits.shape)) < 0.1, np.nan)
    graph = tensor(networkx.to_numpy_array(networkx.les_miserables_graph(), weight=None))
    frames = distributions.MatrixLangevin(tensor(np.eye(3, 2) * [12, 6])).sample((98,))
    distribution = distributions.MatrixLangevin(tensor(np.eye(10, 3) * [200, 100, 50]))
    fits = {
        "ppca": partial(models.PPCA(3).fit, wines),
        "sparse": partial(models.SparsePPCA(3).fit, wines),
        "network": partial(models.Eigenmodel(2).fit, graph),
        "langevin": partial(models.LangevinModel().fit, frames),
        "own": partial(infer.sample, lambda: pyro.sample("frame", distribution)),
        "ppca_vi": partial(models.PPCA(10).fit, digits, method="vi"),
        "ppca_map": partial(models.PPCA(10).fit, gaps, method="map"),
        "network_vi": partial(models.Eigenmodel(2).fit, graph, method="vi"),
    }
    if case in OWN_MODELS:
        from examples.benchmarks import plain_models

        name, method = case.split("_")
        data = getattr(plain_models, f"{name}_data")()
        tensors = map(tensor, data if isinstance(data, tuple) else [data])
        engine = infer.approximate if method == "vi" else infer.optimize
        fits[case] = partial(engine, getattr(plain_models, name), *tensors)
    fit, sites = fits[case], (CASES | OWN_MODELS)[case][1]
    warnings.simplefilter("ignore")
    posterior, seconds = time_cold(partial(fit, progress=False, **options))
    sizes = [infer.effective_sample_size(posterior.samples[x]).min().item() for x in sites]
    return seconds, min(sizes, default=1.0)


def rows(earlier: str, flags: Any) -> Iterator[list[str]]:
    options = {"num_warmup": 10, "num_samples": 10} if flags.quick else {}
    for case in ["langevin"] if flags.quick else flags.cases:
        sides: list[list[tuple[float, float]]] = [[], []]
        for seed in range(flags.seed, flags.seed + (1 if flags.quick else flags.repeats)):
            for runs, source in zip(sides, (earlier, str(ROOT)), strict=True):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    job = pool.submit(measure, case, source, flags.device, options | {"seed": seed})
                    runs.append(job.result())
        before, now = (statistics.median(ess / time for time, ess in runs) for runs in sides)
        times, sizes = ([spread([run[k] for run in runs]) for runs in sides] for k in range(2))
        title, sites = (CASES | OWN_MODELS)[case]
        yield [title, *times, *(sizes if sites else ["", ""]), figure(now / before)]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--commit", default="0a757e5", help="by default that of version 0.1.0")
    parser.add_argument("--cases", nargs="+", choices=[*CASES, *OWN_MODELS], default=list(CASES))
    parser.add_argument("--repeats", type=int, default=1)
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if not flags.quick:
            command = ["git", "archive", flags.commit, "torch_stiefel"]
            archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
        print_table(
            f"Against commit {flags.commit}",
            ["Fit", "Seconds then", "Now", "Smallest ESS then", "Now", "Times as fast"],
            rows(str(ROOT) if flags.quick else folder, flags),
        )


if __name__ == "__main__":
    main()
