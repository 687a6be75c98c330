"""What every model of components does with a posterior: scores, densities and shares."""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import starmap
from typing import Any, Self

import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_count
from torch_stiefel._utils.dataframes import labels_of
from torch_stiefel._utils.extras import require
from torch_stiefel._utils.labels import positions_of
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.memory import check_draws_fit
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.results.predictions import Observations, OneSite
from torch_stiefel.infer.results.summary import Summary
from torch_stiefel.models.base import ReadyModel
from torch_stiefel.models.pca.compressed import Matrix
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.table import Table, blocks, read_table

_BLOCK_ENTRIES = 2**22
_OPTIONAL_SITES = "mean", "scale", "autocorrelation"

Chunk = tuple[Matrix, Tensor, Values]  # Rows, and the means and sites of some draws.


class ComponentModel(ReadyModel):
    """A model in which a row is a mean, plus a frame times the row's scores, plus noise."""

    def __init__(self, rank: int, center: bool) -> None:
        check_count("rank", rank)
        self.rank, self.center = int(rank), bool(center)

    @full_precision
    def transform(
        self,
        posterior: Posterior,
        data: Any,
        *,
        max_draws: int = 500,
        as_dataframe: bool = False,
        axes: Posterior | None = None,
    ) -> Any:
        """The posterior mean scores of rows: their coordinates along the frame, without the noise.

        Args:
            posterior: The result of `fit`.
            data: Rows, old or new, with NaN for missing values. A DataFrame's columns are matched
                with the fitted ones by name.
            max_draws: Average over at most this many evenly spaced draws.
            as_dataframe: Give a pandas DataFrame, with the index of `data`.
            axes: The result of `varimax`, for the scores of its factors, whose variance is 1.

        Returns:
            A tensor of shape (rows, rank), in the units of the square roots of the variances.
        """

        def total(rows: Matrix, mean: Tensor, draws: Values) -> Tensor:
            scores = self._scores(rows, mean, draws)
            if axes is not None:
                scores = scores / self._score_stds(draws).unsqueeze(-2) @ draws["rotation"]
            return scores.sum(0)

        if axes is not None:
            self._check_fitted(posterior)
            turns = axes.samples.get("rotation")
            if turns is None or turns.shape[:2] != posterior.samples["frame"].shape[:2]:
                raise ValueError("axes must be what varimax gave for this posterior.")
            posterior = Posterior(posterior.samples | {"rotation": turns}, info=posterior.info)
        scores = self._averaged(total, posterior, read_table(data), max_draws)
        kind = "component" if axes is None else "factor"
        columns = [f"{kind} {index + 1}" for index in range(self.rank)]
        return _dataframe(scores, data, columns) if as_dataframe else scores

    @full_precision
    def reconstruct(
        self, posterior: Posterior, data: Any, *, max_draws: int = 500, as_dataframe: bool = False
    ) -> Any:
        """The posterior mean of rows without their noise, which also fills in missing values.

        It takes `transform`'s first four arguments. The result is dense, with the shape of `data`
        and the order of its columns.
        """

        def total(rows: Matrix, mean: Tensor, draws: Values) -> Tensor:
            frame = draws["frame"] * (draws["scale"][..., None] if "scale" in draws else 1)
            signal = torch.einsum("drk,dfk->rf", self._scores(rows, mean, draws), frame)
            return signal + mean.sum(0, dtype=torch.float64)

        self._check_fitted(posterior)
        table, fitted = read_table(data), self._fitted_names(posterior)
        frame = posterior.samples["frame"]
        size = math.prod(table.values.shape) * frame.itemsize
        check_draws_fit({"the rows": size}, frame.device, "Reconstruct fewer rows at a time.")
        rebuilt = self._averaged(total, posterior, table, max_draws)
        if table.names and fitted and table.names != fitted:
            rebuilt = rebuilt[:, positions_of(table.names, fitted, "the fitted columns")]
        columns = fitted if table.names is None else getattr(data, "column_names", data.columns)
        return _dataframe(rebuilt, data, columns) if as_dataframe else rebuilt

    @full_precision
    def log_predictive_density(
        self, posterior: Posterior, data: Any, *, max_draws: int = 500
    ) -> Tensor:
        """The log posterior predictive density of each new row's observed values.

        It takes `transform`'s first three arguments. The result has the shape (rows,), and is a
        density against Lebesgue measure.
        """
        return torch.cat(
            [
                torch.cat([self._log_density(*chunk) for chunk in chunks]).logsumexp(0)
                - math.log(count)
                for chunks, count in self._by_blocks(posterior, read_table(data), max_draws)
            ]
        )

    def explained_variance(self, posterior: Posterior, *, level: float = 0.9) -> Summary:
        """Each component's share of the total variance, and their running sum, with intervals.

        With isotropic noise a share is the variance along the component, as in classical PCA.
        Otherwise it is the component's own variance without the noise, as in factor analysis.

        Args:
            posterior: The result of `fit`.
            level: The probability of each interval.

        Returns:
            A table like `Posterior.summary`'s, with the rows "share[k]" and "cumulative[k]".
        """
        self._check_fitted(posterior)
        shares = self._variance_shares(posterior.samples)
        sites = {"share": shares, "cumulative": shares.cumsum(-1)}
        derived = Posterior(
            sites, method=posterior.method, stats=posterior.stats, info=posterior.info
        )
        return derived.summary(level=level, max_rows=self.rank)

    def varimax(self, posterior: Posterior, *, normalize: bool = False) -> Posterior:
        """The loadings in varimax axes, in which each factor involves few columns of the data.

        Loadings are the frame times its scores' standard deviations. The result, and `normalize`,
        are those of `Posterior.varimax`. `transform` gives the rows' scores on these `axes`.
        """
        self._check_fitted(posterior)
        sites = {"frame": posterior.samples["frame"], "stds": self._score_stds(posterior.samples)}
        kept: Any = {"method": posterior.method, "stats": posterior.stats, "info": posterior.info}
        return Posterior(sites, dims=self.dims, **kept).varimax(scales="stds", normalize=normalize)

    def _score_stds(self, draws: Values) -> Tensor:
        """The standard deviations (..., rank) of a row's scores."""
        raise NotImplementedError

    def _scores(self, rows: Matrix, mean: Tensor, draws: Values) -> Tensor:
        """The mean scores (draws, rows, rank) of rows, about means (draws or 1, 1, features)."""
        raise NotImplementedError

    def _log_density(self, rows: Matrix, mean: Tensor, draws: Values) -> Tensor:
        """Their log densities, (draws, rows)."""
        raise NotImplementedError

    def _simulated(self, count: int, mean: Tensor, draws: Values) -> Tensor:
        """New rows, (draws, count, features)."""
        raise NotImplementedError

    def _variance_shares(self, samples: Values) -> Tensor:
        """(chains, draws, rank)."""
        raise NotImplementedError

    def _site_shapes(self, features: int) -> dict[str, tuple[int, ...]]:
        """The sites that predictions need, and how their shapes end."""
        mean = {"mean": (features,)} if self.center else {}
        return {"frame": (features, self.rank), "noise_variance": (), **mean}

    def _parse(self, data: Any) -> Any:
        return Rows.of(data, self.rank, self.center)

    def _settings(self) -> dict[str, Any]:
        return {"rank": self.rank, "center": self.center}

    def _data_parts(self, data: Rows) -> dict[str, Tensor]:
        # Summaries, which a loader shares with the tensor of its rows.
        sizes = [data.centre, data.variances.sqrt(), data.mixed_spread]
        return {"rows or columns": data.observed.long(), "values": torch.cat(sizes)}

    def _finish(self, posterior: Posterior, data: Rows) -> Posterior:
        labels = {self.dims["frame"][0]: data.names, "row": data.row_names}
        used = {self.dims["frame"][0], *(axis for axes in posterior.dims.values() for axis in axes)}
        if coords := {axis: names for axis, names in labels.items() if names and axis in used}:
            posterior.info["coords"] = coords
        return posterior

    def _check_fitted(self, posterior: Posterior, data: Any = None) -> None:
        super()._check_fitted(posterior, data)
        samples = posterior.samples
        shapes = self._site_shapes(samples["frame"].shape[2] if "frame" in samples else 0)
        if absent := [name for name in shapes if name not in samples]:
            raise ValueError(
                f"This needs the sites {list(shapes)}, but the posterior lacks {absent}. Fit this "
                "same model, and name them in keep."
            )
        strange = [name for name in _OPTIONAL_SITES if name in samples and name not in shapes]
        for name, shape in shapes.items():
            if shape and samples[name].shape[-len(shape) :] != shape:
                strange.append(name)
        if strange:
            raise ValueError(
                f"The posterior's {strange[0]!r}, of shape {tuple(samples[strange[0]].shape[2:])}, "
                "does not fit this model. Use the model that was fitted."
            )

    def _fitted_names(self, posterior: Posterior) -> list[str] | None:
        return posterior.labels(self.dims["frame"][0])

    def _as_fitted(self, posterior: Posterior, table: Table) -> Table:
        """The table with the posterior's columns, in their order."""
        self._check_fitted(posterior)
        table = table.with_columns(self._fitted_names(posterior))
        if table.values.shape[1] != (features := posterior.samples["frame"].shape[2]):
            raise ValueError(
                f"The posterior has {features} features, but data have {table.values.shape[1]}."
            )
        return table

    def _fitted_arguments(self, posterior: Posterior, data: Any) -> tuple[Any, ...]:
        table = self._as_fitted(posterior, read_table(data))
        return super()._fitted_arguments(posterior, table.with_rows(posterior.labels("row")))

    def _direct_observations(self, posterior: Posterior, data: Any) -> Observations:
        table = data.table if isinstance(data, Rows) else read_table(data)
        values, like = self._as_fitted(posterior, table).values, posterior.samples["frame"]
        rows = values.to(like) if isinstance(values, Tensor) else values.to(like.device)
        shape, constants = (len(rows), like.shape[2]), self._constants(posterior)

        def at(function: Callable[..., Tensor], given: Any, draws: Values) -> Tensor:
            return function(given, self._means(draws), draws | constants)

        def simulated(draws: Values) -> Tensor:
            check_draws_fit({"data": math.prod(shape) * like.itemsize}, like.device, "Pass fewer.")
            return at(self._simulated, len(rows), draws)

        shown = rows if isinstance(rows, Tensor) else None
        return OneSite("data", shown, partial(at, self._log_density, rows), simulated)

    def _constants(self, posterior: Posterior) -> Values:
        """What the densities need beside the draws, each with a leading dimension of size 1."""
        return {}

    def _held_out_splits(
        self, data: Rows, num_folds: int, generator: torch.Generator
    ) -> Iterator[tuple[Any, Callable[[Self, Posterior], Tensor]]]:
        def score(held_out: Table, model: Self, posterior: Posterior) -> Tensor:
            return model.log_predictive_density(posterior, held_out)

        check_count("num_folds", num_folds, 2, data.count)
        order = torch.randperm(data.count, generator=generator, device="cpu")
        for fold in range(num_folds):
            is_held = order % num_folds == fold
            training, held_out = (
                data.table.rows(one.nonzero()[:, 0]) for one in (~is_held, is_held)
            )
            yield training, partial(score, held_out)

    def _averaged(
        self, total: Callable[..., Tensor], posterior: Posterior, table: Table, most: int
    ) -> Tensor:
        """The mean over draws of what `total` sums over a few of them, for a block of rows."""
        return torch.cat(
            [
                (reduce(torch.add, starmap(total, chunks)) / count).to(posterior.samples["frame"])
                for chunks, count in self._by_blocks(posterior, table, most)
            ]
        )

    def _by_blocks(
        self, posterior: Posterior, table: Table, max_draws: int
    ) -> Iterator[tuple[Iterator[Chunk], int]]:
        """For each block of rows: it with each chunk of draws, and the draws' count."""
        check_count("max_draws", max_draws)
        values = self._as_fitted(posterior, table).values
        draws, constants = self._thinned(posterior, max_draws), self._constants(posterior)
        count, features, rank = draws["frame"].shape
        like, is_dense = draws["frame"], isinstance(values, Tensor)

        def chunks(rows: Matrix) -> Iterator[Chunk]:
            entries = len(rows) * (features if is_dense else 1)
            size = max(1, _BLOCK_ENTRIES // (rank * max(entries, rank * features)))
            for start in range(0, count, size):
                some = {name: value[start : start + size] for name, value in draws.items()}
                yield rows, self._means(some), some | constants

        if not isinstance(values, Tensor):
            return iter([(chunks(values.to(like.device)), count)])
        return ((chunks(rows.to(like)), count) for rows in blocks(values))

    def _means(self, draws: Values) -> Tensor:
        """Shape (draws or 1, 1, features)."""
        return draws["mean"][:, None] if self.center else 0 * draws["frame"][:1, None, :, 0]

    def _thinned(self, posterior: Posterior, max_draws: int) -> Values:
        stride = math.ceil(posterior.num_chains * posterior.num_samples / max_draws)
        names = [*self._site_shapes(0), *posterior.samples.keys() & {"rotation"}]
        return {name: posterior.samples[name].flatten(0, 1)[::stride] for name in names}


def _dataframe(values: Tensor, data: Any, columns: Any) -> Any:
    index = None if labels_of(data, 0) is None else data.index
    return require("pandas", "examples").DataFrame(values.cpu().numpy(), index, columns)
