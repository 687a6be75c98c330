"""The entries of a sparse tensor before repeated ones are summed."""

from torch import Tensor


def listed_entries(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Indices (2, entries) and values. The public accessors insist on summing first."""
    entries = matrix.to_sparse_coo()
    return entries._indices(), entries._values()
