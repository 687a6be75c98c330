"""The three maps and the papers' rival samplers, in ESS a gradient, a second and a draw.

Charts are anchored at the mode. Runs are short and have one seed, so only large differences mean
anything. The maps run two chains and the geodesic sampler one; times include warm-up.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pyro
import torch
from pyro.infer import MCMC
from torch import Tensor

from examples.benchmarks import plain_models
from examples.benchmarks.harness import figure, print_table, time_once
from examples.common import argument_parser, protein_network
from torch_stiefel import ConvergenceWarning, infer
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer.density.tuned import JointDensity, TunedModel, Values
from torch_stiefel.models import PPCA, Eigenmodel, Network

MAPS = (False, "cayley", "givens")
UNIFORM_SIZES = [(10, 1), (100, 1), (1000, 1), (10, 10), (100, 10), (1000, 10), (100, 100)]
Score = Callable[[Values], float]


class Tilted(TunedModel):
    """The density exp tr(FᵀQ). Its gradient is free, so what is timed is the map."""

    def __init__(self, parameter: Tensor, repulsion: float | None = None) -> None:
        self.parameter, self.reparam = parameter, infer.StiefelReparam(repulsion=repulsion)

    def __call__(self) -> None:
        (n, p), like = self.parameter.shape, self.parameter
        distribution = StiefelUniform(n, p, special=n == p, dtype=like.dtype, device=like.device)
        with pyro.poutine.reparam(config={"frame": self.reparam}):
            pyro.factor("tilt", (pyro.sample("frame", distribution) * self.parameter).sum())

    def _handwritten_density(self) -> JointDensity:
        def density(values: Values, wanted: bool) -> tuple[Tensor | None, Values]:
            total = (values["frame"] * self.parameter).sum((-2, -1)) if wanted else None
            return total, {"frame": self.parameter.expand_as(values["frame"])}

        return density


def mean_entry_ess(samples: Values) -> float:
    return infer.effective_sample_size(samples["frame"]).mean().item()


def least_scalar_ess(samples: Values) -> float:
    names = samples.keys() & {"eigenvalues", "intercept", "variances", "noise_variance"}
    draws = (torch.atleast_3d(samples[name]).sort().values for name in names)
    return min(infer.effective_sample_size(one).min().item() for one in draws)


def cell(ess: float, gradients: float, seconds: float, draws: int, divergences: int) -> str:
    mark = f" ({divergences} div.)" if divergences else ""
    return f"{figure(1000 * ess / gradients)} / {figure(ess / seconds)} / {ess / draws:.2f}{mark}"


def by_map(fit: Callable[..., infer.Posterior], score: Score, **options: Any) -> str:
    posterior, seconds = time_once(partial(fit, num_chains=2, progress=False, **options))
    steps = posterior.stats.get("num_steps")
    draws = posterior.num_chains * posterior.num_samples
    work = draws if steps is None else steps.sum().item()
    return cell(score(posterior.samples), work, seconds, draws, posterior.num_divergences)


def compare(
    model: Any, arguments: tuple[Any, ...], init: Values, score: Score, length: int, seed: int
) -> list[str]:
    """The cells of the three maps and the geodesic sampler."""
    fit = partial(infer.sample, model, *arguments, init=init, max_steps=32, seed=seed)
    size = {"num_warmup": length, "num_samples": length}
    cells = [by_map(fit, score, anchor=anchor, **size) for anchor in MAPS]
    pyro.set_rng_seed(seed)
    kernel = infer.GeodesicHMC(model, init=init, max_steps=32)
    mcmc = MCMC(kernel, length, length, disable_progbar=True)
    seconds = time_once(partial(mcmc.run, *arguments))[1]
    report = kernel.diagnostics()
    ess = score(mcmc.get_samples(group_by_chain=True))
    return [*cells, cell(ess, report["gradients"], seconds, length, len(report["divergences"]))]


def map_rows(flags: Any) -> Iterator[list[str]]:
    like: dict[str, Any] = {"dtype": torch.float64, "device": flags.device}
    length = 8 if flags.quick else 150
    for n, p in UNIFORM_SIZES[:1] if flags.quick else UNIFORM_SIZES:
        model, init = Tilted(torch.zeros(n, p, **like)), {"frame": torch.eye(n, p, **like)}
        draws = min(length, 100 if p < 100 else 30)
        yield [
            f"Uniform {n} × {p}",
            *compare(model, (), init, mean_entry_ess, draws, flags.seed),
            "",
        ]
    mode = StiefelUniform(10, 3, **like).sample()
    model = Tilted(mode * torch.tensor([200, 100, 50], **like))
    cells = compare(model, (), {"frame": mode}, mean_entry_ess, length, flags.seed)
    yield ["Langevin 10 × 3, κ = 200, 100, 50", *cells, ""]
    adjacency, name = protein_network(230, flags.quick)
    for title, ready, data in (
        ("PPCA 50 × 3", PPCA(3), torch.tensor(plain_models.ppca_data(), **like)),
        (f"Eigenmodel, {name}", Eigenmodel(3), Network(adjacency, device=flags.device)),
    ):
        found = ready.fit(data, method="map", progress=False).samples
        latent = pyro.poutine.trace(ready).get_trace(data).stochastic_nodes
        init = {name: value[0, 0] for name, value in found.items() if name in latent}
        cells = compare(ready, (data,), init, least_scalar_ess, length, flags.seed)
        gibbs = ""
        if isinstance(ready, Eigenmodel):
            fit = partial(ready.fit, data, method="gibbs", init=init, seed=flags.seed)
            gibbs = by_map(fit, least_scalar_ess, num_warmup=length, num_samples=2 * length)
        yield [title, *cells, gibbs]


def repulsion_rows(flags: Any) -> Iterator[list[str]]:
    length = 8 if flags.quick else 150
    for n, p, concentration in [(3, 2, 1000), (5, 4, 100), (3, 2, 1), (12, 2, 1000), (50, 3, 300)]:
        parameter = concentration * torch.eye(n, p, dtype=torch.float64, device=flags.device)
        size = {
            "num_warmup": length,
            "num_samples": 2 * length,
            "seed": flags.seed,
            "max_steps": 64,
        }
        fits = (partial(infer.sample, Tilted(parameter, nu)) for nu in (0, None, 100))
        yield [
            f"{n} × {p}, κ = {concentration}",
            *(by_map(f, mean_entry_ess, **size) for f in fits),
        ]


def main() -> None:
    flags = argument_parser(__doc__).parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # The tables show what these would say.
    torch.manual_seed(flags.seed)
    header = ["Target", "Polar", "Cayley", "Givens", "Geodesic", "Gibbs"]
    title = "ESS per 1000 gradients (or sweeps) / per second / per draw"
    print_table(title, header, map_rows(flags))
    header = ["Target", "ν = 0", "Default", "ν = 100"]
    print_table("The polar map's repulsion, in the same units", header, repulsion_rows(flags))


if __name__ == "__main__":
    main()
