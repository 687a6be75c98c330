"""Factorisations and sums in forms that suit an accelerator. On the CPU they are torch's own.

On CUDA, torch loops over a batch for QR, and for an SVD past 32 rows or columns. Its `eigh` fails
on a large batch, and its `index_add_` adds in an order that varies from run to run.
"""

import torch
from torch import Tensor

_LARGEST_BATCHED_SVD = 32
_MOST_FOR_EIGH = 2**14  # cuSOLVER is reported to refuse about twice as many.
_MATRICES_PER_REFLECTION = 4  # A reflection of the whole batch takes about as long as this many.


def qr(matrices: Tensor, complete: bool = False) -> tuple[Tensor, Tensor]:
    """`torch.linalg.qr` of (..., n, p): Q is (..., n, n) if `complete`, and otherwise thin."""
    if not _is_worth_reflecting(matrices):
        frame, triangle = torch.linalg.qr(matrices, mode="complete" if complete else "reduced")
        return frame, triangle
    n, p = matrices.shape[-2:]
    tiny = torch.finfo(matrices.dtype).tiny
    scale = matrices.detach().abs().amax((-2, -1), keepdim=True).clamp(min=tiny)
    identity = torch.eye(n, n if complete else min(n, p), dtype=scale.dtype, device=scale.device)
    triangle, normals = matrices / scale, []
    for j in range(min(p, n - 1)):
        column = torch.nn.functional.pad(triangle[..., j:, j : j + 1], (0, 0, j, 0))
        length = torch.linalg.vector_norm(column, dim=-2, keepdim=True)
        # The unit vector first, so that nothing underflows in a column that is nearly zero.
        column = torch.where(length > tiny**0.25, column / length.clamp(min=tiny**0.25), 0)
        axis = identity[:, j : j + 1]
        normal = column + torch.where(column[..., j : j + 1, :] < 0, -axis, axis)
        normals.append(normal / torch.linalg.vector_norm(normal, dim=-2, keepdim=True))
        triangle = _reflected(triangle, normals[-1])
    frame = identity.expand(*matrices.shape[:-2], -1, -1)
    for normal in reversed(normals):
        frame = _reflected(frame, normal)
    return frame, scale * triangle[..., : frame.shape[-1], :].triu()


def svd(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin `torch.linalg.svd` of (..., n, p)."""
    if not _is_worth_shrinking(matrices):
        left, values, right = torch.linalg.svd(matrices, full_matrices=False)
        return left, values, right
    if matrices.shape[-2] < matrices.shape[-1]:
        left, values, right = svd(matrices.mT)
        return right.mT, values, left.mT
    frame, triangle = qr(matrices)
    left, values, right = torch.linalg.svd(triangle)
    return frame @ left, values, right


def svdvals(matrices: Tensor) -> Tensor:
    """`torch.linalg.svdvals` of (..., n, p)."""
    if _is_worth_shrinking(matrices):
        matrices = qr(matrices if matrices.shape[-2] > matrices.shape[-1] else matrices.mT)[1]
    return torch.linalg.svdvals(matrices)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of (..., n, n), for a batch of any size."""
    if not _is_too_many(matrices):
        values, vectors = torch.linalg.eigh(matrices)
        return values, vectors
    pieces = map(torch.linalg.eigh, matrices.flatten(0, -3).split(_MOST_FOR_EIGH))
    values, vectors = map(torch.cat, zip(*pieces, strict=True))
    return values.view(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def eigvalsh(matrices: Tensor) -> Tensor:
    """`torch.linalg.eigvalsh` of (..., n, n), for a batch of any size."""
    return eigh(matrices)[0] if _is_too_many(matrices) else torch.linalg.eigvalsh(matrices)


def add_at_(total: Tensor, dim: int, index: Tensor, terms: Tensor) -> Tensor:
    """`total.index_add_(dim, index, terms)`, with the same rounding in every run."""
    if total.is_cpu:
        return total.index_add_(dim, index, terms)
    # This one sorts the indices first.
    total.movedim(dim, 0).index_put_((index,), terms.movedim(dim, 0), accumulate=True)
    return total


def _reflected(matrices: Tensor, normal: Tensor) -> Tensor:
    return torch.addcmul(matrices, normal, (normal * matrices).sum(-2, keepdim=True), value=-2)


def _is_worth_reflecting(matrices: Tensor) -> bool:
    if matrices.is_cpu:
        return False
    return 0 < _MATRICES_PER_REFLECTION * min(matrices.shape[-2:]) < matrices.shape[:-2].numel()


def _is_worth_shrinking(matrices: Tensor) -> bool:
    shape = matrices.shape[-2:]
    return _is_worth_reflecting(matrices) and min(shape) <= _LARGEST_BATCHED_SVD < max(shape)


def _is_too_many(matrices: Tensor) -> bool:
    return not matrices.is_cpu and matrices.shape[:-2].numel() > _MOST_FOR_EIGH
