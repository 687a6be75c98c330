"""Orientations of the QRS loop in the vectorcardiograms of 98 children, by two lead systems.

The first part is the distribution-free analysis of Prentice (1986, section 6), the second the
Bayesian one of Rao, Lin and Dunson (section 5). The data are those of Downs, Liebman and Mackay
(1974); without them, similar frames are simulated.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
import torch
from common import argument_parser, data_file, save_figure
from torch import Tensor

from torch_stiefel import ApproximationWarning, ConvergenceWarning, plot, stats
from torch_stiefel.distributions import MatrixFisher, MatrixLangevin
from torch_stiefel.geometry import complete_rotation, polar
from torch_stiefel.models import LangevinModel

YOUNG_BOYS, OLDER_BOYS, YOUNG_GIRLS, OLDER_GIRLS = GROUPS = (1, 2, 3, 4)


def load(device: str) -> tuple[Tensor, Tensor, Tensor]:
    """Each child's group, and frames (QRS, PRP) by the Frank and by the McFee leads."""
    if path := data_file("vectorcardiogram.csv"):
        print("Data: vectorcardiograms of Downs, Liebman and Mackay (1974).")
        table = torch.tensor(np.loadtxt(path, delimiter=",", skiprows=1), device=device)
        frank, mcfee = (table[:, start : start + 6].unflatten(1, (2, 3)).mT for start in (2, 11))
        return table[:, 1], frank, mcfee
    print("Data: simulated, because vectorcardiogram.csv is absent.")
    parameter = torch.tensor([[4.5, 7.5], [4, -8], [1.5, 1]], dtype=torch.float64, device=device)
    mcfee = MatrixLangevin(parameter).sample((98,))
    turn = complete_rotation(polar(mcfee.new_tensor([[1, -0.1], [0.1, 1], [0.3, 0.1]])))
    group = 1 + torch.repeat_interleave(torch.tensor([28, 28, 17, 25], device=device))
    return group, MatrixFisher(9 * turn).sample((98,)) @ mcfee, mcfee


def distribution_free(group: Tensor, frank: Tensor, mcfee: Tensor, resamples: int) -> None:
    def report(label: str, test: object, *data: object, **options: object) -> None:
        plain, resampled = (test(*data, num_resamples=b, **options) for b in (None, resamples))
        columns = f"{plain.statistic:9.2f} {plain.df or '':>3} {plain.pvalue:9.2g}"
        print(f"{label:44}{columns} {resampled.pvalue:11.2g}")

    frank, mcfee = complete_rotation(frank), complete_rotation(mcfee)
    boys, girls = mcfee[group == YOUNG_BOYS], mcfee[group == YOUNG_GIRLS]
    female, young = group >= YOUNG_GIRLS, (group == YOUNG_BOYS) | (group == YOUNG_GIRLS)
    turns = frank @ mcfee.mT
    for label, sample in (("Young boys", boys), ("Young girls", girls), ("McFee to Frank", turns)):
        print(f"\n{label}. {stats.describe_rotations(sample)}")
    angle = ((stats.mean_rotation(turns).trace() - 1) / 2).acos().rad2deg()
    print(f"The lead systems differ by a turn of {angle:.1f} degrees.")
    print(f"\nAll girls. {stats.PoleRegion(mcfee[female], symmetric=True)}")
    print(f"\nYoung boys. {stats.EigenvalueRegion(boys)}")

    print(f"\n{'':44}statistic  df   p-value p resampled")
    report("Young boys: uniformity", stats.rayleigh_test, boys, special=True)
    report("Young boys: bipolarity", stats.bipolarity_test, boys)
    report("Young boys: pole diag(1, -1, -1)", stats.one_sample_test, boys, np.diag([1, -1, -1]))
    for label, sample in (
        ("young boys", boys),
        ("young girls", girls),
        ("all girls", mcfee[female]),
        ("turns of girls", turns[female]),
        ("turns of boys", turns[~female]),
    ):
        report(f"Spherical symmetry: {label}", stats.spherical_symmetry_test, sample)
    report("Same pole: young boys and young girls", stats.two_sample_test, boys, girls)
    report("Same pole: boys and girls", stats.two_sample_test, mcfee[~female], mcfee[female])
    report("Same pole: young and older", stats.two_sample_test, mcfee[young], mcfee[~young])
    report(
        "Same turn in the four groups", stats.k_sample_test, *(turns[group == g] for g in GROUPS)
    )
    report("Lead systems agree", stats.paired_test, mcfee, frank)


def bayesian(frames: Tensor, sampling: dict, arguments: argparse.Namespace) -> None:
    model, estimate = LangevinModel(), stats.fit_langevin(frames)
    posterior = model.fit(frames, **sampling)
    print(f"\n{estimate}\n\n{stats.fit_langevin(frames, method='large')}")
    print(f"\n{posterior.summary()}\n\n{model.angle_summary(posterior)}")
    credible, predictive = model.credible_cones(posterior), model.predictive_cones(posterior)
    print(f"\nCredible: {credible}\nPredictive: {predictive}")
    print(model.predictive_check(posterior, frames))

    figure = plt.figure(figsize=(12, 4.4), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=[7, 4])
    sphere, histogram = (
        figure.add_subplot(grid[0], projection="hammer"),
        figure.add_subplot(grid[1]),
    )
    names = ("QRS direction", "normal of the loop")
    plot.frames_on_sphere(frames, credible=credible, predictive=predictive, names=names, ax=sphere)
    sphere.set_title("McFee leads")
    for name, draws in zip(names, posterior.pooled()["concentration"].mT.cpu(), strict=True):
        histogram.hist(draws, bins=40, density=True, alpha=0.7, label=name)
    histogram.set(xlabel="concentration", ylabel="posterior density")
    histogram.legend(frameon=False)
    save_figure(figure, arguments.output, "vectorcardiogram.png")


def cross_validate(frames: Tensor, sampling: dict) -> None:
    model, scores = LangevinModel(), []
    for fold in torch.randperm(len(frames), device=frames.device).tensor_split(5):
        held_out = torch.isin(torch.arange(len(frames), device=frames.device), fold)
        train, test = frames[~held_out], frames[held_out]
        fits = [stats.fit_langevin(train, method=method) for method in ("large", "exact")]
        bayes = model.log_predictive_density(model.fit(train, **sampling), test, joint=True)
        scores.append([*(fit.distribution().log_prob(test).sum() for fit in fits), bayes])
    print("\nJoint log density of a held-out fifth, over five folds:")
    labels = ("asymptotic estimate", "exact estimate", "posterior predictive")
    for label, column in zip(labels, torch.tensor(scores).mT, strict=True):
        print(f"  {label:22}{column.mean():7.2f} ± {column.std():.2f}")


def study_approximation(rows: list[int], sampling: dict, arguments: argparse.Namespace) -> None:
    """How far the asymptotic normaliser moves the posterior mean, as the frames grow taller."""
    truth = torch.tensor([1.0, 5.0, 10.0], dtype=torch.float64, device=arguments.device)
    print("\nPosterior means from 50 simulated n × 3 frames with κ = (1, 5, 10):")
    errors = []
    for n in rows:
        frames = MatrixLangevin(torch.eye(n, 3).to(truth) * truth).sample((50,))
        with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
            fits = [
                LangevinModel().fit(frames, method=m, **sampling) for m in ("hmc", "asymptotic")
            ]
        exact, rough = (fit.pooled()["concentration"].mean(0).cpu().numpy() for fit in fits)
        print(f"  n = {n:2}: exact {exact.round(2)}, asymptotic {rough.round(2)}")
        errors.append(rough - exact)
    figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    ax.plot(rows, errors, "o-", label=[f"κ = {kappa:g}" for kappa in truth.tolist()])
    ax.axhline(0, color="0.5", lw=0.8)
    ax.set(xlabel="rows, n", ylabel="asymptotic minus exact posterior mean")
    ax.legend(frameon=False)
    save_figure(figure, arguments.output, "langevin_approximation.png")


def main() -> None:
    arguments = argument_parser(__doc__).parse_args()
    torch.manual_seed(arguments.seed)
    sampling = {"num_warmup": 100, "num_samples": 500, "num_chains": 8, "progress": False}
    if arguments.quick:
        warnings.simplefilter("ignore", ConvergenceWarning)
        sampling |= {"num_warmup": 20, "num_samples": 20}
    group, frank, mcfee = load(arguments.device)
    distribution_free(group, frank, mcfee, 99 if arguments.quick else 9999)
    bayesian(mcfee, sampling, arguments)
    cross_validate(polar(mcfee), sampling)
    study_approximation([3] if arguments.quick else [3, 4, 5, 8, 10], sampling, arguments)


if __name__ == "__main__":
    main()
