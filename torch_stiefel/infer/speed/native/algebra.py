"""Products and small factorisations, as calls to the routines in `algebra.hpp`.

For a small matrix, a call to BLAS or LAPACK costs far more than its arithmetic.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.infer.speed.native.loops import TYPES, UnsupportedError, Writer
from torch_stiefel.infer.speed.program import distinct

Given = dict[str, Any]

_PANEL_BYTES = 64  # Two vectors.
# Past these sizes torch's libraries are faster.
_LARGEST_SQUARE_PRODUCT, _LARGEST_ELIMINATION, _LARGEST_JACOBI = 96, 64, 12
_MOST_SERIES_COLUMNS = 8


def _product(writer: Writer, left: Tensor, right: Tensor, out: Tensor) -> None:
    if (
        not out.is_floating_point()
        or min(*left.shape[-2:], right.shape[-1]) > _LARGEST_SQUARE_PRODUCT
    ):
        raise UnsupportedError
    if (out.shape[-2], out.stride(-1)) > (out.shape[-1], out.stride(-2)):
        left, right, out = right.mT, left.mT, out.mT  # Vectors run along the longer side.
    (m, k), n, width = left.shape[-2:], right.shape[-1], _PANEL_BYTES // out.itemsize
    if (m, n) == (1, 1) or k == 0:
        return writer.total(out.unsqueeze(-2), "a * b", a=left.unsqueeze(-1), b=right.unsqueeze(-3))
    sizes = [TYPES[out.dtype], m, n, k, *out.stride()[-2:], *left.stride()[-2:]]
    operands = {"out": (out, 2), "a": (left, 2)}
    if n < width:
        arguments = ", ".join(map(str, [*sizes, *right.stride()[-2:]]))
        return writer.each(f"small_product<{arguments}>(out, a, b);", **operands, b=(right, 2))
    if writer.is_constant(right):
        right = distinct(right).expand(*distinct(right).shape[:-2], k, n)
        panels = pad(right, (0, -n % width)).unflatten(-1, (-1, width)).transpose(-2, -3)
        call = f"packed_product<{', '.join(map(str, sizes))}>(out, a, b);"
        return writer.each(call, **operands, b=(panels.contiguous(), 3))
    panel = writer.temporary((k, width), out.dtype)
    call = f"product<{', '.join(map(str, [*sizes, *right.stride()[-2:]]))}>(out, a, b, outp);"
    return writer.each(call, **operands, b=(right, 2), outp=(panel, 2))


def _any_product(writer: Writer, given: Given, out: Tensor) -> None:
    """mm, bmm, mv and dot, and the forms that add to a first argument."""
    *added, left, right = (one for one in given.values() if isinstance(one, Tensor))
    result = writer.temporary(out.shape, out.dtype) if added else out
    matrix = result.unsqueeze(-1) if right.dim() == 1 else result
    right = right.unsqueeze(-1) if right.dim() == 1 else right
    _product(writer, torch.atleast_2d(left), right, torch.atleast_2d(matrix))
    if added:
        alpha, beta = (out.new_tensor(given[name]) for name in ("alpha", "beta"))
        statement = f"out = alpha * a{' + beta * b' * (given['beta'] != 0)};"
        writer.each(statement, out=out, a=result, b=added[0], alpha=alpha, beta=beta)


def _cross(writer: Writer, given: Given, out: Tensor) -> None:
    outs, a, b = (one.unbind(given["dim"]) for one in (out, given["self"], given["other"]))
    for i in range(3):
        writer.each(
            "out = a * b - c * d;", out=outs[i], a=a[i - 2], b=b[i - 1], c=a[i - 1], d=b[i - 2]
        )


def _routine(
    writer: Writer, name: str, inputs: list[tuple[Tensor, int]], outputs: list[tuple[Tensor, int]]
) -> None:
    """Call `name(outputs..., inputs...)` on contiguous doubles, or on integers as they are."""

    def is_ready(tensor: Tensor, dims: int) -> bool:
        if not tensor.numel() or tensor.is_complex():
            raise UnsupportedError
        block = tensor[(0,) * (tensor.dim() - dims)]
        return tensor.dtype != torch.float32 and block.is_contiguous()

    def staged(tensor: Tensor, dims: int) -> tuple[Tensor, int]:
        dtype = torch.float64 if tensor.is_floating_point() else tensor.dtype
        return (tensor if is_ready(tensor, dims) else writer.temporary(tensor.shape, dtype)), dims

    written = {f"out{k}": staged(*one) for k, one in enumerate(outputs)}
    read = {f"a{k}": staged(*one) for k, one in enumerate(inputs)}
    for (stage, _), (tensor, _) in zip(read.values(), inputs, strict=True):
        if stage is not tensor:
            writer.copy(stage, tensor)
    writer.each(f"{name}({', '.join(written | read)});", **written, **read)
    for (stage, _), (tensor, _) in zip(written.values(), outputs, strict=True):
        if stage is not tensor:
            writer.copy(tensor, stage)


def _order(matrix: Tensor, most: int) -> int:
    if matrix.shape[-1] > most:
        raise UnsupportedError
    return matrix.shape[-1]


def _cholesky(writer: Writer, given: Given, factor: Tensor, status: Tensor) -> None:
    matrix, factor = (one.mT if given["upper"] else one for one in (given["self"], factor))
    name = f"cholesky<{_order(matrix, _LARGEST_ELIMINATION)}>"
    _routine(writer, name, [(matrix, 2)], [(factor, 2), (status, 0)])


def _solve_triangular(writer: Writer, given: Given, out: Tensor) -> None:
    matrix, rhs, upper = given["self"], given["B"], given["upper"]
    if not given["left"]:
        matrix, rhs, out, upper = matrix.mT, rhs.mT, out.mT, not upper
    n, flags = _order(matrix, _LARGEST_ELIMINATION), f"{upper:d}, {given['unitriangular']:d}"
    name = f"solve_triangular<{n}, {rhs.shape[-1]}, {flags}>"
    _routine(writer, name, [(matrix, 2), (rhs, 2)], [(out, 2)])


def _factorise(writer: Writer, matrix: Tensor, lu: Tensor, pivots: Tensor, status: Tensor) -> None:
    name = f"lu_factor<{_order(matrix, _LARGEST_ELIMINATION)}>"
    _routine(writer, name, [(matrix, 2)], [(lu, 2), (pivots, 1), (status, 0)])


def _lu_solve(writer: Writer, given: Given, out: Tensor) -> None:
    rhs, adjoint = given["B"], given["adjoint"]
    if not given["left"]:
        rhs, out, adjoint = rhs.mT, out.mT, not adjoint
    name = f"lu_solve<{_order(given['LU'], _LARGEST_ELIMINATION)}, {rhs.shape[-1]}, {adjoint:d}>"
    _routine(writer, name, [(given["LU"], 2), (given["pivots"], 1), (rhs, 2)], [(out, 2)])


def _inverse(writer: Writer, given: Given, out: Tensor, status: Tensor) -> None:
    lu, pivots = (
        writer.temporary(out.shape, torch.float64),
        writer.temporary(out.shape[:-1], torch.int32),
    )
    _factorise(writer, given["A"], lu, pivots, status)
    identity = torch.eye(out.shape[-1], dtype=torch.float64, device="cpu")
    _lu_solve(
        writer, {"LU": lu, "pivots": pivots, "B": identity, "left": True, "adjoint": False}, out
    )


def _factorises_transpose(operator: str, matrix: Tensor) -> bool:
    """Whether it hands the factors of Aᵀ to its derivative, which varies with torch's release."""
    probe = matrix.new_tensor([[4, 2], [0, 1]])
    results = getattr(torch.ops.aten, operator)(*[probe] * (2 if "solve" in operator else 1))
    return matrix.is_contiguous() and bool(results[2 if "slogdet" in operator else 1][1, 0])


def _solve(
    writer: Writer, given: Given, out: Tensor, lu: Tensor, pivots: Tensor, status: Tensor
) -> None:
    matrix, rhs = given["A"], given["B"]
    adjoint = _factorises_transpose("_linalg_solve_ex", matrix)
    _factorise(writer, matrix.mT if adjoint else matrix, lu, pivots, status)
    if rhs.dim() == 1 or rhs.shape == matrix.shape[:-1]:
        rhs, out = rhs.unsqueeze(-1), out.unsqueeze(-1)
    _lu_solve(writer, given | {"LU": lu, "pivots": pivots, "B": rhs, "adjoint": adjoint}, out)


def _determinant(routine: str, writer: Writer, given: Given, *outs: Tensor) -> None:
    matrix, (*values, lu, pivots) = given["A"], outs
    status = writer.temporary(matrix.shape[:-2], torch.int32)
    is_transposed = _factorises_transpose(f"_linalg_{routine}", matrix)
    _factorise(writer, matrix.mT if is_transposed else matrix, lu, pivots, status)
    _routine(writer, f"{routine}<{lu.shape[-1]}>", [(lu, 2), (pivots, 1)], [(x, 0) for x in values])


def _eigh(writer: Writer, given: Given, values: Tensor, vectors: Tensor) -> None:
    matrix = given["A"] if given["UPLO"].upper() == "L" else given["A"].mT
    rows = vectors.mT if given["compute_v"] else writer.temporary(matrix.shape, torch.float64)
    _routine(
        writer, f"eigh<{_order(matrix, _LARGEST_JACOBI)}>", [(matrix, 2)], [(values, 1), (rows, 2)]
    )


def _svd(writer: Writer, given: Given, left: Tensor, values: Tensor, right: Tensor) -> None:
    matrix = given["A"]
    (n, p), batch = matrix.shape[-2:], matrix.shape[:-2]
    if not given["compute_uv"]:
        left, right = (
            writer.temporary((*batch, *x), torch.float64) for x in [(n, min(n, p)), (min(n, p), p)]
        )
    elif given["full_matrices"] and n != p:
        raise UnsupportedError
    if n < p:
        matrix, left, right = matrix.mT, right.mT, left.mT
    name = f"svd<{max(n, p)}, {_order(matrix, _LARGEST_JACOBI)}>"
    _routine(writer, name, [(matrix.mT, 2)], [(left.mT, 2), (values, 1), (right, 2)])


def _check_status(writer: Writer, given: Given) -> None:
    writer.each("failed |= status != 0;", status=given["info"])


def _langevin_normalizer(writer: Writer, given: Given, value: Tensor, gradient: Tensor) -> None:
    kappa = given["kappa"]
    sizes = f"{given['n']}, {_order(kappa, _MOST_SERIES_COLUMNS)}, {given['special']:d}"
    writer.may_decline = True
    _routine(
        writer, f"declined |= !langevin_series<{sizes}>", [(kappa, 1)], [(value, 0), (gradient, 1)]
    )


ALGEBRA: dict[str, Callable[..., None]] = {
    **dict.fromkeys(["mm", "bmm", "mv", "dot", "addmm", "baddbmm", "addmv"], _any_product),
    "linalg_cross": _cross,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "linalg_lu_solve": _lu_solve,
    "linalg_inv_ex": _inverse,
    "_linalg_solve_ex": _solve,
    "_linalg_det": partial(_determinant, "det"),
    "_linalg_slogdet": partial(_determinant, "slogdet"),
    "_linalg_eigh": _eigh,
    "_linalg_svd": _svd,
    "_linalg_check_errors": _check_status,
    "torch_stiefel::langevin_normalizer": _langevin_normalizer,
}
