"""The draws of a finished variational fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel._utils.random import seeded
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.minibatches import stream_seed
from torch_stiefel.infer.optim.objective import Objective, Stream
from torch_stiefel.infer.optim.output import Output
from torch_stiefel.infer.optim.rows import TABLE
from torch_stiefel.infer.optim.variational.expansion import AffineMaps, subset_of
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.response import corrected, small_sites
from torch_stiefel.infer.optim.variational.row_gaussians import RowGaussians

_BLOCK_ENTRIES = 2**20
_RIDGE = 1e-6


class Approximation(NamedTuple):
    """A Gaussian for the sites outside the plate of rows, if there is one, and one for each row."""

    gaussian: Gaussian
    rows: RowGaussians | None
    # The affine map of the rows for each column of the factor, shape (rank, maps' size).
    response: tuple[AffineMaps, Tensor] | None = None

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """Positions (count, size), and tables (count, rows, width)."""
        own, shared = self.gaussian.noise(count, generator)
        positions = self.gaussian.centre.position + self.gaussian.offsets(own, shared)
        if self.rows is None:
            return positions, None
        tables = self.rows.mean + self.rows.offsets(self.rows.noise(count, generator))
        if self.response:
            maps, vectors = self.response
            tables += maps.moves(shared @ vectors, maps.features(self.rows.mean))
        return positions, tables.flatten(2)

    def flat_draws(self, count: int, generator: torch.Generator) -> Tensor:
        """Positions that end in the tables."""
        positions, tables = self.draw(count, generator)
        return positions if tables is None else torch.cat([positions, tables.flatten(1)], 1)

    def on_subset(self, objective: Objective) -> tuple[Objective, Gaussian, RowGaussians | None]:
        """The fit as one Gaussian, whose last site is the noise of some of the rows."""
        if self.rows is None:
            return objective, self.gaussian, None
        part = objective.with_table(subset := subset_of(objective))
        rows, (centre, scale, factor) = self.rows.take(subset), self.gaussian
        zeros = torch.zeros_like(rows.mean).flatten(1)
        scale = torch.cat([scale, 1 + zeros.flatten()])
        factor = torch.cat([factor, factor.new_zeros(zeros.numel(), factor.shape[1])])
        return part, Gaussian(centre.within(part.space, **{TABLE: zeros}), scale, factor), rows

    def with_linear_response(
        self, objective: Objective, skipped: list[str], num_gradients: int
    ) -> tuple["Approximation | None", list[str]]:
        """The fit with its small sites corrected, or None if that fails, and those sites."""
        part, gaussian, rows = self.on_subset(objective)
        if not (names := small_sites(part.space, [*skipped, TABLE])):
            return self, names
        result = corrected(part, gaussian, names, num_gradients, rows)
        if result is None or rows is None or self.rows is None:
            return result and Approximation(result, None), names
        size, maps = len(self.gaussian.scale), AffineMaps(self.rows)
        # The affine part of the subset's response is known for every row.
        moves = rows.offsets(result.factor[size:].mT.unflatten(1, rows.mean.shape))
        features = maps.features(rows.mean)
        gram = torch.einsum("rgi,rgj->gij", features, features)
        gram.diagonal(0, -2, -1).add_(_RIDGE * len(features))
        products = torch.einsum("crgi,rgj->cgij", moves, features)
        vectors = (products @ torch.linalg.inv_ex(gram)[0] / maps.unit).flatten(1)
        others = Gaussian(self.gaussian.centre, result.scale[:size], result.factor[:size])
        return Approximation(others, self.rows, (maps, vectors)), names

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
