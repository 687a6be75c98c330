"""Functional PCA of daily temperatures at 35 Canadian stations (Jauch 2019, section 3.5.2).

The data are Ramsay and Silverman's, `CanadianWeather` in the R package fda. Save them as
canadian_weather_temperature.csv, with a header and one named row for each station, in the folder
that TORCH_STIEFEL_DATA names. Without that file the example simulates stations.
"""

import math

import matplotlib.pyplot as plt
import pandas as pd
import pyro.distributions as dist
import torch
from common import argument_parser, data_file, save_figure
from matplotlib.figure import Figure

from torch_stiefel import plot
from torch_stiefel.geometry import principal_angles
from torch_stiefel.infer import Posterior
from torch_stiefel.models import FunctionalPCA

DAYS, RANK = 365, 3
MONTHS = {"Jan": 0, "Mar": 59, "May": 120, "Jul": 181, "Sep": 243, "Nov": 304}


def temperatures() -> torch.Tensor:
    if path := data_file("canadian_weather_temperature.csv"):
        print(f"Using {path.name}")
        return torch.tensor(pd.read_csv(path, index_col=0).to_numpy())
    print("The Canadian weather file is absent, so these stations are simulated.")
    season = torch.arange(DAYS, dtype=torch.float64) * (2 * math.pi / DAYS)
    shapes = torch.stack([season**0, season.cos(), season.sin(), (2 * season).cos()])
    weights = season.new_tensor([6, 4, 1.5, 1]) * torch.randn(35, 4, dtype=torch.float64)
    noise = 0.5 * torch.randn(DAYS, 35, dtype=torch.float64)
    for day in range(1, DAYS):
        noise[day] += 0.7 * noise[day - 1]
    return 2 - 15 * (season - 0.3).cos() + weights @ shapes + noise.T


def length_scale_prior(like: torch.Tensor) -> dist.InverseGamma:
    """Jauch's: a mean of 365 / 4π days and a standard deviation of 5."""
    mean = DAYS / (4 * math.pi)
    shape = like.new_tensor(2 + (mean / 5) ** 2)
    return dist.InverseGamma(shape, mean * (shape - 1))


def point_estimate(posterior: Posterior) -> torch.Tensor:
    """The leading right singular vectors of the posterior mean of U D Vᵀ, on the draws' side."""
    draws = posterior.pooled()
    scores = draws["left_frame"] * draws["singular_values"].unsqueeze(-2)
    signal = torch.einsum("drk,dtk->rt", scores, draws["frame"])
    curves = torch.linalg.svd(signal, full_matrices=False).Vh[:RANK].T
    return curves * (curves * draws["frame"].mean(0)).sum(0).sign()


def by_month(*axes: plt.Axes) -> None:
    for ax in axes:
        ax.set_xticks(list(MONTHS.values()), list(MONTHS))
        ax.set(xlabel="", xlim=(0, DAYS - 1))


def modes_of_variation(raw: torch.Tensor, curves: torch.Tensor) -> Figure:
    """Jauch's figure 3.2."""
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    axes[0, 0].plot(raw.T, color="0.3", linewidth=0.4)
    axes[0, 0].set(title="the stations", ylabel="°C")
    for index, ax in enumerate(axes.flat[1:]):
        ax.plot(raw.mean(0), color="0.3", label="mean")
        ax.plot(raw.mean(0) + 60 * curves[:, index], "C3--", label="mean + 60 × curve")
        ax.plot(raw.mean(0) - 60 * curves[:, index], "C0:", label="mean − 60 × curve")
        ax.set(title=f"component {index + 1}", ylabel="°C")
        ax.legend(loc="lower center", frameon=False)
    by_month(*axes.flat)
    return figure


def against_classical(frames: torch.Tensor, classical: torch.Tensor) -> Figure:
    """Jauch's figure 3.3, with bands."""
    figure, axes = plt.subplots(RANK, figsize=(8, 7), layout="constrained")
    for index, ax in enumerate(axes):
        plot.component_curves(frames, components=[index], reference=classical, ax=ax)
    axes[0].set_title("Grey: classical PCA", loc="left")
    by_month(*axes)
    return figure


def uncertainty(draws: dict[str, torch.Tensor], curves: torch.Tensor) -> Figure:
    """Jauch's figure 3.4."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    days = torch.linspace(12, 60, 200, dtype=torch.float64)
    left.hist(draws["length_scale"], 40, density=True, color="0.7", label="posterior")
    left.plot(days, length_scale_prior(days).log_prob(days).exp(), "k", label="prior")
    left.set(xlabel="length scale (days)", ylabel="density")
    left.legend(frameon=False)
    stride = max(1, len(draws["frame"]) // 60)
    right.plot(draws["frame"][::stride, :, -1].T, color="0.7", linewidth=0.4)
    right.plot(curves[:, -1], "k")
    right.set(ylabel="component 3: draws and estimate")
    by_month(right)
    return figure


def main() -> None:
    args = argument_parser(__doc__).parse_args()
    torch.manual_seed(args.seed)
    raw = temperatures()
    # The model removes the column means; the stations' yearly means go here.
    data = (raw - raw.mean(1, keepdim=True)).to(args.device)
    model = FunctionalPCA(RANK, length_scale_prior=length_scale_prior(data))
    options = (
        {"num_warmup": 30, "num_samples": 10, "max_steps": 8}
        if args.quick
        else {"num_samples": 1500}
    )
    posterior = model.fit(data, seed=args.seed, **options)
    print(posterior.summary("singular_values", "noise_variance", "autocorrelation", "length_scale"))

    curves = point_estimate(posterior).cpu()
    classical = torch.linalg.svd((data - data.mean(0)).cpu(), full_matrices=False).Vh[:RANK].T
    print("\nComponent  angle to classical PCA  roughness (classical)")
    for index in range(RANK):
        pair = curves[:, [index]], classical[:, [index]]
        ours, theirs = (curve.diff(n=2, dim=0).norm() for curve in pair)
        angle = math.degrees(principal_angles(*pair).item())
        print(f"{index + 1:9}  {angle:21.1f}°  {ours:.5f} ({theirs:.5f})")

    draws = {name: value.cpu() for name, value in posterior.pooled().items()}
    save_figure(modes_of_variation(raw, curves), args.output, "weather_modes.png")
    save_figure(against_classical(draws["frame"], classical), args.output, "weather_curves.png")
    save_figure(uncertainty(draws, curves), args.output, "weather_uncertainty.png")


if __name__ == "__main__":
    main()
