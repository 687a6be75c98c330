"""The rotation that turns a covariance matrix onto its principal axes."""

from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.dataframes import labels_of
from torch_stiefel._utils.labels import matching_order
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.geometry import batched
from torch_stiefel.geometry.observations import as_real_tensor


@full_precision
def principal_rotation(covariance: Any, *, reference: Any = None) -> Tensor:
    """The matrix T whose rows are the principal axes, so that T Σ Tᵀ is diagonal and descending.

    A covariance fixes each axis only up to its sign, and statistics of T depend on the choice. By
    default each row's largest entry is positive, except that the last row's sign makes det T = 1.

    Args:
        covariance: Symmetric matrices of shape (..., n, n) with distinct eigenvalues.
        reference: Matrices that broadcast to that shape. If given, each row instead takes the sign
            that brings it nearer to the same row here, and det T may be −1. A DataFrame's
            columns are matched to those of `covariance` by label.

    Returns:
        Orthogonal matrices of shape (..., n, n).
    """
    matrix = as_real_tensor(covariance, "covariance")
    if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"covariance must have shape (..., n, n), but has {tuple(matrix.shape)}.")
    rows_named, variables = labels_of(covariance, 0), labels_of(covariance, 1)
    if rows_named and variables and set(rows_named) == set(variables):
        matrix = matrix[matching_order(rows_named, "the rows", variables, "the columns")]
    scale = matrix.abs().amax((-2, -1), keepdim=True)
    if not ((matrix - matrix.mT).abs() <= 1e-3 * scale).all():
        raise ValueError("covariance must be finite and symmetric.")
    rows = batched.eigh(matrix)[1].flip(-1).mT
    if reference is not None:
        wanted = as_real_tensor(reference, "reference").to(rows)
        if variables and (theirs := labels_of(reference, 1)):
            wanted = wanted[:, matching_order(theirs, "reference", variables, "covariance")]
        agreement = (rows * wanted).sum(-1, keepdim=True)
        return torch.where(agreement < 0, -rows, rows)
    rows = rows * rows.take_along_dim(rows.abs().argmax(-1, keepdim=True), -1).sign()
    rows[..., -1, :] *= rows.det().sign().unsqueeze(-1)
    return rows
