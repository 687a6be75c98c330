"""Generated programs, with their gradients: every route against torch itself, row by row.

TORCH_STIEFEL_SEEDS=20 tries more programs, and TORCH_STIEFEL_OPERATORS=exp,qr only those operators.
"""

import functools
import os
import random
from typing import NamedTuple

import pytest
import torch

from tests.support.operators import ACCURATE, OPERATORS
from torch_stiefel._upstream.masks import DenseMaskedWrites
from torch_stiefel.infer.speed import inductor
from torch_stiefel.infer.speed.native.target import Native
from torch_stiefel.infer.speed.replay import Replayed

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")
NAMES = [*filter(None, os.environ.get("TORCH_STIEFEL_OPERATORS", "").split(","))] or [*OPERATORS]
SPREADS = (1, 5, 30)
EDGES = [0, 1e-20, 1e-6, 1, 5.5, 9, 17, 39, 87, 104, 708, 750, 1e5]  # With either sign.
ROUNDINGS = 100


class Program(NamedTuple):
    """A statement is an operator with its arguments, counted back from the latest value."""

    statements: list[tuple[str, int, int]]
    shape: tuple[int, int]

    @property
    def size(self):
        """It reads the first two thirds, and gives its gradient there and then its value."""
        return 3 * self.shape[0] * self.shape[1]

    def value(self, x, round_off=lambda x: x):
        held = [*x.view(3, *self.shape)[:2]]
        for name, first, second in self.statements:
            a, b = (round_off(held[-1 - back % len(held)]) for back in (first, second))
            held.append(OPERATORS[name](a, b).expand(self.shape))
        return held[-1].flatten()

    def results(self, x, value=None):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            y = (value or self.value)(x)
            weights = 1 + torch.arange(y.shape[-1], dtype=x.dtype).sin() / 2
            (gradient,) = torch.autograd.grad((y * weights).sum() + x.sum() * 0, x)
        return torch.cat([gradient[..., : 2 * y.shape[-1]], y.detach()], -1)


class Batch:
    """Many programs as one density, since each build is slow. Its "gradient" holds the results."""

    def __init__(self, programs):
        self.programs, self.sizes = programs, [one.size for one in programs]

    def __call__(self, position):
        def batched(program, x):
            with DenseMaskedWrites():
                return torch.func.vmap(program.value)(x)

        parts = zip(self.programs, position.split(self.sizes, 1), strict=True)
        results = [one.results(x, functools.partial(batched, one)) for one, x in parts]
        return position[:, 0].double(), torch.cat(results, 1)

    def gradient(self, position):
        return -position


@functools.cache
def problem(seed, dtype):
    """Each operator alone in one of the two dtypes, then chains. And torch's results for them."""
    draw, is_double = random.Random(f"{seed} {dtype}"), dtype == torch.float64

    def shape(index):
        return draw.randint(1, 9) if index % 5 else draw.choice([17, 35]), 1 + (index + seed) % 9

    alone = NAMES[(seed + is_double) % 2 :: 2] if len(NAMES) > 20 else NAMES
    scripts = [[(name, 1, 0)] for name in alone] + [
        [(name, 0, draw.randint(1, 3)) for name in draw.choices(NAMES, k=4)] for _ in range(9)
    ]
    batch = Batch([Program(script, shape(index)) for index, script in enumerate(scripts)])
    torch.manual_seed(seed)
    noise = torch.randn(len(SPREADS) + 1, sum(batch.sizes), dtype=dtype)
    edges = noise.new_tensor(EDGES)[torch.randint(len(EDGES), noise.shape[1:])]
    positions = noise * noise.new_tensor([*SPREADS, 0.01])[:, None]
    positions[-1] = edges * noise[-1].sign() * (1 + positions[-1]) + 0  # No negative zeros.
    parts = zip(batch.programs, positions.split(batch.sizes, 1), strict=True)
    return batch, positions, [[judged(one, x) for x in rows] for one, rows in parts]


def judged(program, x):
    """Torch's results, and the errors allowed: more where rounding each argument changes them."""
    expected, kind = program.results(x), torch.finfo(x.dtype)
    names = [name for name, *_ in program.statements]
    eps = torch.finfo(torch.float32).eps if "through float32" in names else kind.eps

    def round_off(a):
        a = a * (1 + 4 * eps * torch.randn_like(a))
        if a.requires_grad:  # A gradient is a sum of terms as large as its largest entry.
            a.register_hook(lambda g: g + 16 * eps * g.abs().max() * torch.randn_like(g))
        return a

    tries = [program.results(x, lambda x: program.value(x, round_off)) for _ in range(3)]
    spread = (torch.stack(tries) - expected).abs().amax(0)
    if "matrix_exp" in names:  # In float32 torch's is worse than its arguments' rounding explains.
        spread = spread + (program.results(x.double()) - expected).abs().to(x.dtype)
    is_steady = torch.stack(tries).isclose(expected, equal_nan=True).all(0)
    size, count = expected.abs().nan_to_num(0, 0), len(x) // 3
    terms = size.max().clamp(min=1).expand_as(size).clone()
    if len(names) == 1 and names[0] in ACCURATE:
        terms[-count:] = size[-count:]
    allowed = ROUNDINGS * (eps * terms + kind.tiny) + 20 * spread.nan_to_num(torch.inf, torch.inf)
    # Which infinity or NaN a gradient is does not matter. A value must be the same one.
    allowed[-count:] = allowed[-count:].where(expected.isfinite()[-count:] | ~is_steady[-count:], 0)
    return expected, allowed


def as_graph(plain, example):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inductor, "compile_graph", lambda graph, _: graph)
        return inductor.InductorDensity(plain, example)


@pytest.mark.usefixtures("on_the_cpu")
@pytest.mark.parametrize("route", [Replayed, Native, as_graph])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("seed", range(int(os.environ.get("TORCH_STIEFEL_SEEDS", 1))))
def test_every_route_gives_torchs_values_and_gradients(seed, dtype, route):
    batch, positions, references = problem(seed, dtype)
    rows = 1 if route is Native else 2  # It records one row, and would weigh calls to torch by all.
    fast = route(batch, torch.randn_like(positions[:rows]))
    fast.plain = None  # No falling back.
    results = torch.cat([fast(x)[1] for x in positions.split(rows)]).split(batch.sizes, 1)
    faults = []
    for program, some, reference in zip(batch.programs, results, references, strict=True):
        for row, (found, (expected, allowed)) in enumerate(zip(some, reference, strict=True)):
            is_same = found.isclose(expected, 0, 0, equal_nan=True) | allowed.isinf()
            for place in (~is_same & ~((found - expected).abs() <= allowed)).nonzero()[:1, 0]:
                part = "value" if 3 * place >= 2 * program.size else "gradient"
                faults.append(f"{program}, row {row}: {part} {found[place]} != {expected[place]}")
    assert not faults, "\n".join(faults)
