"""Principal axes that are similar across groups, after the hierarchical model of Hoff (2009).

Each species of iris has its own frame of two axes. The frames share a matrix Bingham distribution,
whose axes and concentration are learnt too, and that needs its normalising constant. From a few
flowers of each species, the model predicts the rest, beside two that pool nothing and everything.
"""

import math
import warnings

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from common import argument_parser, save_figure
from sklearn.datasets import load_iris
from torch import Tensor

from torch_stiefel import ConvergenceWarning, infer
from torch_stiefel.distributions import MatrixBingham, StiefelUniform
from torch_stiefel.geometry import principal_angles

RANK, TRAINING = 2, 6


def shared_distribution(n: int, like: Tensor) -> MatrixBingham:
    """A = w V diag(α) Vᵀ, where α descends from 1 to 0, and the weights descend from 1."""
    one = like.new_ones(())
    axes = pyro.sample("axes", StiefelUniform(n, n, dtype=like.dtype, device=like.device))
    gaps = pyro.sample("gaps", dist.Dirichlet(one.expand(n - 1)))
    concentration = pyro.sample("concentration", dist.Exponential(one / 50))
    second = pyro.sample("second_weight", dist.Beta(one, one))
    eigenvalues = concentration * (1 - torch.nn.functional.pad(gaps.cumsum(-1), (1, 0)))
    return MatrixBingham(axes * eigenvalues @ axes.mT, torch.stack([one, second]))


def model(data: Tensor, pooling: str) -> None:
    """For measurements of shape (flowers, species, n)."""
    (count, groups, n), zero = data.shape, data.new_zeros(())
    uniform = StiefelUniform(n, RANK, dtype=data.dtype, device=data.device)
    prior = shared_distribution(n, data) if pooling == "hierarchical" else uniform
    noise = pyro.sample("noise", dist.LogNormal(zero - 2, 1.0))
    with pyro.plate("frames", 1 if pooling == "common" else groups):
        frame = pyro.sample("frame", prior)
    with pyro.plate("species", groups):
        mean = pyro.sample("mean", dist.Normal(zero, 10.0).expand([n]).to_event(1))
        first = pyro.sample("first_scale", dist.LogNormal(zero - 1, 1.0))
        ratio = pyro.sample("scale_ratio", dist.Beta(zero + 2, 2.0))
        loadings = frame * torch.stack([first, first * ratio], -1).unsqueeze(-2)
        covariance = loadings @ loadings.mT + noise.square() * torch.eye(n).to(data)
        with pyro.plate("flowers", count):
            pyro.sample("data", dist.MultivariateNormal(mean, covariance), obs=data)


def main() -> None:
    arguments = argument_parser(__doc__).parse_args()
    options = {"align": True, "seed": arguments.seed, "progress": False}
    if arguments.quick:
        warnings.simplefilter("ignore", ConvergenceWarning)
        options |= {"num_warmup": 5, "num_samples": 5, "max_steps": 2, "align": False}
    iris = load_iris()
    print(
        f"Data: Anderson's irises in cm, from scikit-learn; {TRAINING} of each species are fitted"
    )
    flowers = torch.tensor(iris.data, device=arguments.device).view(3, 50, 4).transpose(0, 1)
    order = torch.randperm(50, generator=torch.Generator().manual_seed(arguments.seed))
    training, held_out = flowers[order[:TRAINING]], flowers[order[TRAINING:]]
    reference = torch.linalg.svd((held_out - held_out.mean(0)).transpose(0, 1)).Vh[:, :1].mT

    figure, panels = plt.subplots(1, 3, figsize=(11, 3), sharey=True, layout="constrained")
    for pooling in ("separate", "common", "hierarchical"):
        posterior = infer.sample(model, training, pooling, **options)
        scores = posterior.log_likelihood(model, held_out, pooling)["data"].flatten(0, 1)
        score = (scores.logsumexp(0) - math.log(len(scores))).mean()
        first_axes = posterior.pooled()["frame"][..., :1]
        angles = principal_angles(first_axes, reference)[..., 0].rad2deg().cpu()
        print(
            f"{pooling:>12}: held-out log density {score:.3f} a flower; the first axis is "
            f"{angles.mean():.0f}° from the held-out flowers' own"
        )
        for panel, name, values in zip(panels, iris.target_names, angles.T, strict=True):
            panel.hist(values, bins=30, range=(0, 90), density=True, histtype="step", label=pooling)
            panel.set(title=name, xlabel="error of the first axis, degrees")
    print(posterior.summary("concentration", "second_weight", "gaps"))
    panels[0].legend(frameon=False)
    save_figure(figure, arguments.output, "hierarchical_pca.png")


if __name__ == "__main__":
    main()
