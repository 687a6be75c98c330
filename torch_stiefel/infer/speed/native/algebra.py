"""Small factorisations, as calls to the routines in `algebra.hpp`.

For a small matrix, a call to LAPACK costs far more than its arithmetic.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import Call
from torch_stiefel.infer.speed.native.statements import UnsupportedError, Writer
from torch_stiefel.special._tuples import exact_reach, laplacian_eigenvalues

Given = dict[str, Any]

# Past these sizes torch's libraries are faster.
_LARGEST_ELIMINATION, _LARGEST_JACOBI, _LARGEST_EXPONENTIAL, _MOST_QR_ENTRIES = 64, 12, 32, 2**14
_LARGEST_IN_LANES, _LEAST_BATCH = 4, 4  # Such matrices are decomposed a vector's worth at a time.
_MOST_SERIES_COLUMNS = 8
_MOST_TUPLES, _WIDEST_RANGE = 2**12, 2e4  # The tuples lie on a thread's stack.


def _routine(
    writer: Writer,
    name: str,
    inputs: list[tuple[Tensor, int]],
    outputs: list[tuple[Tensor, int]],
    fallback: tuple[Any, ...] = (),
) -> None:
    """Call `name(outputs..., inputs...)` on contiguous doubles, or on integers as they are.

    A routine that may return false has as `fallback` an operator and its arguments past the inputs.
    """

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
    code, call = f"{name}({', '.join(written | read)});", None
    if fallback:
        arguments, results = ([x for x, _ in some.values()] for some in (read, written))
        code = f"status |= 2 * !{code}"
        call = Call(fallback[0], (*arguments, *fallback[1:]), {}, results)
    writer.each(code, call, **written, **read)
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
    n = _order(matrix, _LARGEST_JACOBI)
    if n > _LARGEST_IN_LANES or values.numel() < max(1, n) * _LEAST_BATCH:
        return _routine(writer, f"eigh<{n}>", [(matrix, 2)], [(values, 1), (rows, 2)])
    pairs = [(i, j) for i in range(n) for j in range(n)]
    reads = {f"a{i}{j}": matrix[..., i, j] for i, j in pairs if j <= i}
    entries = ", ".join(f"a{max(i, j)}{min(i, j)}" for i, j in pairs)
    code = f"V made[{n + n * n}]; {{ V in[] = {{{entries}}}; eigh<{n}>(made, made + {n}, in); }}"
    outs = [*values.unbind(-1), *(rows[..., i, j] for i, j in pairs)]
    writes = [(out, f"made[{k}]") for k, out in enumerate(outs)]
    return writer.compute(writes, matrix.dtype, reads, code=code)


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
    writer.each("status |= *info != 0;", info=given["info"])


def _qr(writer: Writer, given: Given, q: Tensor, r: Tensor) -> None:
    matrix = given["A"]
    (n, p), columns = matrix.shape[-2:], r.shape[-2]
    if n * max(p, columns) > _MOST_QR_ENTRIES:
        raise UnsupportedError
    if given["mode"] == "r":
        q = writer.temporary((*matrix.shape[:-1], columns), torch.float64)
    _routine(writer, f"qr<{n}, {p}, {columns}>", [(matrix.mT, 2)], [(q.mT, 2), (r.mT, 2)])


def _matrix_exp(writer: Writer, given: Given, out: Tensor) -> None:
    name = f"matrix_exp<{_order(out, _LARGEST_EXPONENTIAL)}>"
    _routine(writer, name, [(given["self"], 2)], [(out, 2)])


def _langevin_normalizer(writer: Writer, given: Given, value: Tensor, gradient: Tensor) -> None:
    kappa = given["kappa"]
    sizes = f"{given['n']}, {_order(kappa, _MOST_SERIES_COLUMNS)}, {given['special']:d}"
    fallback = torch.ops.torch_stiefel.langevin_normalizer.default, given["n"], given["special"]
    _routine(
        writer, f"langevin_series<{sizes}>", [(kappa, 1)], [(value, 0), (gradient, 1)], fallback
    )


def _bingham_normalizer(writer: Writer, given: Given, value: Tensor, gradient: Tensor) -> None:
    parameters, n = given["parameters"], given["n"]
    p = parameters.shape[-1] - n
    if n**p > _MOST_TUPLES:
        raise UnsupportedError
    levels = (2 * one for one in laplacian_eigenvalues(n, p))
    sizes = ", ".join(str(int(x)) for x in (n, p, min(exact_reach(n, p), _WIDEST_RANGE), *levels))
    fallback = torch.ops.torch_stiefel.bingham_normalizer.default, n
    _routine(
        writer, f"bingham_series<{sizes}>", [(parameters, 1)], [(value, 0), (gradient, 1)], fallback
    )


ALGEBRA: dict[str, Callable[..., None]] = {
    "linalg_qr": _qr,
    "linalg_matrix_exp": _matrix_exp,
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
    "torch_stiefel::bingham_normalizer": _bingham_normalizer,
}
