"""Whether a fast density gives what a slow one does, to within rounding.

A sampler sees only differences of log density, so those are compared, and the density's own size
excuses next to nothing. How much a model rounds cannot be told from its dtype, since sums cancel
and a float64 model may have float32 parts. So where the two differ, their rounding is measured.
"""

import contextlib
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torch_stiefel.infer.density.target import Target

Evaluate = Callable[[Tensor], Sequence[Tensor]]
Quantities = dict[str, Tensor]

_DENSITY, _GRADIENT = "log density", "gradient"
# Errors of this many nats change no probability by more than about as much.
_HARMLESS = {torch.float64: 1e-3, torch.float32: 1e-2}
_HARMLESS_SHARE = 0.01  # Of the range that an entry of a site or gradient spans over the positions.
# In units of a third difference, whose median is 3 standard deviations of the rounding. Entries are
# many, and each has its own.
_DENSITY_ROUNDINGS, _ENTRY_ROUNDINGS = 3, 16
_MOST_OWN_ROUNDING = 0.03  # In nats. A wrong density can look like a noisy one.
_NEAR_OVERFLOW = 1e30
_NUDGE = 0.05


def mismatch(
    fast: Evaluate,
    reference: Evaluate,
    positions: Tensor,
    *,
    count: int = 16,
    rows: int | None = None,
    gradients: bool = True,
    sites: Collection[str] = (),
    densities: Tensor | None = None,
) -> str | None:
    """How `fast` differs from `reference`, in words, or None if only by rounding.

    Args:
        fast: From positions to their log densities and gradients.
        reference: Likewise.
        positions: Shape (any, size).
        count: How many of them to compare. They span the densities, from least to greatest.
        rows: The number of positions that `fast` must be given at a time.
        gradients: Compare the gradients too.
        sites: Compare these too, as the method `values` of both gives them.
        densities: Log densities that `fast` has already given for the positions.
    """
    rows = rows or min(count, len(positions))

    def quantities(density: Any, x: Tensor, rows: int, with_density: bool = True) -> Quantities:
        found = {}
        if density is reference and not gradients and _runs_pyro_code(reference):
            with contextlib.suppress(torch.linalg.LinAlgError, ValueError):  # A call gives NaN.
                found[_DENSITY], with_density = cast(Target, density).log_density(x), False
        if with_density:
            found[_DENSITY], gradient = _in_batches(density, x, rows)
            found |= {_GRADIENT: gradient} if gradients else {}
        values = density.values(x) if sites else {}
        return found | {f"site {name!r}": values[name] for name in sites}

    if len(positions) > count:
        densities = _in_batches(fast, positions, rows)[0] if densities is None else densities
        ranks = torch.arange(count, device=positions.device) * (len(positions) - 1) // (count - 1)
        chosen = densities.argsort()[ranks]
        positions, densities = positions[chosen], densities[chosen]
    expected = quantities(reference, positions, len(positions))
    found = quantities(fast, positions, rows, gradients or densities is None)
    found |= {} if densities is None else {_DENSITY: densities}
    if not _worst(found, expected, {}, positions.dtype):
        return None
    noise = _rounding(lambda x: quantities(reference, x, len(x)), positions, expected)
    own = _rounding(lambda x: {_DENSITY: _in_batches(fast, x, rows)[0]}, positions, found)
    noise[_DENSITY] = noise[_DENSITY].maximum(own[_DENSITY].clamp(max=_MOST_OWN_ROUNDING))
    return _worst(found, expected, noise, positions.dtype)


def nearby(position: Tensor, count: int) -> Tensor:
    """`count` points (count, size) around one, for a check where there are no draws."""
    size = position.shape[-1]
    index = torch.arange(count * size, dtype=torch.float64, device=position.device)
    offsets = (1 + index).square().sin().view(count, size).to(position.dtype)
    return position.reshape(size) + _NUDGE * offsets


def filled(positions: Tensor, rows: int) -> Tensor:
    """The positions, repeated in turn until there are `rows`."""
    return positions[torch.arange(rows, device=positions.device) % len(positions)]


def _runs_pyro_code(density: object) -> bool:
    return isinstance(density, Target) and density.density is density.joint


def _in_batches(density: Evaluate, positions: Tensor, rows: int) -> list[Tensor]:
    batches = filled(positions, rows * math.ceil(len(positions) / rows)).split(rows)
    parts = zip(*map(density, batches), strict=True)
    return [torch.cat(part)[: len(positions)] for part in parts]


def _rounding(
    evaluate: Callable[[Tensor], Quantities], positions: Tensor, known: Quantities
) -> Quantities:
    """Third differences over steps so short that nothing but rounding is left in them."""
    last_digits = 8 * torch.finfo(positions.dtype).eps * positions
    step = (positions.roll(1, 0) - positions) / 1024 + last_digits
    one, two, three = (evaluate(positions + k * step) for k in (1, 2, 3))
    noise = {}
    for name in one:
        a, b, c, d = (part[name].double() for part in (known, one, two, three))
        noise[name] = (d - a - 3 * (c - b)).abs().nan_to_num(0, 0)
    return noise


def _worst(
    found: Quantities, expected: Quantities, noise: Quantities, dtype: torch.dtype
) -> str | None:
    for name, value in expected.items():
        if not value.numel():
            continue
        one, other = found[name].double(), value.double()
        is_finite = one.isfinite() & other.isfinite()
        # Near overflow, rounding may decide whether a number is finite.
        is_alone = ~is_finite & ((one.abs() < _NEAR_OVERFLOW) | (other.abs() < _NEAR_OVERFLOW))
        if is_alone.any():
            return f"only one of them gives a finite {name}"
        error, size = (one - other).where(is_finite, 0), other.abs().where(is_finite, 0)
        rounding = noise.get(name, torch.zeros_like(error))
        if name == _DENSITY:
            allowed = 4 * torch.finfo(dtype).eps * size
            allowed = allowed + _DENSITY_ROUNDINGS * rounding.maximum(rounding.median())
            origin = size.where(is_finite, math.inf).argmin()
            error = (error - error[origin]).where(is_finite, 0)
            allowed = allowed + allowed[origin] + _HARMLESS[dtype]
        else:
            kind = torch.float32 if name == _GRADIENT else value.dtype
            other = other.where(is_finite, 0)
            allowed = _HARMLESS_SHARE * (other.amax(0) - other.amin(0))
            allowed = allowed + _ENTRY_ROUNDINGS * rounding.amax(0)
            if kind.is_floating_point:
                allowed = allowed + 100 * torch.finfo(kind).eps * size.max()
        if worst := float(error.abs().where(error.abs() > allowed, 0).max()):
            return f"the {name} is off by up to {worst:.3g}"
    return None
