"""What the two network models do with a posterior."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_count
from torch_stiefel._utils.dataframes import to_numpy
from torch_stiefel._utils.modes import isolated
from torch_stiefel._utils.random import seeded
from torch_stiefel.infer.results.memory import check_draws_fit
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.networks.covariates import Covariates, as_numbers
from torch_stiefel.models.networks.fitting import FittedNetwork
from torch_stiefel.models.networks.held_out import Fold, folds
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes import OUTCOMES
from torch_stiefel.models.networks.prediction import (
    Forecast,
    chosen_pairs,
    covariates_at,
    node_covariates_of,
    nodes_of,
)
from torch_stiefel.models.networks.predictor import Predictor
from torch_stiefel.models.networks.statistics import shape_statistics
from torch_stiefel.models.predictive_check import PredictiveCheck

_MOST_SIMULATIONS = 10**6


class NetworkModel(FittedNetwork):
    """The predictions of `Eigenmodel` and `BilinearModel`."""

    @isolated
    def edge_probabilities(
        self,
        posterior: Posterior,
        pairs: Any = None,
        *,
        covariates: Any = None,
        node_covariates: Any = None,
        names: Any = None,
    ) -> Tensor:
        """Posterior mean probabilities of edges, unobserved pairs included.

        An edge is a count above 0, or an ordinal level above the lowest.

        Args:
            posterior: The result of `fit`.
            pairs: Row and column numbers of shape (m, 2). By default all pairs, for up to 6000
                nodes a side.
            covariates: Needed if the fit had them: in any form that `Network` takes, or shape
                (m, k) for m pairs. The fitted `Network` itself gives these and the next.
            node_covariates: Needed if the fit had them.
            names: In place of `pairs`, pairs of the nodes' names, such as [("Ann", "Bo")].

        Returns:
            Shape (m,), or that of the network's matrix, with 0 for a node with itself.
        """
        forecast = self._forecast(posterior, pairs, names, covariates, node_covariates)
        means = forecast.mean(forecast.outcome.edge_probability)
        return forecast.as_matrix(means) if pairs is None and names is None else means

    @isolated
    def expected_outcomes(
        self,
        posterior: Posterior,
        pairs: Any = None,
        *,
        covariates: Any = None,
        node_covariates: Any = None,
        names: Any = None,
    ) -> Tensor:
        """Posterior predictive means, which complete the matrix. See `edge_probabilities`."""
        forecast = self._forecast(posterior, pairs, names, covariates, node_covariates)
        means = forecast.mean(forecast.outcome.mean)
        return forecast.as_matrix(means) if pairs is None and names is None else means

    @isolated
    def log_predictive_density(
        self,
        posterior: Posterior,
        outcomes: Any,
        pairs: Any = None,
        *,
        covariates: Any = None,
        node_covariates: Any = None,
        names: Any = None,
    ) -> Tensor:
        """The log posterior predictive density of each held-out pair's outcome, shape (m,).

        It is against counting measure, or Lebesgue measure for a continuous outcome. `outcomes`
        has shape (m,), one for each of `pairs` or `names`. The rest are as in `edge_probabilities`.
        """
        if pairs is None and names is None:
            raise ValueError("Say which pairs these outcomes belong to, as pairs or names.")
        forecast = self._forecast(posterior, pairs, names, covariates, node_covariates)
        like, count = forecast.draws["intercept"], forecast.pairs.shape[1]
        if np.shape(outcomes := to_numpy(outcomes)) != (count,):
            raise ValueError(
                f"outcomes must have shape ({count},), one for each pair, but has "
                f"{tuple(np.shape(outcomes))}. Index a matrix by the pairs."
            )
        outcomes = as_numbers(outcomes, {"dtype": like.dtype, "device": like.device})
        wrong, quality = forecast.outcome.refused(outcomes)
        if wrong.any():
            raise ValueError(
                f"outcomes must be {quality}, but one is {outcomes[wrong][0].item():g}."
            )
        return forecast.log_density(outcomes)

    @isolated
    def sample_predictive(
        self,
        posterior: Posterior,
        num_networks: int = 1,
        *,
        covariates: Any = None,
        node_covariates: Any = None,
        seed: int | None = None,
    ) -> Tensor:
        """New networks on the same nodes, shape (num_networks, n, m), with 0 on a diagonal."""
        check_count("num_networks", num_networks, maximum=_MOST_SIMULATIONS)
        forecast = self._forecast(posterior, None, None, covariates, node_covariates)
        like, (n, m) = forecast.draws["intercept"], forecast.nodes.shape
        check_draws_fit(
            {"networks": num_networks * n * m * like.itemsize}, like.device, "Take fewer."
        )
        with seeded(seed):
            return torch.cat([forecast.as_matrix(x) for x in forecast.simulated(num_networks)])

    @isolated
    def predictive_check(
        self,
        posterior: Posterior,
        data: Any,
        *,
        num_samples: int = 200,
        seed: int | None = None,
        **description: Any,
    ) -> dict[str, PredictiveCheck]:
        """The data's degrees and triangles, beside those of networks drawn from the fit.

        Unobserved pairs are left out of both. A continuous outcome is an edge where it is above
        the data's mean. A directed triangle is i → j → k with i → k.

        Args:
            posterior: The result of `fit`.
            data: The fitted data, of up to 6000 nodes a side. Each draw costs O(n³).
            num_samples: The number of networks to draw.
            seed: The same seed gives the same result.
            description: `covariates` and the like, as they went to `fit`.

        Returns:
            By name, checks of the count of "edges", the degrees' standard deviation and maximum,
            and "triangles" (or "four_cycles" if bipartite), and "mutual_pairs" if directed.
        """
        check_count("num_samples", num_samples, maximum=_MOST_SIMULATIONS)
        network = self._parse(data, **description)
        self._check_fitted(posterior, network)
        network._nodes.check_all_pairs("Compare edge_probabilities on a sample of pairs instead.")
        forecast = self._forecast(
            posterior, torch.stack(network._dyads[:2], 1), None, network, None
        )

        def statistics(outcomes: Tensor) -> dict[str, Tensor]:
            edges = forecast.as_matrix(forecast.outcome.is_edge(outcomes).double())
            return shape_statistics(edges, network.kind)

        with seeded(seed):
            blocks = [statistics(outcomes) for outcomes in forecast.simulated(num_samples)]
        checks = {}
        for name, observed in statistics(
            network._dyads.labels[None].to(forecast.pairs.device)
        ).items():
            replicated = torch.cat([block[name] for block in blocks])
            pvalue = (replicated >= observed).double().mean().item()
            checks[name] = PredictiveCheck(observed.expand(num_samples), replicated, pvalue)
        return checks

    def _check_fitted(self, posterior: Posterior, data: Any = None) -> None:
        super()._check_fitted(posterior, data)
        samples, needed = posterior.samples, {self._scales, "intercept"}
        for side in self._sides:
            needed |= {side.frame, side.effects} if self.node_effects else {side.frame}
        fitted_with = {
            x.replace(" covariates", "_coefficients") for x in posterior.info.get("data", ())
        }
        needed |= {x.replace("covariates", "coefficients") for x in fitted_with - {"edges"}}
        if absent := (needed | set(OUTCOMES[self.outcome].sites)) - set(samples):
            raise ValueError(
                f"The posterior lacks {sorted(absent)}. Fit this {self._kind()} without keep."
            )
        if (rank := samples[self._scales].shape[-1]) != self.rank:
            raise ValueError(f"The posterior has rank {rank}, and this model {self.rank}.")
        if data is None:
            return
        if (shape := nodes_of(posterior, self._sides).shape) != data.shape:
            raise ValueError(f"The posterior is of a {shape} network, and this is {data.shape}.")
        if ("coefficients" in samples) != (data.covariates is not None):
            how = "with" if data.covariates is None else "without"
            raise ValueError(f"The posterior was fitted {how} covariates. Pass the same data.")

    def _forecast(
        self, posterior: Posterior, pairs: Any, names: Any, covariates: Any, node_covariates: Any
    ) -> Forecast:
        self._check_fitted(posterior)
        nodes, draws = nodes_of(posterior, self._sides), posterior.pooled()
        if isinstance(network := covariates, Network):
            self._check_same_nodes(network, nodes)
            node_covariates = network if node_covariates is None else node_covariates
            covariates = network.covariates
            covariates = (
                None if covariates is None else Covariates(covariates, network._covariate_names)
            )
        chosen = chosen_pairs(nodes, pairs, names, draws["intercept"].device)
        tables = node_covariates_of(posterior, nodes, self._sides, node_covariates)
        facts = {x: y for x, y in posterior.info.get("network", {}).items() if x != "kind"}
        return Forecast(
            draws,
            nodes,
            Predictor(self._scales, self._sides, tables),
            OUTCOMES[self.outcome](self.link, **facts),
            chosen,
            covariates_at(posterior, nodes, covariates, chosen),
        )

    @staticmethod
    def _check_same_nodes(network: Network, nodes: Any) -> None:
        for ours, fitted in zip(network._nodes.names, nodes.names, strict=True):
            is_reordered = ours and fitted and list(map(str, ours)) != fitted
            if is_reordered or network.shape != nodes.shape:
                raise ValueError("This Network has other nodes than the fit, or another order.")

    def _held_out_splits(
        self, data: Network, num_folds: int, generator: torch.Generator
    ) -> Iterator[tuple[Network, Callable[[Self, Posterior], Tensor]]]:
        def score(fold: Fold, model: Self, posterior: Posterior) -> Tensor:
            densities = model.log_predictive_density(
                posterior, fold.outcomes, fold.pairs.T, covariates=fold.training
            )
            return fold.weights * densities

        for fold in folds(data, num_folds, generator):
            yield fold.training, partial(score, fold)
