"""The initial warm-up: from a start to the typical set, however far away that is."""

import torch
from torch import Tensor

from torch_stiefel.infer.mcmc.hmc import Proposal, State
from torch_stiefel.infer.mcmc.metric import Metric, estimate_metric

_WANTED_ERROR = 0.2
_SETTLED_SCALES = 4  # The most by which a scale changes between windows, once chains have settled.
_HELD_BACK = 10


def relative_error(start: State, proposal: Proposal) -> Tensor:
    """The energy error, forgiven in proportion to a fall from far out and to rounding there.

    An error of 1 in a fall of 1e12 would allow no step worth taking.
    """
    rise = proposal.state.log_density - start.log_density - _usual_rise(start.position.shape[1])
    rounding = torch.finfo(start.position.dtype).eps * start.log_density.abs()
    allowance = 1 + 0.2 * rise.nan_to_num(0.0, 0.0).clamp(min=0) + 10 * rounding
    return proposal.energy_error / allowance


def next_step_size(step_size: Tensor, error: Tensor) -> Tensor:
    """Faster than dual averaging, since the right step changes by orders of magnitude."""
    factor = (error.abs() / _WANTED_ERROR).pow(-0.25).clamp(0.2, 10)
    return step_size * factor.unsqueeze(-1).to(step_size.dtype)


def has_settled(history: State, old: Metric, new: Metric) -> bool:
    """Whether no chain still rose in a window, (draws, chains, ...), and no scale leapt."""
    rise = (history.log_density[-3:].amin(0) - history.log_density[:3].amax(0)).max()
    change = torch.maximum(new.scale / old.scale, old.scale / new.scale).max()
    return bool((rise < _usual_rise(len(new.scale))) & (change < _SETTLED_SCALES))


def stragglers_metric(history: State, old: Metric, shared: Metric) -> Metric | None:
    """The metric of a chain that is left behind because the others' scales are too fine for it."""
    heights = history.log_density[-3:].mean(0)
    if heights.max() - heights.min() < _usual_rise(len(old.scale)):
        return None
    last = heights.argmin(keepdim=True)
    own = estimate_metric(old, history.position[:, last], history.gradient[:, last], dense=False)
    return own if (own.scale / shared.scale).max() > _HELD_BACK else None


def _usual_rise(size: int) -> float:
    """More than the log density gains by chance within the typical set."""
    return 4 + 2 * size**0.5
