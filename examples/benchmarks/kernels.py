"""Each hot kernel's time beside its floor, and the counts that predict its cost on a GPU.

A floor is the tall matrix products, factorisations and special functions that the kernel cannot
avoid, called bare on operands that are ready. The counts come from the tests' simulated
accelerator, so they are the same on every machine.
"""

import gc
import warnings
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import pyro
import torch
from pyro.distributions import HalfNormal, Normal
from torch import Tensor

from examples.benchmarks.harness import figure, print_table, ratio, spread, time_calls
from examples.common import argument_parser, protein_network
from tests.devices.simulator import DEVICE, Simulator
from torch_stiefel import infer
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import Posterior
from torch_stiefel.models import PPCA, Eigenmodel, Network
from torch_stiefel.special import log_langevin_normalizer
from torch_stiefel.special._series import count_terms
from torch_stiefel.transforms import CayleyTransform, GivensTransform, PolarTransform

Call = Callable[[], object]
CHAINS = 4
MAPS = {"Polar": PolarTransform, "Cayley": CayleyTransform, "Givens": GivensTransform}


class Kernel(NamedTuple):
    call: Call
    floor: Call


def map_kernel(name: str, n: int, p: int, **like: Any) -> Kernel:
    """Forward and backward, for a batch of chains."""
    transform = MAPS[name](n, p)
    x = (torch.randn(transform.inverse_shape((CHAINS, n, p)), **like) / n**0.5).requires_grad_()
    tall, other = torch.randn(2, CHAINS, n, p, **like)
    small, wide = torch.randn(CHAINS, p, p, **like), tall.mT.contiguous()
    angles = x.detach()

    def products(grams: int, mixes: int) -> None:
        for _ in range(grams):
            wide @ wide.mT
        for _ in range(mixes):
            small @ wide

    def polar_floor() -> None:
        torch.linalg.svd(tall, full_matrices=False)
        products(grams=1, mixes=3)

    def cayley_floor() -> None:
        torch.linalg.inv_ex(small)
        products(grams=2, mixes=3)

    def givens_floor() -> None:
        # np²/2 turns of two entries, at 6 flops each, go forward; the frame and its gradient go
        # back; their torques take 2np². That is 11np², and a product has 2np².
        angles.cosh(), angles.tanh()
        products(grams=2, mixes=3)

    floor = {"Polar": polar_floor, "Cayley": cayley_floor, "Givens": givens_floor}[name]
    return Kernel(lambda: torch.autograd.grad(transform(x), x, other), floor)


def handwritten_gradient(model: Any, data: Any) -> Call:
    """The gradient of a ready model's log density in its sites, as a leapfrog step asks for it."""
    trace = pyro.poutine.trace(model).get_trace(data)
    values = {
        name: torch.stack([trace.nodes[name]["value"]] * CHAINS) for name in trace.stochastic_nodes
    }
    if "intercept" in values:  # The prior's own draws would put every pair in the far tail.
        values["intercept"].fill_(-2)
    return partial(model._handwritten_density(data), values, False)


def eigenmodel_kernel(quick: bool, **like: Any) -> Kernel:
    network = Network(protein_network(270, quick)[0], **like)
    half = network.n // 2
    like["dtype"] = torch.float32  # As in the kernel, whose gradient is only a surrogate.
    factors = torch.randn(CHAINS, 3, half, **like) / 2
    factors = torch.cat([factors, factors])  # Two squares hold each pair once.
    pairs, room = torch.empty(2, 2 * CHAINS, half, half, **like)

    def floor() -> None:
        torch.bmm(factors.mT, factors, out=pairs)
        torch.erf(pairs, out=room), torch.exp2(pairs, out=room)
        factors @ pairs, factors @ pairs.mT

    return Kernel(handwritten_gradient(Eigenmodel(3), network), floor)


def ppca_kernel(rows: int, features: int, rank: int, **like: Any) -> Kernel:
    model = PPCA(rank, center=False)
    data = model._parse(torch.randn(rows, features, **like))
    columns, moments = torch.randn(CHAINS * rank, features, **like), data.values.mT @ data.values
    return Kernel(handwritten_gradient(model, data), lambda: columns @ moments)


def normaliser_kernel(rows: int, p: int, **like: Any) -> Kernel:
    """Value and gradient at n = 10. Each term of the series is one product."""
    kappa = (20 * torch.rand(rows, p, **like)).requires_grad_()
    terms = int(count_terms(kappa.detach(), 10).max())
    term, step = torch.rand(rows, 1, 2**p, **like), torch.rand(rows, 2**p, 2**p, **like)

    def floor() -> None:
        for _ in range(terms):
            torch.bmm(term, step)

    return Kernel(
        lambda: torch.autograd.grad(log_langevin_normalizer(kappa, 10).sum(), kappa), floor
    )


def kernels(quick: bool) -> dict[str, Callable[..., Kernel]]:
    found: dict[str, Callable[..., Kernel]] = {}
    for n, p in [(50, 3)] if quick else [(50, 3), (1000, 10), (4096, 64)]:
        found |= {f"{name}, {n} × {p}": partial(map_kernel, name, n, p) for name in MAPS}
    found[f"Eigenmodel, {24 if quick else 270} nodes, rank 3"] = partial(eigenmodel_kernel, quick)
    for features, rank in [(50, 3)] if quick else [(50, 3), (1000, 5)]:
        found[f"PPCA, {features} × {rank}"] = partial(ppca_kernel, 2 * features, features, rank)
    for rows in [CHAINS] if quick else [CHAINS, 1000]:
        found[f"Normaliser, {rows} rows, p = 3"] = partial(normaliser_kernel, rows, 3)
    return found


class Tally(Simulator):
    """Counts the operations that do work, and the most bytes that their results hold at once."""

    operations = held = peak = 0

    def __init__(self) -> None:
        super().__init__()
        self._known: weakref.WeakSet[Any] = weakref.WeakSet()

    def launched(self, func: Any, results: Any) -> None:
        name = func._opname
        self.operations += not (func.is_view or "empty" in name or name == "_unsafe_view")
        for result in results if isinstance(results, list | tuple) else [results]:
            if isinstance(result, Tensor) and result.untyped_storage() not in self._known:
                storage = result.untyped_storage()
                self._known.add(storage)
                self._change(storage.nbytes())
                weakref.finalize(storage, self._change, -storage.nbytes())

    def _change(self, size: int) -> None:
        self.held += size
        self.peak = max(self.peak, self.held)


def count_rows(quick: bool) -> Iterator[list[object]]:
    for name, build in kernels(quick).items():
        with Tally().running() as tally:
            call = build(dtype=torch.float64, device=DEVICE).call
            gc.collect()
            before = tally.held
            call()  # Uploads the tables and makes any room that is kept between calls.
            tally.operations, tally.syncs, tally.peak = 0, [], tally.held
            call()
        yield [name, tally.operations, len(tally.syncs), figure((tally.peak - before) / 1e6)]


def whole_fits(**like: Any) -> dict[str, Callable[..., Posterior]]:
    """Small problems, since the counts do not depend on the size."""
    table, network = torch.randn(12, 6, **like), Network(protein_network(270, True)[0], **like)
    frame = torch.eye(network.n, 3, **like)

    def own_model() -> None:
        left = pyro.sample("left", StiefelUniform(12, 3, **like))
        right = pyro.sample("right", StiefelUniform(6, 3, **like))
        scales = pyro.sample("scales", HalfNormal(table.new_ones(3)).to_event(1))
        noise = Normal(left * scales @ right.mT, table.new_ones(()))
        pyro.sample("table", noise.to_event(2), obs=table)

    def own_fit(method: str, **options: Any) -> Posterior:
        return (infer.sample if method == "hmc" else infer.approximate)(own_model, **options)

    return {
        "PPCA": partial(PPCA(3).fit, table),
        "Eigenmodel": partial(Eigenmodel(3).fit, network, init={"frame": frame}),
        "Gaussian U diag(d) Vᵀ, in Pyro code": own_fit,
    }


def step_rows(quick: bool) -> Iterator[list[object]]:
    """What each further step adds to a default fit: the maps, model and update."""
    chains = {"num_warmup": 0, "num_samples": 1, "num_chains": CHAINS}
    ascent = {"num_samples": 2, "num_starts": 1, "linear_response": False}
    with Tally().running() as tally, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Nothing converges.
        fits = whole_fits(dtype=torch.float64, device=DEVICE)
        for name in list(fits)[: 1 if quick else None]:
            cells = []
            for method, options in (("hmc", chains), ("vi", ascent)):
                counts = []
                # The first fit uploads tables. VI moves its charts once in five steps.
                for most in (4, 4, 9):
                    tally.operations, tally.syncs = 0, []
                    fit = fits[name](
                        method=method, max_steps=most, seed=0, progress=False, **options
                    )
                    operations, syncs = tally.operations, len(tally.syncs)
                    steps = int(fit.stats["num_steps"].max()) if method == "hmc" else most
                    counts.append((operations, syncs, steps))
                operations, syncs, steps = (b - a for a, b in zip(*counts[1:], strict=True))
                cells += [round(operations / steps), round(syncs / steps)]
            yield [name, *cells]


def time_rows(quick: bool, device: str) -> Iterator[list[object]]:
    for name, build in kernels(quick).items():
        kernel = build(dtype=torch.float64, device=device)
        ours, floor = (time_calls(call, budget=0.01 if quick else 0.4) for call in kernel)
        yield [name, spread(ours, 1e6), spread(floor, 1e6), ratio(ours, floor)]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    torch.set_num_threads(options.threads)
    print(f"torch {torch.__version__}, {options.device}, float64, {CHAINS} chains")
    with pyro.validation_enabled(False):
        header = ["Kernel", "µs", "Floor, µs", "Ratio"]
        print_table("Time beside the floor", header, time_rows(options.quick, options.device))
        header = ["Kernel", "Operations", "Synchronisations", "Working memory, MB"]
        print_table("Counts for one call", header, count_rows(options.quick))
    header = ["Model", "Leapfrog step", "Synchronisations", "VI step", "Synchronisations"]
    print_table("Operations in a whole step", header, step_rows(options.quick))


if __name__ == "__main__":
    main()
