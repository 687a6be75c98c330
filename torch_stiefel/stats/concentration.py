"""The likelihood equations for matrix Langevin and matrix Fisher concentrations."""

from torch import Tensor

from torch_stiefel.special._approximate import asymptotic
from torch_stiefel.special.langevin import log_normalizer
from torch_stiefel.stats.newton import Solution, match_moments

# Closer than this to the boundary, rounding leaves the concentration fewer than three digits.
_BOUNDARY = 1e-12


def check_interior(values: Tensor, special: bool) -> None:
    """Refuse singular values of the mean for which the likelihood has no maximum."""
    if values[-1] > 1 - _BOUNDARY:
        cause = "The observations are all identical"
    elif values[0] > 1 - _BOUNDARY:
        cause = "The observations agree exactly in one direction"
    elif special and len(values) > 2 and values.sum() - 2 * values[-1] > len(values) - 2 - 1e-12:
        cause = "The rotations are too few, or too alike, to vary in every direction"
    else:
        return
    raise ValueError(
        f"{cause}, so the maximum likelihood concentration is infinite. Add observations, or use "
        "LangevinModel, whose prior keeps it finite."
    )


def solve_concentration(values: Tensor, n: int, special: bool, large: bool = False) -> Solution:
    """The κ whose mean has these singular values, shaped (..., p); asymptotically if `large`."""
    p = values.shape[-1]
    # Right as κ → 0 and, for equal values, as κ → ∞.
    start = values * (n - (p + 1) / 2 * values.square()) / (1 - values.square())
    if large:
        return match_moments(lambda kappa: asymptotic(kappa, n), values, start.abs() + 1e-3)
    return match_moments(lambda kappa: log_normalizer(kappa, n, special), values, start)
