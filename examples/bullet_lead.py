"""Principal axes of trace elements in 16 groups of bullets, after Camano-Garcia (2006, chapter 5).

Each group's covariance gives a 5 × 5 orthogonal matrix, whose first four columns are modelled by
the matrix Langevin distribution.
"""

import warnings

import matplotlib.pyplot as plt
import torch
from common import argument_parser, save_figure

from torch_stiefel import ApproximationWarning, ConvergenceWarning, stats
from torch_stiefel.datasets import load_bullet_lead
from torch_stiefel.models import LangevinModel


def main() -> None:
    arguments = argument_parser(__doc__).parse_args()
    torch.manual_seed(arguments.seed)
    torch.set_printoptions(precision=3, sci_mode=False)
    sampling = {"num_warmup": 100, "num_samples": 600, "num_chains": 8, "progress": False}
    if arguments.quick:
        warnings.simplefilter("ignore", ConvergenceWarning)
        sampling |= {"num_warmup": 10, "num_samples": 10, "num_chains": 2}
    data = load_bullet_lead(device=arguments.device)
    frames = data.frames
    print(f"Data: {data.credit}")

    # The rows of a group's matrix are its covariance's eigenvectors, each up to a sign.
    rotations = stats.principal_rotation(data.covariances, reference=data.rotations)
    turned = rotations[0] @ data.covariances[0] @ rotations[0].mT
    print(f"\nThe first group's covariance on its own axes:\n{turned.cpu()}")
    print(f"Largest distance to a published entry: {(rotations - data.rotations).abs().max():.1g}")

    print(f"\n{stats.rayleigh_test(frames, modified=True)}\n")
    for rank in (3,) if arguments.quick else (1, 2, 3):
        test = stats.rank_test(frames, rank, num_resamples=9 if arguments.quick else 199)
        print(f"Rank {rank}: {test.statistic:.1f} on {test.df} df, bootstrap p = {test.pvalue:.3f}")
    exact = stats.fit_langevin(frames)
    with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
        published = stats.fit_langevin(frames, method="small")
    print(
        f"\n{exact}\n\nThe published estimate is an approximation outside its range.\n{published}"
    )
    resigned = stats.fit_langevin(stats.principal_rotation(data.covariances)[..., :4])
    print(f"\nWith each axis's largest entry positive, κ would be {resigned.concentration.cpu()}.")

    print("\nPosterior of G and H, with κ held at the published estimate:")
    known = LangevinModel(free_axes=True, concentration=published.concentration)
    posterior = known.fit(frames, **sampling)
    print(known.angle_summary(posterior, level=0.95))
    print(known.angle_summary(posterior, "axes", level=0.95))
    print(known.predictive_check(posterior, frames))

    print("\nThe mode's 90% credible cones, as κ is held at multiples of that estimate:")
    for factor in (2,) if arguments.quick else (0.1, 0.5, 1, 2, 5, 10):
        model = LangevinModel(free_axes=True, concentration=factor * published.concentration)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            short = model.fit(
                frames, **sampling | {"num_warmup": 10, "num_samples": sampling["num_samples"] // 5}
            )
        print(f"  × {factor:<4}{model.credible_cones(short)}")

    print("\nWith κ unknown, and a prior that is weak at any scale:")
    model = LangevinModel(free_axes=True, concentration_prior="weak")
    posterior = model.fit(frames, **sampling)
    print(posterior.summary("concentration"))
    print(model.credible_cones(posterior))
    print(model.predictive_check(posterior, frames))

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    image = left.imshow(frames.mean(0).cpu(), vmin=-1, vmax=1, cmap="RdBu_r")
    figure.colorbar(image, ax=left)
    left.set(title="Mean frame", ylabel="principal axis, by descending variance")
    left.set_xticks(range(4), data.elements[:4])
    left.set_yticks(range(5), range(1, 6))
    columns = range(1, 5)
    draws = posterior.pooled()["concentration"].cpu()
    right.boxplot(draws.numpy(), whis=(5, 95), showfliers=False, label="posterior, 5% to 95%")
    right.plot(columns, exact.concentration.cpu(), "o", label="exact estimate")
    right.plot(columns, published.concentration.cpu(), "x", color="C3", label="published estimate")
    right.set(yscale="log", xlabel="rank", ylabel="concentration", title="Concentrations")
    right.legend(frameon=False)
    save_figure(figure, arguments.output, "bullet_lead.png")


if __name__ == "__main__":
    main()
