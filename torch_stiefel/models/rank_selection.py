"""Choosing a rank by cross-validation, or by the evidence."""

import copy
import inspect
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_stiefel._utils.checks import check_choice, check_count
from torch_stiefel._utils.extras import require
from torch_stiefel._utils.labels import name_some
from torch_stiefel._utils.modes import isolated
from torch_stiefel._utils.random import resolve_seed
from torch_stiefel._utils.warnings import ConvergenceWarning, warn
from torch_stiefel.infer.results.evidence import LARGE_ERROR, log_evidence
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.base import ReadyModel

_MOST_RANKS, _MOST_FOLDS = 256, 100
_METHODS = {"held_out": "vi", "evidence": "hmc"}
_NOT_SHARED = ("checkpoint", "init", "keep")


@dataclass(frozen=True, repr=False)
class RankSelection:
    """How well each rank predicts the data. Print it for a table.

    Attributes:
        ranks: The ranks tried, ascending. Each tensor has one entry for each.
        log_density: The log predictive density, summed over all held-out rows or pairs; or the log
            evidence.
        standard_error: Its standard error: from the spread of those, or else of Monte Carlo.
        gap_error: The standard error of its gap to the highest. For held-out data that is much
            smaller, since all ranks are scored on the same units.
        criterion: "held_out" or "evidence".
    """

    ranks: tuple[int, ...]
    log_density: Tensor
    standard_error: Tensor
    gap_error: Tensor
    criterion: str = "held_out"

    @property
    def gap(self) -> Tensor:
        """How far each rank's log density is below the highest."""
        return self.log_density.max() - self.log_density

    @property
    def best(self) -> int:
        """The smallest rank whose gap is within one `gap_error` of zero."""
        return self.ranks[(self.gap <= self.gap_error).tolist().index(True)]

    def to_dataframe(self) -> Any:
        """The table as a pandas DataFrame, indexed by rank."""
        pandas = require("pandas", "examples")
        return pandas.DataFrame(self._columns(), index=pandas.Index(self.ranks, name="rank"))

    def _columns(self) -> dict[str, list[float]]:
        names = ("log_density", "standard_error", "gap", "gap_error")
        return {name: getattr(self, name).tolist() for name in names}

    def __repr__(self) -> str:
        columns, digits = self._columns(), 2 if self.criterion == "evidence" else 1
        lines = ["rank" + "".join(f"{name:>16}" for name in columns)]
        for rank, *numbers in zip(self.ranks, *columns.values(), strict=True):
            mark = "  best" if rank == self.best else ""
            lines.append(f"{rank:4}" + "".join(f"{one:16.{digits}f}" for one in numbers) + mark)
        return "\n".join(lines)


@isolated
def select_rank(
    model: ReadyModel,
    data: Any,
    ranks: Iterable[int],
    *,
    criterion: str = "held_out",
    num_folds: int = 5,
    method: str | None = None,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> RankSelection:
    """Compare ranks by the density that they give to held-out rows or pairs, or by their evidence.

    The fits' warnings are gathered into one of each kind.

    Args:
        model: A PCA or network model, whose own rank is ignored.
        data: As for its `fit`.
        ranks: Up to 256 ranks to compare.
        criterion: "held_out" makes one fit for each rank and fold, and every rank sees the same
            folds. "evidence" makes one for each rank, and calls `infer.log_evidence`.
        num_folds: From 2 to 100.
        method: As for `fit`; by default "vi" for held-out data, and "hmc" for the evidence.
        seed: The same seed gives the same folds and fits.
        progress: Show a progress bar.
        options: Further arguments of `fit`, such as `covariates`.

    Returns:
        A `RankSelection`, whose `best` is the smallest rank within one standard error of the one
        that predicts best. `plot.rank_selection` draws it.
    """
    if not (isinstance(model, ReadyModel) and hasattr(model, "rank")):
        raise TypeError(f"model must be a ready model with a rank, such as PPCA(1), not {model!r}.")
    ranks = _checked_ranks(ranks)
    check_choice("criterion", criterion, tuple(_METHODS))
    if criterion == "evidence" and method in ("vi", "map"):
        raise ValueError(f"The evidence needs Markov chain draws. Drop method={method!r}.")
    check_count("num_folds", num_folds, 2, _MOST_FOLDS)
    if refused := [name for name in _NOT_SHARED if name in options]:
        raise TypeError(f"select_rank makes many fits, which cannot share {refused[0]}. Drop it.")
    seed = resolve_seed(seed)
    describing = options.keys() & inspect.signature(model._parse).parameters.keys()
    # The largest rank asks most of the data, so it is refused before any work if any is.
    largest = model._with_rank(ranks[-1])
    description = {name: options.pop(name) for name in describing}
    parsed = largest._parse(data, **description)
    options |= {"seed": seed, "progress": False, "method": method or _METHODS[criterion]}
    splits: Iterable[tuple[Any, Callable[..., Tensor]]]
    if criterion == "evidence":
        # Parsed data may hold priors for one rank, so they serve only for what cannot be reread.
        data, description = (parsed, {}) if isinstance(data, Iterator) else (data, description)
        num_folds, splits = 1, [(data, partial(_evidence, data, description, seed))]
        model, options = copy.copy(model), options | description
        model._internal_sites = ()
    else:
        splits = largest._held_out_splits(parsed, num_folds, torch.Generator().manual_seed(seed))
    folds = []
    doubts: dict[type[Warning], list[tuple[int, Any]]] = defaultdict(list)
    with tqdm(desc="Ranks", total=num_folds * len(ranks), disable=not progress) as bar:
        for training, score in splits:
            scores = []
            for rank in reversed(ranks):
                candidate = model._with_rank(rank)
                with warnings.catch_warnings(record=True, action="always") as caught:
                    scores.append(score(candidate, candidate.fit(training, **options)).double())
                for category, message in {x.category: x.message for x in caught[::-1]}.items():
                    doubts[category].append((rank, message))
                bar.update()
            folds.append(torch.stack(scores[::-1]))
    for category, found in doubts.items():
        _warn_once(category, found, num_folds * len(ranks))
    compare = _by_evidence if criterion == "evidence" else _by_held_out
    selection = compare(ranks, torch.cat(folds, 1))
    if len(ranks) > 1 and selection.best == ranks[-1]:
        warn(
            f"The largest rank tried, {ranks[-1]}, predicts best. Try larger ones too.",
            ConvergenceWarning,
        )
    return selection


def _evidence(
    data: Any, description: dict[str, Any], seed: int, model: ReadyModel, posterior: Posterior
) -> Tensor:
    evidence = log_evidence(model, posterior, data, seed=seed, model_kwargs=description)
    return torch.tensor(evidence, dtype=torch.float64)


def _warn_once(category: type[Warning], found: list[tuple[int, Any]], fits: int) -> None:
    """For the fits that gave one kind of warning, each listed with its rank."""
    rank, message = min(found, key=lambda one: one[0])
    ranks = ", ".join(map(str, sorted({rank for rank, _ in found})))
    warn(f"{len(found)} of {fits} fits warned, at rank {ranks}. At {rank}: {message}", category)


def _checked_ranks(ranks: Iterable[int]) -> tuple[int, ...]:
    if not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must be several integers, such as range(1, 6), not {ranks!r}.")
    given = [rank for rank, _ in zip(ranks, range(_MOST_RANKS + 1), strict=False)]
    check_count("The number of ranks", len(given), 1, _MOST_RANKS)
    for rank in given:
        check_count("A rank", rank)
    return tuple(sorted(set(map(int, given))))


def _by_held_out(ranks: tuple[int, ...], scores: Tensor) -> RankSelection:
    """From log densities (ranks, held-out units)."""
    if not scores.isfinite().all():
        rank = ranks[scores.isfinite().all(1).tolist().index(False)]
        raise ValueError(f"Rank {rank} gives no finite density to some held-out data. Drop it.")
    totals, root = scores.sum(1), math.sqrt(scores.shape[1])
    gaps = scores[totals.argmax()] - scores
    return RankSelection(ranks, totals, root * scores.std(1), root * gaps.std(1))


def _by_evidence(ranks: tuple[int, ...], estimates: Tensor) -> RankSelection:
    """From values and errors (ranks, 2)."""
    values, errors = estimates.unbind(1)
    if rough := [rank for rank, error in zip(ranks, errors, strict=True) if error > LARGE_ERROR]:
        warn(  # Its own warning may be hidden behind a fit's.
            f"The evidence of rank {name_some(rough)} has an error of up to {errors.max():.2g} "
            'nats, or more. Raise num_samples, or use criterion="held_out".',
            ConvergenceWarning,
        )
    highest = values.argmax()
    gap_errors = errors.hypot(errors[highest]).index_fill(0, highest, 0)
    return RankSelection(ranks, values, errors, gap_errors, "evidence")
