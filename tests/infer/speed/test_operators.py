"""Each operator's C++ form against torch. One source holds many, since compiling is slow."""

import os
import random

import pytest
import torch
import torch.nn.functional as F
from torch import linalg, special

from tests.support.programs import STATEMENTS, function_of
from torch_stiefel.distributions import MatrixBingham
from torch_stiefel.infer.speed.native.executable import Executable
from torch_stiefel.infer.speed.native.library import find_compiler
from torch_stiefel.infer.speed.native.pointwise import EXPRESSIONS
from torch_stiefel.infer.speed.native.runner import Runner
from torch_stiefel.infer.speed.native.translation import translate
from torch_stiefel.infer.speed.program import record
from torch_stiefel.infer.speed.pruning import pruned

pytestmark = pytest.mark.usefixtures("on_the_cpu")


def compiled(function, example, is_safe=False, may_narrow=False):
    """The function in C++, and the names of the operators in it."""
    program = pruned(record(lambda x: [y[None] for y in function(x[0])], example[None]), True)
    translation, compiler = translate(program), find_compiler(is_safe)
    assert not translation.left_to_torch
    executable = Executable(compiler.vector_bytes)
    executable.add("function", translation, may_narrow)
    runner = Runner(executable, example[None], 1, compiler, 600)
    names = {call.name.removesuffix("_") for call in program.calls}
    return lambda x: [y[0] for y in runner("function", x[None])], names


def with_gradient(function):
    def both(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = function(x)
            total = sum(one.sin().sum() for one in values if one.requires_grad)
            return [*values, torch.autograd.grad(total, x)[0]]

    return both


def entry_by_entry(x):
    a, b = x
    mask, other = a > 0, b < 0.5
    unary = "acos acosh asin asinh atan atanh ceil cos cosh erf erfc exp exp2 expm1 floor lgamma "
    unary += "log log10 log1p log2 sin sinh sqrt tan tanh trunc abs neg reciprocal rsqrt sign sgn "
    unary += "isnan relu sigmoid digamma nan_to_num erfinv round isinf isposinf isneginf"
    binary = (
        "eq ne lt le gt ge add sub rsub mul div pow atan2 hypot maximum minimum logaddexp xlogy"
    )
    binary += " copysign fmod remainder floor_divide"
    logical = [f"{kind}_{name}" for kind in ("logical", "bitwise") for name in ("and", "or", "xor")]
    aten = torch.ops.aten
    return [
        *(getattr(torch, name)(a) for name in unary.split()),
        *(getattr(torch, name)(a, b) for name in binary.split()),
        *(getattr(torch, name)(mask, other) for name in logical),
        *(a**power for power in (0, 2, 3, 0.5, -0.5, -1, -2, 1.7)),
        *(
            ~mask,
            ~mask.long(),
            a.logical_not(),
            a.bool(),
            a.float() > 0.3,
            mask + other,
            mask * 2.5,
        ),
        *(a.add(b, alpha=0.3), a.addcmul(b, b, value=3), a.addcdiv(a, b), a.lerp(b, 0.7), 2.5**a),
        *(a.where(mask, b), a.masked_fill(other, -torch.inf), a.clamp(-0.5, 0.7), a.clamp(max=b)),
        *(a.clamp_min(0.2), a.clamp_max(0.2), a.nan_to_num(3, 4, 5), special.xlog1py(a, b)),
        *(F.softplus(a, 2, 5), F.logsigmoid(a), special.log_ndtr(a), a.mT.contiguous()),
        *(aten.threshold_backward(b, a, 0), aten.sigmoid_backward(b, a), aten.tanh_backward(b, a)),
        *(aten.softplus_backward(b, a, 2, 5), aten.log_sigmoid_backward(b, a, (-a.abs()).exp())),
        *(special.ndtri(a), special.ndtri(b.sigmoid()), special.ndtri((-a.square()).exp() ** 60)),
        *(special.erfcx(a), special.i0e(a), special.i1e(a), a.abs().polygamma(1), F.elu(a, 0.7)),
        *(aten.gelu_backward(b, a), aten.leaky_relu_backward(b, a, 0.1, False), F.leaky_relu(a)),
        *(aten.elu_backward(b, 0.7, 1.5, 2, is_result, a) for is_result in (False, True)),
        F.gelu(a.nan_to_num(0, 0, 0)),
        *(a.exp().zero_(), a.cos().fill_(b[0, 0]), a.sin().copy_(b)),
    ]


@pytest.mark.parametrize("is_safe", [False, True])
def test_pointwise_operators(is_safe):
    first, second = 2 * torch.randn(2, 2, 8, 8, dtype=torch.float64)
    run, names = compiled(entry_by_entry, first, is_safe)
    assert names >= EXPRESSIONS.keys()
    odd = first.new_tensor([0, 1, -3, 0.5, -40, torch.inf, -torch.inf, torch.nan])
    for x in (second, torch.stack(torch.meshgrid(odd, odd, indexing="ij"))):
        for index, (found, expected) in enumerate(zip(run(x), entry_by_entry(x), strict=True)):
            torch.testing.assert_close(
                found, expected, rtol=1e-12, atol=1e-13, equal_nan=True, msg=f"{index}: {{}}".format
            )


def along_dimensions(x):
    rows, order = torch.tensor([2, 0, 2]), x.argsort(-1)
    return [
        *(x.sum(), x.sum((0, 2)), x.mT.sum(1, keepdim=True), x.mean(1), x.prod(1), x.norm(dim=-1)),
        *(x.amax(1), x.amin((0, 1)), x.max(), *x.max(1), *x.min(2), x.argmax(0), x.argmin(-1)),
        *((x > -1).all(1), (x > 2).any(), (x > 0).sum(0), x.cumsum(1), x.detach().cumprod(-1)),
        *(x.logsumexp(1), x.softmax(0), x.log_softmax(-1), *x.sort(1, descending=True)),
        *(
            x.gather(2, order[:1, :, :4]),
            x.scatter(2, order, x.cos()),
            x.scatter(2, order[..., :2], 0.3),
        ),
        *(x[:, rows], x.mT[[1, 0], :, [2, 2]], x[:, torch.arange(3) > 0], x.index_select(1, rows)),
        *(
            x.index_add(1, rows, x.sin()),
            x.index_put((rows[:2] // 2,), x[0]),
            x.flip(0, 2),
            x.roll(2, 2),
        ),
        *(
            x.tril(1),
            x.triu(),
            x[0, :, :2].diag_embed(),
            x.diagonal(1, 1, 2),
            F.pad(x, (1, -2), value=0.4),
        ),
        *(
            x.repeat(1, 2, 1),
            torch.cat([x, x[:, :1].cos()], 1),
            torch.stack([x[0], x[1].cos()], -1),
        ),
    ]


def matrices(x):
    data = torch.arange(11 * 37, dtype=x.dtype).view(11, 37).sin()
    wide, square = x.flatten(0, 1) @ data, x[..., :3] + 3 * torch.eye(3)
    positive = square @ square.mT
    factor = linalg.cholesky(positive)
    values, vectors = linalg.eigh(positive)
    left, singular, right = linalg.svd(x, full_matrices=False)
    return [
        *(
            wide,
            wide.mT @ wide.cos() / 9,
            wide @ wide.mT / 9,
            data.mT @ x.mT,
            x @ x[0, 0],
            wide[0] @ wide[1],
        ),
        *(
            torch.baddbmm(x, square, x, beta=0.5, alpha=-2),
            linalg.cross(square, x[..., 4:7], dim=1),
        ),
        *(
            factor,
            linalg.cholesky(positive, upper=True),
            linalg.solve_triangular(factor, x, upper=False),
        ),
        linalg.solve_triangular(square, x.mT, upper=True, left=False, unitriangular=True),
        *(linalg.inv(square), linalg.solve(square, x), linalg.solve(square.flip(1).mT, x[..., 0])),
        *(
            linalg.det(square) / 9,
            linalg.det(square.flip(1).mT) / 9,
            *linalg.slogdet(square.flip(2)),
        ),
        *(values / 9, vectors.square(), linalg.eigvalsh(square, UPLO="U")),
        *(singular, left @ right, linalg.svdvals(x.mT)),
    ]


def taken_apart(x):
    square, points = x[0, :, :3], x[1].mT
    factor = linalg.cholesky(square @ square.mT + torch.eye(3))
    return [
        *(*linalg.qr(points), *linalg.qr(x[0]), linalg.qr(points.detach(), "complete")[0]),
        *(linalg.matrix_exp(square), factor.cholesky_inverse(), x.cholesky_solve(factor)),
        *(
            torch.cdist(points, points[:4] + 1),
            torch.cdist(points, x[0].mT, p=1),
            x.logcumsumexp(2),
        ),
        *((x.abs() + 2).mvlgamma(3), *x.topk(3), *x.median(2), x.median(), x.norm(3, dim=1)),
        *(
            F.layer_norm(x, (11,)),
            F.silu(x),
            F.mish(x),
            F.hardtanh(x),
            F.gelu(x, approximate="tanh"),
        ),
        *(x[:, x[0, 0, :3].argsort()], x.mT[x[0, 0, :2].argsort(), :, x[1, 0, :2].argsort() - 2]),
    ]


@pytest.mark.parametrize(
    ("function", "dtype", "tolerance"),
    [
        (along_dimensions, torch.float64, 1e-10),
        (matrices, torch.float64, 1e-9),
        (matrices, torch.float32, 5e-3),
        (taken_apart, torch.float64, 1e-8),
    ],
)
def test_operators_and_their_derivatives(function, dtype, tolerance):
    inputs = torch.randn(3, 2, 3, 11, dtype=dtype)
    function = with_gradient(function)
    run, _ = compiled(function, inputs[0])
    for x in inputs[1:]:
        torch.testing.assert_close(run(x), function(x), rtol=tolerance, atol=tolerance)


def tall_and_fused(x):
    """Lengths that no vector divides, with tall matrices, repeated places and in-place work."""
    left, right, data = x[:77], x[77:], torch.arange(77 * 37, dtype=x.dtype).view(77, 37).sin()
    rows, columns = torch.tril_indices(77, 37, -1)
    scores = left * x[0] @ right.mT + data
    picked = scores[rows, columns].sigmoid()
    shuffled = scores[rows.flip(0) // 2, columns].tanh() / x[1, 1].exp()
    batch = x[:36].view(12, 3, 3)
    halved = scores.clone()
    halved[3:70].mul_(0.5).add_(scores[:67])
    halved[:, 2:23].sub_(1)
    halved[60:].tanh_()
    return [
        *(picked.mean(), (picked * shuffled).mean(), scores.square().mean(0), scores.amax(1)),
        *(scores.logsumexp(0), halved.mT @ scores / 99, halved @ right / 9, left.flatten()[5:-7]),
        *(linalg.eigvalsh(batch @ batch.mT), left.mT @ left / 9, x.var(0), x.cumsum(0).std(1)),
    ]


@pytest.mark.parametrize(("may_narrow", "tolerance"), [(False, 1e-10), (True, 2e-3)])
def test_fused_loops_in_vectors(may_narrow, tolerance):
    first, second = torch.randn(2, 77 + 37, 3, dtype=torch.float64)
    function = with_gradient(tall_and_fused)
    found, expected = compiled(function, first, may_narrow=may_narrow)[0](second), function(second)
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
    assert may_narrow == ((found[-1] - expected[-1]).abs().max() > 1e-9)


def test_factorisations_of_awkward_matrices():
    def function(x):
        left, values, right = linalg.svd(x, full_matrices=False)
        spectrum, vectors = linalg.eigh(x[:, :3] + x[:, :3].mT)
        scale = x.abs().amax((1, 2), keepdim=True) + 1e-300
        rebuilt = left * values[:, None] @ right, vectors * spectrum[:, None] @ vectors.mT
        return [left.mT @ left, vectors.mT @ vectors, *(one / scale for one in rebuilt)]

    x = torch.randn(6, 5, 3, dtype=torch.float64)
    run, _ = compiled(function, x)
    x[0], x[1], x[2, :, 2] = 0, torch.eye(5, 3), x[2, :, 0]
    x[3:] *= x.new_tensor([1e200, 1e-200, 1])[:, None, None]
    x[5, :, 1] *= 1e-12
    torch.testing.assert_close(run(x), function(x), rtol=0, atol=1e-13)
    assert run(x * torch.nan)[2].isnan().all()


def test_the_series_of_the_normaliser():
    def function(kappa):
        series = torch.ops.torch_stiefel.langevin_normalizer
        signed = kappa * kappa.new_tensor([1, 1, 1, -1])
        return [
            *series(kappa[:, :2], 50, False),
            *series(kappa, 5, False),
            *series(signed, 4, True),
        ]

    kappa = torch.tensor([[0, 0, 0, 0], [9, 4, 2, 1], [5e3, 900, 30, 30]], dtype=torch.float64)
    run, _ = compiled(function, kappa + 1)
    torch.testing.assert_close(run(kappa), function(kappa), rtol=1e-10, atol=1e-10)


def test_bingham_densities_with_a_latent_matrix():
    frame = torch.eye(4, 3, dtype=torch.float64)

    def function(x):
        made = [MatrixBingham(x, x[0, :p], validate_args=False) for p in (1, 3)]
        return [one.log_prob(frame[:, : one.p]) / 1e4 for one in made]

    x = torch.randn(4, 4, dtype=torch.float64)
    run, _ = compiled(with_gradient(function), x)
    for other in (0 * x, 5 * x.T, 300 * x):
        torch.testing.assert_close(run(other), with_gradient(function)(other), rtol=1e-7, atol=1e-9)


def test_generated_programs_keep_no_state():
    draw = random.Random(0)
    scripts = [
        [(name, draw.randrange(4), draw.randrange(4)) for name in draw.choices([*STATEMENTS], k=14)]
        for _ in range(30)
    ]
    functions = [function_of(script) for script in scripts]

    def function(x):
        return [output for one in functions for output in one(x)]

    inputs = torch.randn(3, 3, 3, dtype=torch.float64)
    run, _ = compiled(function, inputs[0])
    for x in inputs[[1, 2, 1, 1, 0]]:
        torch.testing.assert_close(run(x), function(x))


def some(draw, size):
    start = draw.randrange(size)
    return slice(start, draw.randint(start + 1, size), draw.choice([1, 1, 1, 2]))


def write_to_part(draw, a, b):
    place = some(draw, len(a)), draw.choice([slice(None), some(draw, a.shape[1])])
    return a[place].mul_(0.7).add_(b[place].cos()).sum() / a.numel() + a


def write_to_stretch(draw, a, b):
    a, place = a.contiguous(), some(draw, a.numel())
    draw.choice([a.view(-1)[place].copy_, a.view(-1)[place].sub_])(b.flatten()[place].sin())
    return a


def gather_and_scatter(draw, a, b):
    rows = torch.tensor(draw.choice([sorted, list])(draw.choices(range(len(a)), k=len(a) + 3)))
    return b.index_put((rows,), a[rows].tanh(), accumulate=True)


RESHUFFLES = [
    *(write_to_part, write_to_part, write_to_stretch, gather_and_scatter),
    lambda draw, a, b: a.tanh() * b,
    lambda draw, a, b: a.mT.reshape(a.shape) - b.cos(),
    lambda draw, a, b: (a.reshape(a.shape[::-1]) * b.mT.sin()).mT,
    lambda draw, a, b: a.sin() - b.mean(draw.randrange(2), keepdim=True),
    lambda draw, a, b: a.cos() + b.amax(draw.randrange(2), keepdim=True).tanh(),
    lambda draw, a, b: (a.tanh() @ (b.mT @ a).tanh()).sin(),
    lambda draw, a, b: ((a @ b.mT).tanh() @ a).sin(),
    lambda draw, a, b: torch.cat([a[len(a) // 2 :].sin(), b[: len(a) // 2]]),
    lambda draw, a, b: a.add_(b.sin()),
    lambda draw, a, b: a.cumsum(draw.randrange(2)).cos() + (b > 0),
]


@pytest.mark.parametrize("seed", range(int(os.environ.get("TORCH_STIEFEL_SEEDS", 1))))
def test_fusion_keeps_the_order_of_reads_and_writes(seed):
    shapes = [(45, 3), (3, 45), (9, 15), (15, 9), (27, 5), (135, 1)]

    def function(x):
        draw, outputs = random.Random(seed), []
        for shape in shapes:
            held = [one.view(shape).clone() for one in x]
            for _ in range(10):
                held.append(draw.choice(RESHUFFLES)(draw, *draw.choices(held[-3:], k=2)))
            outputs += [held[-1], draw.choice(held)]
        return outputs

    first, second = torch.randn(2, 2, 135, dtype=torch.float64)
    torch.testing.assert_close(compiled(function, first)[0](second), function(second))
