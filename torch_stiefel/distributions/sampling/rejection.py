"""Vectorised rejection sampling that always ends, and the choice between it and Gibbs sweeps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_stiefel._utils.warnings import ApproximationWarning, warn

# Takes the row of the parameters to use for each proposal; gives proposals and log acceptances.
Proposer = Callable[[Tensor], tuple[Tensor, Tensor]]

SAMPLERS = ("auto", "rejection", "gibbs")
MOST_SWEEPS = 10**5
# Past this, the spread of a draw is lost in the rounding of its mode.
LARGEST_PARAMETER = 1e24
# Rejection is chosen when it costs about as much as the sweeps, or little in all.
_GOOD_ACCEPTANCE = 0.01
_AFFORDABLE_ENTRIES = 5e6
_MOST_ENTRIES = 2e10
_ENTRIES_AT_ONCE = 2**18
_PATIENCE = 50


def require_drawable(*parameters: Tensor | None) -> None:
    """Refuse parameters for which no proposal would ever be accepted."""
    if not all(x is None or bool((x.abs() <= LARGEST_PARAMETER).all()) for x in parameters):
        raise ValueError(
            f"Cannot draw: a parameter is NaN, infinite or above {LARGEST_PARAMETER:g} in size. "
            "If it is being fitted, the fit has diverged."
        )


def take(parameter: Tensor, rows: Tensor) -> Tensor:
    """parameter[rows], or its only row, which then broadcasts."""
    return parameter if len(parameter) == 1 else parameter[rows]


def is_accepted(log_acceptance: Tensor) -> Tensor:
    """Toss a coin for each log probability."""
    return torch.rand_like(log_acceptance) < log_acceptance.exp()


def rejection_sample(
    propose: Proposer, acceptance: Tensor, count: int, shape: tuple[int, ...]
) -> Tensor:
    """Exact draws of shape (count, rows, *shape).

    Args:
        propose: The proposal, for any list of rows.
        acceptance: Shape (rows,): a guess at each acceptance rate, which only sizes the batches.
        count: Draws for each row.
        shape: The shape of one draw.
    """
    draws = acceptance.new_empty(count, len(acceptance), *shape)
    filled = torch.zeros_like(acceptance, dtype=torch.long)
    at_once = max(1, _ENTRIES_AT_ONCE // math.prod(shape))
    budget = _PATIENCE * float(((count + 20) / acceptance).sum())
    while (filled < count).any():
        if budget < 0:
            raise RuntimeError(
                f"Rejection sampling accepts over {_PATIENCE} times too rarely for these "
                'parameters. For frames with several columns, pass sampler="gibbs".'
            )
        needed = count - filled
        wanted = ((needed + 2 * needed.double().sqrt()) / acceptance).ceil().clamp(max=at_once)
        ends = wanted.long().cumsum(0).clamp(max=at_once)
        sizes = ends.diff(prepend=ends.new_zeros(1))
        rows = sizes.new_zeros(int(sizes)) if len(sizes) == 1 else torch.repeat_interleave(sizes)
        budget -= len(rows)
        proposals, log_acceptance = propose(rows)
        kept = is_accepted(log_acceptance).nonzero().squeeze(-1)
        if len(filled) == 1:
            kept, start = kept[: int(needed)], int(filled)
            draws[start : start + len(kept), 0] = proposals[kept]
            filled += len(kept)
            continue
        rows = rows[kept]
        gained = torch.bincount(rows, minlength=len(filled))
        slots = (
            torch.arange(len(rows), device=rows.device) + (filled - gained.cumsum(0) + gained)[rows]
        )
        fits = slots < count
        draws[slots[fits], rows[fits]] = proposals[kept[fits]]
        filled = (filled + gained).clamp(max=count)
    return draws


def draw_or_sweep(
    draw_exactly: Callable[[Tensor], Tensor],
    run_chains: Callable[[Tensor], Tensor],
    acceptance: Tensor,
    count: int,
    shape: tuple[int, int],
    sampler: str,
) -> Tensor:
    """Draws (count, rows, n, p): exact for the rows that afford it, else by `run_chains`.

    Both take a list of rows. `draw_exactly` gives `count` draws of each, and `run_chains` one.
    """
    entries = count * len(acceptance) * math.prod(shape)
    if sampler == "rejection":
        exact = torch.ones_like(acceptance, dtype=torch.bool)
        if (entries > _MOST_ENTRIES * acceptance).any():
            raise ValueError(
                f"Rejection would accept about {float(acceptance.min()):.1g} of its proposals, too "
                'few to finish. Pass sampler="gibbs" for approximate draws.'
            )
    else:
        exact = acceptance >= min(_GOOD_ACCEPTANCE, entries / _AFFORDABLE_ENTRIES)
        exact &= sampler == "auto"
    if exact.all():
        return draw_exactly(torch.arange(len(exact), device=exact.device))
    if sampler == "auto":
        warn(
            "These draws are approximate: each ends its own short Gibbs chain, because exact "
            "rejection sampling would accept too rarely. Raise num_sweeps for longer chains, or "
            'pass sampler="gibbs" to choose this without a warning.',
            ApproximationWarning,
        )
    draws = acceptance.new_empty(count, len(acceptance), *shape)
    easy, hard = exact.nonzero().squeeze(-1), (~exact).nonzero().squeeze(-1)
    if len(easy):
        draws[:, easy] = draw_exactly(easy)
    if count:
        chunks = hard.repeat(count).split(max(1, _ENTRIES_AT_ONCE // math.prod(shape)))
        draws[:, hard] = torch.cat([run_chains(rows) for rows in chunks]).view(count, -1, *shape)
    return draws
