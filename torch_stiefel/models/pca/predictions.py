"""Scores, reconstructions and densities of rows, averaged over the draws of a posterior."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import starmap
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._checks import check_count
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.base import ReadyModel
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.table import blocks, read_table

_BLOCK_ENTRIES = 2**22


class ComponentModel(ReadyModel):
    """A model in which a row is a mean, plus a frame times the row's scores, plus noise."""

    def __init__(self, rank: int, center: bool) -> None:
        check_count("rank", rank)
        self.rank, self.center = int(rank), bool(center)

    def transform(self, posterior: Posterior, data: Any, *, max_draws: int = 500) -> Tensor:
        """The posterior mean scores of rows: their coordinates along the frame, without the noise.

        Args:
            posterior: The result of `fit`.
            data: Rows, old or new, with NaN for missing values.
            max_draws: Average over at most this many evenly spaced draws.

        Returns:
            Shape (rows, rank), in the data's units.
        """

        def total(residual: Tensor, draws: Values) -> Tensor:
            return self._scores(residual, draws).sum(0)

        return self._averaged(total, posterior, data, max_draws)

    def reconstruct(self, posterior: Posterior, data: Any, *, max_draws: int = 500) -> Tensor:
        """The posterior mean of rows without their noise, which also fills in missing values.

        The arguments are those of `transform`. The result has the shape (rows, features).
        """

        def total(residual: Tensor, draws: Values) -> Tensor:
            signal = torch.einsum("drk,dfk->rf", self._scores(residual, draws), draws["frame"])
            return signal + draws["mean"].sum(0) if self.center else signal

        return self._averaged(total, posterior, data, max_draws)

    def log_predictive_density(
        self, posterior: Posterior, data: Any, *, max_draws: int = 500
    ) -> Tensor:
        """The log posterior predictive density of each new row's observed values.

        The arguments are those of `transform`. The result has the shape (rows,), and is a density
        against Lebesgue measure.
        """
        return torch.cat(
            [
                torch.cat([self._log_density(*chunk) for chunk in chunks]).logsumexp(0)
                - math.log(count)
                for chunks, count in self._by_blocks(posterior, data, max_draws)
            ]
        )

    def _scores(self, residual: Tensor, draws: Values) -> Tensor:
        """The mean scores (draws, rows, rank) of centred rows (draws or 1, rows, features)."""
        raise NotImplementedError

    def _log_density(self, residual: Tensor, draws: Values) -> Tensor:
        """Their log densities, (draws, rows)."""
        raise NotImplementedError

    def _predictive_sites(self) -> list[str]:
        raise NotImplementedError

    def _parse(self, data: Any) -> Rows:
        return Rows.of(data, self.rank, self.center)

    def _finish(self, posterior: Posterior, data: Rows) -> Posterior:
        if data.names is not None:
            posterior.info["coords"] = {self.dims["frame"][0]: data.names}
        return posterior

    def _averaged(
        self, total: Callable[[Tensor, Values], Tensor], posterior: Posterior, data: Any, most: int
    ) -> Tensor:
        """The mean over draws of what `total` sums over a few of them, for a block of rows."""
        return torch.cat(
            [
                reduce(torch.add, starmap(total, chunks)) / count
                for chunks, count in self._by_blocks(posterior, data, most)
            ]
        )

    def _by_blocks(
        self, posterior: Posterior, data: Any, max_draws: int
    ) -> Iterator[tuple[Iterator[tuple[Tensor, Values]], int]]:
        """For each block of rows: its residuals under each chunk of draws, and the draws' count."""
        draws = self._thinned(posterior, max_draws)
        count, features, rank = draws["frame"].shape
        table = read_table(data)
        if table.values.shape[1] != features:
            raise ValueError(
                f"The posterior has {features} features, but data have {table.values.shape[1]}."
            )
        fitted = posterior.info.get("coords", {}).get(self.dims["frame"][0])
        for index, (new, old) in enumerate(zip(table.names or (), fitted or (), strict=False)):
            if new != old:
                raise ValueError(
                    f"Column {index} of data is {new!r}, but the model was fitted with {old!r} "
                    "there. Put the columns in the same order."
                )

        def chunks(rows: Tensor) -> Iterator[tuple[Tensor, Values]]:
            size = max(1, _BLOCK_ENTRIES // (rank * max(rows.numel(), rank * features)))
            for start in range(0, count, size):
                some = {name: value[start : start + size] for name, value in draws.items()}
                yield rows - some["mean"][:, None] if self.center else rows[None], some

        return ((chunks(rows.to(draws["frame"])), count) for rows in blocks(table.values))

    def _required_sites(self, draws: Values) -> list[str]:
        """The sites that predictions need, once it is sure that `draws` has them."""
        names = [*self._predictive_sites(), *["mean"] * self.center]
        if absent := [name for name in names if name not in draws]:
            raise ValueError(
                f"This needs the sites {names}, but the posterior lacks {absent}. Fit this same "
                "model, and name them in keep."
            )
        if not self.center and "mean" in draws:
            raise ValueError("The posterior has a mean. Use the model that it was fitted with.")
        return names

    def _thinned(self, posterior: Posterior, max_draws: int) -> Values:
        check_count("max_draws", max_draws)
        if not isinstance(posterior, Posterior):
            raise TypeError(f"posterior must be the result of fit, not {type(posterior).__name__}.")
        names = self._required_sites(posterior.samples)
        stride = math.ceil(posterior.num_chains * posterior.num_samples / max_draws)
        return {name: posterior.samples[name].flatten(0, 1)[::stride] for name in names}
