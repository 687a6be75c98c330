"""Averages over a posterior's draws for given pairs, a bounded number of them at a time."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._utils.dataframes import to_numpy
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.memory import check_draws_fit
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.results.predictions import OneSite
from torch_stiefel.models.networks import covariates as tables
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.nodes import Nodes, Twos, looked_up
from torch_stiefel.models.networks.outcomes import Outcome
from torch_stiefel.models.networks.outcomes.reciprocal import Reciprocal, Reciprocated
from torch_stiefel.models.networks.predictor import Predictor, Side

_BLOCK_ENTRIES = 2**20


class Forecast(NamedTuple):
    """Pooled draws, and the pairs (2, m) for which to use them.

    `distribution` gives that of their outcomes, from their predictors and the draws.
    """

    draws: Values
    nodes: Nodes
    predictor: Predictor
    outcome: Outcome
    pairs: Tensor
    covariates: Tensor | None  # (m, k)
    distribution: Callable[[Tensor, Values], Any]

    def blocks(self) -> Iterator[Any]:
        """The outcomes' distributions, of shape (draws, m), for a few draws at a time."""
        count, rank = self.draws[self.predictor.scales].shape
        entries = max(self.pairs.shape[1], rank * sum(self.nodes.shape))
        size = max(1, _BLOCK_ENTRIES // entries)
        for start in range(0, count, size):
            block = {name: draws[start : start + size] for name, draws in self.draws.items()}
            yield self._at(block)

    def observations(self, outcomes: Tensor) -> OneSite:
        """The site "edges", with these outcomes of the pairs."""
        outcomes = self._checked(outcomes.to(self.draws["intercept"]))
        encoded = self.outcome._encoded(outcomes)

        def log_density(draws: Values) -> Tensor:
            edges = self._at(draws)
            return (edges.log_conditionals if edges.event_shape else edges.log_prob)(encoded)

        return OneSite(
            "edges", outcomes, log_density, lambda x: self.outcome._decoded(self._at(x).sample())
        )

    def predictors(self, draws: Values) -> Tensor:
        return self.predictor.at(draws, self.pairs[0], self.pairs[1], self.covariates)

    def _at(self, draws: Values) -> Any:
        return self.distribution(self.predictors(draws), draws)

    def _checked(self, outcomes: Tensor) -> Tensor:
        wrong, quality = self.outcome._refused(outcomes)
        if wrong.any():
            raise ValueError(
                f"outcomes must be {quality}, but one is {outcomes[wrong][0].item():g}."
            )
        return outcomes

    def mean(self, function: Callable[[Any], Tensor]) -> Tensor:
        """Of a function of those distributions."""
        total = sum(function(block).sum(0) for block in self.blocks())
        return total / len(self.draws["intercept"])  # type: ignore[return-value]

    def log_density(self, outcomes: Any) -> Tensor:
        """The log of each pair's mean likelihood."""
        like, count = self.draws["intercept"], self.pairs.shape[1]
        if np.shape(outcomes := to_numpy(outcomes)) != (count,):
            raise ValueError(
                f"outcomes must have shape ({count},), one for each pair, but has "
                f"{tuple(np.shape(outcomes))}. Index a matrix by the pairs."
            )
        outcomes = tables.as_numbers(outcomes, {"dtype": like.dtype, "device": like.device})
        encoded = self.outcome._encoded(self._checked(outcomes))
        total = torch.full_like(outcomes, -math.inf)
        for block in self.blocks():
            total = total.logaddexp(block.log_prob(encoded).logsumexp(0))
        return total - math.log(len(self.draws["intercept"]))

    def simulated(self, count: int) -> Iterator[Tensor]:
        """Outcomes (draws, m) for `count` draws, which are spread evenly over the posterior's."""
        available = self.draws["intercept"]
        chosen = torch.arange(count, device=available.device) * len(available) // count
        for part in chosen.split(max(1, _BLOCK_ENTRIES // sum(self.nodes.shape))):
            draws = {name: values[part] for name, values in self.draws.items()}
            for block in self._replace(draws=draws).blocks():
                yield self.outcome._decoded(block.sample())

    def networks(self, count: int) -> Tensor:
        """Simulated matrices (count, rows, columns)."""
        like, size = self.draws["intercept"], count * math.prod(self.nodes.shape)
        check_draws_fit({"networks": size * like.itemsize}, like.device, "Take fewer.")
        return torch.cat([self.as_matrix(outcomes) for outcomes in self.simulated(count)])

    def as_matrix(self, values: Tensor) -> Tensor:
        """Values (..., m) in their places (..., rows, columns), with zeros elsewhere."""
        matrix = values.new_zeros(*values.shape[:-1], *self.nodes.shape)
        matrix[..., *self.pairs] = values
        return matrix + matrix.mT if self.nodes.kind == "undirected" else matrix


class Fit(NamedTuple):
    """A checked posterior, with what the model says of its sites."""

    posterior: Posterior
    scales: str
    sides: tuple[Side, Side]
    outcome: Outcome
    reciprocal: Reciprocal | None

    def forecast(self, pairs: Any, names: Any, covariates: Any, node_covariates: Any) -> Forecast:
        """Of single pairs, from the arguments of `edge_probabilities`."""
        forecast = self._independent(pairs, names, covariates, node_covariates)
        keys, outcomes = self.posterior.info.get("lone_pairs", ([], []))
        if not keys or (reciprocal := self.reciprocal) is None:
            return forecast
        (rows, columns), like = forecast.pairs, forecast.draws["intercept"]
        found, is_lone = looked_up(rows.new_tensor(keys), columns * forecast.nodes.shape[0] + rows)
        if not len(places := is_lone.nonzero()[:, 0]):
            return forecast
        k = 0 if forecast.covariates is None else forecast.covariates.shape[-1]
        if k and tables.has_rows(covariates, len(rows), k, forecast.nodes):
            raise ValueError(
                "These pairs are predicted given their reverses, which have covariates too. Pass "
                "the fitted network as covariates, or the matrices."
            )
        back = self._independent(
            forecast.pairs.flip(0).T[places], None, covariates, node_covariates
        )
        seen = like.new_tensor(outcomes)[found[places]]
        return forecast._replace(
            distribution=lambda x, draws: reciprocal.given(
                x, draws, places, (back.predictors(draws), seen)
            )
        )

    def replicates(self, pairs: Any, covariates: Any, node_covariates: Any = None) -> Forecast:
        """Of new outcomes for all of these pairs together. They are distinct, and in row order."""
        forecast = self._independent(pairs, None, covariates, node_covariates)
        if self.reciprocal is None:
            return forecast
        twos = Twos.of(forecast.pairs[0], forecast.pairs[1], forecast.nodes.shape[0])
        return forecast._replace(distribution=partial(Reciprocated, self.reciprocal, twos=twos))

    def _independent(
        self, pairs: Any, names: Any, covariates: Any, node_covariates: Any
    ) -> Forecast:
        posterior, scales, sides, outcome, _ = self
        nodes, draws = nodes_of(posterior, sides), posterior.pooled()
        if isinstance(network := covariates, Network):
            _check_same_nodes(network, nodes)
            node_covariates = network if node_covariates is None else node_covariates
            covariates = network._pair_table
        chosen = chosen_pairs(nodes, pairs, names, draws["intercept"].device)
        found = node_covariates_of(posterior, nodes, sides, node_covariates)
        predictor = Predictor(scales, sides, found)
        known = covariates_at(posterior, nodes, covariates, chosen)
        return Forecast(draws, nodes, predictor, outcome, chosen, known, outcome._at)


def lone_pairs(network: Network) -> list[list[Any]]:
    """The sorted keys and the outcomes of the observed pairs whose reverse is unobserved."""
    if network._zero_weight != 1:  # Its held-out zeros are not marked, so edges must not be either.
        return [[], []]
    if network._zeros is None:
        columns, rows = network.missing
    else:
        rows, columns = network._dyads[:2]
    outcomes = network._outcomes_at(rows, columns)
    is_lone = ~outcomes.isnan() & network._outcomes_at(columns, rows).isnan()
    keys, order = (rows * network.n + columns)[is_lone].sort()
    return [keys.tolist(), outcomes[is_lone][order].tolist()]


def bound_outcome(outcome: Outcome, posterior: Posterior) -> Outcome:
    """The outcome as it was for the data that were fitted."""
    facts = {x: y for x, y in posterior.info.get("network", {}).items() if x != "kind"}
    return outcome._bound(facts, next(iter(posterior.samples.values())).new_ones(()))


def _check_same_nodes(network: Network, nodes: Nodes) -> None:
    for ours, fitted in zip(network._nodes.names, nodes.names, strict=True):
        is_reordered = ours and fitted and list(map(str, ours)) != fitted
        if is_reordered or network.shape != nodes.shape:
            raise ValueError("This Network has other nodes than the fit, or another order.")


def nodes_of(posterior: Posterior, sides: tuple[Side, Side]) -> Nodes:
    """Those of the network that was fitted."""
    first, second = sides
    shape = posterior.samples[first.frame].shape[-2], posterior.samples[second.frame].shape[-2]
    square = "undirected" if first == second else "directed"
    kind = posterior.info.get("network", {}).get(
        "kind", square if shape[0] == shape[1] else "bipartite"
    )
    return Nodes(kind, shape, (posterior.labels(first.name), posterior.labels(second.name)))


def chosen_pairs(nodes: Nodes, pairs: Any, names: Any, device: torch.device) -> Tensor:
    """Shape (2, m), from row numbers or names; by default all that could be observed."""
    if pairs is not None and names is not None:
        raise ValueError("Pass pairs or names, not both.")
    if pairs is not None or names is not None:
        return (nodes.named(names, device) if pairs is None else nodes.numbered(pairs, device)).T
    nodes.check_all_pairs("Pass the pairs that you want.")
    possible = torch.ones(nodes.shape, dtype=torch.bool, device=device)
    if nodes.kind != "bipartite":
        possible.fill_diagonal_(False)
    return (possible.tril() if nodes.kind == "undirected" else possible).nonzero().T


def covariates_at(posterior: Posterior, nodes: Nodes, given: Any, pairs: Tensor) -> Tensor | None:
    """The pairs' covariates (m, k), from all pairs' or from a row for each of these."""
    if not _is_needed(posterior, "coefficients", given, "covariates"):
        return None
    draws = posterior.samples["coefficients"]
    like: dict[str, Any] = {"dtype": draws.dtype, "device": draws.device}
    k = draws.shape[-1]
    if tables.has_rows(given, pairs.shape[1], k, nodes):
        found = tables.by_row(given, like)
    else:
        if not isinstance(given, tables.Covariates):
            unwanted = torch.ones(nodes.shape, dtype=torch.bool, device=draws.device)
            unwanted[*pairs] = False
            if nodes.kind == "undirected":
                unwanted[*pairs.flip(0)] = False
            given = tables.pair_covariates(given, nodes, unwanted, **like)
        found = given._replace(values=given.values[*pairs].to(**like))
    return _as_fitted(found, posterior.labels("covariate"), k, "covariates")


def node_covariates_of(
    posterior: Posterior, nodes: Nodes, sides: tuple[Side, Side], given: Any
) -> tuple[Tensor | None, ...]:
    """Those of the rows and of the columns, in the order in which they were fitted."""
    draws = posterior.samples["intercept"]
    found: list[Tensor | None] = []
    like: dict[str, Any] = {"dtype": draws.dtype, "device": draws.device}
    parsed = (
        given._node_covariates
        if isinstance(given, Network)
        else tables.node_covariates(given, nodes, **like)
    )
    for side, table in zip(sides, parsed, strict=True):
        if not _is_needed(posterior, side.coefficients, table, "node_covariates") or table is None:
            found.append(None)
            continue
        names, k = (
            posterior.labels(f"{side.name}_covariate"),
            posterior.samples[side.coefficients].shape[-1],
        )
        found.append(_as_fitted(table, names, k, "node_covariates").to(**like))
    return tuple(found)


def _is_needed(posterior: Posterior, site: str, given: Any, argument: str) -> bool:
    if (given is None) == (site in posterior.samples):
        raise ValueError(f"Pass {argument} if, and only if, the model was fitted with them.")
    return given is not None


def _as_fitted(found: tables.Covariates, names: Any, count: int, argument: str) -> Tensor:
    values = found.ordered_as(names)
    if values.shape[-1] != count:
        raise ValueError(f"The fit had {count} {argument}, and these are {values.shape[-1]}.")
    return values
