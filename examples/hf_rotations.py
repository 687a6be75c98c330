"""Rotations that leave a pretrained model's function unchanged, and lower its 4-bit error.

Rounding a row of weights to 4 bits wastes most levels if a few entries are far larger than the
rest. A rotation spreads them out. T5's encoder is unchanged by one rotation of its residual stream,
and by one of each attention head's values, so we may pick those that round best. They are learnt
from the weights alone, and judged on text.

It downloads t5-small (Raffel et al., 2020; 240 MB). With --quick it builds a tiny model instead.
"""

import copy

import scipy.linalg
import torch
import transformers
from common import argument_parser
from torch import Tensor, nn

from torch_stiefel.nn import Rotation, freeze, rotate

TEXTS = [
    "The ferry was late again, so the baker sold her bread to the people waiting on the pier.",
    "translate English to German: Please close the window before the rain reaches the piano.",
    "summarize: The council met for three hours and agreed to repair the bridge by next spring.",
    "A matrix whose columns have unit length and meet at right angles preserves every distance.",
    "Who left the garden gate open on Tuesday, and where have the neighbour's four goats gone?",
    "Prices rose by 3.2 percent in March, mostly because of fuel, rent and imported vegetables.",
    "Stir the onions over a low flame until they are golden, then add the rice and the stock.",
    "Nobody in the observatory had expected the comet to brighten so quickly after midnight.",
]


class Encoder(nn.Module):
    """T5's encoder, with a last linear map that can take over the final norm's gain."""

    def __init__(self, stack: nn.Module) -> None:
        super().__init__()
        self.stack, width = stack, stack.config.d_model
        self.last = nn.Linear(width, width, bias=False)
        nn.init.eye_(self.last.weight)

    def forward(self, sequences: list[Tensor]) -> Tensor:
        return torch.cat([self.last(self.stack(one[None])[0][0]) for one in sequences])

    def parts(self) -> list[tuple[nn.Module, list[nn.Module], nn.Module]]:
        """For each residual branch: its norm, the layers that read it, and the one that writes."""
        parts = []
        for first, second in (block.layer for block in self.stack.block):
            heads, dense = first.SelfAttention, second.DenseReluDense
            parts += [(first.layer_norm, [heads.q, heads.k, heads.v], heads.o)]
            parts += [(second.layer_norm, [dense.wi], dense.wo)]
        return parts

    def layers(self) -> list[nn.Module]:
        """Those that are rounded."""
        return [layer for _, readers, writer in self.parts() for layer in (*readers, writer)]


@torch.no_grad()
def add_rotations(model: Encoder) -> list[Rotation]:
    """Each starts at a Hadamard matrix with random signs."""
    config, parts = model.stack.config, model.parts()
    readers = [(norm, layers) for norm, layers, _ in parts]
    readers.append((model.stack.final_layer_norm, [model.last]))
    for norm, layers in readers:  # Without its gain, an RMS norm commutes with a rotation.
        for layer in layers:
            layer.weight *= norm.weight
        norm.weight.fill_(1)
    inputs = [layer for _, layers in readers for layer in layers]
    outputs = [model.stack.embed_tokens, *(writer for *_, writer in parts)]
    rotations = [rotate(inputs, outputs, start=hadamard(config.d_model))]
    for _, (_, _, values), mixer in parts[::2]:
        rotations.append(rotate([mixer], [values], config.num_heads, start=hadamard(config.d_kv)))
    return rotations


def hadamard(size: int) -> Tensor:
    return torch.tensor(scipy.linalg.hadamard(size)) * torch.randn(size, 1).sign() / size**0.5


def learn(model: Encoder, rotations: list[Rotation], steps: int) -> None:
    """A row's rounding error grows with its largest entry, for which its 8-norm is used."""
    optimizer = torch.optim.Adam([rotation.angles for rotation in rotations], 0.01)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        sum(peakedness(layer.weight) for layer in model.layers()).backward()
        optimizer.step()
        schedule.step()


def peakedness(weight: Tensor) -> Tensor:
    squares = weight.square()
    squares = squares / squares.mean().detach()
    return squares.square().square().sum(1).pow(1 / 4).mean()


def rounded(weight: Tensor) -> Tensor:
    """To the nearest of 15 even levels, which span each row."""
    step = weight.abs().amax(1, keepdim=True) / 7
    return (weight / step).round() * step


def error(found: Tensor, true: Tensor) -> float:
    return ((found - true).norm() / true.norm()).item()


@torch.no_grad()
def report(name: str, model: Encoder, sequences: list[Tensor], truth: Tensor) -> None:
    unrounded, errors = error(model(sequences), truth), []
    for layer in model.layers():
        errors.append(error(weight := rounded(layer.weight), layer.weight))
        layer.weight.copy_(weight)
    weights, outputs = sum(errors) / len(errors), error(model(sequences), truth)
    print(f"{name:<12}{unrounded:>18.1e}{weights:>16.3f}{outputs:>16.3f}", flush=True)
    assert unrounded < 1e-3, "The rotations have changed the model's function."


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--steps", type=int, default=40)
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    if options.quick:
        sizes = {"d_model": 16, "d_kv": 8, "d_ff": 32, "num_heads": 2, "num_layers": 1}
        source = transformers.T5EncoderModel(transformers.T5Config(vocab_size=50, **sizes))
        tokens = torch.randint(50, (2, 9)).tolist()
    else:
        source = transformers.T5EncoderModel.from_pretrained("google-t5/t5-small")
        tokens = transformers.AutoTokenizer.from_pretrained("google-t5/t5-small")(TEXTS).input_ids
    model = Encoder(source.encoder).to(options.device).eval().requires_grad_(False)
    sequences = [torch.tensor(one, device=options.device) for one in tokens]
    truth = model(sequences)
    print(
        f"Relative errors\n{'Rotation':<12}{'Output, unrounded':>18}{'Weights, 4 bits':>16}", end=""
    )
    print(f"{'Output, 4 bits':>16}")
    report("None", copy.deepcopy(model), sequences, truth)
    rotations = add_rotations(model)
    report("Hadamard", freeze(copy.deepcopy(model)), sequences, truth)
    learn(model, rotations, 5 if options.quick else options.steps)
    report("Learnt", freeze(model), sequences, truth)


if __name__ == "__main__":
    main()
