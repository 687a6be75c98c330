"""Saving a sampler's run part-way, and taking it up again."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.mcmc.chains import Tuning
from torch_stiefel.infer.mcmc.hmc import State
from torch_stiefel.infer.mcmc.metric import Metric
from torch_stiefel.infer.results.archive import PathLike
from torch_stiefel.infer.results.checkpoint import CheckpointFile
from torch_stiefel.infer.results.draws import Draws


class Progress(NamedTuple):
    """A run after some iterations, warm-up included."""

    iteration: int
    state: State
    tuning: Tuning
    divergences: Tensor  # Since warm-up, thinned transitions included.


class Checkpoint(CheckpointFile):
    """The checkpoint of a run of `sample`, to which every setting is binding."""

    def __init__(self, path: PathLike, settings: dict[str, Any]) -> None:
        super().__init__(path, "sampler checkpoint", settings, binding=settings)

    def save(self, progress: Progress, draws: Draws) -> None:
        samples, stats = draws.filled()
        tuning = progress.tuning
        groups = {
            "state": progress.state._asdict(),
            "metric": tuning.metric._asdict(),
            "run": {"step_size": tuning.step_size, "divergences": progress.divergences},
            "axes": tuning.axes,
            "samples": samples,
            "stats": stats,
        }
        self.write({"iteration": progress.iteration, "length": tuning.length}, groups)

    def resume(self, target: Target, draws: Draws) -> Progress | None:
        """The saved progress, with its draws put into `draws`; None if there is no file yet."""
        if not self.fields:
            return None

        group = partial(self.group, device=target.space.device)
        state, run, samples = State(**group("state")), group("run"), group("samples")
        space = target.space
        if (
            (state.position.shape[1], state.position.dtype) != (space.size, space.dtype)
            or list(samples) != list(draws.samples)
            or not torch.allclose(
                target(state.position)[0], state.log_density, 100 * torch.finfo(space.dtype).eps
            )
        ):
            raise self.foreign()
        draws.restore(samples, group("stats"))
        tuning = Tuning(
            Metric(**group("metric")), run["step_size"], self.fields["length"], group("axes")
        )
        self.tensors = {}
        return Progress(self.fields["iteration"], state, tuning, run["divergences"])
