"""A whole training step with orthonormal weights, against what an engineer would write by hand.

By default: one weight, against QR, Cholesky-QR and geoopt's Riemannian Adam.
With --lora: a small Llama whose LoRA factors are orthonormal, against plain LoRA.
Everything is in float32, on one thread, and the contestants take turns.
"""

import copy
import importlib.util
import math
import re
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import geoopt
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize
from torch.utils._python_dispatch import TorchDispatchMode

from examples.benchmarks.harness import figure, print_table, spread, time_once
from examples.common import argument_parser
from torch_stiefel.nn import constrain, constrain_adapters, orthogonal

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


OURS = {name: partial(orthogonal, method=name) for name in ("cayley", "cholesky", "polar")}
TORCH = "torch's `orthogonal`"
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


def ratio(times: list[float], others: list[float]) -> str:
    """The median over rounds, so that a change in the machine's speed cancels."""
    return figure(statistics.median(one / other for one, other in zip(times, others, strict=True)))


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
        if shape[-2] <= 1024:  # Its maps are n × n. This is the fastest of them for each shape.
            name = "cayley" if shape[-2] == shape[-1] else "householder"
            register = partial(parametrizations.orthogonal, orthogonal_map=name)
            steps[TORCH] = weight_step(register, start, 0)
        times.append(time_in_turns(steps, rounds))
    best = [min((one[name] for name in PEERS), key=statistics.median) for one in times]
    rows = [
        [
            name,
            *(figure(1e3 * statistics.median(one[name])) if name in one else "" for one in times),
        ]
        for name in [*OURS, *PEERS, TORCH]
    ]
    rows += [
        [f"{name} ÷ the best peer", *map(ratio, (one[name] for one in times), best)]
        for name in OURS
    ]
    header = ["", *(" × ".join(map(str, shape)) for shape in shapes)]
    print_table("Milliseconds for an Adam step", header, rows)


class Counting(TorchDispatchMode):
    """Counts the operators that reach torch's dispatcher: on a GPU, nearly what a step costs."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return func(*args, **kwargs or {})


def saved_bytes(loss: Callable[[], Tensor], model: nn.Module) -> int:
    """What autograd keeps for the backward pass, beyond the model's own tensors."""
    storages = set()

    def note(tensor: Tensor) -> Tensor:
        storages.add(tensor.untyped_storage())
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        loss()
    own = {one.untyped_storage() for one in model.state_dict().values()}
    return sum(storage.nbytes() for storage in storages - own)


def small_llama(depth: int, device: str) -> nn.Module:
    import transformers

    sizes = {"hidden_size": 256, "intermediate_size": 688, "vocab_size": 1000}
    config = transformers.LlamaConfig(num_hidden_layers=depth, num_attention_heads=4, **sizes)
    return transformers.LlamaForCausalLM(config).to(device)


def each(register: Callable[[nn.Module], object], pattern: str, model: nn.Module) -> None:
    for path, module in list(model.named_modules()):
        if re.search(pattern, path):
            register(module)


def compare_adapters(depth: int, device: str, rounds: int) -> None:
    import peft

    tokens, factors = torch.randint(1000, (2, 32), device=device), r"lora_[AB]\.default$"
    options = {"r": 8, "target_modules": "all-linear", "init_lora_weights": False}
    plain = peft.get_peft_model(small_llama(depth, device), peft.LoraConfig(**options))
    entries = {
        "Plain LoRA": lambda model: None,
        "`constrain_adapters`: A": constrain_adapters,
        "`constrain`: A and B": lambda model: constrain(model, ["lora_A", "lora_B"]),
        "The same, by cholesky": lambda model: constrain(model, ["lora_A", "lora_B"], "cholesky"),
        "`orthogonal` on each A and B": partial(each, orthogonal, factors),
        "Cholesky-QR on each A and B": partial(each, PEERS["Cholesky-QR"], factors),
    }
    steps, counts = {}, {}
    for name, register in entries.items():
        register(model := copy.deepcopy(plain))
        optimizer = torch.optim.Adam([one for one in model.parameters() if one.requires_grad])

        def step(model: nn.Module = model, optimizer: torch.optim.Adam = optimizer) -> None:
            optimizer.zero_grad()
            model(tokens, labels=tokens).loss.backward()
            optimizer.step()

        step()
        with Counting() as counting:
            step()
        steps[name], counts[name] = step, counting.count
    times, first = time_in_turns(steps, rounds), next(iter(entries))
    rows = (
        [
            name,
            count,
            figure(count / counts[first]),
            spread(times[name], 1e3),
            ratio(times[name], times[first]),
        ]
        for name, count in counts.items()
    )
    header = ["", "Operations", "÷ plain", "ms", "÷ plain"]
    print_table(f"An Adam step of a Llama with {7 * depth} adapters of rank 8", header, rows)


def compare_memory(depth: int, device: str) -> None:
    tokens, plain, rows = (
        torch.randint(1000, (2, 32), device=device),
        small_llama(depth, device),
        [],
    )
    each(lambda layer: nn.init.orthogonal_(layer.weight), "_proj$", plain)
    for name, register in {
        "No constraint": id,
        **OURS,
        "Cholesky-QR": PEERS["Cholesky-QR"],
    }.items():
        each(register, "_proj$", model := copy.deepcopy(plain))
        size = saved_bytes(lambda model=model: model(tokens, labels=tokens).loss, model)
        rows.append([name, figure(size / 2**20)])
    print_table(
        "MiB saved for the backward pass, with every projection orthonormal", ["", "MiB"], rows
    )


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--lora", action="store_true", help="time a small Llama instead")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    torch.set_num_threads(1)
    print(f"torch {torch.__version__}, {options.device}")
    if not options.lora:
        shapes, rounds = ([(16, 4)], 1) if options.quick else (SHAPES, 15)
        compare_weights(shapes, options.device, rounds)
    if options.lora or options.quick:
        if not importlib.util.find_spec("peft"):
            print("peft is not installed, so the Llama is left out.")
            return
        compare_adapters(1 if options.quick else 8, options.device, 1 if options.quick else 15)
        compare_memory(1 if options.quick else 4, options.device)


if __name__ == "__main__":
    main()
