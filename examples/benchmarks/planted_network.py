"""Sparse networks drawn from the probit eigenmodel, with held-out pairs and no n × n array."""

from typing import NamedTuple

import scipy.optimize
import scipy.sparse
import scipy.stats
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.models import Network

MEAN_DEGREE = 20
STRENGTHS = (0.4, 0.3, -0.3)  # The eigenvalues divided by the number of nodes.
_HELD_OUT_SHARE = 0.05
_BLOCK_ENTRIES = 2**22
_RARE = 0.01


class Planted(NamedTuple):
    """A network, and held-out pairs (m, 2) with their labels and true linear predictors."""

    network: Network
    pairs: Tensor
    labels: Tensor
    true_scores: Tensor
    truth: dict[str, Tensor]

    def auc(self, scores: Tensor) -> float:
        """The chance that a held-out edge outscores a held-out non-edge."""
        edges, others = scores.cpu()[self.labels], scores.cpu()[~self.labels]
        return scipy.stats.mannwhitneyu(edges, others).statistic / (len(edges) * len(others))


def planted_network(n: int, device: str, strength: float = 1.0) -> Planted:
    """A uniform frame, and the intercept that gives each node `MEAN_DEGREE` observed edges."""
    frame = StiefelUniform(n, len(STRENGTHS), dtype=torch.float32).sample()
    eigenvalues = n * strength * torch.tensor(STRENGTHS)

    def low_rank(rows: Tensor, columns: Tensor) -> Tensor:
        return (frame[rows] * frame[columns]) @ eigenvalues

    typical = low_rank(*torch.randint(n, (2, 1_000_000))).double()
    density = MEAN_DEGREE / (1 - _HELD_OUT_SHARE) / n
    intercept = scipy.optimize.brentq(lambda c: ndtr(c + typical).mean().item() - density, -15, 5)
    keys = _edge_keys(frame * eigenvalues, frame, intercept)
    hidden = torch.rand(len(keys)) < _HELD_OUT_SHARE
    rows, columns = torch.randint(n, (2, 2 * int(hidden.sum())))
    others = (rows * n + columns)[rows > columns].unique()
    others = others[~torch.isin(others, keys)]
    listed = torch.cat([keys, others])
    is_held = torch.cat([hidden, torch.ones_like(others, dtype=torch.bool)])
    values = torch.where(is_held, torch.nan, 1.0)
    lower = scipy.sparse.coo_array((values, (listed // n, listed % n)), shape=(n, n))
    pairs = torch.stack([listed[is_held] // n, listed[is_held] % n], -1)
    labels = torch.arange(len(pairs)) < hidden.sum()
    network = Network(lower + lower.T, device=device)
    truth = {"frame": frame, "eigenvalues": eigenvalues, "intercept": torch.tensor(intercept)}
    return Planted(network, pairs, labels, low_rank(*pairs.T), truth)


def _edge_keys(scaled: Tensor, frame: Tensor, intercept: float) -> Tensor:
    """row · n + column for each edge. Pairs that are rarely edges are visited by thinning."""
    n, keys = len(frame), []
    threshold = ndtri(torch.tensor(_RARE)).item() - intercept
    height = max(1, _BLOCK_ENTRIES // n)
    for start in range(0, n, height):
        stop = min(start + height, n)
        block = (scaled[start:stop] @ frame[:stop].T).flatten()
        likely = (block > threshold).nonzero()[:, 0]
        gaps = torch.empty(int(1.2 * _RARE * len(block)) + 200).geometric_(_RARE)
        rare = gaps.long().cumsum(0) - 1
        rare = rare[rare < len(block)]
        for places, bound in ((likely, 1.0), (rare[block[rare] <= threshold], _RARE)):
            chosen = places[
                bound * torch.rand(len(places)) < ndtr(intercept + block[places].double())
            ]
            rows, columns = start + chosen // stop, chosen % stop
            keys.append((rows * n + columns)[rows > columns])
    return torch.cat(keys)
