"""The polar factor from a fixed count of matrix products, which never synchronises with the host.

X is scaled so that its singular values lie in [ℓ, 1]. Each step Y ← Y(aI − bYᴴY) then raises ℓ as
far as a cubic can (the scaled Newton–Schulz iteration), so the count follows from a bound on the
condition number. Past that bound the smallest singular values fall short of 1, without an error.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

# A steeper cubic would take the largest singular values nearly to zero, and lose their digits.
_STEEPEST_FOR = 0.1

_Step = tuple[Tensor, Tensor, float, float]  # Y, YᴴY, a and b


def iterated_polar(x: Tensor, condition: float, tolerance: float) -> Tensor:
    """The polar factors of (..., n, p), to `tolerance` where cond(X) ≤ `condition`."""
    matrices = _flat(x)
    for step in _steps(matrices / _norm(matrices), condition, tolerance):
        last = step
    return _advance(*last).view(x.shape)


def iterated_derivative(direction: Tensor, x: Tensor, condition: float, tolerance: float) -> Tensor:
    """The polar factor's derivative along `direction`. It is self-adjoint, so also its pullback."""
    matrices = _flat(x)
    norm = _norm(matrices)
    steps = _steps(matrices / norm, condition, tolerance)
    return _carry(_flat(direction) / norm, steps).view(x.shape)


def linearised_polar(
    x: Tensor, condition: float, tolerance: float
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """`iterated_polar` and its pullback, which share the iterates: 2 and 4 operations a step."""
    matrices = _flat(x)
    norm = _norm(matrices)
    steps = list(_steps(matrices / norm, condition, tolerance))
    frames = _advance(*steps[-1]).view(x.shape)
    return frames, lambda gradient: _carry(_flat(gradient) / norm, steps).view(x.shape)


def _flat(matrices: Tensor) -> Tensor:
    return matrices if matrices.dim() == 3 else matrices.reshape(-1, *matrices.shape[-2:])


def _norm(matrices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)


def _steps(iterate: Tensor, condition: float, tolerance: float) -> Iterator[_Step]:
    least = 1 / (condition * math.sqrt(iterate.shape[-1]))
    while True:  # 1 − ℓ falls quadratically once ℓ is near 1.
        aim = max(least, _STEEPEST_FOR)
        stretch = math.sqrt(3 / (1 + aim + aim**2))
        a, b = 1.5 * stretch, 0.5 * stretch**3
        step = iterate, iterate.mH.bmm(iterate), a, b
        yield step
        least = a * least - b * least**3
        if 1 - least <= max(tolerance, 1e-15):
            return
        iterate = _advance(*step)


def _advance(iterate: Tensor, gram: Tensor, a: float, b: float) -> Tensor:
    return torch.baddbmm(iterate, iterate, gram, beta=a, alpha=-b)


def _carry(direction: Tensor, steps: Iterable[_Step]) -> Tensor:
    for iterate, gram, a, b in steps:
        overlap = iterate.mH.bmm(direction)
        direction = _advance(direction, gram, a, b).baddbmm_(
            iterate, overlap + overlap.mH, alpha=-b
        )
    return direction
