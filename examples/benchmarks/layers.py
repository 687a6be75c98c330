"""Orthogonal layers against torch's parametrisation, geotorch and geoopt.

By default: time and peak memory of one forward and backward pass through the weight, in float32.
With --convergence: Adam steps to a known optimum.
"""

import importlib.util
import json
import math
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import geoopt
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations

from examples.benchmarks.harness import figure, print_table, ratio, spread, time_once
from examples.common import argument_parser
from torch_stiefel.geometry import polar
from torch_stiefel.nn import orthogonal, reanchor, to_geoopt

Register = Callable[[nn.Module], object]
Pass = Callable[[], None]

SIZES = [(64, 8), (1024, 16), (4096, 64), (512, 512)]
OURS: dict[str, Register] = {
    method: partial(orthogonal, method=method)
    for method in ("cayley", "cholesky", "polar", "givens")
}
TORCH: dict[str, Register] = {
    f"torch {name}": partial(parametrizations.orthogonal, orthogonal_map=name)
    for name in ("householder", "cayley", "matrix_exp")
}
TORCH_WITHOUT_BASE: dict[str, Register] = {
    f"{name}, no base": partial(TORCH[name], use_trivialization=False)
    for name in ("torch householder", "torch cayley")
}
GEOOPT = "geoopt SGD step"
SLOW = 1.5  # Seconds. A pass slower than this is timed once.


def contestants() -> dict[str, Register]:
    found = {**OURS, **TORCH, **TORCH_WITHOUT_BASE}
    if importlib.util.find_spec("geotorch"):
        import geotorch

        for name in ("cayley", "expm"):
            found[f"geotorch {name}"] = partial(geotorch.orthogonal, triv=name)
    else:
        print("geotorch is not installed, so it is left out.")
    return {**found, GEOOPT: lambda layer: to_geoopt(orthogonal(layer))}


def prepare(name: str, register: Register, gradient: Tensor) -> tuple[Pass, int]:
    """One pass, and the bytes of the layer's state."""
    n, p = gradient.shape
    layer = nn.Linear(p, n, bias=False, device=gradient.device)
    register(layer)
    (parameter,) = layer.parameters()
    optimizer = geoopt.optim.RiemannianSGD([parameter], 1e-3) if name == GEOOPT else None
    if optimizer is None:  # Leave the origin, where a matrix exponential has a shortcut.
        parameter.data += 0.1 / n**0.5 * torch.randn_like(parameter).tril(-1)

    def one_pass() -> None:
        layer.weight.backward(gradient)
        if optimizer is not None:
            optimizer.step()
        parameter.grad = None

    return one_pass, sum(value.nbytes for value in layer.state_dict().values())


def working_memory(one_pass: Pass, device: torch.device) -> tuple[int, float]:
    """The most bytes that one pass holds at once in torch's allocator, and its seconds."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before, seconds = torch.cuda.memory_allocated(device), time_once(one_pass)[1]
        return torch.cuda.max_memory_allocated(device) - before, seconds
    with torch.profiler.profile(profile_memory=True) as profile:
        seconds = time_once(one_pass)[1]
    with tempfile.TemporaryDirectory() as folder:
        profile.export_chrome_trace(f"{folder}/trace.json")
        events = json.loads(Path(folder, "trace.json").read_text())["traceEvents"]
    changes = sorted((one for one in events if one["name"] == "[memory]"), key=lambda e: e["ts"])
    return int(torch.tensor([one["args"]["Bytes"] for one in changes]).cumsum(0).max()), seconds


def measure(
    entries: dict[str, Register], gradient: Tensor, rounds: int
) -> tuple[dict[str, list[float]], dict[str, int]]:
    """Seconds a pass in each round, and peak bytes. Contestants take turns, to share any noise."""
    times: dict[str, list[float]] = {}
    memory, quick = {}, {}
    for name, register in entries.items():
        one_pass, state = prepare(name, register, gradient)
        working, seconds = working_memory(one_pass, gradient.device)
        memory[name] = state + working
        times[name] = [seconds] if seconds > SLOW else []
        if seconds <= SLOW:
            quick[name] = one_pass, math.ceil(0.03 / time_once(one_pass)[1])
    for turn in range(rounds):
        for name, (one_pass, repeats) in quick.items():
            if turn < 3 or times[name][0] < 0.2:
                total = sum(time_once(one_pass)[1] for _ in range(repeats))
                times[name].append(total / repeats)
    return times, memory


def compare_costs(sizes: list[tuple[int, int]], device: str, rounds: int, everything: bool) -> None:
    entries, times, memory = contestants(), [], []
    for n, p in sizes:
        chosen = {
            name: register
            for name, register in entries.items()
            if everything or n <= 1024 or not name.endswith(("matrix_exp", "expm"))
        }
        seconds, peaks = measure(chosen, torch.randn(n, p, device=device), rounds)
        times.append(seconds)
        memory.append(peaks)
    header = ["", *(f"{n} × {p}" for n, p in sizes)]
    for title, results, show in [
        ("Milliseconds a pass", times, partial(spread, scale=1e3)),
        ("Peak MiB, with the layer's state", memory, lambda size: figure(size / 2**20)),
    ]:
        rows = (
            [name, *(show(one[name]) if name in one else "not run" for one in results)]
            for name in entries
        )
        print_table(title, header, rows)
    for title, peers in [
        ("Times faster than the fastest of torch's three maps", [*TORCH]),
        ("The same, with torch also allowed to drop its base", [*TORCH, *TORCH_WITHOUT_BASE]),
    ]:
        best = [min((one[k] for k in peers if k in one), key=statistics.median) for one in times]
        rows = ([name, *map(ratio, best, (one[name] for one in times))] for name in OURS)
        print_table(title, header, rows)


Problem = tuple[Tensor, Callable[[Tensor], Tensor]]  # Starting frames, and the gap to the optimum.


def procrustes(start: Tensor) -> Problem:
    """Maximise tr(FᵀQ), for a target whose singular values fall from 1 to 0.1."""
    n, p = start.shape[-2:]
    goal, turn = polar(torch.randn_like(start)), polar(torch.randn_like(start[:, :p]))
    if n == p:  # No continuous path changes the determinant.
        goal[..., 0] *= torch.linalg.det(start.mT @ goal).sign()[:, None]
    values = torch.logspace(0, -1, p, device=start.device)
    target = goal @ (turn * values) @ turn.mT
    return start, lambda frames: 1 - (target * frames).sum((1, 2)) / values.sum()


def principal_subspace(start: Tensor) -> Problem:
    """Maximise tr(QᵀSQ), for a covariance with eigenvalues 1, 1/2, 1/3, …"""
    count, n, p = start.shape
    values = 1 / torch.arange(1, n + 1, device=start.device)
    root = polar(torch.randn(count, n, n, device=start.device)) * values.sqrt()
    return start, lambda frames: 1 - (root.mT @ frames).square().sum((1, 2)) / values[:p].sum()


def median_steps(problem: Problem, register: Register, mode: str, rate: float, limit: int) -> float:
    """Steps until most of a stack of independent problems has come within 1e-4 of its optimum."""
    start, gaps_of = problem
    module = nn.Module()
    module.weight = nn.Parameter(start.clone())
    register(module)
    optimizer = torch.optim.Adam(module.parameters(), rate)
    solved = torch.zeros(len(start), dtype=torch.bool, device=start.device)
    for step in range(1, limit + 1):
        gaps = gaps_of(module.weight)
        solved |= gaps < 1e-4
        if 2 * solved.sum() > len(start):
            return step
        optimizer.zero_grad()
        gaps.sum().backward()
        optimizer.step()
        if mode and step % 20 == 0:
            reanchor(module, optimizer if mode == "state reset" else None)
    return math.inf


def compare_convergence(device: str, limit: int) -> None:
    problems = {
        f"{name} {n} × {p}": build(polar(torch.randn(7, n, p, device=device)))
        for name, build, n, p in [
            ("PCA", principal_subspace, 64, 8),
            ("Procrustes", procrustes, 64, 8),
            ("Procrustes", procrustes, 16, 16),
        ]
    }

    def row(name: str, register: Register, mode: str) -> list[str]:
        cells = [f"{name}, re-anchored, {mode}" if mode else name]
        for problem in problems.values():
            best, cell = limit, f"> {limit}"
            for rate in (0.1, 0.03, 0.3, 0.01):
                if (steps := median_steps(problem, register, mode, rate, best)) <= best:
                    best, cell = int(steps), f"{steps} ({rate})"
            cells.append(cell)
        return cells

    entries = [(*one, mode) for mode in ("", "state kept", "state reset") for one in OURS.items()]
    entries += [(*one, "") for one in TORCH.items()]
    title = "Median Adam steps to a relative gap of 1e-4 (at the best learning rate)"
    print_table(title, ["", *problems], (row(*entry) for entry in entries))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--convergence", action="store_true", help="count steps instead of time")
    parser.add_argument(
        "--all", action="store_true", help="run 4096 × 4096 exponentials too, for many minutes"
    )
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    print(f"torch {torch.__version__}, {options.device}, {torch.get_num_threads()} threads")
    if options.quick:
        compare_costs(SIZES[:1], options.device, 1, options.all)
        compare_convergence(options.device, 2)
    elif options.convergence:
        compare_convergence(options.device, 400)
    else:
        compare_costs(SIZES, options.device, 15, options.all)


if __name__ == "__main__":
    main()
