"""Posterior predictive checks: summaries of a network that a model should reproduce."""

import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.networks.nodes import Twos
from torch_stiefel.models.networks.prediction import Forecast
from torch_stiefel.models.predictive_check import PredictiveCheck


def predictive_checks(forecast: Forecast, data: Tensor, count: int) -> dict[str, PredictiveCheck]:
    """For the outcomes `data` of the forecast's pairs, from `count` simulated networks."""
    outcome, data = forecast.outcome, data.to(forecast.draws["intercept"])
    threshold = 0 if outcome._support(data.new_ones(())).is_discrete else data.mean()

    kind, (rows, columns), both = forecast.nodes.kind, forecast.pairs, None
    if kind == "directed":
        twos = Twos.of(rows, columns, forecast.nodes.shape[0])
        both = twos.places[twos.seen.all(-1)]

    def statistics(outcomes: Tensor) -> Values:
        edges = forecast.as_matrix((outcome._encoded(outcomes) > threshold).double())
        found = shape_statistics(edges, kind)
        return (
            found | _weight_statistics(outcomes.double(), both) if outcome._has_weights else found
        )

    blocks, checks = [statistics(outcomes) for outcomes in forecast.simulated(count)], {}
    for name, observed in statistics(data[None]).items():
        replicated = torch.cat([block[name] for block in blocks])
        pvalue = (replicated >= observed).double().mean().item()
        checks[name] = PredictiveCheck(observed.expand(count), replicated, pvalue)
    return checks


def _weight_statistics(outcomes: Tensor, both: Tensor | None) -> Values:
    """Of outcomes (networks, m). `both` (twos, 2) has the places of opposite directions."""
    found = {"total": outcomes.sum(-1), "outcome_sd": outcomes.std(-1, correction=0)}
    found["max_outcome"] = outcomes.amax(-1)
    if both is not None and len(both):
        centred = outcomes[:, both] - outcomes[:, both].mean((-2, -1), keepdim=True)
        correlation = centred.prod(-1).mean(-1) / centred.square().mean((-2, -1))
        found["reverse_correlation"] = correlation.nan_to_num(0)
    return found


def shape_statistics(edges: Tensor, kind: str) -> Values:
    """Each of shape (networks,), for float64 matrices (networks, n, m) of 0 and 1."""
    degrees = {"out_degree": edges.sum(-1), "in_degree": edges.sum(-2)}
    if kind == "undirected":
        degrees = {"degree": degrees["out_degree"]}
    found = {"edges": edges.sum((-2, -1)) / (2 if kind == "undirected" else 1)}
    for name, counts in degrees.items():
        found |= {f"{name}_sd": counts.std(-1, correction=0), f"max_{name}": counts.amax(-1)}
    if kind == "bipartite":  # It has no triangles.
        narrow = edges if edges.shape[-2] <= edges.shape[-1] else edges.mT
        shared = torch.tril(narrow @ narrow.mT, -1)
        return found | {"four_cycles": (shared * (shared - 1)).sum((-2, -1)) / 2}
    closed = ((edges @ edges) * edges).sum((-2, -1))
    if kind == "undirected":
        return found | {"triangles": closed / 6}
    return found | {"triangles": closed, "mutual_pairs": (edges * edges.mT).sum((-2, -1)) / 2}
