"""Starting values for any engine: the local optima that several starts lead to."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.starts import starting_positions
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.lbfgs import maximise


class WarmStart(dict[str, Tensor]):
    """An `init` from a model that has all but found the variational optimum by its own means.

    `stds` has standard deviations for its large sites: those of a frame's entries, and those of
    any other site's unconstrained coordinates.
    """

    def __init__(self, values: Mapping[str, Tensor], stds: Mapping[str, Tensor]) -> None:
        super().__init__(values)
        self.stds = dict(stds)


def optima(
    density: ModelDensity, init: Mapping[str, Tensor], count: int, more_at_random: int = 0
) -> tuple[Values, Tensor]:
    """The latent values (starts, ...) and log densities of local optima, the best first."""
    space = density.space.for_optimising()
    position = starting_positions(density.model, space, init, count)
    if more_at_random:
        others = starting_positions(density.model, space, {}, more_at_random)
        position = torch.cat([position, others])
    target = density.target(space, position)
    tops = maximise(target, position)
    heights, order = tops.log_density.sort(descending=True)
    return density.latent_values(target, tops.position[order]), heights
