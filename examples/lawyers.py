"""Who asks whom for advice among the 71 lawyers of Lazega's firm: a directed binary network.

It asks whether a second latent dimension helps, whether advice is returned more often than the
positions explain, and what the model still misses. A simulated firm is used if the file is absent.
"""

import numpy as np
import torch
from common import argument_parser, data_file, save_figure

from torch_stiefel import plot
from torch_stiefel.models import BilinearModel, Network


def advice(quick: bool) -> np.ndarray:
    path = data_file("lawyers_advice.csv")
    if path and not quick:
        return np.genfromtxt(path, delimiter=",")
    print("A simulated firm replaces the lawyers.")
    random = np.random.default_rng(0)
    places = random.standard_normal((20, 2))
    return (places @ places.T + random.standard_normal((20, 20)) > 1).astype(float)


def main() -> None:
    flags = argument_parser(__doc__).parse_args()
    matrix = advice(flags.quick)
    options = {"seed": flags.seed, "progress": False}
    options |= {"num_warmup": 10, "num_samples": 10, "max_steps": 4} if flags.quick else {}
    is_held = np.random.default_rng(flags.seed).random(matrix.shape) < 0.1
    np.fill_diagonal(is_held, False)
    training = Network(np.where(is_held, np.nan, matrix), device=flags.device)
    for rank, reciprocity in [(1, False), (2, False), (2, True)][-1 if flags.quick else 0 :]:
        model = BilinearModel(rank, node_effects=True, reciprocity=reciprocity)
        posterior = model.fit(training, **options)
        density = model.log_predictive_density(posterior, matrix[is_held], np.argwhere(is_held))
        error = density.std() * len(density) ** 0.5
        print(
            f"Rank {rank}, {reciprocity=}: held-out log density {density.sum():.1f} ± {error:.1f}"
        )
    print(posterior.summary())
    for name, check in model.predictive_check(posterior, training, seed=flags.seed).items():
        print(f"{name}: {check}")
    sought = posterior.samples["receiver_effects"].mean((0, 1))
    print("Most sought after, by row number:", torch.topk(sought, 3).indices.tolist())
    ax = plot.latent_positions(posterior, labels=range(len(matrix)))
    ax.set_title("Lawyers ask those who lie in their own direction")
    save_figure(ax.figure, flags.output, "lawyers.png")


if __name__ == "__main__":
    main()
