"""How near VI comes to HMC on real data, and to the exact evidence where a column is weak.

The sd ratio is VI's standard deviation over HMC's, from the least to the greatest over a site's
entries. An error is the largest difference of the means, in HMC's standard deviations.
"""

import csv
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam, ClippedAdam
from sklearn.datasets import load_breast_cancer, load_wine

from examples.benchmarks.harness import print_table
from examples.benchmarks.planted_network import planted_network
from examples.common import argument_parser, data_file
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import AutoStiefelNormal, approximate
from torch_stiefel.models import PPCA, Eigenmodel
from torch_stiefel.special import log_langevin_normalizer

TABLES = ("deviations", "collapse", "prediction")
OPTIMISERS = ((Adam, 0.005), (Adam, 0.01), (Adam, 0.05), (ClippedAdam, 0.01))
STARTS = 10


def problems(quick: bool) -> Iterator[tuple[str, Any, np.ndarray]]:
    wine = load_wine().data
    yield "Wine, standardised", PPCA(3), (wine - wine.mean(0)) / wine.std(0)
    if quick:
        return
    yield "Breast cancer, raw", PPCA(3), load_breast_cancer().data
    if path := data_file("protein_230.csv"):
        yield "Proteins", Eigenmodel(3), np.genfromtxt(path, delimiter=",")
    if path := data_file("lawyers_advice.csv"):
        advice = np.genfromtxt(path, delimiter=",")
        yield "Lawyers", Eigenmodel(3), np.maximum(advice, advice.T)
    if path := data_file("countries_1990s.csv"):
        with path.open(encoding="utf-8") as file:
            rows = [row for row in csv.DictReader(file) if float(row["conflicts"])]
        names, pairs = np.unique([[x["source"], x["target"]] for x in rows], return_inverse=True)
        conflict = np.zeros((len(names), len(names)))
        conflict[tuple(pairs.reshape(-1, 2).T)] = 1
        for rank in (2, 3):
            yield "Countries in conflict", Eigenmodel(rank), np.maximum(conflict, conflict.T)


def deviations(hmc: dict[str, Any], vi: dict[str, Any], quick: bool, device: str) -> Iterator[list]:
    def span(ratios: torch.Tensor) -> str:
        return "–".join(dict.fromkeys(f"{x:.2f}" for x in ratios.aminmax()))

    for name, model, array in problems(quick):
        data = torch.as_tensor(array, device=device)
        exact, fits, seconds = model.fit(data, **hmc).pooled(), [], []
        for linear_response in (False, True):
            start = time.process_time()
            fits.append(model.fit(data, linear_response=linear_response, **vi).pooled())
            seconds.append(time.process_time() - start)
        label, cost = f"{name}, rank {model.rank}", f"{seconds[1] / seconds[0]:.1f}"
        for site in (site for site in exact if site != "frame"):
            spread = exact[site].std(0)
            error = ((fits[1][site].mean(0) - exact[site].mean(0)) / spread).abs().max()
            plain, mended = (span(fit[site].std(0) / spread) for fit in fits)
            yield [label, f"`{site}`", mended, plain, f"{error:.1f}", cost]
            label = cost = ""


def tilted(parameters: torch.Tensor) -> None:
    """Uniform frames, each tilted by its own Langevin factor."""
    uniform = StiefelUniform(30, 3, dtype=parameters.dtype, device=parameters.device)
    with pyro.plate("starts", len(parameters), dim=-1):
        pyro.factor("tilt", (parameters * pyro.sample("frame", uniform)).sum((-2, -1)))


def guide_elbos(guide: AutoStiefelNormal, parameters: torch.Tensor) -> torch.Tensor:
    """The ELBO of each frame by itself."""

    def total(trace: Any) -> torch.Tensor:
        trace.compute_log_prob()
        terms = (node["log_prob"] for node in trace.nodes.values() if node["type"] == "sample")
        return sum(term.mean(0) for term in terms if term.dim() == 2)

    particles = pyro.plate("particles", 2000, dim=-2)
    with torch.no_grad():
        draws = poutine.trace(particles(guide)).get_trace(parameters)
        model = poutine.trace(poutine.replay(particles(tilted), draws)).get_trace(parameters)
        return total(model) - total(draws)


def collapse(quick: bool, device: str) -> Iterator[list]:
    concentration = torch.tensor([2000, 1000, 40], dtype=torch.float64, device=device)
    modes = StiefelUniform(30, 3, dtype=torch.float64, device=device).sample((STARTS,))
    parameters, evidence = modes * concentration, log_langevin_normalizer(concentration, 30)

    def row(name: str, elbos: torch.Tensor) -> list:
        return [name, f"{(evidence - elbos).median():.2f}", f"{(evidence - elbos).max():.2f}"]

    options: dict[str, Any] = {"num_starts": 1, "num_samples": 1, "progress": False}
    fits = [approximate(tilted, one[None], **options) for one in parameters[: 1 if quick else None]]
    yield row("`approximate`, one start", evidence.new_tensor([fit.info["elbo"] for fit in fits]))
    # Adam treats each entry by itself, so one guide makes all ten fits.
    for optimiser, rate in OPTIMISERS[: 1 if quick else None]:
        pyro.clear_param_store()
        guide = AutoStiefelNormal(tilted)
        svi = SVI(tilted, guide, optimiser({"lr": rate}), Trace_ELBO())
        for _ in range(5 if quick else 3000):
            svi.step(parameters)
        yield row(f"The guide, `{optimiser.__name__}` at {rate}", guide_elbos(guide, parameters))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--nodes", type=int, default=500, help="of the planted network")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    quick, device = arguments.quick, arguments.device
    hmc: dict[str, Any] = {"seed": arguments.seed, "progress": False}
    vi = hmc | {"method": "vi"}
    if quick:
        hmc |= {"num_warmup": 30, "num_samples": 20, "max_steps": 8}
        vi |= {"tolerance": 10.0, "num_samples": 50}

    if "deviations" in arguments.tables:
        header = ["Data", "Site", "Sd ratio", "Without linear response", "Error", "Time ratio"]
        print_table("VI against HMC", header, deviations(hmc, vi, quick, device))
    if "collapse" in arguments.tables:
        header = ["Fit", "Median", "Worst"]
        print_table("Nats below the evidence, from ten starts", header, collapse(quick, device))
    if "prediction" in arguments.tables:
        model, planted = Eigenmodel(3), planted_network(60 if quick else arguments.nodes, device)
        sampled = vi | {"batch_size": planted.network.num_dyads // 6}
        fits = [model.fit(planted.network, **options) for options in (hmc, vi, sampled)]
        scores = [planted.true_scores, *(model.edge_probabilities(x, planted.pairs) for x in fits)]
        print_table(
            f"Held-out AUC on a planted network of {planted.network.n} nodes",
            ["True parameters", "HMC", "VI, all pairs", "VI, edges and a sixth of the pairs"],
            [[f"{planted.auc(score):.4f}" for score in scores]],
        )


if __name__ == "__main__":
    main()
