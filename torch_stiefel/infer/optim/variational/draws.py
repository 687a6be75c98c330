"""The draws of a finished variational fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel._utils.random import seeded
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.minibatches import stream_seed
from torch_stiefel.infer.optim.objective import Objective, Stream
from torch_stiefel.infer.optim.output import Output
from torch_stiefel.infer.optim.variational.by_rows.gaussians import RowGaussians
from torch_stiefel.infer.optim.variational.gaussian import Gaussian

_BLOCK_ENTRIES = 2**20


class Approximation(NamedTuple):
    """A Gaussian for the sites outside the plate of rows, if there is one, and one for each row."""

    gaussian: Gaussian
    rows: RowGaussians | None = None
    # For each column of the factor, the rows' shifts from their features: (rank, blocks, block, ·).
    maps: Tensor | None = None

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """Positions (count, size), and tables (count, rows, width)."""
        own, shared = self.gaussian.noise(count, generator)
        positions = self.gaussian.centre.position + self.gaussian.offsets(own, shared)
        if self.rows is None:
            return positions, None
        tables = self.rows.tables(self.rows.noise(count, generator))
        if self.maps is not None:
            maps = torch.tensordot(shared, self.maps, 1)
            tables = tables + torch.einsum("cgij,rgj->crgi", maps, features_of(self.rows)).flatten(
                2
            )
        return positions, tables

    def flat_draws(self, count: int, generator: torch.Generator) -> Tensor:
        """Positions that end in the tables."""
        positions, tables = self.draw(count, generator)
        return positions if tables is None else torch.cat([positions, tables.flatten(1)], 1)

    def fill(self, storage: Values, objective: Objective, output: Output) -> None:
        """Overwrite `storage`, whose tensors have shape (1, draws, ...)."""
        fit, generator = self, objective.generator(Stream.DRAW)
        if self.rows and objective.rows and not output.row_entries:
            fit = self._replace(rows=self.rows.take(slice(objective.rows.batch_size)))
        space = objective.density.space
        entries = space.size + output.row_entries + sum(x.numel() for x in space.derived.values())
        length, block = next(iter(storage.values())).shape[1], max(1, _BLOCK_ENTRIES // entries)
        with seeded(stream_seed(objective.seed, Stream.DRAW, 1)):
            for start in range(0, length, block):
                drawn = fit.draw(min(block, length - start), generator)
                values = output.values(self.gaussian.centre, *drawn, redraw=True)
                for name, store in storage.items():
                    store[0, start : start + block] = values[name]


def features_of(rows: RowGaussians) -> Tensor:
    """What each row's response to the other sites is taken to be linear in: its mean, and 1."""
    return torch.nn.functional.pad(rows.mean, (0, 1), value=1.0)
