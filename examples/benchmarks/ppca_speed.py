"""PPCA by HMC against NumPyro: the smallest ESS per second over the variances.

NumPyro runs a chain on each of two cores. Both sides have float64, a zero mean, the same priors,
the same start at the Tipping–Bishop solution and 4000 draws in all; a shorter run of the peer is
extended at its sampling speed. Wall time includes warm-up and compilation.

NumPyro runs NUTS on the polar expansion, once on the covariance matrix and once on its eigenvalues
alone, the change of basis that `PPCA.fit` makes by itself. Its statistics are computed untimed.
"""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from examples.benchmarks.harness import print_table, ratio, spread, time_cold
from examples.benchmarks.peers import CORES, run_numpyro, smallest_ess
from examples.common import argument_parser
from torch_stiefel import ConvergenceWarning
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import effective_sample_size
from torch_stiefel.models import PPCA

SITES = "variances", "noise_variance"


class Case(NamedTuple):
    rows: int
    features: int
    variances: tuple[float, ...]
    dense_peer: tuple[int, int] = 300, 2000  # Warm-up and draws a chain, on the covariance matrix.
    num_warmup: int = 300
    total_draws: int = 4000
    seeds: int = 1


CASES = {
    "small": Case(100, 50, (5, 3, 1.5), seeds=3),
    "large": Case(2000, 1000, (50, 30, 20, 10, 5), dense_peer=(150, 200)),
}
QUICK = Case(40, 6, (9, 3), dense_peer=(20, 20), num_warmup=20, total_draws=160)


def peer_model(covariance: np.ndarray, rows: int, rank: int) -> None:
    """PPCA in NumPyro, from the covariance matrix or, if it is diagonal, from its diagonal."""
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    features = len(covariance)
    trace = covariance.sum() if covariance.ndim == 1 else covariance.trace()
    matrix = numpyro.sample("matrix", dist.Normal().expand([features, rank]).to_event(2))
    variances = numpyro.sample("variances", dist.HalfCauchy(trace).expand([rank]).to_event(1))
    noise = numpyro.sample("noise_variance", dist.HalfCauchy(trace / features))
    values, vectors = jnp.linalg.eigh(matrix.T @ matrix)
    frame = matrix @ (vectors / jnp.sqrt(values) @ vectors.T)
    image = covariance[:, None] * frame if covariance.ndim == 1 else covariance @ frame
    along, total = (frame * image).sum(0), variances + noise
    log_det = jnp.log(total).sum() + (features - rank) * jnp.log(noise)
    distance = (along / total).sum() + (trace - along.sum()) / noise
    numpyro.factor("data", -rows / 2 * (log_det + distance))


def peer_start(spectrum: np.ndarray, basis: np.ndarray, rank: int, seed: int) -> dict[str, Any]:
    noise = spectrum[rank:].mean()
    # Unequal column lengths, because the gradient of eigh is NaN at equal eigenvalues.
    lengths = np.sqrt(np.random.default_rng(seed).chisquare(len(basis), rank))
    matrix = basis[:, :rank] * lengths
    return {"matrix": matrix, "variances": spectrum[:rank] - noise, "noise_variance": noise}


def summarise(samples: dict[str, torch.Tensor]) -> tuple[float, torch.Tensor]:
    """The smallest ESS, and the posterior means of the sorted variances."""
    variances = samples["variances"].sort(descending=True).values
    return smallest_ess(variances, samples["noise_variance"]), variances.mean((0, 1))


def ours(case: Case, data: torch.Tensor, seed: int, **options: Any) -> tuple[Any, ...]:
    model = PPCA(len(case.variances), center=False)
    options |= {"num_warmup": case.num_warmup, "num_samples": case.total_draws // 4}
    posterior, seconds = time_cold(lambda: model.fit(data, seed=seed, progress=False, **options))
    # The draws are aligned, and a sum over many short chains would flatter their ESS.
    ess = min(effective_sample_size(posterior.samples[name]).min().item() for name in SITES)
    means = posterior.pooled()["variances"].mean(0)
    steps = posterior.stats["num_steps"].double().mean().item()
    return ess / seconds, seconds, ess, steps, means


def peer(case: Case, data: torch.Tensor, seed: int, diagonal: bool) -> tuple[Any, ...]:
    rank, covariance = len(case.variances), (data.mT @ data / case.rows).cpu().numpy()
    spectrum, basis = (np.flip(part, -1) for part in np.linalg.eigh(covariance))
    warmup, draws = (case.num_warmup, case.total_draws // CORES) if diagonal else case.dense_peer
    run = run_numpyro(
        peer_model,
        (spectrum if diagonal else covariance, case.rows, rank),
        SITES,
        num_warmup=warmup,
        num_samples=draws,
        seed=seed,
        init=peer_start(spectrum, np.eye(case.features) if diagonal else basis, rank, seed),
    )
    ess, means = summarise(run.samples)
    rate = run.rate(ess, case.total_draws)
    ess *= case.total_draws / run.samples["noise_variance"].numel()
    return rate, ess / rate, ess, run.num_steps.double().mean().item(), means


def table_rows(case: Case, data: torch.Tensor, args: Namespace) -> Iterator[list[str]]:
    samplers = {
        "Ours, default options": lambda seed: ours(case, data, seed),
        "Ours, uncompiled": lambda seed: ours(case, data, seed, compile=False),
        "NumPyro, eigenvalues": lambda seed: peer(case, data, seed, diagonal=True),
        "NumPyro, covariance matrix": lambda seed: peer(case, data, seed, diagonal=False),
    }
    our_rates = None
    for name, sampler in list(samplers.items())[
        : 3 if args.quick or args.eigenvalues_only else None
    ]:
        runs = [sampler(args.seed + repeat) for repeat in range(case.seeds)]
        rates, *figures, means = zip(*runs, strict=True)
        our_rates = our_rates or rates
        yield [
            name,
            *map(spread, (*figures, rates)),
            ratio(our_rates, rates),
            ", ".join(f"{value:.2f}" for value in torch.stack(means).mean(0)),
        ]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--size", choices=list(CASES), help="run only this problem")
    parser.add_argument(
        "--eigenvalues-only", action="store_true", help="leave out the slower of the two peers"
    )
    parser.add_argument("--threads", type=int, default=CORES, help="torch's")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    if args.quick:
        warnings.simplefilter("ignore", ConvergenceWarning)
    for case in [QUICK] if args.quick else [CASES[args.size]] if args.size else CASES.values():
        torch.manual_seed(args.seed)
        rank, kind = len(case.variances), {"dtype": torch.float64, "device": args.device}
        loadings = StiefelUniform(case.features, rank, **kind).sample()
        loadings *= loadings.new_tensor(case.variances).sqrt()
        data = torch.randn(case.rows, rank, **kind) @ loadings.mT
        data += torch.randn_like(data)
        header = ["Sampler", "Seconds", "Smallest ESS", "Steps a draw", "ESS/s", "First row ÷ this"]
        print_table(
            f"{case.features} features, rank {rank}, {case.rows} rows",
            [*header, "Mean variances"],
            table_rows(case, data, args),
        )


if __name__ == "__main__":
    main()
