"""Folds of a network's pairs, for cross-validation."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.models.networks.likelihood.batches import is_worth_sampling
from torch_stiefel.models.networks.network import Network

_ZEROS_PER_EDGE, _LEAST_ZEROS = 10, 50_000


class Fold(NamedTuple):
    """A network without some pairs (2, m), their outcomes, and how many pairs each stands for."""

    training: Network
    pairs: Tensor
    outcomes: Tensor
    weights: Tensor


def folds(network: Network, count: int, generator: torch.Generator) -> Iterator[Fold]:
    """Each observed pair is held out once, or, in a large sparse network, each edge.

    There the zeros are too many to list. In training they all count a fold's share less, and a
    sample of them stands for those held out.
    """
    if network._is_share:
        raise ValueError("Folds need the whole network, not a rank's share of the edges.")
    is_sampled = network._zeros is None and is_worth_sampling(network)
    if is_sampled:
        pairs, outcomes = network.edges, network._values
    else:
        pairs, outcomes = torch.stack(network._dyads[:2]), network._dyads.labels
    if len(outcomes) < count:
        raise ValueError(f"{len(outcomes)} pairs cannot fill {count} folds. Take fewer folds.")
    order = torch.randperm(len(outcomes), generator=generator, device=generator.device)
    for chosen in order.to(network.device).tensor_split(count):
        held, weights = pairs[:, chosen], torch.ones_like(outcomes[chosen])
        fold = Fold(_without(network, held), held, outcomes[chosen], weights)
        if is_sampled:
            fold.training._zero_weight = 1 - 1 / count
            size = max(_LEAST_ZEROS, _ZEROS_PER_EDGE * len(chosen))
            zeros, weight = _sampled_zeros(network, size, generator)
            blank = outcomes.new_zeros(zeros.shape[1])
            more = zeros, blank, blank + weight / count
            fold = Fold(
                fold.training, *(torch.cat(x, -1) for x in zip(fold[1:], more, strict=True))
            )
        yield fold


def _keys(network: Network, pairs: Tensor) -> Tensor:
    return pairs[0] * network.shape[1] + pairs[1]


def _without(network: Network, pairs: Tensor) -> Network:
    training, hidden = network._copy(), _keys(network, pairs)
    kept = ~torch.isin(_keys(network, network.edges), hidden)
    training.edges = network.edges[:, kept]
    training.weights = None if network.weights is None else network.weights[kept]
    training.missing = torch.cat([network.missing, pairs], 1)
    if network._zeros is not None:
        training._zeros = network._zeros[:, ~torch.isin(_keys(network, network._zeros), hidden)]
    return training


def _sampled_zeros(network: Network, size: int, generator: torch.Generator) -> tuple[Tensor, float]:
    """Uniform observed zeros (2, m), and how many of them all each stands for."""
    like = {"generator": generator, "device": generator.device}
    pairs = torch.stack([torch.randint(n, (size,), **like) for n in network.shape])  # type: ignore[call-overload]
    pairs = pairs.to(network.device)
    if network.kind == "undirected":
        pairs = pairs.sort(0, descending=True).values
    is_zero = network._outcomes_at(pairs[0], pairs[1]) == 0
    pairs = pairs[:, is_zero if network.kind == "bipartite" else is_zero & (pairs[0] != pairs[1])]
    return pairs, (network.num_dyads - network.edges.shape[1]) / pairs.shape[1]
