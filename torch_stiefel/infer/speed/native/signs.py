"""Whether a program cares for the signs from `eigh` and `svd`. Ours are not LAPACK's."""

import contextlib

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import Call
from torch_stiefel.infer.speed.program import Program
from torch_stiefel.infer.speed.recording import call_and_copy

_TRIALS = 8  # The first flips every vector, and the others flip at random.


def has_signs(call: Call) -> bool:
    """Whether it gives eigenvectors or singular vectors."""
    return call.name in ("_linalg_eigh", "_linalg_svd") and all(x.numel() for x in call.results)


def depends_on_signs(program: Program) -> bool:
    """By trial, at the program's own input."""
    if not any(map(has_signs, program.calls)):
        return False
    generator = torch.Generator().manual_seed(0)
    start, steps = program.input.clone(), [call_and_copy(call) for call in program.calls]

    def outputs(chance: float) -> list[Tensor]:
        program.input.copy_(start)
        for call, step in zip(program.calls, steps, strict=True):
            step()
            if has_signs(call):
                _flip(call, chance, generator)
        return [one.double().clone() for one in program.outputs]

    with contextlib.suppress(torch.linalg.LinAlgError), torch.no_grad():
        expected, tolerance = outputs(0), torch.finfo(start.dtype).eps ** 0.5
        return not all(
            torch.allclose(one, other, tolerance, 0, equal_nan=True)
            for trial in range(_TRIALS)
            for one, other in zip(outputs(0.5 if trial else 1), expected, strict=True)
        )
    return True


def _flip(call: Call, chance: float, generator: torch.Generator) -> None:
    if call.name == "_linalg_eigh":
        values, *columns = call.results
    else:
        values, columns = call.results[1], [call.results[0], call.results[2].mT]
    signs = 1 - 2 * (torch.rand(values.shape, generator=generator, device="cpu") < chance)
    for vectors in columns:
        vectors[..., : values.shape[-1]] *= signs.unsqueeze(-2)
