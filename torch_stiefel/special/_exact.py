"""The exact matrix Langevin normaliser: its range, and the choice between series and flow."""

from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from torch_stiefel._upstream.autograd import runs_while_tracing
from torch_stiefel._utils.warnings import ApproximationWarning, warn
from torch_stiefel.special import _flow
from torch_stiefel.special._operator import HANDOVER, define_normalizer
from torch_stiefel.special._series import (
    by_series,
    count_bits,
    count_terms,
    damping,
    membership,
    sum_series,
)

# By count of bits: the Σκ up to which the series is used alone, where the flow is too large.
_SERIES_REACH = {9: 2e4, 10: 2e4, 11: 2e4, 12: 2e4, 13: 4e3, 14: 4e3, 15: 600.0, 16: 600.0}
# Past this, what log Z gains beyond κ itself is lost to rounding.
_SATURATED = 1e17
_SERIES_ENTRIES = 2**16


def exact_reach(p: int, special: bool) -> float:
    """The largest Σ|κ| for which the normaliser is exact."""
    bits = count_bits(p, special)
    return torch.inf if 2**bits <= _flow.MOST_UNKNOWNS else _SERIES_REACH.get(bits, 0.0)


@runs_while_tracing
def warn_approximate(p: int, special: bool) -> None:
    """Say that the saddlepoint approximation is used."""
    reach = exact_reach(p, special)
    cause = f"and concentrations that sum to over {reach:g}" if reach else "at any concentration"
    warn(
        f"The normaliser for {p} columns {cause} is a saddlepoint approximation, whose error "
        'the manual tabulates. Ask for "saddlepoint" by name to use it without this warning.',
        ApproximationWarning,
    )


def canonical(kappa: Tensor) -> Tensor:
    """The κ with the same normaliser on SO(n) that descends in size, with only its last signed."""
    ordered = kappa.gather(-1, kappa.detach().abs().argsort(dim=-1, descending=True))
    signs = 1 - 2 * (ordered < 0).to(kappa.dtype)
    return ordered * torch.cat([signs[..., :-1], signs[..., :-1].prod(-1, keepdim=True)], -1)


@lru_cache(maxsize=16)
def _system(
    n: int, bits: int, special: bool, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """The Hadamard matrix, L, and the matrix that takes κ to g."""
    members = membership(bits, device)
    hadamard = 1 - 2 * (members @ members.T % 2)
    generator = hadamard * damping(n, bits, device) @ hadamard / 2**bits
    if special:
        members = torch.cat([members, members.sum(-1, keepdim=True) % 2], -1)
    return hadamard, generator, 2 * members


def _decay_rate(kappa: Tensor, n: int, t: Tensor) -> Tensor:
    """Nearly −d log Σy / du at t (rows, steps, stages), as if columns were drawn one by one."""
    size = kappa.abs().sort(descending=True).values[:, None, None, :] * t.unsqueeze(-1)
    half = (n - 1 - torch.arange(kappa.shape[-1], dtype=t.dtype, device=t.device)) / 2
    return (2 * half * size / (half + size + torch.hypot(half, size) + 1e-300)).sum(-1)


def by_flow(kappa: Tensor, n: int, special: bool) -> tuple[Tensor, Tensor]:
    """log Z (rows,) and its gradient (rows, p), for real or complex κ with a large Σ|κ|.

    The unknowns are the Walsh–Hadamard transform of Φ(tκ) exp(−tΣκ).
    """
    bits = count_bits(kappa.shape[-1], special)
    hadamard, generator, to_rates = _system(n, bits, special, kappa.device)
    to_rates = to_rates.to(kappa.dtype)
    span = (kappa.real.abs().sum(-1, keepdim=True) / _flow.START).log()
    start = kappa * (-span).exp()
    value, minors = sum_series(start, n, special)
    y = minors @ hadamard.to(kappa.dtype) / 2**bits
    gain, y = _flow.follow(
        y, kappa @ to_rates.T, generator, span, lambda t: _decay_rate(kappa.real, n, t)
    )
    return value + (kappa - start).sum(-1) + gain, 1 - y @ to_rates


def _solve(kappa: Tensor, n: int, special: bool) -> tuple[Tensor, Tensor]:
    """Give each row of κ, non-negative or canonical, to the method that suits it.

    Rows that are not finite give NaN. Rows past the handover give zero, for the caller to replace.
    """
    p = kappa.shape[-1]
    bits, reach = count_bits(p, special), exact_reach(p, special)
    flat = kappa.reshape(-1, p)
    clipped = flat.real.clamp(-_SATURATED, _SATURATED)
    terms, total = count_terms(clipped, n), flat.real.abs().sum(-1)
    series_rows = max(1, _SERIES_ENTRIES >> bits)
    if reach == torch.inf:
        use_series = terms <= _flow.terms_worth_a_flow(2**bits)
    else:
        use_series = total < HANDOVER * reach
        if ((total > reach) & total.isfinite()).any():
            warn_approximate(p, special)
    if 0 < len(flat) <= series_rows and use_series.all():
        value, gradient = by_series(flat, n, special)
        return value.view(kappa.shape[:-1]), gradient.reshape(kappa.shape)

    value = (total * 0).to(kappa.dtype)
    gradient = value.unsqueeze(-1).repeat(1, p)
    bounded = torch.where(clipped == flat.real, flat, clipped)

    def fill(method: Callable[..., tuple[Tensor, Tensor]], chosen: Tensor, at_once: int) -> None:
        for rows in _flow.similar_rows(chosen, terms, at_once):
            value[rows], gradient[rows] = method(bounded[rows], n, special)
            value[rows] += (flat[rows] - bounded[rows]).sum(-1)

    fill(by_series, use_series, series_rows)
    if reach == torch.inf:
        fill(by_flow, ~use_series & total.isfinite(), _flow.rows_at_once(2**bits))
    return value.view(kappa.shape[:-1]), gradient.view(kappa.shape)


define_normalizer("langevin", "kappa", "int n, bool special", _solve)
