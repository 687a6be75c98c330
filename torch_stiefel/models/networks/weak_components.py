"""What a variational fit says of components that it hardly uses, or not at all."""

import torch
from torch import Tensor

from torch_stiefel.geometry.batched import svdvals

# Shares of a column's squared length that lie in its mean.
_LEAST_SIGNAL, _FIRM_SIGNAL = 0.03, 0.6
LEAST_DRAWS = 8


def about_dead_components(draws: Tensor) -> list[str]:
    """From draws (count, n, rank). A component that is of no use spreads over the whole sphere."""
    n, rank = draws.shape[1:]
    is_faint = _signal(draws) < _LEAST_SIGNAL + 1.5 / n + 2 / len(draws)
    # Sorting mixes live columns of like scale, but leaves the angles between draws alone.
    cosines = svdvals(draws[:4].mT @ draws[4:LEAST_DRAWS]).mean(0)
    is_random = cosines < _LEAST_SIGNAL + 2 * (rank / n) ** 0.5
    if not (dead := int(torch.minimum(is_faint.sum(), is_random.sum()))):
        return []
    remedy = f"Lower the rank to {rank - dead}." if dead < rank else "Try HMC."
    return [
        f"{dead} of the {rank} components stayed dead: the fit found no direction for "
        f"them that the data support. {remedy}"
    ]


def about_weak_components(draws: Tensor) -> list[str]:
    """The exact posterior may let such a component vanish, which no Gaussian fit shows."""
    if not (weak := int((_signal(draws) < _FIRM_SIGNAL).sum())):
        return []
    return [
        f"The direction of {weak} of the {draws.shape[-1]} components is uncertain, so the "
        "intervals of their scales may be far too narrow. Confirm those by HMC."
    ]


def _signal(draws: Tensor) -> Tensor:
    return draws.mean(0).square().sum(0)
