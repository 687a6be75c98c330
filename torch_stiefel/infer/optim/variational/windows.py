"""Averaging the optimiser's iterates over ever longer windows, and deciding when to stop."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.centre import column_spread
from torch_stiefel.infer.optim.variational.coupling import Coupling
from torch_stiefel.infer.optim.variational.gaussian import Gaussian

_FIRST_LENGTH = 25
_GROWTH = 1.4
_LONGEST = 2000
_MANY_COORDINATES = 10_000


def window_length(index: int) -> int:
    """The number of steps in a window."""
    return min(round(_FIRST_LENGTH * _GROWTH ** min(index, 100)), _LONGEST)


class Window(NamedTuple):
    """The steps of one window so far."""

    number: int
    length: int
    values: Values  # The mean iterate, in float64: a tight posterior's steps are near rounding.
    is_current: bool = True  # Whether `values` include the latest step.

    @property
    def full_length(self) -> int:
        return window_length(self.number)

    @property
    def rate_share(self) -> float:
        """The share of the learning rate to use. Longer windows still travel further."""
        return (_FIRST_LENGTH / window_length(self.number)) ** 0.5


def relative_change(
    earlier: Gaussian,
    later: Gaussian,
    gradient: Tensor,
    coupling: Coupling | None,
    is_sampled: bool,
) -> Tensor:
    """How far from settled the fit is, in posterior standard deviations.

    It is the root mean square change between two windows' averages, or that of the gradient
    in the worst site if that is more: a large site must not hide a small one that is still moving.
    But a standard deviation shrinks as the data grow. So that the steps need not grow too, a huge
    fit by batches asks of a small site only that little is left to gain for each coordinate.
    """
    shift = earlier.centre.offset_to(later.centre) * later.variance.rsqrt() * _definiteness(later)
    shift = (coupling.distance(shift) if coupling else shift).square()
    stretch = (later.variance / earlier.variance).log().square() / 2
    sites = gradient.square().sum(0).split(later.centre.space.sizes)
    least = len(shift) / _MANY_COORDINATES if is_sampled else 0
    measures = [(shift + stretch).mean(), *(x.sum() / max(len(x), least, 1) for x in sites)]
    return torch.stack(measures).max().sqrt()


def _definiteness(gaussian: Gaussian) -> Tensor:
    """1 for most coordinates, falling to 0 for a column that covers its sphere.

    Such a column is uniform wherever its centre is, and so the centre wanders for ever.
    """
    space, parts = gaussian.centre.space, []
    for site, variances in zip(space.sites, space.split(gaussian.variance[None]), strict=True):
        spread = column_spread(variances, site.frames) if site.frames else 0 * variances
        parts.append((2 * (1 - spread) / (1 + spread)).clamp(0, 1))
    return space.join(parts)[0]
