"""Effective draws per second of the Langevin model's samplers, on vectorcardiogram frames.

In each table all samplers run the same number of chains in one tensor computation, with the same
tuning of covariance and step size. A run's time is all of `fit`, warm-up included, and its
effective sample size is the least over the entries of κ and G. The large sample is simulated from
the distribution fitted to the 98 frames. Last, the default mixture runs on orientations of nickel.
"""

import statistics
import warnings

import numpy as np
import torch
from torch import Tensor

from examples.benchmarks.harness import figure, print_table, ratio, spread, time_once
from examples.common import argument_parser, data_file
from torch_stiefel import ApproximationWarning, ConvergenceWarning, PriorWarning, stats
from torch_stiefel.distributions import MatrixLangevin, StiefelUniform
from torch_stiefel.infer import effective_sample_size
from torch_stiefel.models import LangevinMixture, LangevinModel

AUXILIARY = ("exchange", "rejected_metropolis", "rejected_hmc")


def heart_frames(device: str) -> Tensor:
    if path := data_file("vectorcardiogram.csv"):
        table = torch.tensor(np.loadtxt(path, delimiter=",", skiprows=1), device=device)
        return table[:, 11:17].unflatten(1, (2, 3)).mT
    print("vectorcardiogram.csv is absent, so the 98 frames are simulated.")
    parameter = torch.tensor([[6, 0], [0, 11], [0, 0]], dtype=torch.float64, device=device)
    return MatrixLangevin(parameter).sample((98,))


def compare(frames: Tensor, methods: tuple[str, ...], seeds: range, **options: int) -> None:
    runs: dict[str, list[tuple[float, float, Tensor]]] = {method: [] for method in methods}
    for seed in seeds:
        for method in methods:
            posterior, seconds = time_once(
                lambda method=method, seed=seed: LangevinModel().fit(
                    frames, method=method, seed=seed, progress=False, **options
                )
            )
            size = min(effective_sample_size(x).min().item() for x in posterior.samples.values())
            runs[method].append((seconds, size, posterior.pooled()["concentration"].mean(0)))
    rates = {method: [size / seconds for seconds, size, _ in runs[method]] for method in methods}
    rows = []
    for method in methods:
        seconds, sizes, means = zip(*runs[method], strict=True)
        mean = ", ".join(f"{kappa:.2f}" for kappa in torch.stack(means).mean(0).tolist())
        speed = spread(rates[method]), ratio(rates["hmc"], rates[method])
        rows.append([f"`{method}`", mean, spread(seconds), spread(sizes), *speed])
    print_table(
        "N = {}: {num_chains} chains of {num_warmup} + {num_samples}".format(
            len(frames), **options
        ),
        ["Method", "Mean of κ", "Seconds", "ESS", "ESS per second", "Default ÷ this"],
        rows,
    )
    best = max(statistics.median(rates[method]) for method in AUXILIARY)
    print(f"\nDefault ÷ best auxiliary sampler: {figure(statistics.median(rates['hmc']) / best)}")


def mixture(device: str, seed: int, **options: int) -> None:
    if path := data_file("nickel_orientations.csv"):
        table = torch.tensor(np.loadtxt(path, delimiter=",", skiprows=1), device=device)
        frames = table.view(-1, 3, 3)[..., :2]
    else:
        print("nickel_orientations.csv is absent, so the grains are simulated.")
        modes = StiefelUniform(3, 2, dtype=torch.float64, device=device).sample((20,))
        frames = MatrixLangevin(1e4 * modes).sample((14,)).flatten(0, 1)
    posterior, seconds = time_once(
        lambda: LangevinMixture().fit(frames, seed=seed, progress=False, **options)
    )
    summary = posterior.summary("num_clusters", "cluster_fit")
    print_table(
        f"The mixture on {len(frames)} crystal orientations: {figure(seconds)} seconds",
        ["Site", "ESS", "R-hat"],
        [[f"`{name}`", figure(row["ess"]), f"{row['rhat']:.3f}"] for name, row in summary.items()],
    )


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--only", choices=("small", "large", "mixture"), help="run one part")
    parser.add_argument("--seeds", type=int, default=3, help="how many runs of each sampler")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.simplefilter("ignore", ApproximationWarning)
    warnings.simplefilter("ignore", PriorWarning)
    torch.manual_seed(arguments.seed)
    frames = heart_frames(arguments.device)
    many = stats.fit_langevin(frames).distribution().sample((300 if arguments.quick else 10_000,))
    seeds = range(arguments.seed, arguments.seed + (1 if arguments.quick else arguments.seeds))
    small, large = ((5, 8), (5, 8)) if arguments.quick else ((200, 600), (100, 250))
    LangevinModel().fit(frames, num_warmup=5, num_samples=5, progress=False)
    methods = ("hmc", *AUXILIARY, "gibbs", "asymptotic")
    if arguments.only in (None, "small"):
        compare(frames, methods, seeds, num_chains=4, num_warmup=small[0], num_samples=small[1])
    if arguments.only in (None, "large"):
        length = {"num_warmup": large[0], "num_samples": large[1]}
        compare(many, methods[:4], seeds, num_chains=4, **length)
        compare(many, methods[:4], seeds[:1], num_chains=16, **length)
    if arguments.only in (None, "mixture"):
        length = {"num_warmup": 2, "num_samples": 8} if arguments.quick else {}
        mixture(arguments.device, arguments.seed, **length)


if __name__ == "__main__":
    main()
