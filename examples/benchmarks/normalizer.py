"""Time the Langevin and Bingham normalisers, and measure their approximations' errors."""

import math
import statistics
import warnings
from collections.abc import Callable, Iterator

import pyro
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from torch import Tensor

from examples.benchmarks.harness import figure, print_table, ratio, spread, time_calls
from examples.common import argument_parser
from torch_stiefel import ApproximationWarning
from torch_stiefel.distributions.sampling import langevin as sequential
from torch_stiefel.distributions.sampling.half_angle import envelope_of
from torch_stiefel.special import (
    log_fisher_normalizer,
    log_langevin_normalizer,
    log_matrix_bingham_normalizer,
)

CASES = [
    (3, "12, 6", [12.0, 6.0]),
    (3, "1e8, 3", [1e8, 3.0]),
    (10000, "500", [500.0]),
    (10, "10, 5, 1", [10.0, 5.0, 1.0]),
    (50, "30 each", [30.0] * 10),
    (10, "1e8, 500, 1", [1e8, 500.0, 1.0]),
    (10, "1e8 down to 1", [1e8, 1e6, 1e4, 100.0, 10.0, 1.0]),
    (20, "800 each", [800.0] * 12),
]


def value_and_gradient(kappa: Tensor, n: int) -> Callable[[], object]:
    kappa = kappa.clone().requires_grad_()
    return lambda: torch.autograd.grad(log_langevin_normalizer(kappa, n).sum(), kappa)


def pyro_gradient(device: str) -> Callable[[], object]:
    """One gradient, as NUTS takes it, of a model with one normal site and one observation."""
    zero = torch.zeros((), dtype=torch.float64, device=device)

    def model() -> None:
        mean = pyro.sample("mean", pyro.distributions.Normal(zero, 1.0))
        pyro.sample("data", pyro.distributions.Normal(mean, 1.0), obs=zero)

    start, potential, *_ = initialize_model(model)
    return lambda: potential_grad(potential, start)


def single_rows(quick: bool, device: str, budget: float) -> Iterator[list[object]]:
    trivial = time_calls(pyro_gradient(device), budget=budget)
    yield ["one Pyro gradient of a trivial model", "", "", spread(trivial, 1e3), 1]
    for n, label, values in CASES[: 5 if quick else None]:
        kappa = torch.tensor(values, dtype=torch.float64, device=device)
        times = time_calls(value_and_gradient(kappa, n), budget=budget)
        yield [n, len(values), label, spread(times, 1e3), ratio(times, trivial)]


def batch_rows(quick: bool, device: str, budget: float) -> Iterator[list[object]]:
    size = 20 if quick else 1000
    for n, p in [(3, 2), (10, 3), (20, 6)]:
        kappa = 20 * torch.rand(size, p, dtype=torch.float64, device=device)
        calls = [value_and_gradient(row, n) for row in kappa]
        together = time_calls(value_and_gradient(kappa, n), budget=budget)
        # The loop is timed on a twentieth of the rows.
        looped = time_calls(lambda some=calls[::20]: [call() for call in some], budget=budget)
        looped = [20 * seconds for seconds in looped]
        yield [n, p, size, spread(together, 1e3), spread(looped, 1e3), ratio(looped, together)]


def error_rows(quick: bool, device: str) -> Iterator[list[object]]:
    """Against the exact value, on rays of equal, graded and half-zero concentrations."""
    for n, p, special in [
        (9, 9, False),
        (12, 10, False),
        (50, 10, False),
        (500, 10, False),
        (10, 10, True),
    ]:
        ramp = torch.linspace(1, 0.05, p, dtype=torch.float64, device=device)
        shapes = torch.stack([ramp**0, ramp, ramp * (ramp > 0.5)])
        sizes = torch.logspace(0, 1 if quick else 3, 10, dtype=torch.float64, device=device)
        kappa = (sizes[:, None, None] * shapes).flatten(0, 1)

        def evaluate(
            kappa: Tensor, method: str, n: int = n, special: bool = special
        ) -> tuple[Tensor, Tensor]:
            kappa = kappa.clone().requires_grad_()
            if special:
                value = log_fisher_normalizer(kappa, method=method)
            else:
                value = log_langevin_normalizer(kappa, n, method=method)
            return value.detach(), torch.autograd.grad(value.sum(), kappa)[0]

        variants = {f"{n} × {p}": kappa}
        if special:
            mirrored = torch.cat([kappa[:, :-1], -kappa[:, -1:]], -1)
            variants = {f"SO({n}), det F ≥ 0": kappa, f"SO({n}), det F < 0": mirrored}
        for label, values in variants.items():
            (exact, gradient), (rough, rough_gradient) = (
                evaluate(values, "auto"),
                evaluate(values, "saddlepoint"),
            )
            errors = (rough - exact).abs()
            limit = (evaluate(values[-3:-2], "asymptotic")[0] - exact[-3]).abs()
            figures = [
                errors.max(),
                statistics.median(errors.tolist()),
                (rough_gradient - gradient).abs().max(),
            ]
            yield [label, *(f"{float(x):.2g}" for x in figures), figure(limit.item())]


def estimate_by_rejection(kappa: Tensor, n: int, count: int) -> tuple[float, float]:
    """log Z as an envelope's mass times its mean acceptance, and the standard error."""
    if sequential.choose_envelope(kappa[None], n, False)[0]:
        envelope = envelope_of(kappa[None], n, False)
        log_mass = envelope.log_mass + kappa.sum()
        scores = envelope.propose(kappa.new_zeros(count).long())[1]
    else:
        base = torch.eye(n, len(kappa)).to(kappa)
        log_mass = sequential.log_proposal_bound(kappa, n)
        frames = sequential.propose(base.expand(count, -1, -1), kappa)
        scores = sequential.log_acceptance(frames, base, kappa)
    shares = (scores - scores.max()).exp()
    error = shares.std() / shares.mean() / math.sqrt(count)
    return float(log_mass + scores.max() + shares.mean().log()), float(error)


def wide_rows(quick: bool, device: str) -> Iterator[list[object]]:
    """Past the exact range, on rays of equal and graded κ. Noisy estimates are left out."""
    for n, p in [(20, 20), (32, 32), (100, 32), (300, 20)][: 1 if quick else None]:
        ramp = torch.linspace(1, 0.2, p, dtype=torch.float64, device=device)
        points = [
            size * shape for size in (1, 3, 10, 30, 100, 300, 3e3) for shape in (ramp**0, ramp)
        ]
        found = []
        for kappa in points:
            value, error = estimate_by_rejection(kappa, n, 200 if quick else 1000)
            if error < 0.1:
                rough = log_langevin_normalizer(kappa, n, method="saddlepoint")
                found.append((abs(float(rough) - value), error))
        worst, error = max(found)
        median = statistics.median(one for one, _ in found)
        counted = f"{len(found)} of {len(points)}"
        yield [f"{n} × {p}", counted, f"{worst:.2f} ± {error:.2f}", f"{median:.2g}"]


def bingham_rays(n: int, p: int, device: str) -> tuple[Tensor, Tensor]:
    """Even and spiked eigenvalues with graded, equal and mixed weights, for a range of 1."""
    ramp = torch.linspace(1, 0, n, dtype=torch.float64, device=device)
    weights = torch.stack([torch.linspace(1, last, p) for last in (0.2, 1, -1)]).to(ramp)
    a, b = torch.stack([ramp, ramp**n]).repeat(3, 1), weights.repeat_interleave(2, 0)
    padded = torch.nn.functional.pad(b, (0, n - p)).sort().values
    spread = ((a.flip(-1) - a) * padded).sum(-1, keepdim=True)
    return a / spread.where(spread > 1e-9, 1), b


def bingham_rows(quick: bool, device: str, budget: float) -> Iterator[list[object]]:
    """The time at a range of 150, and the saddlepoint's errors at ranges from 3 up."""
    shapes = [(4, 2, 3e3), (5, 5, 3e3), (50, 2, 1e3), (20, 3, 300), (9, 4, 300), (7, 5, 100)]
    for n, p, most in shapes[: 1 if quick else None]:
        a, b = bingham_rays(n, p, device)

        def gradient(a: Tensor = a[0], b: Tensor = b[0]) -> object:
            fresh = (150 * a + torch.rand_like(a[0])).requires_grad_()  # A repeat is remembered.
            return torch.autograd.grad(log_matrix_bingham_normalizer(fresh, b), fresh)

        times = time_calls(gradient, 3, budget)
        a = a * torch.logspace(math.log10(3), math.log10(most), 5).to(a)[:, None, None]
        errors = log_matrix_bingham_normalizer(a, b, method="saddlepoint")
        errors = (errors - log_matrix_bingham_normalizer(a, b)).abs()
        figures = (f"{float(x):.2g}" for x in (errors.max(), errors.median()))
        yield [f"{n} × {p}", spread(times, 1e3), f"{most:g}", *figures]


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    torch.manual_seed(options.seed)
    warnings.simplefilter("error", ApproximationWarning)
    budget = 0.02 if options.quick else 0.5
    print_table(
        "Value and gradient",
        ["n", "p", "κ", "ms", "Pyro gradients"],
        single_rows(options.quick, options.device, budget),
    )
    print_table(
        "Many concentrations, uniform on (0, 20)",
        ["n", "p", "rows", "one batch, ms", "loop, ms", "speed-up"],
        batch_rows(options.quick, options.device, budget),
    )
    print_table(
        "Absolute errors of the approximations",
        [
            "Shape",
            "saddlepoint: worst",
            "median",
            "worst in gradient",
            "asymptotic at the largest equal κ",
        ],
        error_rows(options.quick, options.device),
    )
    print_table(
        "The Langevin saddlepoint against unbiased estimates",
        ["Shape", "points", "worst", "median"],
        wide_rows(options.quick, options.device),
    )
    print_table(
        "The matrix Bingham normaliser",
        ["Shape", "exact, ms", "widest range", "saddlepoint: worst", "median"],
        bingham_rows(options.quick, options.device, budget),
    )


if __name__ == "__main__":
    main()
