"""The rotation that turns a covariance matrix onto its principal axes."""

from typing import Any

import torch
from torch import Tensor

from torch_stiefel.geometry.observations import as_real_tensor


def principal_rotation(covariance: Any, *, reference: Any = None) -> Tensor:
    """The matrix T whose rows are the principal axes, so that T Σ Tᵀ is diagonal and descending.

    A covariance fixes each axis only up to its sign, and statistics of T depend on the choice. By
    default each row's largest entry is positive, except that the last row's sign makes det T = 1.

    Args:
        covariance: Symmetric matrices of shape (..., n, n) with distinct eigenvalues.
        reference: Matrices that broadcast to that shape. If given, each row instead takes the sign
            that brings it nearer to the same row here, and det T may be −1.

    Returns:
        Orthogonal matrices of shape (..., n, n).
    """
    matrix = as_real_tensor(covariance, "covariance")
    if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"covariance must have shape (..., n, n), but has {tuple(matrix.shape)}.")
    scale = matrix.abs().amax((-2, -1), keepdim=True)
    if not ((matrix - matrix.mT).abs() <= 1e-3 * scale).all():
        raise ValueError("covariance must be finite and symmetric.")
    rows = torch.linalg.eigh(matrix).eigenvectors.flip(-1).mT
    if reference is not None:
        agreement = (rows * as_real_tensor(reference, "reference").to(rows)).sum(-1, keepdim=True)
        return torch.where(agreement < 0, -rows, rows)
    rows = rows * rows.take_along_dim(rows.abs().argmax(-1, keepdim=True), -1).sign()
    rows[..., -1, :] *= rows.det().sign().unsqueeze(-1)
    return rows
