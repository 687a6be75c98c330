"""Conflicts and exports among 130 countries in the 1990s, straight from a table of ordered pairs.

Conflicts are counts. The logarithm of exports is continuous, with reciprocity. Both have sender and
receiver effects, and distance as a covariate. A simulated world is used if the file is absent.
"""

import numpy as np
import pandas
from common import argument_parser, data_file, save_figure

from torch_stiefel import plot
from torch_stiefel.models import BilinearModel, Network


def pairs_of_countries(quick: bool) -> pandas.DataFrame:
    path = data_file("countries_1990s.csv")
    if path and not quick:
        return pandas.read_csv(path, keep_default_na=False)
    print("A simulated world replaces the countries.")
    random, (source, target) = np.random.default_rng(0), np.nonzero(1 - np.eye(12))
    distance, names = abs(source - target), np.array(list("ABCDEFGHIJKL"))
    table = pandas.DataFrame({"source": names[source], "target": names[target]})
    return table.assign(
        conflicts=random.poisson(2 / distance),
        exports=random.lognormal(size=len(table)) / distance,
        distance=distance,
    )


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--method", choices=["hmc", "vi"], default="hmc")
    flags = parser.parse_args()
    table = pairs_of_countries(flags.quick)
    table["log_distance"] = np.log1p(table["distance"])
    table["log_exports"] = np.log(table["exports"] + 0.01)  # They are rounded to 0.01, often to 0.
    options = {"method": flags.method, "seed": flags.seed, "progress": False}
    options |= {"max_steps": 4, "num_warmup": 10, "num_samples": 10} if flags.quick else {}
    for column, outcome in (("conflicts", "count"), ("log_exports", "continuous")):
        network = Network(
            table, weight=column, covariates=["log_distance"], directed=True, device=flags.device
        )
        model = BilinearModel(2, outcome=outcome, node_effects=True, reciprocity=outcome != "count")
        posterior = model.fit(network, **options)
        print(f"\n{column}\n{posterior.summary()}")
        largest = table.nlargest(3, column)[["source", "target", column]]
        expected = model.expected_outcomes(posterior, names=largest.iloc[:, :2], covariates=network)
        print(largest.assign(expected=expected.tolist()).to_string(index=False))
        ax = plot.latent_positions(posterior, max_labels=16)
        ax.set_title(f"{column}: what distance and the countries' own effects leave")
        save_figure(ax.figure, flags.output, f"countries_{column}.png")


if __name__ == "__main__":
    main()
