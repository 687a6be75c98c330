"""A model's density with a search for its optima."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.starts import starting_positions
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.climb import climb


class Problem(ModelDensity):
    """A `ModelDensity` that can climb."""

    def optima(
        self, init: Mapping[str, Tensor], count: int, more_at_random: int = 0
    ) -> tuple[Values, Tensor]:
        """The latent values (starts, ...) and log densities of local optima, the best first."""
        space = self.space.for_optimising()
        position = starting_positions(self.model, space, init, count)
        if more_at_random:
            position = torch.cat(
                [position, starting_positions(self.model, space, {}, more_at_random)]
            )
        target = self.target(space, position)
        tops = climb(target, position)
        heights, order = tops.log_density.sort(descending=True)
        return self.latent_values(target, tops.position[order]), heights

    _target = ModelDensity.target
