"""A whole training step with orthonormal weights, against what an engineer would write by hand.

By default: one weight, against QR, Cholesky-QR and geoopt's Riemannian Adam.
With --lora: a small Llama whose LoRA factors are orthonormal, against plain LoRA.
Everything is in float32, on one thread, and the contestants take turns.
"""

import math
import statistics
from collections.abc import Callable
from functools import partial

import geoopt
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from examples.benchmarks.harness import figure, print_table, ratio, time_once
from examples.common import argument_parser
from torch_stiefel.nn import orthogonal

Step = Callable[[], None]
SHAPES = [(1024, 16), (4096, 16), (768, 64), (512, 512), (64, 32, 32)]


class ByQR(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        frames, triangle = torch.linalg.qr(x)
        return frames * triangle.diagonal(0, -2, -1).detach().sign().unsqueeze(-2)


class ByCholesky(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-2] < x.shape[-1]:
            return torch.linalg.solve_triangular(torch.linalg.cholesky(x @ x.mT), x, upper=False)
        triangle = torch.linalg.cholesky(x.mT @ x)
        return torch.linalg.solve_triangular(triangle.mT, x, upper=True, left=False)


def by_hand(kind: type[nn.Module], module: nn.Module) -> None:
    parametrize.register_parametrization(module, "weight", kind())


def by_geoopt(kind: type[geoopt.Stiefel], module: nn.Module) -> None:
    module.weight = geoopt.ManifoldParameter(module.weight.detach(), kind())


OURS = {"Cayley": orthogonal, "Polar": partial(orthogonal, method="polar")}
PEERS = {
    "QR": partial(by_hand, ByQR),
    "Cholesky-QR": partial(by_hand, ByCholesky),
    "geoopt": partial(by_geoopt, geoopt.EuclideanStiefel),
}


def time_in_turns(steps: dict[str, Step], rounds: int) -> dict[str, list[float]]:
    """Seconds a step in each round, which lasts at least 20 ms."""
    repeats = {}
    for name, step in steps.items():
        step()
        repeats[name] = math.ceil(0.02 / time_once(step)[1])
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(rounds):
        for name, step in steps.items():
            times[name].append(statistics.mean(time_once(step)[1] for _ in range(repeats[name])))
    return times


def weight_step(register: Callable[[nn.Module], object], start: Tensor, warmup: int) -> Step:
    """An Adam step on a new gradient each time, after `warmup` of them have moved the weight."""
    module = nn.Module()
    module.weight = nn.Parameter(start.clone())
    register(module)
    is_riemannian = isinstance(module.weight, geoopt.ManifoldParameter)
    kind = geoopt.optim.RiemannianAdam if is_riemannian else torch.optim.Adam
    optimizer, gradients = kind(module.parameters(), 1e-3), list(torch.randn(7, *start.shape))

    def step() -> None:
        gradients.append(gradients.pop(0).to(start.device))
        optimizer.zero_grad()
        module.weight.backward(gradients[-1])
        optimizer.step()

    for _ in range(warmup):
        step()
    return step


def compare_weights(shapes: list[tuple[int, ...]], device: str, rounds: int) -> None:
    times = []
    for shape in shapes:
        start = torch.linalg.qr(torch.randn(shape, device=device))[0].contiguous()
        steps = {name: weight_step(one, start, rounds) for name, one in (OURS | PEERS).items()}
        times.append(time_in_turns(steps, rounds))
    best = [min((one[name] for name in PEERS), key=statistics.median) for one in times]
    rows = [
        [name, *(figure(1e3 * statistics.median(one[name])) for one in times)]
        for name in OURS | PEERS
    ]
    rows += [
        [f"{name} ÷ the best peer", *map(ratio, (one[name] for one in times), best)]
        for name in OURS
    ]
    header = ["", *(" × ".join(map(str, shape)) for shape in shapes)]
    print_table("Milliseconds for an Adam step", header, rows)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--lora", action="store_true", help="time a small Llama instead")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    torch.set_num_threads(1)
    print(f"torch {torch.__version__}, {options.device}")
    if options.quick:
        compare_weights([(16, 4)], options.device, 1)
    else:
        compare_weights(SHAPES, options.device, 9)


if __name__ == "__main__":
    main()
