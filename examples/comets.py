"""Clusters among the orbits of near-Earth comets, after Rao, Lin and Dunson (section 7).

An orbit's orientation is a 3 × 2 frame: the direction of its perihelion and the normal of its
plane. The elements are from NASA's Jet Propulsion Laboratory; without them, some are simulated.
"""

import csv
import warnings

import matplotlib.pyplot as plt
import numpy as np
import torch
from common import argument_parser, data_file, save_figure
from scipy.spatial.transform import Rotation
from torch import Tensor

from torch_stiefel import ConvergenceWarning, plot
from torch_stiefel.models import LangevinMixture, TruncatedExponential

COLUMNS = ("perihelion", "normal of the orbit")


def load(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Node, inclination and argument of perihelion in degrees; and which rows are comet 73P."""
    if path := data_file("near_earth_comets.csv"):
        print("Data: near-Earth comets, from NASA's Jet Propulsion Laboratory.")
        rows = list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
        elements = [[float(row[key]) for key in ("node_deg", "i_deg", "w_deg")] for row in rows]
        return np.array(elements), np.array([row["object"].startswith("73P/") for row in rows])
    print("Data: simulated, because near_earth_comets.csv is absent.")
    generator = np.random.default_rng(seed)
    others = generator.uniform(0, [360, 35, 360], (93, 3))
    fragments = generator.normal([70, 11, 199], 0.1, (67, 3))
    return np.concatenate([others, fragments]), np.arange(160) >= 93


def orbit_frames(elements: np.ndarray, device: str) -> Tensor:
    """The three elements are the z-x-z Euler angles of the orbit in ecliptic coordinates."""
    rotations = Rotation.from_euler("ZXZ", elements, degrees=True).as_matrix()
    return torch.tensor(rotations[..., [0, 2]], device=device)


def draw_density(ax: plt.Axes, directions: Tensor, title: str) -> None:
    """The log density of unit vectors against the uniform measure, from cells of equal area."""
    x, y, z = directions.mT.cpu().numpy()
    bounds = [[-np.pi, np.pi], [-1, 1]]
    counts, longitudes, heights = np.histogram2d(np.arctan2(y, x), z, (60, 60), bounds)
    density = np.log(counts.clip(0.5) / counts.mean())
    mesh = ax.pcolormesh(longitudes, np.arcsin(heights), density.T, cmap="magma")
    ax.figure.colorbar(mesh, ax=ax, shrink=0.6, label="log predictive density")
    ax.set(title=title, xticks=[], yticks=[])


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--rate", type=float, default=0.1, help="of the exponential prior on κ ≥ 5")
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    sampling = {"num_warmup": 500, "num_samples": 2000}
    if arguments.quick:
        warnings.simplefilter("ignore", ConvergenceWarning)
        sampling = {"num_warmup": 30, "num_samples": 30}
    elements, is_fragment = load(arguments.seed)
    frames = orbit_frames(elements, arguments.device)

    model = LangevinMixture(alpha=1, concentration_prior=TruncatedExponential(arguments.rate, 5))
    posterior = model.fit(frames, progress=not arguments.quick, **sampling)
    print(posterior.summary("num_clusters", "cluster_fit"))
    together, labels = model.co_clustering(posterior).cpu(), model.point_clustering(posterior).cpu()
    counts = model.cluster_count_probabilities(posterior).cpu()
    print(f"Most probable number of clusters: {counts.argmax()}")
    print(f"Sizes in the point clustering: {labels.bincount().tolist()}")
    fragments = together[is_fragment]
    print(
        f"The {is_fragment.sum()} orbits of comet 73P share a cluster with probability "
        f"{fragments[:, is_fragment].mean():.3f} a pair, and with another comet "
        f"{fragments[:, ~is_fragment].mean():.3f}."
    )

    figure = plt.figure(figsize=(15, 7.5), layout="constrained")
    top, bottom = figure.subfigures(2)
    grid = top.add_gridspec(1, 3, width_ratios=[5, 4, 3])
    sphere = top.add_subplot(grid[0], projection="hammer")
    plot.frames_on_sphere(frames, groups=labels, names=COLUMNS, ax=sphere)
    sphere.set_title("Orbits, coloured by cluster")
    plot.co_clustering(together, ax=top.add_subplot(grid[1]))
    bars = top.add_subplot(grid[2], xlabel="number of clusters", ylabel="posterior probability")
    bars.bar(range(len(counts)), counts)
    bars.locator_params(axis="x", integer=True)
    new = model.sample_predictive(posterior, 200).flatten(0, 2)
    for column, ax in enumerate(bottom.subplots(1, 2, subplot_kw={"projection": "hammer"})):
        draw_density(ax, new[..., column], COLUMNS[column].capitalize())
    save_figure(figure, arguments.output, "comets.png")


if __name__ == "__main__":
    main()
