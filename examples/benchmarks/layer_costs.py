"""What inference, registration, importing and a drifting polar layer cost, and low-rank weights.

Everything is in float32. `layers` times the training pass of orthogonal weights.
"""

import importlib.util
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import nn
from torch.nn.utils import parametrizations

from examples.benchmarks.harness import print_table, ratio, spread, time_calls, time_once
from examples.common import argument_parser
from torch_stiefel.nn import freeze, low_rank, orthogonal

IMPORT = "import time, torch; t = time.perf_counter(); import torch_stiefel.nn; "
IMPORT += "print(time.perf_counter() - t)"


def inference_rows(size: int, device: str, compiles: bool) -> Iterator[list[str]]:
    inputs, rank = torch.randn(1, size, device=device), size // 12
    entries: dict[str, Callable[[nn.Module], nn.Module]] = {
        "A plain layer": lambda layer: layer,
        "`orthogonal`": orthogonal,
        "torch's Cayley map": partial(parametrizations.orthogonal, orthogonal_map="cayley"),
        f"Two plain factors of rank {rank}": lambda _: nn.Sequential(
            nn.Linear(size, rank, False, device), nn.Linear(rank, size, device=device)
        ),
        f"`low_rank`, rank {rank}": partial(low_rank, rank=rank),
        "The same, after `freeze(factored=True)`": lambda layer: freeze(
            low_rank(layer, rank), factored=True
        ),
        "`low_rank`, full rank": partial(low_rank, rank=size),
    }
    if compiles:
        entries["`orthogonal`, compiled"] = lambda layer: torch.compile(orthogonal(layer))
    for name, register in entries.items():
        layer = register(nn.Linear(size, size, device=device))
        with torch.no_grad():
            seconds = time_calls(partial(layer, inputs), budget=size / 4000)
        yield [name, spread(seconds, 1e6)]


def registration_rows(size: int, device: str, rounds: int) -> Iterator[list[str]]:
    def seconds(register: Callable[[nn.Module], object], weight: torch.Tensor) -> list[float]:
        layers = (nn.ParameterDict({"weight": weight.clone()}) for _ in range(rounds))
        return [time_once(partial(register, layer))[1] for layer in layers]

    fresh = nn.Linear(size, size, device=device).weight.detach()
    for name, weight in [
        ("torch's default initialisation", fresh),
        ("An orthogonal matrix", torch.linalg.qr(fresh).Q.contiguous()),
        ("Any other matrix", torch.randn_like(fresh)),
    ]:
        ours, torchs = (seconds(one, weight) for one in (orthogonal, parametrizations.orthogonal))
        yield [name, spread(ours), spread(torchs), ratio(ours, torchs)]


def polar_rows(size: int, device: str) -> Iterator[list[str]]:
    gradient = torch.randn(size, size, device=device)
    peer = parametrizations.orthogonal(nn.Linear(size, size, device=device), "weight", "cayley")
    for distance in (0.0, 0.1, 0.3, 1.0):
        layer = orthogonal(nn.Linear(size, size, device=device), method="polar")
        layer.parametrizations.weight.original.data += distance / size**0.5 * gradient.flip(0)
        ours, torchs = (
            time_calls(lambda one=one: one.weight.backward(gradient), budget=size / 2000)
            for one in (layer, peer)
        )
        yield [str(distance), spread(ours, 1e3), spread(torchs, 1e3), ratio(torchs, ours)]


def low_rank_rows(size: int, rank: int, device: str) -> Iterator[list[str]]:
    if not importlib.util.find_spec("geotorch"):
        print("geotorch is not installed, so there is nothing to compare with.")
        return
    import geotorch

    inputs, gradient = torch.randn(32, size, device=device), torch.randn(size, size, device=device)
    ours = nn.Linear(size, size, bias=False, device=device)
    print(f"Our truncated SVD took {time_once(partial(low_rank, ours, rank))[1]:.2g} s.")
    # Its bare map, since registering takes minutes of SVDs. Its default, "expm", is slower still.
    theirs = geotorch.LowRank((size, size), rank, triv="cayley").to(device)
    for base in theirs.buffers():
        nn.init.eye_(base)
    parameter = (0.1 / size**0.5 * gradient).requires_grad_()
    peer = [time_once(lambda: (inputs @ theirs(parameter).T).sum().backward())[1]]
    for name, call in [
        ("ms for 32 rows through the layer and back", lambda: ours(inputs).sum().backward()),
        ("The same, with our weight formed", lambda: (inputs @ ours.weight.T).sum().backward()),
    ]:
        seconds = time_calls(call)
        yield [name, spread(seconds, 1e3), spread(peer, 1e3), ratio(peer, seconds)]
    states = ours.state_dict().values(), [parameter, *theirs.buffers()]
    our, their = ([sum(one.nbytes for one in state) / 2**20] for state in states)
    yield ["MiB of state", spread(our), spread(their), ratio(their, our)]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--low-rank", action="store_true", help="compare with geotorch instead")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    device, shrink, rounds = options.device, *((32, 1) if options.quick else (1, 3))
    print(f"torch {torch.__version__}, {device}, {torch.get_num_threads()} threads")
    if options.low_rank or options.quick:
        size, header = 4096 // shrink, ["", "Ours", "geotorch", "Times better"]
        print_table(f"{size} × {size} at rank 16", header, [*low_rank_rows(size, 16, device)])
    if not options.low_rank:
        size, header = 768 // shrink, ["", "µs"]
        title = f"One row through {size} × {size}, without gradients"
        print_table(title, header, inference_rows(size, device, not options.quick))
        size, header = 512 // shrink, ["Each column has moved", "ms", "torch's Cayley", "Speed"]
        print_table(f"A polar pass at {size} × {size}", header, polar_rows(size, device))
        size, header = 2048 // shrink, ["Weight", "Ours, s", "torch, s", "Ours ÷ torch"]
        print_table(f"Registering {size} × {size}", header, registration_rows(size, device, rounds))
        seconds = [
            float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(rounds)
        ]
        print(f"\nImporting nn after torch takes {spread(seconds)} s.")


if __name__ == "__main__":
    main()
