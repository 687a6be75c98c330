"""Matrix arithmetic in the memory order that BLAS likes, for the hand-written maps."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

_SOLVE_FROM = 24  # Columns from which solves from the right beat the CPU's `inv`.
_SHORT_ROW, _WORTH_A_COPY = 16, 2**14  # Entries.


def diagonal(matrices: Tensor) -> Tensor:
    """A view of the real parts of the diagonals."""
    entries = matrices.diagonal(0, -2, -1)
    return entries.real if entries.is_complex() else entries


def twice_skew(matrices: Tensor) -> Tensor:
    """M − Mᴴ. A copy transposes block by block, which a subtraction does not."""
    return matrices - matrices.mH.contiguous()


def is_by_columns(tall: Tensor) -> bool:
    """Whether these are the transposes of wide matrices, as a wide weight's frames are."""
    return tall.stride(-1) > 1 and tall.shape[-2] > tall.shape[-1]


def is_narrow(tall: Tensor) -> bool:
    """Whether rows are too short for the CPU's kernels, which then take three times as long."""
    n, p = tall.shape[-2:]
    return tall.is_cpu and p < _SHORT_ROW and n >= 4 * _SHORT_ROW and tall.numel() >= _WORTH_A_COPY


def by_columns(tall: Tensor) -> Tensor:
    """The same matrices, held column by column."""
    return tall.mT.contiguous().mT


def ordered_like(tall: Tensor, other: Tensor) -> Tensor:
    """`tall`, by columns if `other` is. Entrywise operations are slow across the two orders."""
    return by_columns(tall) if is_by_columns(other) else tall


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for equal batch shapes. For one batch axis it is one operator, not six."""
    return torch.bmm(left, right) if left.dim() == 3 else left @ right


def product_like(other: Tensor, tall: Tensor, square: Tensor) -> Tensor:
    """`tall @ square`, by columns if `other` is."""
    return product(square.mT, tall.mT).mT if is_by_columns(other) else product(tall, square)


def add_product(
    total: Tensor, left: Tensor, right: Tensor, in_place: bool, beta: float = 1, alpha: float = 1
) -> Tensor:
    """β total + α left right, in the order of `total`."""
    if is_by_columns(total):
        return add_product(total.mT, right.mT, left.mT, in_place, beta, alpha).mT
    if total.dim() == 2:
        return (total.addmm_ if in_place else total.addmm)(left, right, beta=beta, alpha=alpha)
    if total.dim() == 3:
        return (total.baddbmm_ if in_place else total.baddbmm)(left, right, beta=beta, alpha=alpha)
    return beta * total + left @ (alpha * right)


def inverse_of(matrix: Tensor, is_plain: bool = False) -> Tensor:
    """The inverses of (..., p, p), unchecked. `is_plain` means on the CPU, without derivatives."""
    if not is_plain or matrix.shape[-1] < _SOLVE_FROM:
        return torch.linalg.inv_ex(matrix)[0]
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix.mT)  # Mᵀ = PLU, so M⁻¹ = PL⁻ᵀU⁻ᵀ.
    permutation = torch.lu_unpack(factors, pivots, unpack_data=False)[0]
    part = solve_triangular(factors.mT, permutation, upper=True, left=False, unitriangular=True)
    return solve_triangular(factors.mT, part, upper=False, left=False)


def condition(matrix: Tensor, inverse: Tensor) -> float:
    """The batch's greatest ‖M‖‖M⁻¹‖/p, in Frobenius norms. It is 1 for a multiple of I."""
    norms = [torch.linalg.vector_norm(one, dim=(-2, -1)) for one in (matrix, inverse)]
    return (norms[0] * norms[1]).max().item() / matrix.shape[-1]
