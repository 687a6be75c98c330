"""Simulation-based calibration of PPCA and the network models (Talts et al. 2018).

Draw parameters from the prior and data from them, and fit. If `fit` gives the true posterior, the
rank of each true value among the draws is uniform. The simulators here share no code with the
models. A function of the data is ranked too, which catches a fit that ignores them.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import pyro.distributions as dist
import torch
from common import argument_parser, save_figure
from scipy import stats
from torch import Tensor

from torch_stiefel import ConvergenceWarning
from torch_stiefel.models import PPCA, BilinearModel, Eigenmodel

Values = dict[str, Tensor]
Replicate = Callable[..., tuple[Values, Values]]  # The watched quantities: true, and of the draws.


def uniform_frame(n: int, p: int) -> Tensor:
    left, _, right = torch.linalg.svd(torch.randn(n, p, dtype=torch.float64), full_matrices=False)
    return left @ right


def low_rank(frame: Tensor, values: Tensor) -> Tensor:
    return frame * values.unsqueeze(-2) @ frame.mT


def ppca_replicate(**options: Any) -> tuple[Values, Values]:
    rows, features, rank = 15, 5, 2
    one = torch.ones((), dtype=torch.float64)
    variance, noise = dist.LogNormal(1.5 * one, 0.6), dist.LogNormal(0 * one, 0.5)
    mean = dist.Normal(0 * one, 1.0)
    truth = {"frame": uniform_frame(features, rank), "variances": variance.sample([rank])}
    truth |= {"noise_variance": noise.sample(), "mean": mean.sample([features])}

    def distribution(values: Values) -> dist.MultivariateNormal:
        diagonal = values["noise_variance"][..., None, None] * torch.eye(features)
        covariance = low_rank(values["frame"], values["variances"]) + diagonal
        return dist.MultivariateNormal(values["mean"][..., None, :], covariance[..., None, :, :])

    def watched(values: Values) -> Values:
        return {
            "larger variance": values["variances"].amax(-1),
            "smaller variance": values["variances"].amin(-1),
            "noise variance": values["noise_variance"],
            "one covariance": low_rank(values["frame"], values["variances"])[..., 0, 1],
            "log likelihood": distribution(values).log_prob(data).sum(-1),
        }

    data = distribution(truth).sample([rows])[:, 0]
    model = PPCA(rank, variance_prior=variance, noise_prior=noise, mean_prior=mean)
    return watched(truth), watched(model.fit(data, **options).pooled())


def eigenmodel_replicate(**options: Any) -> tuple[Values, Values]:
    nodes, rank = 14, 2
    one = torch.ones((), dtype=torch.float64)
    # Eigenvalues of one sign: with both, so small a network has modes that no chain crosses.
    eigenvalue, intercept = dist.Normal(8 * one, 2.0), dist.Normal(-0.3 * one, 0.3)
    truth = {"frame": uniform_frame(nodes, rank), "eigenvalues": eigenvalue.sample([rank])}
    truth["intercept"] = intercept.sample()
    rows, columns = torch.tril_indices(nodes, nodes, -1)

    def predictor(values: Values) -> Tensor:
        pairs = low_rank(values["frame"], values["eigenvalues"])[..., rows, columns]
        return values["intercept"].unsqueeze(-1) + pairs

    def watched(values: Values) -> Values:
        return {
            "larger eigenvalue": values["eigenvalues"].amax(-1),
            "smaller eigenvalue": values["eigenvalues"].amin(-1),
            "intercept": values["intercept"],
            "one pair's predictor": predictor(values)[..., 0],
            "log likelihood": torch.special.log_ndtr((2 * edges - 1) * predictor(values)).sum(-1),
        }

    edges = torch.bernoulli(torch.special.ndtr(predictor(truth)))
    adjacency = one.new_zeros(nodes, nodes).index_put((rows, columns), edges)
    model = Eigenmodel(rank, eigenvalue_prior=eigenvalue, intercept_prior=intercept)
    # The posterior is diffuse, which suits the polar map better than a chart.
    posterior = model.fit(adjacency + adjacency.T, anchor=False, **options)
    return watched(truth), watched(posterior.pooled())


def rich_network_replicate(directed: bool, outcome: str, **options: Any) -> tuple[Values, Values]:
    """Either model of rank 1, with node effects, a covariate and unobserved pairs."""
    nodes, one = 10, torch.ones((), dtype=torch.float64)
    scale, normal = dist.LogNormal(2 * one, 0.2), dist.Normal(0.3 * one, 0.3)
    variance, own = dist.LogNormal(-1.5 * one, 0.4), dist.LogNormal(-0.5 * one, 0.3)
    own_site = {"count": "dispersion", "ordinal": "cutpoint_gaps", "continuous": "noise_variance"}
    scales = "singular_values" if directed else "eigenvalues"
    frames = ("left_frame", "right_frame") if directed else ("frame", "frame")
    sides = ("sender", "receiver") if directed else ("node", "node")
    truth = {name: uniform_frame(nodes, 1) for name in frames}
    truth |= {scales: scale.sample([1]), "intercept": normal.sample()}
    truth["coefficients"] = normal.sample([1])
    for side in sides:
        truth[f"{side}_variance"] = variance.sample()
        truth[f"{side}_effects"] = truth[f"{side}_variance"].sqrt() * torch.randn(nodes).double()
    if outcome in own_site:
        truth[own_site[outcome]] = own.sample([1] if outcome == "ordinal" else [])
    covariate = torch.randn(nodes, nodes, dtype=torch.float64)
    covariate = (covariate + covariate.T) / 2
    observed = (torch.rand(nodes, nodes) < 0.9).fill_diagonal_(False)
    rows, columns = (observed if directed else observed.tril()).nonzero().T

    def distribution(values: Values) -> Any:
        mean = values[scales] * values[frames[0]][..., rows, 0] * values[frames[1]][..., columns, 0]
        mean = (
            mean
            + values["intercept"][..., None]
            + values["coefficients"] * covariate[rows, columns]
        )
        mean = (
            mean
            + values[f"{sides[0]}_effects"][..., rows]
            + values[f"{sides[1]}_effects"][..., columns]
        )
        if outcome == "binary":
            return dist.Bernoulli(torch.special.ndtr(mean))
        extra = values[own_site[outcome]].reshape(*mean.shape[:-1], 1)
        if outcome == "continuous":
            return dist.Normal(mean, extra.sqrt())
        if outcome == "count":
            return dist.GammaPoisson(1 / extra, 1 / (extra * mean.exp()))
        low, high = torch.special.ndtr(-mean), torch.special.ndtr(mean - extra)
        return dist.Categorical(torch.stack([low, (1 - low - high).clamp(min=0), high], -1))

    def watched(values: Values) -> Values:
        last = own_site.get(outcome, "intercept")
        return {
            "scale": values[scales][..., 0],
            "coefficient": values["coefficients"][..., 0],
            "variance of effects": values[f"{sides[1]}_variance"],
            last.replace("_", " "): values[last].reshape(values["intercept"].shape),
            "log likelihood": distribution(values).log_prob(outcomes).sum(-1),
        }

    outcomes = distribution(truth).sample()
    if outcome == "ordinal" and len(outcomes.unique()) < 3:  # Choosing by the data alone is fair.
        return rich_network_replicate(directed, outcome, **options)
    matrix = one.new_full((nodes, nodes), torch.nan).index_put((rows, columns), outcomes.double())
    priors = {f"{scales[:-1]}_prior": scale, "intercept_prior": normal, "coefficient_prior": normal}
    priors |= {"variance_prior": variance, "outcome_prior": own if outcome in own_site else None}
    model = (BilinearModel if directed else Eigenmodel)(
        1, outcome=outcome, node_effects=True, **priors
    )
    data = matrix if directed else matrix.fmax(matrix.T)
    return watched(truth), watched(model.fit(data, covariates=covariate, **options).pooled())


def reciprocal_replicate(outcome: str, **options: Any) -> tuple[Values, Values]:
    """A directed network with correlated errors, in which a third of the pairs lack a direction."""
    nodes, one = 10, torch.ones((), dtype=torch.float64)
    scale, normal = dist.LogNormal(1.5 * one, 0.2), dist.Normal(0.3 * one, 0.3)
    noise = dist.LogNormal(-0.5 * one, 0.3) if outcome == "continuous" else None
    truth = {name: uniform_frame(nodes, 1) for name in ("left_frame", "right_frame")}
    truth |= {"singular_values": scale.sample([1]), "intercept": normal.sample()}
    truth["reciprocity"] = rho = 2 * dist.Beta(2 * one, 2.0).sample() - 1  # The default prior.

    def predictor(values: Values) -> Tensor:
        pairs = values["left_frame"] * values["singular_values"][..., None, :]
        return pairs @ values["right_frame"].mT + values["intercept"][..., None, None]

    def watched(values: Values) -> Values:
        residuals = (matrix - predictor(values)).nan_to_num()
        return {
            "reciprocity": values["reciprocity"],
            "scale": values["singular_values"][..., 0],
            "intercept": values["intercept"],
            "one pair's predictor": predictor(values)[..., 0, 1],
            "reciprocity × residuals": values["reciprocity"]
            * (residuals * residuals.mT).tril(-1).sum((-2, -1)),
        }

    first, other = torch.randn(2, nodes, nodes, dtype=torch.float64).tril(-1)
    errors = first + (rho * first + (1 - rho**2).sqrt() * other).T
    matrix = predictor(truth) + (noise.sample().sqrt() if noise else 1) * errors
    matrix = matrix if noise else (matrix > 0).double()
    matrix[torch.rand(nodes, nodes) < 0.2] = torch.nan
    priors = {"singular_value_prior": scale, "intercept_prior": normal, "outcome_prior": noise}
    model = BilinearModel(1, outcome=outcome, reciprocity=True, **priors)
    return watched(truth), watched(model.fit(matrix, **options).pooled())


REPLICATES: dict[str, Replicate] = {
    "ppca": ppca_replicate,
    "eigenmodel": eigenmodel_replicate,
    "eigenmodel_ordinal": partial(rich_network_replicate, False, "ordinal"),
    "bilinear_binary": partial(rich_network_replicate, True, "binary"),
    "bilinear_count": partial(rich_network_replicate, True, "count"),
    "bilinear_continuous": partial(rich_network_replicate, True, "continuous"),
    "reciprocal_binary": partial(reciprocal_replicate, "binary"),
    "reciprocal_continuous": partial(reciprocal_replicate, "continuous"),
}


def run(replicate: Replicate, count: int, **options: Any) -> tuple[Values, Values]:
    """The true values (count,) and the draws (count, draws) of each quantity."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Each run is short on purpose.
        runs = [replicate(progress=False, **options) for _ in range(count)]
    truths, draws = (
        {name: torch.stack([one[name] for one in part]) for name in part[0]}
        for part in zip(*runs, strict=True)
    )
    return truths, draws


def ranks(truths: Tensor, draws: Tensor) -> Tensor:
    """Each true value's rank among its draws, spread at random over its share of (0, 1)."""
    below = (draws < truths.unsqueeze(-1)).sum(-1)
    return (below + torch.rand_like(truths)) / (draws.shape[-1] + 1)


def p_value(ranks: Tensor) -> float:
    """Against a biased posterior, or one too wide or too narrow, from the ranks' normal scores."""
    scores = torch.special.ndtri(ranks).cpu().numpy()
    shift = stats.norm.cdf(scores.sum() / len(scores) ** 0.5)
    width = stats.chi2.cdf((scores**2).sum(), len(scores))
    return min(1.0, 4 * min(shift, 1 - shift, width, 1 - width))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--models", nargs="+", choices=list(REPLICATES), default=list(REPLICATES))
    parser.add_argument("--compile", action="store_true", help="faster, with a C++ compiler")
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    count, warmup = (1, 20) if args.quick else (args.replicates, 100)
    options = {"num_warmup": warmup, "num_samples": 30, "thin": 3, "compile": args.compile}
    models = args.models
    shape = {"figsize": (13, 2.7 * len(models)), "squeeze": False}
    figure, axes = plt.subplots(len(models), 5, sharey=True, layout="constrained", **shape)
    for row, model in zip(axes, models, strict=True):
        with torch.device(args.device):
            truths, draws = run(REPLICATES[model], count, **options)
        row[0].set_ylabel(f"{model}: replicates")
        for ax, name in zip(row, truths, strict=True):
            shares = ranks(truths[name], draws[name])
            print(f"{model}, {name}: p = {p_value(shares):.3f}", flush=True)
            ax.axhspan(*stats.binom.interval(0.99, count, 1 / 5), color="0.88")
            ax.hist(shares.cpu(), 5, range=(0, 1), histtype="step", linewidth=2)
            ax.set(title=name, xlabel="rank of the truth")
    figure.suptitle("Grey: where 99% of the bars lie if the posterior is right")
    save_figure(figure, args.output, "calibration.png")


if __name__ == "__main__":
    main()
