"""Time matrix Langevin draws against SciPy (p = 1), one frame at a time, and Gibbs chains."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy import special, stats

from examples.benchmarks.harness import print_table, ratio, spread, time_calls
from examples.common import argument_parser
from torch_stiefel.distributions import (
    Bingham,
    MatrixBingham,
    MatrixFisher,
    MatrixLangevin,
    StiefelUniform,
)
from torch_stiefel.distributions.sampling.half_angle import envelope_of


def wood(linear: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One von Mises–Fisher draw by Wood's (1994) algorithm."""
    kappa, m = math.sqrt(linear @ linear), len(linear) - 1
    b = m / (2 * kappa + math.hypot(2 * kappa, m))
    centre = (1 - b) / (1 + b)
    bound = kappa * centre + m * math.log(1 - centre**2)
    while True:
        z = rng.beta(m / 2, m / 2)
        cosine = (1 - (1 + b) * z) / (1 - (1 - b) * z)
        if kappa * cosine + m * math.log(1 - centre * cosine) - bound >= math.log(rng.random()):
            break
    mode, tangent = linear / kappa, rng.standard_normal(m + 1)
    tangent -= (tangent @ mode) * mode
    return cosine * mode + math.sqrt((1 - cosine**2) / (tangent @ tangent)) * tangent


def hoff(linears: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One matrix Langevin draw by Hoff's (2009) algorithm, for F with orthogonal columns."""
    n, p = linears.shape
    while True:
        frame, log_ratio = np.empty((n, p)), 0.0
        frame[:, 0] = wood(linears[:, 0], rng)
        for column in range(1, p):
            null = np.linalg.qr(frame[:, :column], mode="complete")[0][:, column:]
            linear = null.T @ linears[:, column]
            frame[:, column] = null @ wood(linear, rng)
            order = (n - column) / 2 - 1
            for sign, vector in ((1, linear), (-1, linears[:, column])):
                x = math.sqrt(vector @ vector)
                log_ratio += sign * (math.log(special.ive(order, x)) + x - order * math.log(x))
        if math.log(rng.random()) < log_ratio:
            return frame


def sphere_rows(
    count: int, device: str, budget: float, rng: np.random.Generator
) -> Iterator[list[object]]:
    for n, kappa, size in [
        (2, 10, count),
        (3, 10, count),
        (10, 50, count),
        (100, 50, count),
        (512, 500, count // 10),
        (10, 50, 1),
    ]:
        mode = StiefelUniform(n, 1, dtype=torch.float64, device=device).sample()
        ours, theirs = (
            MatrixLangevin(kappa * mode),
            stats.vonmises_fisher(mode[:, 0].cpu().numpy(), kappa, seed=rng),
        )
        fast = time_calls(lambda made=ours, size=size: made.sample((size,)), budget=budget)
        peer = time_calls(lambda made=theirs, size=size: made.rvs(size), budget=budget)
        yield [n, kappa, size, spread(fast, 1e3), spread(peer, 1e3), ratio(peer, fast)]


def frame_rows(
    count: int, device: str, budget: float, rng: np.random.Generator
) -> Iterator[list[object]]:
    for n, kappa in [(3, [12.0, 6.0]), (10, [50.0, 20.0, 10.0])]:
        base = StiefelUniform(n, len(kappa), dtype=torch.float64, device=device).sample()
        parameter = base * base.new_tensor(kappa)
        made, linears = MatrixLangevin(parameter), parameter.cpu().numpy()
        fast = time_calls(lambda made=made: made.sample((count,)), budget=budget)
        # The loop is timed on a tenth of the draws.
        peer = time_calls(
            lambda linears=linears: [hoff(linears, rng) for _ in range(count // 10)], budget=budget
        )
        peer = [10 * seconds for seconds in peer]
        yield [
            f"{n} × {len(kappa)}",
            kappa,
            count,
            spread(fast, 1e3),
            spread(peer, 1e3),
            ratio(peer, fast),
        ]


def concentrated_rows(count: int, device: str, budget: float) -> Iterator[list[object]]:
    for n, p, kappa in [(10, 10, 100.0), (50, 10, 100.0), (32, 32, 1e3), (768, 16, 1e4)]:
        parameter = kappa * torch.eye(n, p, dtype=torch.float64, device=device)
        concentration, rows = parameter.diagonal()[None], parameter.new_zeros(10 * count).long()
        rate = envelope_of(concentration, n, False).propose(rows)[1].exp().mean()
        exact, chains = (
            time_calls(partial(MatrixLangevin(parameter, sampler=one).sample, (count,)), 3, budget)
            for one in ("rejection", "gibbs")
        )
        timings = spread(exact, 1e3), spread(chains, 1e3), ratio(chains, exact)
        yield [f"{n} × {p}", f"{kappa:g}", count, f"{rate:.2f}", *timings]


def other_rows(count: int, device: str, budget: float) -> Iterator[list[object]]:
    eye = torch.eye(50, dtype=torch.float64, device=device)
    ramp = torch.arange(10, dtype=torch.float64, device=device)
    few = count // 100
    for label, made, size in [
        ("MatrixFisher, SO(3), κ = 20", MatrixFisher(20 * eye[:3, :3]), count),
        ("Bingham, n = 10", Bingham((10 * ramp).diag()), count),
        (
            "MatrixBingham, 10 × 3, Gibbs",
            MatrixBingham((10 * ramp).diag(), ramp[1:4], sampler="gibbs"),
            few,
        ),
    ]:
        yield [
            label,
            size,
            spread(time_calls(lambda made=made, size=size: made.sample((size,)), 3, budget), 1e3),
        ]


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    torch.manual_seed(options.seed)
    rng = np.random.default_rng(options.seed)
    common = (200, options.device, 0.02) if options.quick else (10000, options.device, 0.5)
    print_table(
        "Von Mises–Fisher draws",
        ["n", "κ", "draws", "MatrixLangevin, ms", "SciPy, ms", "speed-up"],
        sphere_rows(*common, rng),
    )
    print_table(
        "Matrix Langevin draws",
        ["Shape", "κ", "draws", "MatrixLangevin, ms", "one at a time, ms", "speed-up"],
        frame_rows(*common, rng),
    )
    print_table(
        "Concentrated matrix Langevin draws",
        ["Shape", "κ", "draws", "acceptance", "exact, ms", "20 Gibbs sweeps, ms", "speed-up"],
        concentrated_rows(1 if options.quick else 50, *common[1:]),
    )
    print_table("Other distributions", ["Distribution", "draws", "ms"], other_rows(*common))


if __name__ == "__main__":
    main()
