"""The exact matrix Bingham normaliser, by a recurrence over the tuples w of p distinct rows.

With s(w) = Σⱼ bⱼ a[wⱼ], Z is the mean of Φ = Σₘ φₘ, where φ₀ = 1 and φₘ = (m + L)⁻¹ (s φₘ₋₁). Here
L f is half the sum of f − f∘swap over all swaps of two rows. The gradient of log Z is the mean of
the gradient of s, weighted by Φ. Along a ray, Φ(ts) solves the same kind of system as in `_flow`.

Everything here is analytic in a and b, and accepts complex values.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise, permutations

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._upstream.autograd import has_values, runs_while_tracing
from torch_stiefel._utils.warnings import ApproximationWarning, warn
from torch_stiefel.geometry.batched import add_at_
from torch_stiefel.special import _flow
from torch_stiefel.special._operator import HANDOVER, define_normalizer

# Limits on nᵖ, on nᵖp² times the count of terms, and on that count: each is a few seconds' work.
_LARGEST_GRID = 10**6
_SERIES_WORK = 5e8
_WIDEST_SERIES = 2e4
_SERIES_ENTRIES = 2**16
_RESCALE_EVERY = 48
_ROWS_REMEMBERED = 256


def exact_reach(n: int, p: int) -> float:
    """The widest range of the exponent for which the normaliser is exact, for 1 < p < n."""
    if n**p > _LARGEST_GRID:
        return 0.0
    if math.perm(n, p) <= _flow.MOST_UNKNOWNS:
        return math.inf
    return min(_SERIES_WORK / (n**p * p**2), _WIDEST_SERIES)


@runs_while_tracing
def warn_approximate(n: int, p: int) -> None:
    """Say that the saddlepoint approximation is used."""
    reach = exact_reach(n, p)
    cause = f"an exponent that ranges over more than {reach:.0f}" if reach else "this many columns"
    warn(
        f"The matrix Bingham normaliser for {n} rows and {cause} is a saddlepoint approximation, "
        'whose error the manual tabulates. Ask for "saddlepoint" by name to use it without this '
        "warning.",
        ApproximationWarning,
    )


@lru_cache(maxsize=8)
def _distinct(n: int, p: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The tuples (N, p), and where each lies in a flattened array with p axes of length n."""
    tuples = np.array(list(permutations(range(n), p)))
    places = np.ravel_multi_index(tuple(tuples.T), (n,) * p)
    return torch.tensor(tuples, device=device), torch.tensor(places, device=device)


def _on_grid(f: Tensor, n: int, p: int) -> Tensor:
    """From (rows, N) to (rows, n, …, n), with zeros where a tuple repeats a row."""
    grid = f.new_zeros(len(f), n**p).index_copy_(1, _distinct(n, p, f.device)[1], f)
    return grid.view(-1, *(n,) * p)


def _off_grid(grid: Tensor) -> Tensor:
    return grid.flatten(1)[:, _distinct(grid.shape[-1], grid.dim() - 1, grid.device)[1]]


def _twice_shifted(grid: Tensor, shift: float) -> Tensor:
    """2 (shift − L) f, right only at the tuples of distinct rows."""
    n, p = grid.shape[-1], grid.dim() - 1
    diagonal = p * (n - p + 1) + math.comb(p, 2)
    result = torch.add(grid.sum(1, keepdim=True), grid, alpha=2 * shift - diagonal)
    for j in range(2, p + 1):
        result += grid.sum(j, keepdim=True)
        for k in range(1, j):
            result += grid.transpose(j, k)
    return result


def _partitions(total: int, largest: int) -> Iterator[tuple[int, ...]]:
    if total == 0:
        yield ()
    for first in range(1, min(total, largest) + 1):
        yield from ((first, *rest) for rest in _partitions(total - first, first))


def laplacian_eigenvalues(n: int, p: int) -> list[float]:
    """One for each partition of n whose first part is at least n − p, from its cells' contents."""
    shapes = [(n - k, *rest) for k in range(p + 1) for rest in _partitions(k, n - k)]
    contents = {sum(math.comb(size, 2) - i * size for i, size in enumerate(one)) for one in shapes}
    return sorted((math.comb(n, 2) - content) / 2 for content in contents)


@lru_cache(maxsize=8)
def _laplacian(n: int, p: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """L as an N × N matrix, its eigenvalues and its eigenvectors."""
    identity = torch.eye(math.perm(n, p), dtype=torch.float64, device="cpu")
    matrix = _off_grid(_twice_shifted(_on_grid(identity, n, p), 0.0)) / -2
    values, vectors = torch.linalg.eigh(matrix)
    return matrix.to(device), ((2 * values).round() / 2).to(device), vectors.to(device)


def _count_terms(spread: Tensor) -> Tensor:
    """The terms are a mixture of Poisson weights whose means are at most the exponent's range."""
    return spread + 8 * spread.sqrt() + 12


def _sum_series(
    first: Tensor, following: Callable[[Tensor, int], Tensor], count: int
) -> tuple[Tensor, Tensor]:
    """The sum of terms (rows, ...) as the log of a scale (rows,) and what is left."""
    term, total, log_scale = first.clone(), first.clone(), first.new_zeros(len(first))
    for m in range(1, count + 1):
        term = following(term, m)
        total += term
        if m % _RESCALE_EVERY == 0:
            scale = total.sum(tuple(range(1, total.dim())), keepdim=True)
            log_scale += scale.flatten().log()
            term, total = term / scale, total / scale
    return log_scale, total


def _by_series(s: Tensor, x: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """log Z (rows,) and Φ up to a factor (rows, N), for the exponents s (rows, N) of x."""
    p, least = x.shape[-1] - n, s.real.amin(-1)
    s = s - least.unsqueeze(-1)  # Every term is then positive.
    count = math.ceil(_count_terms(s.real.max()))
    if s.shape[-1] <= _flow.MOST_UNKNOWNS:
        _, values, vectors = _laplacian(n, p, s.device)
        vectors, inverse = vectors.to(s.dtype), vectors.mT.to(s.dtype)

        def in_eigenbasis(term: Tensor, m: int) -> Tensor:
            return (term.mul_(s) @ vectors).div_(values + m) @ inverse

        log_scale, total = _sum_series(torch.ones_like(s), in_eigenbasis, count)
    else:
        exponents, mask = _on_grid(s, n, p), _on_grid(torch.ones_like(s), n, p)
        levels = laplacian_eigenvalues(n, p)

        def by_polynomial(term: Tensor, m: int) -> Tensor:
            """(m + L)⁻¹ is a polynomial in L, here in Newton's form at its few eigenvalues."""
            piece, factor = term.mul_(exponents).div_(m), 1.0
            for lower, upper in pairwise(levels):
                piece = _twice_shifted(piece, lower).mul_(mask)
                factor /= 2 * (m + upper)
                term.add_(piece, alpha=factor)
            return term

        log_scale, total = _sum_series(mask, by_polynomial, count)
        total = _off_grid(total)
    return least + log_scale + total.mean(-1).log(), total


def _by_flow(s: Tensor, x: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """As `_by_series`, at a cost that grows with the logarithm of the range."""
    top = s.real.amax(-1, keepdim=True)
    span = ((top - s.real.amin(-1, keepdim=True)) / _flow.START).log()
    value, start = _by_series((s - top) * (-span).exp(), x, n)
    gaps = pair_gaps(x.real[:, :n], x.real[:, n:]).flatten(1)[:, None, None, :]

    def decay_rate(t: Tensor) -> Tensor:
        """Each pair of rows holds an energy that rises to 1/2, and is counted twice here."""
        scaled = gaps * t.unsqueeze(-1)
        return (scaled / torch.hypot(scaled, scaled.new_full((), n / 2))).sum(-1) / 4

    laplacian = _laplacian(n, x.shape[-1] - n, s.device)[0]
    gain, end = _flow.follow(
        start / start.sum(-1, keepdim=True), top - s, laplacian, span, decay_rate
    )
    return top.squeeze(-1) + value + gain, end


def pair_gaps(eigenvalues: Tensor, weights: Tensor) -> Tensor:
    """(aᵢ − aⱼ)(bᵢ − bⱼ) ≥ 0, shaped (..., n, n), with a and the zero-padded b both sorted."""
    padded = torch.nn.functional.pad(weights, (0, eigenvalues.shape[-1] - weights.shape[-1]))
    a, b = eigenvalues.sort().values, padded.sort().values
    return (a.unsqueeze(-1) - a.unsqueeze(-2)) * (b.unsqueeze(-1) - b.unsqueeze(-2))


def exponent_range(eigenvalues: Tensor, weights: Tensor) -> Tensor:
    """The largest value of Σ aᵢbⱼQᵢⱼ² less the least: those of the sorted and reversed pairings."""
    padded = torch.nn.functional.pad(weights, (0, eigenvalues.shape[-1] - weights.shape[-1]))
    a = eigenvalues.sort().values
    return ((a - a.flip(-1)) * padded.sort().values).sum(-1)


def _with_gradient(method: Callable, x: Tensor, n: int) -> tuple[Tensor, Tensor]:
    tuples = _distinct(n, x.shape[-1] - n, x.device)[0]
    picked, weights = x[:, tuples], x[:, None, n:]
    value, shares = method((picked * weights).sum(-1), x, n)
    shares = (shares / shares.sum(-1, keepdim=True)).unsqueeze(-1)
    by_row = add_at_(torch.zeros_like(x[:, :n]), 1, tuples.flatten(), (shares * weights).flatten(1))
    return value, torch.cat([by_row, (shares * picked).sum(1)], -1)


def _solve_rows(flat: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Rows that are not finite give NaN. Rows past the handover give zero, for the caller."""
    p = flat.shape[-1] - n
    size, reach, series_rows = math.perm(n, p), exact_reach(n, p), max(1, _SERIES_ENTRIES // n**p)
    spread = exponent_range(flat.real[:, :n], flat.real[:, n:])
    if reach < math.inf:
        use_series = spread < HANDOVER * reach
    else:
        use_series = _count_terms(spread) <= _flow.terms_worth_a_flow(size)
    if 0 < len(flat) <= series_rows and use_series.all():
        return _with_gradient(_by_series, flat, n)
    value = (spread * 0).to(flat.dtype)
    gradient = value.unsqueeze(-1).repeat(1, n + p)
    methods = [(_by_series, use_series, series_rows)]
    if reach == math.inf:
        methods.append((_by_flow, ~use_series & spread.isfinite(), _flow.rows_at_once(size)))
    for method, chosen, at_once in methods:
        for rows in _flow.similar_rows(chosen, spread, at_once):
            value[rows], gradient[rows] = _with_gradient(method, flat[rows], n)
    return value, gradient


@lru_cache(maxsize=8)
def _remembered(rows: tuple[tuple[float, ...], ...], n: int) -> tuple[Tensor, Tensor]:
    return _solve_rows(torch.tensor(rows, dtype=torch.float64, device="cpu"), n)


def _solve(parameters: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """log Z (...) and its gradient, for the n eigenvalues and then the weights, (..., n + p)."""
    flat = parameters.reshape(-1, parameters.shape[-1])
    p = flat.shape[-1] - n
    if (reach := exact_reach(n, p)) < math.inf:
        spread = exponent_range(flat.real[:, :n], flat.real[:, n:])
        if ((spread > reach) & spread.isfinite()).any():
            warn_approximate(n, p)
    if (
        0 < len(flat) <= _ROWS_REMEMBERED
        and flat.is_cpu
        and has_values(flat)
        and not flat.is_complex()
    ):
        # A model builds its fixed prior anew at every run.
        rows = tuple(map(tuple, flat.tolist()))
        value, gradient = (one.clone() for one in _remembered(rows, n))
    else:
        value, gradient = _solve_rows(flat, n)
    return value.view(parameters.shape[:-1]), gradient.view(parameters.shape)


define_normalizer("bingham", "parameters", "int n", _solve)
