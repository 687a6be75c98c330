"""The power series of the matrix Langevin normaliser, by a recurrence over subsets of columns.

Φ[S] = E[det(Q[S, S]) exp(Σ κᵢQᵢᵢ)] has terms φₘ[S] = Σᵢ κᵢ φₘ₋₁[S△i] / (m + |S|(n − |S|)).
A subset is an index whose bit i says whether it holds column i. On SO(n) a subset and its
complement have the same minor, so the last column needs no bit and toggling it flips all others.

Everything here is analytic in κ and accepts complex κ, which is how second derivatives are taken.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

_RESCALE_EVERY = 48
_DENSE_BITS = 4


def count_bits(p: int, special: bool) -> int:
    """The recurrence runs over 2 ** count_bits subsets."""
    return p - special


@lru_cache(maxsize=64)
def membership(bits: int, device: torch.device) -> Tensor:
    """Shape (2 ** bits, bits): 1.0 where the subset holds the column."""
    subsets = torch.arange(2**bits, device=device).unsqueeze(-1)
    return ((subsets >> torch.arange(bits, device=device)) & 1).double()


@lru_cache(maxsize=64)
def damping(n: int, bits: int, device: torch.device) -> Tensor:
    """|S|(n − |S|) for every subset."""
    sizes = membership(bits, device).sum(-1)
    return sizes * (n - sizes)


@lru_cache(maxsize=64)
def _toggles(bits: int, device: torch.device) -> Tensor:
    """Shape (bits, 4 ** bits): the flattened permutation matrix that toggles each column."""
    subsets = torch.arange(2**bits, device=device)
    differences = (subsets.unsqueeze(-1) ^ subsets).flatten()
    return (differences == 1 << torch.arange(bits, device=device).unsqueeze(-1)).double()


@lru_cache(maxsize=64)
def _singletons(p: int, special: bool, device: torch.device) -> Tensor:
    """The subset that stands for each single column."""
    bits = count_bits(p, special)
    return (1 << torch.arange(p, device=device)).clamp(max=2**bits - 1)


def _toggle_matrix(kappa: Tensor) -> Tensor:
    bits = kappa.shape[-1]
    return (kappa @ _toggles(bits, kappa.device).to(kappa.dtype)).view(-1, 2**bits, 2**bits)


def count_terms(kappa: Tensor, n: int) -> Tensor:
    """How many terms leave a relative tail near 1e-15, for each row of real κ (rows, p).

    As weights on the degree m, the terms have mean κ · ∇log Z, which a bound on Bessel ratios
    caps. Their tail is lighter than a Poisson's of mean Σκ, and than twice a Poisson's of half
    their own mean.
    """
    size, half = kappa.abs(), (n - kappa.shape[-1]) / 2
    total = size.sum(-1)
    terms = total + 8 * total.sqrt() + 12
    if half == 0:
        return terms
    mean = (size.square() / (half + (half**2 + size.square()).sqrt())).sum(-1)
    return terms.minimum(mean + 8 * (2 * mean).sqrt() + 22)


def sum_series(kappa: Tensor, n: int, special: bool) -> tuple[Tensor, Tensor]:
    """log Z (rows,) and Φ / Z (rows, subsets) for κ (rows, p), in the order of `canonical`."""
    rows, bits = len(kappa), count_bits(kappa.shape[-1], special)
    # Σ κᵢ toggleᵢ is a Kronecker sum: two small products with Φ laid out as a matrix.
    low = bits if bits <= _DENSE_BITS else bits // 2
    right = _toggle_matrix(kappa[:, :low])
    left = _toggle_matrix(kappa[:, low:bits]) if low < bits else None
    shape = (2 ** (bits - low), 2**low)
    log_scale = kappa.new_zeros(rows, 1, 1)
    if special:
        # With a negative κ the terms alternate. Those of exp(shift) Φ do not cancel.
        last = kappa[:, -1, None, None]
        shift = -2 * last.real.clamp(max=0)
        right.diagonal(dim1=1, dim2=2).add_(shift[:, 0])
        log_scale -= shift

    term = kappa.new_zeros(rows, *shape)
    term[:, 0, 0] = 1
    total = term.clone()
    offsets = damping(n, bits, kappa.device).view(shape)
    count = math.ceil(count_terms(kappa.real, n).max())
    degrees = torch.arange(1, count + 1, dtype=torch.float64, device=kappa.device)
    for block in degrees.view(-1, 1, 1).split(_RESCALE_EVERY):
        for weight in (block + offsets).reciprocal_().unbind():
            following = torch.bmm(term, right)
            if left is not None:
                following.baddbmm_(left, term)
            if special:
                following.addcmul_(last, term.flip(1, 2))
            term = following.mul_(weight)
            total.add_(term)
        scale = total[:, :1, :1].clone()
        log_scale += scale.log()
        term.div_(scale)
        total.div_(scale)
    return log_scale.view(rows), total.view(rows, -1)


def by_series(kappa: Tensor, n: int, special: bool) -> tuple[Tensor, Tensor]:
    """log Z (rows,) and its gradient (rows, p)."""
    value, minors = sum_series(kappa, n, special)
    return value, minors.index_select(1, _singletons(kappa.shape[-1], special, kappa.device))
