"""Minibatches for a user's model, through its subsampled plates."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.subsamples import Subsample
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.minibatches import Shuffle
from torch_stiefel.infer.processes import Processes

_PLATE_STREAM = 0  # With the plate's number, a key that no other stream has.


class PlateBatches:
    """The indices that each subsampled plate yields. Pyro insists on `subsample_size` of them."""

    def __init__(self, space: Space) -> None:
        self.plates, self.device = space.subsampled, space.device
        self._shuffles = {
            name: Shuffle(plate.size, self.device, _PLATE_STREAM, number)
            for number, (name, plate) in enumerate(self.plates.items())
        }

    def draw(self, seed: int, step: int, processes: Processes) -> Values:
        """The next indices of shuffled passes. Each rank takes a whole batch of its own."""
        rows = {}
        for name, (size, length) in self.plates.items():
            epoch, position = divmod(step * processes.count + processes.rank, -(-size // length))
            places = torch.arange(position * length, (position + 1) * length, device=self.device)
            rows[name] = self._shuffles[name].order(seed, epoch)[places % size]
        return rows

    def sweep(self) -> Iterator[tuple[float, Values]]:
        """Batches with weights, such that the weighted sum of their log densities is the whole."""
        for parts in itertools.product(*map(self._cover, self.plates.values())):
            rows = {name: indices for name, (_, indices) in zip(self.plates, parts, strict=True)}
            yield math.prod(weight for weight, _ in parts), rows

    def _cover(self, plate: Subsample) -> Iterator[tuple[float, Tensor]]:
        """The last batch is filled up with copies of entry 0, which one more batch takes back."""
        size, length = plate
        spare = -size % length
        indices = torch.arange(size + spare, device=self.device)
        for batch in indices.where(indices < size, 0).split(length):
            yield length / size, batch
        if spare:
            yield -spare / size, indices.new_zeros(length)
