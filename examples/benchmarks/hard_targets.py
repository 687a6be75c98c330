"""`infer.sample` with its defaults on hard targets with known answers: each is right, or warns.

A target maps its draws through their exact marginal distribution functions, so that they should be
uniform. A fit is right if the shares below 0.1, 0.5 and 0.9 are within 4.5 Monte Carlo errors.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats
from torch import Tensor
from torch.distributions import constraints

from examples.benchmarks.harness import print_table
from examples.common import argument_parser
from torch_stiefel import ConvergenceWarning, infer, models

LEVELS = np.array([0.1, 0.5, 0.9])
UNITS = 10.0 ** np.arange(-6, 7, 3)
Tensors = Callable[[Any], Tensor]


class Target(NamedTuple):
    """A model, and the exact distribution functions of some of its sites."""

    model: Callable[[], object]
    distributions: dict[str, Any]


def regression(tensor: Tensors, income: float = 1, height: float = 1) -> Target:
    """Incomes in dollars on heights in inches, or in other units, with flat priors."""
    random = np.random.default_rng(0)
    inches = random.normal(67, 4, 1200)
    y = income * (-60000 + 1260 * inches + random.normal(0, 19000, 1200))
    design = np.stack([np.ones(1200), height * inches], 1)
    inverse = np.linalg.pinv(design / design[0]) / design[0, :, None]
    squares, freedom = ((y - design @ inverse @ y) ** 2).sum(), 1200 - 3
    errors = np.sqrt(squares / freedom * (inverse**2).sum(1))
    rows, observed = tensor(design), tensor(y)

    def model() -> None:
        weights = pyro.sample("weights", dist.Normal(0 * rows[0], 1).to_event(1).mask(False))
        noise = pyro.sample("noise", dist.HalfNormal(rows[0, 0]).mask(False))
        pyro.sample("y", dist.Normal(rows @ weights, noise).to_event(1), obs=observed)

    noise = stats.invgamma(freedom / 2, scale=squares / 2)
    distributions = {"weights": stats.t(freedom, inverse @ y, errors).cdf}
    return Target(model, distributions | {"noise": lambda x: noise.cdf(x**2)})


def one_distribution(distribution: Any, exact: Any) -> Target:
    return Target(lambda: pyro.sample("x", distribution.to_event()), {"x": exact.cdf})


def correlated(tensor: Tensors, units: np.ndarray, correlation: float) -> Target:
    index = np.arange(len(units))
    root = units[:, None] * np.linalg.cholesky(correlation ** abs(index - index[:, None]))
    distribution = dist.MultivariateNormal(tensor(5 * units), scale_tril=tensor(root))
    return one_distribution(distribution, stats.norm(5 * units, units))


def supports(tensor: Tensors) -> Target:
    def model() -> None:
        pyro.sample("rates", dist.Gamma(tensor(0.5), tensor(1 / UNITS)).to_event(1))
        pyro.sample("share", dist.Beta(tensor(2.0), tensor(1e6)))
        pyro.sample("shares", dist.Dirichlet(tensor([0.5, 5, 500])))
        pyro.sample("root", dist.LKJCholesky(2, tensor(3.0)))

    sizes = np.array([0.5, 5, 500])
    distributions = {"rates": stats.gamma(0.5, scale=UNITS).cdf, "share": stats.beta(2, 1e6).cdf}
    distributions["shares"] = stats.beta(sizes, sizes.sum() - sizes).cdf
    return Target(
        model, distributions | {"root": lambda x: stats.beta(3, 3, -1, 2).cdf(x[..., 1, 0])}
    )


def funnel(tensor: Tensors) -> Target:
    def model() -> None:
        log_variance = pyro.sample("log_variance", dist.Normal(tensor(0.0), 3.0))
        pyro.sample("x", dist.Normal(tensor(np.zeros(9)), (log_variance / 2).exp()).to_event(1))

    return Target(model, {"log_variance": stats.norm(0, 3).cdf})


def banana(tensor: Tensors) -> Target:
    def model() -> None:
        x = pyro.sample("x", dist.ImproperUniform(constraints.real, (), ()))
        pyro.factor("prior", -((x - tensor(1.0)) ** 2) / 2)
        pyro.sample("y", dist.Normal(x**2, tensor(0.1)))

    return Target(model, {"x": stats.norm(1, 1).cdf})


def battery(device: str = "cpu") -> dict[str, Target]:
    double, single = (
        partial(torch.tensor, dtype=dtype, device=device)
        for dtype in (torch.float64, torch.float32)
    )
    student = dist.StudentT(double(3.0), double(10 * UNITS), double(UNITS))
    return {
        "Incomes on heights": regression(double),
        "The same in float32": regression(single),
        "Incomes × 1e-10": regression(double, income=1e-10),
        "Incomes × 100, heights × 1e-3": regression(single, income=100, height=1e-3),
        "Units 1e-6 to 1e6, float32": correlated(single, UNITS, 0.0),
        "The same, correlation 0.999": correlated(double, UNITS, 0.999),
        "100 coordinates, correlation 0.95": correlated(double, np.logspace(-3, 3, 100), 0.95),
        "Student's t(3) in those units": one_distribution(student, stats.t(3, 10 * UNITS, UNITS)),
        "Cauchy": one_distribution(dist.Cauchy(double(np.zeros(3)), 1.0), stats.cauchy()),
        "Constrained supports": supports(double),
        "Neal's funnel": funnel(double),
        "Banana": banana(double),
    }


def _watched(fit: Callable[[], infer.Posterior]) -> tuple[bool, infer.Posterior]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = fit()
    return any(one.category is ConvergenceWarning for one in caught), posterior


def judge(target: Target, **options: Any) -> tuple[bool, bool, infer.Posterior]:
    """Whether a fit is right, and whether it warns."""
    warns, posterior = _watched(partial(infer.sample, target.model, progress=False, **options))
    is_right = True
    for name, cdf in target.distributions.items():
        below = cdf(posterior.samples[name].double().cpu().numpy())[..., None] < LEVELS
        # A poor fit must not pass by its own wide errors.
        sizes = np.nan_to_num(infer.effective_sample_size(below).cpu().numpy()).clip(min=200)
        errors = np.sqrt(LEVELS * (1 - LEVELS) / sizes)
        is_right &= bool((abs(below.mean((0, 1)) - LEVELS) < 4.5 * errors).all())
    return is_right, warns, posterior


def rows(flags: Any) -> Iterator[list[object]]:
    targets = list(battery(flags.device).items())
    options = {"num_warmup": 100, "num_samples": 50} if flags.quick else {}
    for name, target in targets[:1] if flags.quick else targets:
        is_right, warns, posterior = judge(target, seed=flags.seed, **options)
        sizes = [
            infer.effective_sample_size(posterior.samples[site]) for site in target.distributions
        ]
        yield [
            name,
            "yes" if is_right else "no",
            "yes" if warns else "no",
            round(min(size.nan_to_num(torch.inf).min().item() for size in sizes)),
            round(posterior.info["mean_steps"], 1),
        ]


def healthy_problems(device: str) -> dict[str, Callable[..., infer.Posterior]]:
    """Fits of posteriors that HMC finds easy, so that any warning is a false alarm."""
    random = np.random.default_rng(0)
    frame = np.linalg.qr(random.standard_normal((60, 2)))[0]
    scores = frame * [70, -50] @ frame.T + random.standard_normal((60, 60))
    edges = np.tril(scores > 0.8, -1)
    network = torch.tensor(edges | edges.T, dtype=torch.float64, device=device)
    table = random.standard_normal((200, 2)) * [4, 2.5] @ frame.T + random.standard_normal(
        (200, 60)
    )
    return {
        "Eigenmodel, 60 nodes": partial(models.Eigenmodel(2).fit, network),
        "PPCA, 60 features": partial(models.PPCA(2).fit, torch.tensor(table, device=device)),
    }


def alarms(fit: Callable[..., infer.Posterior], **options: Any) -> tuple[bool, bool]:
    """Whether any R-hat passes 1.01, and whether the fit warns."""
    warns, posterior = _watched(partial(fit, progress=False, **options))
    return any((infer.rhat(draws) > 1.01).any() for draws in posterior.samples.values()), warns


def healthy_fits(flags: Any) -> Iterator[list[object]]:
    options = {"num_warmup": 20, "num_samples": 20} if flags.quick else {"compile": True}
    seeds = range(flags.seed, flags.seed + (1 if flags.quick else flags.fits))
    for name, fit in healthy_problems(flags.device).items():
        yield [name, len(seeds), *np.sum([alarms(fit, seed=one, **options) for one in seeds], 0)]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--fits", type=int, default=20, help="healthy fits of each model")
    flags = parser.parse_args()
    header = ["Target", "Right", "Warns", "Smallest ESS", "Steps a draw"]
    print_table("Hard targets", header, rows(flags))
    print_table("False alarms", ["Model", "Fits", "R-hat > 1.01", "Warn"], healthy_fits(flags))


if __name__ == "__main__":
    main()
