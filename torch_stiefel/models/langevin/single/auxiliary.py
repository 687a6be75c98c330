"""The auxiliary variables that cancel the normaliser (Rao, Lin and Dunson, sections 4.3 and 4.4).

Only the diagonal of GᵀX matters, whose distribution is the same for every G, so draws take G = I.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_stiefel.distributions.sampling.langevin import (
    choose_envelope,
    expected_acceptance,
    log_acceptance,
    propose,
)
from torch_stiefel.distributions.sampling.rejection import is_accepted
from torch_stiefel.geometry.batched import add_at_
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.models.langevin.family import Family, distribution_type
from torch_stiefel.special._exact import canonical
from torch_stiefel.special.bessel import log_sphere_normalizer

_ENTRIES_AT_ONCE = 2**20
# In one iteration, over all chains: about ten seconds of work, or a gigabyte if all were kept.
_MOST_ENTRIES = 2**27


def _check_affordable(rates: Tensor, entries: int, count: int) -> None:
    """Refuse if `count` exact draws of so many entries cost too much at these acceptance rates."""
    acceptance = float(rates.min())
    if count * entries > _MOST_ENTRIES * acceptance:
        raise ValueError(
            f"Each iteration needs {count} exact draws a chain, and the rejection sampler accepts "
            f"about {acceptance:.1g} of its proposals at these concentrations, so it would not "
            'finish. Use method="hmc" or "asymptotic", whose costs do not depend on either.'
        )


def simulated_alignment(concentration: Tensor, family: Family, count: int) -> Tensor:
    """The diagonal of GᵀΣX for `count` exact draws at each κ (chains, p)."""
    n = family.n
    ordered = canonical(concentration if family.special else concentration.abs())
    rates = choose_envelope(ordered.double(), n, family.special)[1]
    _check_affordable(rates, n * concentration.numel(), count)
    base = identity_like(concentration, n, concentration.shape[-1])
    distribution = distribution_type(family.special)(
        base * concentration.unsqueeze(-2), sampler="rejection"
    )
    batch = max(1, _ENTRIES_AT_ONCE // (n * concentration.numel()))
    sums = [
        distribution.sample((min(batch, count - done),)).sum(0) for done in range(0, count, batch)
    ]
    return torch.stack(sums).sum(0).diagonal(0, -2, -1)


def rejected_proposals(concentration: Tensor, n: int, count: int) -> tuple[Tensor, Tensor]:
    """What Hoff's sampler rejects before its `count`-th acceptance at each κ (chains, p).

    Returns:
        The frames (R, n, p) and the chain (R,) to which each belongs.
    """
    rates = expected_acceptance(concentration, n)
    _check_affordable(rates, n * concentration.numel(), count)
    chains, p = concentration.shape
    base, kappa = identity_like(concentration, n, p), concentration.unsqueeze(1)
    rate = float(rates.min())
    needed = torch.full((chains, 1), count, device=concentration.device)
    frames, owners, budget = [], [], 20 * _MOST_ENTRIES
    while (most := int(needed.max())) > 0:
        size = math.ceil((most + 2 * most**0.5) / rate)
        size = max(1, min(size, _ENTRIES_AT_ONCE // (chains * n * p)))
        if (budget := budget - size * chains * n * p) < 0:
            raise RuntimeError('The rejection sampler accepts too rarely. Use method="hmc".')
        proposals = propose(base, kappa.expand(chains, size, p))
        accepted = is_accepted(log_acceptance(proposals, base, kappa))
        kept = (~accepted & (accepted.cumsum(1) < needed)).nonzero(as_tuple=True)
        frames.append(proposals[kept])
        owners.append(kept[0])
        needed = needed - accepted.sum(1, keepdim=True)
    return torch.cat(frames), torch.cat(owners)


def augmented_normalizer(
    concentration: Tensor, n: int, count: int, order: Tensor
) -> Callable[[Tensor], Tensor]:
    """Draw the rejected proposals at κ (chains, p); give what then stands for N log Z(κ).

    The proposals take the columns in `order`, which must not depend on κ.
    """
    rejected, owners = rejected_proposals(concentration[:, order], n, count)
    chains = len(concentration)
    diagonals = add_at_(torch.zeros_like(concentration), 0, owners, rejected.diagonal(0, -2, -1))
    proposed = count + torch.bincount(owners, minlength=chains)
    # What is left of each column of I once a proposal's earlier columns are projected out. It does
    # not depend on κ, so unlike `log_acceptance` this finds it once.
    used = rejected[:, : rejected.shape[-1]].tril(-1).square().sum(-1).clamp(max=1)
    remaining = (1 - used).sqrt()
    lost = used / (1 + remaining)

    def normalizer(kappa: Tensor) -> Tensor:
        kappa = kappa[:, order]
        theirs = kappa[owners]
        bound, shortfall = kappa.sum(-1), (theirs * lost).sum(-1)
        for i, column in enumerate(torch.cat([kappa, theirs * remaining]).unbind(-1)):
            terms = _ScaledSphereNormalizer.apply(column if i else column[:chains], n - i)
            bound = bound + terms[:chains]
            if i:
                shortfall = shortfall + terms[owners] - terms[chains:]
        total = proposed * bound - (kappa * diagonals).sum(-1)
        return add_at_(total, 0, owners, -shortfall.expm1().log())

    return normalizer


class _ScaledSphereNormalizer(torch.autograd.Function):
    """With its derivative as a ratio of Bessel functions, which is cheaper than tracing it."""

    @staticmethod
    def forward(ctx: Any, kappa: Tensor, n: int) -> Tensor:
        value = log_sphere_normalizer(kappa, n, scaled=True)
        ctx.save_for_backward(kappa, value)
        ctx.n = n
        return value

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor, None]:
        kappa, value = ctx.saved_tensors
        ratio = (log_sphere_normalizer(kappa, ctx.n + 2, scaled=True) - value).exp()
        return incoming * (kappa / ctx.n * ratio - 1), None
