"""The rank-3 eigenmodel of the E. coli protein networks of Butland et al. (2005).

Each seed is a default fit. A row shows the posterior means, the largest R-hat (the frame included),
and the ESS per draw of the eigenvalues. A simulated network replaces a file that is absent.
"""

import numpy as np
from common import argument_parser, protein_network, save_figure

from torch_stiefel import plot
from torch_stiefel.models import Eigenmodel, Network

# Means of the eigenvalues and the intercept in the dominant mode, from NumPyro and Pyro.
REFERENCE = {
    "protein_230.csv": "124.5 86.6 -99.0 -2.565",
    "protein_270.csv": "139.7 96.0 -106.7 -2.690",
}
SCALARS = ["eigenvalues[0]", "eigenvalues[1]", "eigenvalues[2]", "intercept"]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="how many seeds to fit")
    parser.add_argument("--size", type=int, choices=[230, 270], help="only this network")
    flags = parser.parse_args()
    options = {"num_warmup": 20, "num_samples": 20} if flags.quick else {}
    for size in [flags.size] if flags.size else [230, 270]:
        adjacency, name = protein_network(size, flags.quick)
        network = Network(adjacency, device=flags.device)
        print(f"{name}; reference means: {REFERENCE.get(name, 'none')}")
        for seed in range(flags.seed, flags.seed + flags.seeds):
            posterior = Eigenmodel(3).fit(network, seed=seed, progress=False, **options)
            summary = posterior.summary()
            draws = posterior.num_chains * posterior.num_samples
            print(
                f"  seed {seed}: means",
                *(f"{summary[row]['mean']:.4g}" for row in SCALARS),
                f"| R-hat {np.nanmax([row['rhat'] for row in summary.values()]):.3f}",
                "| ESS per draw",
                *(f"{summary[row]['ess'] / draws:.2f}" for row in SCALARS[:3]),
                f"| {posterior.num_divergences} divergences",
                flush=True,
            )
        samples = posterior.samples
        ax = plot.latent_positions(samples["frame"], samples["eigenvalues"], edges=network.edges)
        save_figure(ax.figure, flags.output, f"protein_{size}.png")


if __name__ == "__main__":
    main()
