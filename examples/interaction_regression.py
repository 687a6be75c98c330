"""Writing your own model: regression with sparse, low-rank pairwise interactions.

y = μ + xᵀω + xᵀΩx + noise, with Ω = V diag(d) Vᵀ (Jauch 2019, section 4.3). With 12 covariates a
free Ω has 78 entries, too many to learn well from 100 simulated observations. A sparse frame V of
rank 2 learns it, and `sample` needs nothing but the Pyro code.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from common import argument_parser, save_figure
from torch import Tensor

from torch_stiefel.distributions import normal_gamma_prior
from torch_stiefel.infer import sample

ROWS, COVARIATES, RANK = 100, 12, 2


def model(x: Tensor, y: Tensor) -> None:
    zero, count = x.new_zeros(()), x.shape[1]
    frame = normal_gamma_prior("frame", count, RANK, shape=0.5, dtype=x.dtype, device=x.device)
    strengths = pyro.sample("strengths", dist.Normal(zero, 2).expand([RANK]).to_event(1))
    effects = pyro.sample("effects", dist.Normal(zero, 1).expand([count]).to_event(1))
    intercept = pyro.sample("intercept", dist.Normal(zero, 5))
    noise = pyro.sample("noise", dist.HalfNormal(zero + 2))
    # Ω does not depend on the signs and order of the frame's columns, so it needs no aligning.
    pyro.deterministic("interactions", frame * strengths @ frame.mT)
    mean = intercept + x @ effects + (x @ frame).square() @ strengths
    pyro.sample("y", dist.Normal(mean, noise).to_event(1), obs=y)


def simulate(device: str) -> tuple[Tensor, Tensor, Tensor]:
    """Covariates, responses and Ω. Only two small groups of covariates interact."""
    x = torch.randn(ROWS, COVARIATES, dtype=torch.float64, device=device)
    frame = x.new_zeros(COVARIATES, RANK)
    frame[[1, 4], 0] = x.new_tensor([0.8, 0.6])
    frame[[6, 7, 10], 1] = x.new_tensor([2, -2, 1]) / 3
    interactions = frame * x.new_tensor([1.2, -0.9]) @ frame.T
    y = 1 + x @ (0.5 * torch.randn_like(x[0])) + (x @ interactions * x).sum(-1)
    return x, y + torch.randn_like(y), interactions


def least_squares(x: Tensor, y: Tensor) -> Tensor:
    """Ω with no structure assumed."""
    rows, columns = torch.triu_indices(COVARIATES, COVARIATES, device=x.device)
    design = torch.cat([x[:, rows] * x[:, columns], x, torch.ones_like(x[:, :1])], 1)
    upper = x.new_zeros(COVARIATES, COVARIATES)
    upper[rows, columns] = torch.linalg.lstsq(design, y[:, None]).solution[: len(rows), 0]
    return (upper + upper.T) / 2


def main() -> None:
    args = argument_parser(__doc__).parse_args()
    torch.manual_seed(args.seed)
    x, y, truth = simulate(args.device)
    rough = least_squares(x, y)
    # Each pattern of signs in d is a mode, so start in the one that least squares points to.
    values, vectors = torch.linalg.eigh(rough)
    largest = values.abs().topk(RANK).indices
    init = {"strengths": values[largest], "frame_noise": vectors[:, largest] * COVARIATES**0.5}
    init["frame_variance"] = torch.ones_like(init["frame_noise"])
    warmup, draws, steps = (30, 10, 8) if args.quick else (300, 400, 128)
    posterior = sample(
        model,
        x,
        y,
        init=init,
        num_warmup=warmup,
        num_samples=draws,
        max_steps=steps,
        target_acceptance=0.9,
        keep=["interactions", "strengths", "intercept", "noise"],
        seed=args.seed,
    )
    print(posterior.summary())

    panels = {"truth": truth, "least squares": rough}
    panels["posterior mean"] = posterior.pooled()["interactions"].mean(0)
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    for ax, (name, matrix) in zip(axes, panels.items(), strict=True):
        image = ax.imshow(matrix.cpu(), cmap="RdBu_r", vmin=-0.8, vmax=0.8)
        ax.set(title=name, xlabel="covariate")
        if matrix is not truth:
            print(f"Relative error of Ω, {name}: {(matrix - truth).norm() / truth.norm():.2f}")
    figure.colorbar(image, ax=axes, label="Ω")
    save_figure(figure, args.output, "interactions.png")


if __name__ == "__main__":
    main()
