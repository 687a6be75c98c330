"""An orthogonal recurrent network learns to repeat ten symbols after a long delay.

    python examples/copy_task.py --device cpu
    torchrun --standalone --nproc-per-node 2 examples/copy_task.py

An orthogonal recurrence neither shrinks nor inflates its state, so the symbols and their gradients
survive the delay. Under torchrun each process draws its own batches.
"""

import math
import os
from argparse import Namespace

import matplotlib.pyplot as plt
import torch
from common import argument_parser, save_figure
from torch import Tensor, distributed, nn

from torch_stiefel.nn import StiefelLinear, freeze, reanchor

SYMBOLS, LENGTH = 8, 10
BLANK, CUE = SYMBOLS, SYMBOLS + 1


class OrthogonalRNN(nn.Module):
    def __init__(self, size: int, method: str) -> None:
        super().__init__()
        self.embed = nn.Embedding(SYMBOLS + 2, size, padding_idx=BLANK)
        self.recurrence = StiefelLinear(size, size, bias=False, method=method)
        self.threshold = nn.Parameter(torch.zeros(size))
        self.read = nn.Linear(size, SYMBOLS + 1)

    def forward(self, tokens: Tensor) -> Tensor:
        """From tokens (time, batch) to logits (time, batch, symbols and blank)."""
        weight = self.recurrence.weight  # Each read runs the map, so read it once.
        inputs = self.embed(tokens)
        states = [torch.zeros_like(inputs[0])]
        for step in inputs:
            state = torch.addmm(step, states[-1], weight.T)
            # The modReLU of Arjovsky, Shah and Bengio (2016) starts as the identity.
            states.append(state.sign() * (state.abs() + self.threshold).relu())
        return self.read(torch.stack(states[1:]))


def draw_batch(size: int, delay: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Symbols, blanks and a cue as the input; blanks and then the symbols as the target."""
    symbols = torch.randint(SYMBOLS, (LENGTH, size), device=device)
    blanks = torch.full((delay + LENGTH, size), BLANK, device=device)
    tokens = torch.cat([symbols, blanks])
    tokens[-LENGTH - 1] = CUE
    return tokens, torch.cat([blanks, symbols])


def train(model: OrthogonalRNN, options: Namespace, device: torch.device) -> list[float]:
    slow = list(model.recurrence.parameters())
    fast = [one for name, one in model.named_parameters() if not name.startswith("recurrence")]
    # A turn of the recurrence is repeated at each time step, so it gets the smaller rate.
    optimizer = torch.optim.Adam([{"params": fast}, {"params": slow, "lr": 2e-4}], lr=2e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)
    network = nn.parallel.DistributedDataParallel(model) if distributed.is_initialized() else model
    losses = []
    for step in range(1, options.steps + 1):
        tokens, targets = draw_batch(32, options.delay, device)
        loss = nn.functional.cross_entropy(network(tokens).flatten(0, 1), targets.flatten())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        losses.append(loss.detach())
        if step % 100 == 0:
            reanchor(model)
            if options.rank == 0:
                print(f"step {step:4d}  cross-entropy {loss.item():.5f}")
    return torch.stack(losses).tolist()


@torch.no_grad()
def report(
    model: OrthogonalRNN, losses: list[float], options: Namespace, device: torch.device
) -> None:
    freeze(model)
    tokens, targets = draw_batch(500, options.delay, device)
    recalled = (model(tokens).argmax(-1) == targets)[-LENGTH:].float().mean()
    weight = model.recurrence.weight
    residual = (weight.T @ weight - torch.eye(len(weight), device=device)).abs().max()
    print(f"Recalled {recalled:.1%} of new symbols after {options.delay} steps (chance: 12.5%).")
    print(f"max |WᵀW − I| = {residual:.1e}")

    figure, axes = plt.subplots(figsize=(6, 3.5))
    axes.semilogy(losses, label=f"orthogonal RNN ({options.method})")
    guessing = LENGTH * math.log(SYMBOLS) / len(tokens)
    axes.axhline(guessing, color="grey", linestyle="--", label="best without memory")
    axes.set(xlabel="step", ylabel="cross-entropy", title=f"Copy task, delay {options.delay}")
    axes.legend()
    save_figure(figure, options.output, "copy_task.png")


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--method", default="cayley", choices=["cayley", "givens", "polar"])
    parser.add_argument("--delay", type=int, default=100, help="time steps before the cue")
    parser.add_argument("--steps", type=int, default=500, help="optimiser steps")
    options = parser.parse_args()
    if options.quick:
        options.delay, options.steps = 10, 20
    if min(options.delay, options.steps) < 1:
        parser.error("--delay and --steps must be at least 1")
    options.rank = int(os.environ.get("RANK", 0))
    device = torch.device(options.device)
    if distributed.is_torchelastic_launched():
        if device.type == "cuda":
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
            torch.cuda.set_device(device)
        distributed.init_process_group(distributed.get_default_backend_for_device(device))

    torch.manual_seed(options.seed + options.rank)  # Rank 0 broadcasts its starting weights.
    model = OrthogonalRNN(128, options.method).to(device)
    losses = train(model, options, device)
    if options.rank == 0:
        report(model, losses, options, device)
    if distributed.is_initialized():
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
