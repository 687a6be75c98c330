"""Taking up the variational checkpoints of earlier releases."""

import torch
from torch import Tensor

from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.restarts import Search
from torch_stiefel.infer.optim.variational.run import State
from torch_stiefel.infer.results.checkpoint import CheckpointFile, same_but_for_rounding


def upgrade(file: CheckpointFile, position: Tensor) -> None:
    """Add what a file from before 0.3 lacks. Its charts moved at every step, so had no shift."""
    lacking = {"hold": 0, "is_current": True, "elbos": []}
    lacking["optima"] = [None] * (len(file.fields.get("elbos", ())) + 1)
    file.fields = lacking | file.fields
    unshifted = dict.fromkeys(["iterate/shift", "window/shift"], torch.zeros_like(position))
    file.tensors = unshifted | file.tensors


def resume_from_0_1(search: Search, state: State, first_density: float) -> None:
    """That version chose its start before the first step, and saved the density there.

    The start may since have moved. The data may have changed instead, so the fit must then settle
    anew on those that it is given now.
    """
    del search.centres[1:]
    centre = search.centres[0]
    if not same_but_for_rounding(
        first_density, search.objective.height(centre), centre.space.dtype
    ):
        fresh = State.at_rest(Gaussian(state.centre, state.iterate.scale, state.iterate.factor))
        search.state = fresh._replace(step=state.step, average=state.average)
