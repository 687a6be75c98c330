"""PPCA of rank 10 by VI on 10000 × 10000 float32 data, and on a tenth as many entries.

Each fit has a process of its own, whose peak memory includes the data and the imports. The subspace
error is |sin Θ| for the principal angles Θ to the true frame. The fit is measured by its mean
frame, and exact PCA is found by ARPACK. It needs the `resource` module of Linux or macOS.
"""

import multiprocessing
import resource
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import torch
from scipy.sparse.linalg import svds
from torch.utils.data import DataLoader, TensorDataset

from examples.benchmarks.harness import figure, print_table, time_once
from examples.common import argument_parser
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.geometry import polar, principal_angles
from torch_stiefel.models import PPCA

VARIANCES = torch.linspace(100, 10, 10)
LOADER_BATCH = 500


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def measure(side: int, source: str, device: str, seed: int, quick: bool) -> list[object]:
    torch.manual_seed(seed)
    rank = len(VARIANCES)
    truth = StiefelUniform(side, rank, device=device).sample()
    scores = torch.randn(side, rank, device=device) * VARIANCES.sqrt().to(device)
    data = torch.randn(side, side, device=device).addmm_(scores, truth.T)
    given = data
    if source == "DataLoader":
        given = DataLoader(TensorDataset(data), LOADER_BATCH, shuffle=True)
    options = {"max_steps": 50, "num_samples": 20} if quick else {}
    posterior, seconds = time_once(
        lambda: PPCA(rank).fit(given, method="vi", seed=seed, progress=False, **options)
    )
    peak = peak_gigabytes()
    data -= data.mean(0)
    exact = truth.new_tensor(svds(data.cpu().numpy(), rank, rng=seed)[2].T.copy())
    fitted = polar(posterior.samples["frame"][0].mean(0))
    ours, best = (principal_angles(one, truth).sin().norm().item() for one in (fitted, exact))
    steps = f"{posterior.info['num_steps']}{'' if posterior.info['converged'] else ', unsettled'}"
    figures = seconds, peak, 2 * data.nbytes / 1e9 + 1, ours, best
    return [f"{side} × {side}", source, steps, *map(figure, figures), f"{ours / best:.3f}"]


def table_rows(device: str, seed: int, quick: bool) -> Iterator[list[object]]:
    if quick:
        yield from (measure(200, one, device, seed, quick) for one in ("memory", "DataLoader"))
        return
    for side in (3162, 10000):
        for source in ("memory", "DataLoader"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                yield pool.submit(measure, side, source, device, seed, quick).result()


def main() -> None:
    args = argument_parser(__doc__).parse_args()
    header = ["Data", "From", "Steps", "Seconds", "Peak GB", "Twice the data + 1 GB"]
    print_table(
        "PPCA of rank 10 by VI",
        [*header, "Subspace error", "Exact PCA's", "Ratio"],
        table_rows(args.device, args.seed, args.quick),
    )


if __name__ == "__main__":
    main()
