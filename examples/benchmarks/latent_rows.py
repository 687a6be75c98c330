"""Poisson PCA with scores for each row, by VI: against HMC on the digits, and on a large table.

Options are the defaults, and times include compiling from an empty cache. The memory is the peak of
the whole process, with the table and the draws. `--skip-hmc` leaves out the slowest fit.
"""

import sys
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from sklearn.datasets import load_digits
from torch import Tensor

from examples.benchmarks.harness import figure, print_table, time_cold
from examples.common import argument_parser
from torch_stiefel import infer
from torch_stiefel.distributions import StiefelUniform

RANK = 3
PLANTED = [6.0, 4.0, 2.5]


def poisson_pca(counts: Tensor, batch_size: int | None = None) -> None:
    zero, n = counts.new_zeros(()), counts.shape[1]
    frame = pyro.sample("frame", StiefelUniform(n, RANK, dtype=zero.dtype, device=zero.device))
    scales = pyro.sample("scales", dist.HalfNormal(zero + 10).expand([RANK]).to_event(1))
    mean = pyro.sample("mean", dist.Normal(zero, 3.0).expand([n]).to_event(1))
    with pyro.plate("rows", len(counts), subsample_size=batch_size, device=zero.device) as rows:
        scores = pyro.sample("scores", dist.Normal(zero, 1.0).expand([RANK]).to_event(1))
        rates = (mean + scores * scales @ frame.T).exp()
        pyro.sample("counts", dist.Poisson(rates).to_event(1), obs=counts[rows])


def planted_counts(rows: int, columns: int) -> Tensor:
    """A float32 table from the model, with the scales in `PLANTED`."""
    loadings = StiefelUniform(columns, RANK).sample() * torch.tensor(PLANTED)
    log_rates = torch.addmm(0.5 * torch.randn(columns), torch.randn(rows, RANK), loadings.T)
    return torch.poisson(log_rates.exp_())


def peak_megabytes() -> str:
    if sys.platform != "linux":
        return ""
    import resource

    return str(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10)


def row(name: str, engine: Any, *args: Any, **options: Any) -> list[object]:
    posterior, seconds = time_cold(partial(engine, poisson_pca, *args, progress=False, **options))
    scales = posterior.pooled()["scales"].sort(descending=True).values
    pairs = zip(scales.mean(0).tolist(), scales.std(0).tolist(), strict=True)
    shown = ", ".join(f"{mean:.4g} ± {std:.2g}" for mean, std in pairs)
    return [name, figure(seconds), peak_megabytes(), posterior.info.get("converged", ""), shown]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--rows", type=int, default=200_000, help="of the large table; 0 for none")
    parser.add_argument("--skip-hmc", action="store_true")
    flags = parser.parse_args()
    torch.manual_seed(flags.seed)
    digits = torch.as_tensor(load_digits().data[: 20 if flags.quick else 600], device=flags.device)
    common = {"seed": flags.seed} | ({"compile": False} if flags.quick else {})
    vi = common | ({"max_steps": 2, "num_starts": 1, "num_samples": 4} if flags.quick else {})
    fits = [partial(row, "Digits, VI", infer.approximate, digits, **vi)]
    if not (flags.skip_hmc or flags.quick):
        fits.append(partial(row, "Digits, HMC", infer.sample, digits, align=True, **common))
    if flags.rows:
        shape, batch_size = ((100, 5), 50) if flags.quick else ((flags.rows, 100), 1000)
        name = f"{shape[0]} × {shape[1]} with scales {PLANTED}, VI in batches of {batch_size}"
        table = planted_counts(*shape).to(flags.device)
        fits.append(partial(row, name, infer.approximate, table, batch_size, **vi))
    header = ["Fit", "Seconds", "Peak MB", "Settled", "Scales"]
    print_table("Poisson PCA of rank 3", header, (fit() for fit in fits))


if __name__ == "__main__":
    main()
