"""The normaliser of the matrix Bingham distribution."""

import math

import torch
from torch import Tensor

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_choice, check_dimensions, check_real
from torch_stiefel.special._column_pairs import saddlepoint
from torch_stiefel.special._operator import exact_normalizer, hand_over
from torch_stiefel.special._tuples import exact_reach, exponent_range, warn_approximate
from torch_stiefel.special.bingham import log_bingham_normalizer

METHODS = ("auto", "saddlepoint")


@takes_arrays
def log_matrix_bingham_normalizer(
    eigenvalues: Tensor, weights: Tensor, *, method: str = "auto"
) -> Tensor:
    """log E exp(Σ aᵢbⱼQᵢⱼ²) for a uniform n × p frame Q, which is log ₀F₀(a, b).

    The gradient in aᵢ is Σⱼ bⱼ E Qᵢⱼ², and that in bⱼ is Σᵢ aᵢ E Qᵢⱼ².

    Args:
        eigenvalues: a, of shape (..., n); of any sign and order, ties included.
        weights: b, of shape (..., p) with p ≤ n; likewise. Batch shapes broadcast.
        method: `"auto"` is always exact for p = 1, and up to 16 × 2, 7 × 3 and 5 × 5. For other
            shapes with nᵖ ≤ 10⁶ it is exact while the range of the exponent over all frames is at
            most 20000 and at most 5e8 / (p² nᵖ); a square frame counts as p = n − 1. Past that it
            moves smoothly to `"saddlepoint"`, with an `ApproximationWarning`. That costs O(np²),
            and the manual tabulates its error.

    Returns:
        Shape (...), computed in float64. It has two derivatives and works under `torch.func`.
        Where a parameter is not finite, neither is the result.
    """
    check_choice("method", method, METHODS)
    for name, value, size in [("eigenvalues", eigenvalues, "n"), ("weights", weights, "p")]:
        check_real(name, value)
        if value.dim() == 0:
            raise ValueError(f"{name} must have shape (..., {size}), but is a single number.")
    n, p = eigenvalues.shape[-1], weights.shape[-1]
    check_dimensions(n, p)
    batch = torch.broadcast_shapes(eigenvalues.shape[:-1], weights.shape[:-1])
    a, b = eigenvalues.double().expand(*batch, n), weights.double().expand(*batch, p)
    if p == n > 1:
        # The squares in each row sum to 1, so the least weight can be taken off every column.
        b = b.sort().values
        value = b[..., 0] * a.sum(-1) + _on_tall_frames(a, b[..., 1:] - b[..., :1], method)
    else:
        value = _on_tall_frames(a, b, method)
    return value.to(torch.promote_types(eigenvalues.dtype, weights.dtype))


def _on_tall_frames(a: Tensor, b: Tensor, method: str) -> Tensor:
    n, p = a.shape[-1], b.shape[-1]
    if p == 1:
        return log_bingham_normalizer(a * b)
    if method == "saddlepoint":
        return saddlepoint(a, b)
    reach = exact_reach(n, p)
    if reach == 0:
        warn_approximate(n, p)
        return saddlepoint(a, b)
    exact = exact_normalizer("bingham", torch.cat([a, b], -1), n)
    if reach == math.inf:
        return exact
    share = exponent_range(a, b) / reach
    if has_values(share) and (share <= 1).all():
        return exact
    return hand_over(exact, saddlepoint(a, b), share)
