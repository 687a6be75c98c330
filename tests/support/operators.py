"""The operators from which `test_differential.py` generates programs. Add one by adding a line.

Each takes two tensors of one shape (rows, width) and gives one that broadcasts to it.
"""

import math

import torch
import torch.nn.functional as F
from torch import linalg, special


def positive(a):
    return a.abs() + 0.01


def steps(a):
    return torch.arange(a.shape[1], dtype=a.dtype, device=a.device)


def definite(a):
    """Shape (width, width), well conditioned and with distinct eigenvalues."""
    return a.tanh().mT @ a.tanh() / len(a) + (1 + 2 * steps(a)).diag_embed()


def square(a, b):
    """Invertible and not symmetric. LU has to pivot."""
    return (a.tanh().mT @ b.tanh() / a.numel() + (2 + steps(a)).diag_embed()).roll(1, 0)


def tall(a):
    return torch.cat([a.tanh(), (1 + 2 * steps(a)).diag_embed()])


def places(a):
    """Constant indices of columns, with a repeat."""
    return torch.arange(a.shape[1], device=a.device).square() % a.shape[1]


def assigned(a, index, value):
    a = a.clone()
    a[index] = value
    return a


def _unary(names, owner=torch, domain=lambda a: a):
    return {name: lambda a, b, f=name: getattr(owner, f)(domain(a)) for name in names.split()}


def _binary(names, domain=lambda b: b):
    return {name: lambda a, b, f=name: getattr(torch, f)(a, domain(b)) for name in names.split()}


# Alone, these must be right relative to their own size, however far out in a tail.
ACCURATE = {
    **_unary("exp exp2 expm1 sin cos tan atan sinh cosh tanh asinh erf erfc sigmoid"),
    **_unary("abs neg sign relu floor ceil round trunc frac square reciprocal"),
    **_unary("log log2 log10 log1p sqrt rsqrt", domain=torch.abs),
    **_unary("asin acos atanh", domain=lambda a: a / (1 + a.abs())),
    **_unary("log_ndtr", special),
    **_unary("softplus logsigmoid leaky_relu elu selu softsign hardtanh", F),
    **_binary("add sub mul div maximum minimum atan2 hypot fmod remainder copysign"),
    **_binary("xlogy", positive),
    "xlog1py": lambda a, b: special.xlog1py(a, b.abs()),
    "acosh": lambda a, b: (1 + positive(a)).acosh(),
    "power": lambda a, b: positive(a) ** b.clamp(-3, 3),
    "cube": lambda a, b: a**3,
    "inverse square": lambda a, b: a**-2,
    "fractional power": lambda a, b: a.abs() ** 1.7,
    "power of a number": lambda a, b: 2.5**a,
    "reflected": lambda a, b: 3 / (1 - a),
    "modulo": lambda a, b: a % 1.5,
    "floor division": lambda a, b: a.detach() // 1.5 * b,
    "clamp": lambda a, b: a.clamp(-0.5, 7),
    "clamp by a tensor": lambda a, b: a.clamp(min=b),
    "where": lambda a, b: a.where((a > b) & ~(b < -1) | (a == 0), b),
    "masked_fill": lambda a, b: a.masked_fill(b > 0, -2),
    "isinf": lambda a, b: b.where(a.exp().isinf(), a),
    "isfinite": lambda a, b: b.where(a.log().isfinite(), a),
    "nan_to_num": lambda a, b: (a.detach().log() * b).nan_to_num(3, 4, 5),
    "through float32": lambda a, b: a.float().to(a.dtype),
    "through integers": lambda a, b: a.clamp(-99, 99).long() * b,
    "count": lambda a, b: (a > 0).sum(1, keepdim=True) * b,
    "any and all": lambda a, b: a.where((a > 0).any(0) ^ (b > -1).all(1, keepdim=True), b),
    "assign a number": lambda a, b: assigned(a, b > 0, 0.5),
    "assign a scalar": lambda a, b: assigned(a, a < 0, b[0, 0]),
    "assign rows": lambda a, b: assigned(a, b[:, 0] > 0, b[0]),
    "assign fixed places": lambda a, b: assigned(a, (0, steps(a) % 2 == 0), b[0, ::2]),
    "assign a slice": lambda a, b: assigned(a, (..., slice(1, None, 2)), b[:, :1]),
    "amax": lambda a, b: a.amax(1, keepdim=True),
    "min": lambda a, b: a.min(0).values,
    "max of all": lambda a, b: a.max(),
    "argmax": lambda a, b: b.gather(1, a.argmax(1, keepdim=True)),
    "sort": lambda a, b: a.sort(dim=1, descending=True, stable=True).values,
    "argsort": lambda a, b: b.gather(0, a.argsort(dim=0, stable=True)),
    "index": lambda a, b: a[:, places(a)],
    "index_select": lambda a, b: a.index_select(1, places(a)),
    "index by a latent": lambda a, b: b[0][(a > 0).long() * (a.shape[1] - 1)],
    "flip": lambda a, b: a.flip(0, 1),
    "roll": lambda a, b: a.roll(2, 1),
    "tril": lambda a, b: a.tril() - b.triu(1),
    "cat": lambda a, b: torch.cat([a[:, 1:], b[:, :1]], 1),
    "stack": lambda a, b: torch.stack([a, b], -1).flatten(1)[:, : a.shape[1]],
    "pad": lambda a, b: F.pad(a, (1, -1), value=0.4),
    "repeat": lambda a, b: a[:1].repeat(len(a), 1),
    "transposed memory": lambda a, b: a.mT.reshape(a.shape),
    "diagonal": lambda a, b: a[0].diag_embed().flip(0)[:, :1].mT * b.diagonal()[0],
}

# These may cancel, so they are right only relative to the size of their terms.
OTHERS = {
    **_unary("lgamma digamma", domain=positive),
    **_unary("ndtr i0e i1e", special),
    **_unary("gelu silu mish", F),
    **_binary("logaddexp"),
    "tanh gelu": lambda a, b: F.gelu(a, approximate="tanh"),
    "sharp softplus": lambda a, b: F.softplus(a, 2, 5),
    "lgamma of any sign": lambda a, b: (a.clamp(-20, 20) + 0.37).lgamma(),
    "mvlgamma": lambda a, b: torch.mvlgamma(1 + positive(a), 3),
    "ndtri": lambda a, b: special.ndtri(a.clamp(-60, 5).sigmoid()),
    "erfinv": lambda a, b: (a / (1.1 + 1.1 * a.abs())).erfinv(),
    "logit": lambda a, b: (0.5 + a.tanh() / 2.1).logit(),
    "cross entropy": lambda a, b: F.binary_cross_entropy_with_logits(
        a, b.detach().sigmoid(), reduction="none"
    ),
    "lerp": lambda a, b: a.lerp(b, 0.7),
    "addcmul": lambda a, b: a.addcmul(a, b, value=3),
    "scaled sum": lambda a, b: a.add(b, alpha=0.3),
    "sum": lambda a, b: (a * b).sum(),
    "sum in float64": lambda a, b: a.sum(dtype=torch.float64).to(a.dtype),
    "row sums": lambda a, b: a.sum(1, keepdim=True),
    "column means": lambda a, b: a.mean(0),
    "prod": lambda a, b: (2 + a.tanh()).prod(0),
    "norm": lambda a, b: linalg.vector_norm(a, dim=1, keepdim=True),
    "normalize": lambda a, b: F.normalize(a, dim=0),
    "var": lambda a, b: torch.cat([a, b]).var(0),
    "std": lambda a, b: torch.cat([a, b], 1).std(1, correction=0, keepdim=True),
    "logsumexp": lambda a, b: a.logsumexp(1, keepdim=True),
    "logsumexp with gaps": lambda a, b: torch.cat([a.where(b > 0, -math.inf), b]).logsumexp(0),
    "softmax": lambda a, b: a.softmax(0),
    "log_softmax": lambda a, b: a.log_softmax(1),
    "cumsum": lambda a, b: a.cumsum(1),
    "cumprod": lambda a, b: (2 + a.tanh()).cumprod(0),
    "logcumsumexp": lambda a, b: a.clamp(-50, 50).logcumsumexp(1),
    "diff": lambda a, b: torch.cat([b[:1], a]).diff(dim=0),
    "index_add": lambda a, b: a.index_add(1, places(a), b),
    "scatter_add": lambda a, b: a.scatter_add(1, places(a).expand_as(a), b),
    "multinomial": lambda a, b: torch.distributions.Multinomial(logits=a).log_prob(steps(a) % 3)[
        :, None
    ],
    "matmul": lambda a, b: a @ b.mT @ a.tanh(),
    "product with data": lambda a, b: a @ steps(a).outer(1 + steps(a)).sin(),
    "data times it": lambda a, b: (steps(a).outer(1 + steps(a)).cos() @ a.mT).mT,
    "matrix by vector": lambda a, b: (a @ b[0])[:, None],
    "dot": lambda a, b: a[0] @ b[-1],
    "outer": lambda a, b: a[:, 0].outer(b[0]),
    "linear": lambda a, b: F.linear(a, b.mT @ b.tanh(), b[0]),
    "einsum": lambda a, b: torch.einsum("ij,kj,kl->il", a, b.tanh(), b),
    "trace": lambda a, b: (a.mT @ b).diagonal().sum(),
    "cross": lambda a, b: linalg.cross(a.repeat(3, 1)[:3], b.repeat(3, 1)[-3:], dim=0)[1],
    "cdist": lambda a, b: torch.cdist(a.tanh(), 2 + b.tanh()).sum(1, keepdim=True),
    "cholesky": lambda a, b: b @ linalg.cholesky(definite(a)),
    "cholesky_solve": lambda a, b: torch.cholesky_solve(b.mT, linalg.cholesky(definite(a))).mT,
    "solve_triangular": lambda a, b: linalg.solve_triangular(
        definite(a).triu(), b, upper=True, left=False
    ),
    "solve": lambda a, b: linalg.solve(square(a, b), b.mT).mT,
    "inverse": lambda a, b: b @ linalg.inv(square(a, b)),
    "det": lambda a, b: linalg.det(square(a, b) / 4),
    "slogdet": lambda a, b: math.prod(linalg.slogdet(square(a, b))),
    "matrix_exp": lambda a, b: b.tanh() @ linalg.matrix_exp(a.tanh().mT @ b.tanh() / a.numel()),
    "eigvalsh": lambda a, b: linalg.eigvalsh(definite(a)),
    "svdvals": lambda a, b: linalg.svdvals(tall(a)),
    "polar": lambda a, b: torch.matmul(*linalg.svd(tall(a), full_matrices=False)[::2])[: len(a)],
    # The signs of these three must be torch's too.
    "eigenvectors": lambda a, b: b @ linalg.eigh(definite(a)).eigenvectors,
    "singular vectors": lambda a, b: linalg.svd(tall(a), full_matrices=False).U[: len(a)],
    "qr": lambda a, b: linalg.qr(tall(a)).Q[: len(a)] + linalg.qr(tall(b)).R[0],
}
OPERATORS = ACCURATE | OTHERS
