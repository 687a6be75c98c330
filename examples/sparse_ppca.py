"""Dense and sparse PPCA on the simulations of Pourzanjani et al. (2021), sections 5.2 and 5.3.

There are 100 rows of 50 features, with variances 5, 3 and 1.5 over noise of variance 1. The frame
is uniform in the first study. In the second, each of its Givens angles is zero with probability
0.8. As in the paper, the mean is zero and the variances have flat priors. The first study is also
the spiked covariance example of Jauch (2019), section 2.5.2.
"""

from typing import Any

import matplotlib.pyplot as plt
import torch
from common import argument_parser, save_figure

from torch_stiefel import plot
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.geometry import angles_to_frame, frame_to_angles
from torch_stiefel.models import PPCA, SparsePPCA

ROWS, FEATURES, VARIANCES = 100, 50, [5.0, 3.0, 1.5]
RANK = len(VARIANCES)
PRIORS: dict[str, Any] = {"center": False, "variance_prior": "flat", "noise_prior": "flat"}


def simulate(frame: torch.Tensor) -> torch.Tensor:
    scores = frame.new_empty(ROWS, RANK).normal_() * frame.new_tensor(VARIANCES).sqrt()
    return scores @ frame.T + frame.new_empty(ROWS, FEATURES).normal_()


def dense_study(truth: torch.Tensor, data: torch.Tensor, options: dict[str, Any]) -> plt.Figure:
    posterior = PPCA(RANK, **PRIORS).fit(data, **options)
    print(
        "\nA uniform frame", posterior.summary("variances", "noise_variance", level=0.95), sep="\n"
    )
    frames = posterior.samples["frame"]
    eigenvectors = torch.linalg.svd(data, full_matrices=False).Vh[:RANK].T
    figure, axes = plt.subplots(RANK + 1, figsize=(9, 10), layout="constrained")
    plot.angle_histograms(frames, eigenvectors, by_column=True, ax=axes[0])
    axes[0].set_title("Angles to the sample eigenvectors", loc="left")
    for component, ax in enumerate(axes[1:]):
        plot.loadings(frames, component=component, truth=truth, ax=ax)
    return figure


def sparse_study(truth: torch.Tensor, data: torch.Tensor, options: dict[str, Any]) -> plt.Figure:
    models = {
        "uniform": PPCA(RANK, **PRIORS),
        "horseshoe": SparsePPCA(RANK, prior="horseshoe", **PRIORS),
        "normal-gamma": SparsePPCA(RANK, prior="normal_gamma", **PRIORS),
    }
    zeros = truth.abs() < 1e-12
    print(f"\nA sparse frame: {zeros.double().mean():.0%} of its entries are zero")
    figure, axes = plt.subplots(
        RANK, len(models), figsize=(15, 8), sharey=True, layout="constrained"
    )
    for column, (name, model) in zip(axes.T, models.items(), strict=True):
        posterior = model.fit(data, **options)
        frames = posterior.pooled()["frame"]
        error = frames - truth * (frames.mean(0) * truth).sum(0).sign()
        on_zeros, elsewhere = (error[:, mask].square().mean().sqrt() for mask in (zeros, ~zeros))
        print(f"\n{name}: RMS error {on_zeros:.4f} on the zeros and {elsewhere:.4f} elsewhere")
        print(posterior.summary("variances", "noise_variance", "frame", level=0.95), flush=True)
        for component, ax in enumerate(column):
            plot.loadings(frames, component=component, truth=truth, ax=ax)
        column[0].set_title(name, loc="left", pad=22)
    return figure


def main() -> None:
    args = argument_parser(__doc__).parse_args()
    torch.manual_seed(args.seed)
    warmup, draws, steps = (30, 10, 8) if args.quick else (500, 2500, 512)
    options = {"num_warmup": warmup, "num_samples": draws, "max_steps": steps, "seed": args.seed}
    dense = StiefelUniform(FEATURES, RANK, dtype=torch.float64, device=args.device).sample()
    angles = frame_to_angles(dense)
    sparse = angles_to_frame(angles * (torch.rand_like(angles) > 0.8), FEATURES, RANK)
    dense_data, sparse_data = simulate(dense), simulate(sparse)
    save_figure(dense_study(dense, dense_data, options), args.output, "ppca.png")
    save_figure(sparse_study(sparse, sparse_data, options), args.output, "sparse_ppca.png")


if __name__ == "__main__":
    main()
