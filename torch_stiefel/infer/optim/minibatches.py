"""Minibatches that depend only on the seed and the step, so that runs resume and ranks agree."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from torch_stiefel._utils.random import seeded
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.subsamples import Subsample
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.processes import Processes

_PLATE_STREAM = 0  # With the plate's number, a key that no other stream has.


@runtime_checkable
class Minibatches(Protocol):
    """A source of the `batch` argument of a model. Each rank gets its own share of every batch.

    One whose batches are huge may add `trial()`: a small batch on which to check the model.
    """

    def draw(self, seed: int, step: int, processes: Processes) -> Any:
        """A batch whose log joint density, averaged over the ranks, is unbiased for the whole."""

    def sweep(self, processes: Processes) -> Iterable[Any]:
        """Batches whose log joint densities, averaged over them and the ranks, are the whole."""


class RowBatch(NamedTuple):
    """Some rows of the data. The model multiplies their log likelihood by `weight`."""

    rows: Tensor
    weight: float


def stream_seed(seed: int, *keys: int) -> int:
    """A seed for one use at one step, unrelated to those for other keys."""
    return int(np.random.SeedSequence(seed, spawn_key=keys).generate_state(1, np.uint64)[0]) >> 1


def share_of(items: Tensor, processes: Processes) -> Tensor:
    """This rank's part of the first dimension."""
    return items.tensor_split(processes.count)[processes.rank]


class Shuffle:
    """The order of `size` items in each pass. `keys` tell one shuffle from another."""

    def __init__(self, size: int, device: torch.device, *keys: int) -> None:
        self.size, self.device, self.keys = size, device, keys
        self._latest: tuple[tuple[int, int], Tensor] | None = None

    def order(self, seed: int, epoch: int) -> Tensor:
        if self._latest is None or self._latest[0] != (seed, epoch):
            generator = torch.Generator("cpu").manual_seed(stream_seed(seed, epoch, *self.keys))
            order = torch.randperm(self.size, generator=generator, device="cpu")
            self._latest = (seed, epoch), order.to(self.device)
        return self._latest[1]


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

    def sweep(self, sizes: Mapping[str, int]) -> Iterator[tuple[float, Values]]:
        """Batches with weights, such that the weighted sum of their log densities is the whole.

        A plate in `sizes` is represented by that many entries.
        """
        plates = [x._replace(size=sizes.get(name, x.size)) for name, x in self.plates.items()]
        for parts in itertools.product(*map(self._cover, plates)):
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


class TensorBatches:
    """The rows of a tensor in batches of at most `batch_size`, shuffled anew in each pass."""

    def __init__(self, rows: Tensor, batch_size: int) -> None:
        self.rows, self.count = rows, -(-len(rows) // batch_size)
        self._shuffle = Shuffle(len(rows), rows.device)

    def draw(self, seed: int, step: int, processes: Processes) -> RowBatch:
        if self.count == 1:
            return RowBatch(share_of(self.rows, processes), processes.count)
        epoch, position = divmod(step, self.count)
        length, longer = divmod(len(self.rows), self.count)
        start, stop = (k * length + min(k, longer) for k in (position, position + 1))
        chosen = share_of(self._shuffle.order(seed, epoch)[start:stop], processes)
        return RowBatch(self.rows.index_select(0, chosen), self.count * processes.count)

    def sweep(self, processes: Processes) -> Iterator[RowBatch]:
        for rows in self.rows.tensor_split(self.count):
            yield RowBatch(share_of(rows, processes), self.count * processes.count)


class LoaderBatches:
    """The batches of a `DataLoader`. The data are the rows that one pass through it delivers.

    Under a `DistributedSampler` each rank reads its own rows. Otherwise all ranks read the same
    batch, and each works on a part.
    """

    def __init__(self, loader: DataLoader, like: Tensor) -> None:
        self.loader, self.like = loader, like
        try:
            self.count = len(loader)
        except TypeError:  # A stream, which must be counted.
            self.count = sum(1 for _ in loader)
        if not self.count:
            raise ValueError("The DataLoader gives no batch. Check its dataset and drop_last.")
        self._pass: Iterator[Any] = iter(())
        self._next: tuple[int, int, int] | None = None

    def draw(self, seed: int, step: int, processes: Processes) -> RowBatch:
        epoch, position = divmod(step, self.count)
        if self._next != (seed, epoch, position):
            item = self._begin(seed, epoch, position)
        else:
            item = self._take()
        self._next = (seed, epoch, position + 1)
        return self._batch(item, processes)

    def sweep(self, processes: Processes) -> Iterator[RowBatch]:
        for position in range(self.count):
            yield self.draw(0, position, processes)

    def _begin(self, seed: int, epoch: int, position: int) -> Any:
        if isinstance(self.loader.sampler, DistributedSampler):
            self.loader.sampler.set_epoch(epoch)
        # A shuffling loader seeds itself from the global generator when it gives its first batch.
        with seeded(stream_seed(seed, epoch)):
            self._pass = iter(self.loader)
            for _ in range(position):
                self._take()
            return self._take()

    def _take(self) -> Any:
        try:
            return next(self._pass)
        except StopIteration:
            raise ValueError(
                f"The DataLoader stopped short of its {self.count} batches. It must give the same "
                "rows on every pass, so its dataset cannot be a one-shot iterator."
            ) from None

    def _batch(self, item: Any, processes: Processes) -> RowBatch:
        rows = rows_of(item)
        if not isinstance(self.loader.sampler, DistributedSampler):
            rows = share_of(rows, processes)
        return RowBatch(rows.to(self.like), self.count * processes.count)


def rows_of(item: Any) -> Tensor:
    """The tensor in what a `DataLoader` gives: the item itself, or the first of a tuple."""
    rows = item[0] if isinstance(item, list | tuple) and item else item
    if not isinstance(rows, Tensor):
        raise TypeError(
            "The DataLoader must give tensors of rows, or tuples that start with one, but gave "
            f"{type(rows).__name__}."
        )
    return rows
