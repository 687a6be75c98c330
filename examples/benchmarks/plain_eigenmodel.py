"""The time of a gradient of the eigenmodel in six lines of Pyro, beside the ready model's.

Both sample 230 proteins from the same mode on one thread, with default options. Each runs twice,
for more and fewer draws, and the figure is the extra time over the extra leapfrog steps. So it
includes the exact gradient that ends a trajectory, and all that is done with a draw.
"""

import warnings
from collections.abc import Callable
from functools import partial

import torch

from examples.benchmarks import plain_models
from examples.benchmarks.harness import print_table, ratio, spread, time_once
from examples.common import argument_parser, protein_network
from torch_stiefel import ConvergenceWarning, infer
from torch_stiefel.models import Eigenmodel, Network


def seconds_a_gradient(fit: Callable[..., infer.Posterior], draws: int) -> float:
    times, steps = [], []
    for num_samples in (draws // 10, draws):
        posterior, seconds = time_once(partial(fit, num_samples=num_samples))
        times.append(seconds)
        steps.append(posterior.stats["num_steps"].sum().item())
    return (times[1] - times[0]) / (steps[1] - steps[0])


def main() -> None:
    flags = argument_parser(__doc__).parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)  # The shorter runs are too short.
    adjacency, name = protein_network(230, flags.quick)
    model, network = Eigenmodel(plain_models.RANK), Network(adjacency, device=flags.device)
    mode = model.fit(network, method="map", seed=flags.seed, progress=False).samples
    dyads = plain_models.as_tensors(plain_models.dyads(adjacency), flags.device)
    options = {"init": {site: value[0, 0] for site, value in mode.items()}, "progress": False}
    options |= {"num_warmup": 10, "compile": False} if flags.quick else {"num_warmup": 200}
    fits = {
        "`Eigenmodel`": partial(model.fit, network, **options),
        "Plain Pyro": partial(infer.sample, plain_models.eigenmodel, *dyads, **options),
    }
    times: dict[str, list[float]] = {title: [] for title in fits}
    for title, fit in fits.items():
        fit(num_samples=10, seed=flags.seed)  # It fills the cache.
        for seed in range(flags.seed, flags.seed + (1 if flags.quick else 3)):
            draws = 40 if flags.quick else 1000
            times[title].append(seconds_a_gradient(partial(fit, seed=seed), draws))
    rows = [[title, spread(x, 1e6), ratio(x, times["`Eigenmodel`"])] for title, x in times.items()]
    print_table(f"Rank 3 on {name}", ["Model", "µs a gradient", "Ratio"], rows)


if __name__ == "__main__":
    main()
