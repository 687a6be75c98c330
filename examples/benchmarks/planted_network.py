"""Sparse networks drawn from the probit eigenmodel, with held-out pairs and no n × n array."""

import math
from typing import NamedTuple

import scipy.optimize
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
_MOST_HELD_OUT = 100_000
_PLACES, _LEVELS = 200, 20


class Planted(NamedTuple):
    """A network, and held-out pairs (m, 2) with their labels and true linear predictors."""

    network: Network
    pairs: Tensor
    labels: Tensor
    true_scores: Tensor
    truth: dict[str, Tensor]

    def auc(self, scores: Tensor) -> float:
        """The chance that a held-out edge outscores a held-out non-edge."""
        return auc(scores.cpu()[self.labels], scores.cpu()[~self.labels])


def auc(of_edges: Tensor, of_others: Tensor) -> float:
    """The chance that one of the first scores beats one of the second."""
    wins = scipy.stats.mannwhitneyu(of_edges, of_others).statistic
    return wins / (len(of_edges) * len(of_others))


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
    network, pairs, labels = _split(keys, n, device)
    truth = {"frame": frame, "eigenvalues": eigenvalues, "intercept": torch.tensor(intercept)}
    return Planted(network, pairs, labels, low_rank(*pairs.T), truth)


def heavy_tailed_network(n: int, device: str) -> Planted:
    """The same with node effects, which give the expected degrees a power law of exponent 2.5.

    So that drawing it costs no more than its edges, each node takes one of `_PLACES` normal
    positions and one of `_LEVELS` effects. The fit is not told so.
    """
    levels = torch.arange(_LEVELS, dtype=torch.float64)
    level = torch.multinomial(2 ** (-0.75 * levels), n, replacement=True)
    kind = torch.randint(_PLACES, (n,)) * _LEVELS + level
    positions = torch.randn(_PLACES, len(STRENGTHS)).double().repeat_interleave(_LEVELS, 0)
    # This far down the probit's tail, a level multiplies the degree by about √2.
    effects = (levels * math.log(2) / 2 / -ndtri(torch.tensor(MEAN_DEGREE / n))).repeat(_PLACES)
    scores = positions * torch.tensor(STRENGTHS) @ positions.T + effects[:, None] + effects
    sizes = kind.bincount(minlength=len(scores))
    counts = torch.outer(sizes, sizes).double()  # Ordered pairs, of which half are kept below.
    first, second = counts.nonzero().T
    counts, listed = counts[first, second], scores[first, second]
    wanted = n * MEAN_DEGREE + 2 * min(_MOST_HELD_OUT, _HELD_OUT_SHARE * n * MEAN_DEGREE / 2)
    intercept = scipy.optimize.brentq(
        lambda c: counts @ ndtr(c + listed) - wanted, -15, 5, xtol=1e-4
    )
    # A Poisson number of hits, which may repeat, leaves each pair an edge with just its chance.
    hits = torch.poisson(-counts * torch.special.log_ndtr(-intercept - listed)).long()
    members, starts = kind.argsort(), sizes.cumsum(0) - sizes
    rows, columns = (
        members[starts[x] + (torch.rand(len(x), dtype=torch.float64) * sizes[x]).long()]
        for x in (first.repeat_interleave(hits), second.repeat_interleave(hits))
    )
    network, pairs, labels = _split((rows * n + columns)[rows > columns].unique(), n, device)
    return Planted(
        network, pairs, labels, scores[*kind[pairs].T], {"intercept": torch.tensor(intercept)}
    )


def _split(keys: Tensor, n: int, device: str) -> tuple[Network, Tensor, Tensor]:
    """The network without some edges and as many other pairs, those pairs, and which are edges."""
    hidden = torch.rand(len(keys)) < min(_HELD_OUT_SHARE, _MOST_HELD_OUT / len(keys))
    rows, columns = torch.randint(n, (2, 2 * int(hidden.sum())))
    others = (rows * n + columns)[rows > columns].unique()
    others = others[~torch.isin(others, keys)]
    listed = torch.cat([keys, others])
    is_held = torch.cat([hidden, torch.ones_like(others, dtype=torch.bool)])
    values = torch.where(is_held, torch.nan, 1.0)
    table = torch.stack([listed // n, listed % n, values.double()], -1)
    network = Network(table, nodes=n, dtype=torch.float32, device=device)
    pairs = table[is_held, :2].long()
    return network, pairs, torch.arange(len(pairs)) < hidden.sum()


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
