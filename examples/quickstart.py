"""Fit a rank-2 eigenmodel to the characters of Les Misérables, and draw where they lie.

The network, which ships with networkx, is Donald Knuth's record of who appears with whom.
"""

import networkx
from common import argument_parser, save_figure

from torch_stiefel import plot
from torch_stiefel.models import Eigenmodel, Network


def main() -> None:
    flags = argument_parser(__doc__).parse_args()
    network = Network(networkx.les_miserables_graph(), presence_only=True, device=flags.device)
    options = {"num_warmup": 30, "num_samples": 30} if flags.quick else {}
    posterior = Eigenmodel(rank=2).fit(network, seed=flags.seed, **options)
    print(posterior.summary())

    draws = posterior.samples
    ax = plot.latent_positions(
        draws["frame"], draws["eigenvalues"], edges=network.edges, labels=network.nodes
    )
    ax.set_title("Les Misérables: latent positions with their uncertainty")
    save_figure(ax.figure, flags.output, "les_miserables.png")


if __name__ == "__main__":
    main()
